"""Sionna's own downlink channels between cross-polarised elements, as studies of 3GPP's codebooks use them."""

import math
from typing import Any

import torch
from jaxtyping import Complex
from torch import Tensor

from .._base.errors import InputError, check_choice
from .._base.inputs import as_positive
from ..arrays import Array, panel
from ..channels.seeded_sionna import seeded_sionna
from ..channels.setup import Setup
from ..channels.source import Channels, ChannelSource

_WHERE: dict[str, Any] = {"precision": "single", "device": "cpu"}
MODELS = (*(f"CDL-{letter}" for letter in "ABCDE"), "UMa", "UMi")


class PolarisedLink(ChannelSource):
    """From a panel with the sector pattern of TR 38.901, slanted by ±45°, to one such pair of isotropic elements.

    The package's other sources give each polarisation gains of its own. Here they are coupled as the standard has it,
    which the codebooks rely on. Each channel has entries of unit mean power.

    Args:
        model: one of `MODELS`. UMa and UMi drop each user in one sector, indoors or outdoors, with or without sight.
        delay_spread: of a CDL, in seconds.
    """

    def __init__(self, model: str, delay_spread: float = 100e-9) -> None:
        check_choice("channel model", model, MODELS)
        self.model = model
        self.delay_spread = as_positive("delay_spread", delay_spread, " of seconds")

    def draw(self, *_: Any, **__: Any) -> Channels:
        raise InputError("a polarised link needs ofdm, and a user with one pair of elements who does not move")

    def draw_for(self, setup: Setup, count: int, generator: torch.Generator) -> Channels:
        user = setup.user_array
        if setup.ofdm is None or setup.motion or user is None or user.antennas != 2 or user.polarisation is None:
            return self.draw()
        if setup.uplink_frequency is not None or setup.ofdm.squint:
            raise InputError("a polarised link has no uplink and no squint")
        with seeded_sionna(generator) as phy:
            gains, delays = self._taps(phy.channel, setup.array, count)
        turns = torch.exp(-2j * math.pi * delays[..., None] * setup.ofdm.offsets).to(gains)
        # Sionna's phase grows with an element's position, and ours falls. So each polarisation is reversed.
        h = torch.einsum("bunp,bpk->bnuk", gains, turns).unflatten(1, (2, -1)).flip(2).flatten(1, 2)
        return Channels(h / h.abs().square().mean((1, 2, 3), keepdim=True).sqrt())

    def _taps(self, channel: Any, array: Array, count: int) -> tuple[Complex[Tensor, "B U N taps"], Tensor]:
        """Their gains, and their delays [B, taps]."""
        columns, rows = _sides(array)
        frequency = array.frequency
        station = channel.tr38901.PanelArray(rows, columns, "dual", "cross", "38.901", frequency, **_WHERE)
        user = channel.tr38901.PanelArray(1, 1, "dual", "cross", "omni", frequency, **_WHERE)
        if self.model.startswith("CDL"):
            cdl = channel.tr38901.CDL(self.model[-1], self.delay_spread, frequency, user, station, "downlink", **_WHERE)
            gains, delays = cdl(count, 1, 1.0)
        else:
            scenario = getattr(channel.tr38901, self.model)
            cell = scenario(frequency, "low", user, station, "downlink", False, False, **_WHERE)
            cell.set_topology(*channel.gen_single_sector_topology(count, 1, self.model.lower(), **_WHERE))
            gains, delays = cell(1, 1.0)
        return gains[:, 0, :, 0, :, :, 0], delays[:, 0, 0]


def _sides(array: Array) -> tuple[int, int]:
    """The columns and rows of a panel that is built as Sionna's are."""
    columns = len(array.positions[:, 0].unique())
    rows = max(1, array.antennas // (2 * columns))
    expected = panel(columns, rows, frequency=array.frequency, layout="sionna", polarisations=2)
    if expected.positions.shape != array.positions.shape or not torch.allclose(expected.positions, array.positions):
        raise InputError("a polarised link needs a panel with spacing=0.5, layout=sionna and polarisations=2")
    return columns, rows
