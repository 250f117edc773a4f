"""The uplink of NVIDIA's Sionna Bench: four users in an urban microcell, and a 4 × 4 panel."""

from typing import Any, NamedTuple

import torch
from sionna import phy
from torch import Tensor

CARRIER, USERS = 2.6e9, 4
_BITS, _RATE = 4, 0.6
_CODEWORDS = 3  # in a user's slot, since one would be longer than Sionna's LDPC code allows


class Slots(NamedTuple):
    """What was sent and received, in Sionna's shapes."""

    y: Tensor
    no: Tensor
    h: Tensor
    bits: Tensor


class BenchLink:
    """Transmitters, channel and receiver. It draws from Sionna's random streams."""

    def __init__(self, speed_kmh: float = 3, device: str = "cpu") -> None:
        where: dict[str, Any] = {"precision": "single", "device": device}
        self._speed, self.where = speed_kmh / 3.6, where
        pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
        self.grid = phy.ofdm.ResourceGrid(14, 624, 15e3, USERS, cyclic_prefix_length=44, **pilots, **where)
        models = phy.channel.tr38901
        self.array = models.AntennaArray(4, 4, "single", "V", "38.901", CARRIER, **where)
        user = models.AntennaArray(1, 1, "single", "V", "omni", CARRIER, **where)
        self._cell = models.UMi(CARRIER, "low", user, self.array, "uplink", False, False, spec_version="19.2", **where)
        self._channel = phy.channel.OFDMChannel(self._cell, self.grid, return_channel=True, **where)
        length = self.grid.num_data_symbols * _BITS // _CODEWORDS
        self._encoder = phy.fec.ldpc.LDPC5GEncoder(round(_RATE * length), length, _BITS, **where)  # which interleaves
        self._decoder = phy.fec.ldpc.LDPC5GDecoder(self._encoder, **where)
        self._source, self._mapper = phy.mapping.BinarySource(**where), phy.mapping.Mapper("qam", _BITS, **where)
        self._place = phy.ofdm.ResourceGridMapper(self.grid, **where)
        streams = phy.mimo.StreamManagement(torch.ones(1, USERS).numpy(), 1)
        self._detector = phy.ofdm.LinearDetector("lmmse", "bit", "maxlog", self.grid, streams, "qam", _BITS, **where)

    def send(self, count: int, ebno_db: float) -> Slots:
        """`count` slots, each with new users."""
        speeds = {"min_ut_velocity": self._speed, "max_ut_velocity": self._speed}
        self._cell.reset_topology()
        self._cell.set_topology(*phy.channel.gen_single_sector_topology(count, USERS, "umi", **speeds, **self.where))
        no = phy.utils.ebnodb2no(ebno_db, _BITS, _RATE, self.grid, **self.where)
        bits = self._source([count, USERS, 1, _CODEWORDS, self._encoder.k])
        y, h = self._channel(self._place(self._mapper(self._encoder(bits).flatten(3))), no)
        return Slots(y, no, h, bits)

    def block_errors(self, slots: Slots, h_hat: Tensor, err_var: Tensor | float) -> Tensor:
        """Which codewords the LMMSE detector and the LDPC decoder get wrong."""
        ratios = self._detector(slots.y, h_hat, err_var, slots.no)
        return (self._decoder(ratios.unflatten(3, (_CODEWORDS, -1))) != slots.bits).any(-1).flatten()
