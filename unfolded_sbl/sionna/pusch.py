"""The 5G NR uplink of NVIDIA's neural receiver: two users with one layer each, and four uncorrelated antennas."""

from collections.abc import Sequence
from itertools import cycle, islice
from typing import Any

import torch
from sionna import phy
from torch import Tensor

from ..arrays import SPEED_OF_LIGHT
from .link import Slots

CARRIER = 2.14e9
_USERS = (("B100", 100e-9, 400), ("C300", 300e-9, 100))  # the TDL model, its delay spread, and the most Doppler in Hz


class PuschLink:
    """Transmitters, channels and receivers. It draws from Sionna's random streams.

    Args:
        ports: each user's DMRS port. Further users have the channels of the first two in turn.
        blocks: resource blocks of 12 subcarriers.
        mcs: the modulation and coding scheme, in table 1.
        positions: of the DMRS in the slot.
    """

    def __init__(
        self, ports: Sequence[int] = (0, 2), blocks: int = 132, device: str = "cpu", mcs: int = 14, positions: int = 2
    ) -> None:
        where: dict[str, Any] = {"precision": "single", "device": device}
        configs = [_config(port, blocks, mcs, positions) for port in ports]
        self._sender, self.where = phy.nr.PUSCHTransmitter(configs, **where), where
        self._bits, self._rate = int(configs[0].tb.num_bits_per_symbol), float(configs[0].tb.target_coderate)
        self.grid, self._precoder = self._sender.resource_grid, torch.as_tensor(configs[0].precoding_matrix)
        self._lines = [
            phy.channel.tr38901.TDL(
                name, spread, CARRIER, max_speed=most * SPEED_OF_LIGHT / CARRIER, num_rx_ant=4, num_tx_ant=2, **where
            )
            for name, spread, most in islice(cycle(_USERS), len(ports))
        ]
        self.least_squares = phy.nr.PUSCHLSChannelEstimator(self.grid, 1, positions - 1, 2, "lin", **where)
        streams = phy.mimo.StreamManagement(torch.ones(1, len(ports)).numpy(), 1)
        self._k_best = phy.ofdm.KBestDetector("bit", len(ports), 64, self.grid, streams, "qam", self._bits, **where)

    def send(self, count: int, ebno_db: float, consecutive: bool = False) -> Slots:
        """`count` slots, independent or `consecutive`. Their h is that of the layers, with the precoding in it."""
        no = phy.utils.ebnodb2no(ebno_db, self._bits, self._rate, self.grid, **self.where)
        x, sent = self._sender(count)
        h = torch.cat([self._channels(line, count, consecutive) for line in self._lines], dim=3)
        y = phy.channel.ApplyOFDMChannel(**self.where)(x, h, no)
        return Slots(y, no, (h.movedim(4, -1) @ self._precoder.to(h)).movedim(-1, 4), sent)

    def _channels(self, line: Any, count: int, consecutive: bool) -> Tensor:
        if not consecutive:
            return phy.channel.GenerateOFDMChannel(line, self.grid, **self.where)(count)
        symbols, frequencies = self.grid.num_ofdm_symbols, (self.grid.fft_size, self.grid.subcarrier_spacing)
        gains, delays = line(1, count * symbols, 1 / self.grid.ofdm_symbol_duration)
        tones = phy.channel.subcarrier_frequencies(*frequencies, **self.where)
        return torch.cat([phy.channel.cir_to_ofdm_channel(tones, own, delays) for own in gains.split(symbols, -1)])

    def block_errors(self, slots: Slots, h_hat: Tensor, err_var: Tensor, k_best: bool = True) -> Tensor:
        """Which transport blocks are lost, [slots, users]; with the K-best detector, or else the LMMSE one."""
        detector = self._k_best if k_best else None
        receiver = phy.nr.PUSCHReceiver(self._sender, lambda *_: (h_hat, err_var), detector, **self.where)
        with torch.compiler.set_stance("force_eager"):  # or Sionna's K-best detector would need a C++ compiler
            return (receiver(slots.y, slots.no) != slots.bits).any(-1)


def _config(port: int, blocks: int, mcs: int, positions: int) -> Any:
    carrier = phy.nr.CarrierConfig(subcarrier_spacing=30, n_size_grid=blocks)
    dmrs = phy.nr.PUSCHDMRSConfig(
        additional_position=positions - 1, num_cdm_groups_without_data=2, dmrs_port_set=[port]
    )
    block = phy.nr.TBConfig(mcs_index=mcs, mcs_table=1)
    return phy.nr.PUSCHConfig(carrier, dmrs, block, num_antenna_ports=2, precoding="codebook", tpmi=2)
