"""The pilots of a batch of streams as a `Measurement`, and its estimate as channels on the resource grid."""

from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from ..arrays import Array
from ..axes import Axis, Streams
from ..axes.frequency import EARLY, Frequency
from ..axes.time import Time
from ..model.measurement import Measurement
from .patterns import Batch

_DENSEST = 6  # symbols: a Doppler shift that needs closer pilots would mix the subcarriers
_LEAD = 10  # samples before zero in the range of delays: the taps of Sionna's time-domain channel start at −6


@dataclass(frozen=True)
class Grid:
    """Where the resource elements lie.

    Attributes:
        bins: of the subcarriers in use, counted from DC.
        spacing: of the subcarriers, in Hz.
        times: of the symbols, in seconds.
        prefix: the length of the cyclic prefix, in seconds.
    """

    bins: Int[Tensor, " subcarriers"]
    spacing: float
    times: Float[Tensor, " symbols"]
    prefix: float


class Sounding:
    """How a batch's pilots sound its channels. All that does not depend on y is worked out once, here.

    Each group's band is shifted onto that of the first. If the channel is taken to stand still, the pilot symbols are
    rows of one sounding. A lone stream that sounds each entry equally well has its pilots divided out, which keeps
    the axes apart and the fit cheap.
    """

    def __init__(self, batch: Batch, grid: Grid, moving: bool, delay_range: tuple[float, float] | None) -> None:
        self.batch, self.moving = batch, moving
        bins = grid.bins[batch.subcarriers]
        shifted = [grid.bins[served] - (own[0] - bins[0, 0]) for served, own in zip(batch.served, bins, strict=True)]
        wanted, places = torch.cat(shifted).unique(return_inverse=True)
        self._places = places.split([len(own) for own in shifted])
        self._options: dict[str, Any] = {
            "subcarriers": bins[0].double() * grid.spacing,
            "output_subcarriers": wanted.double() * grid.spacing,
            "delay_range": delay_range,
            "times": grid.times[batch.symbols] if moving else grid.times[:1],
            "output_times": grid.times if moving else None,
            "squint": False,  # Sionna's channels have none
            "synchronised": True,
        }
        self._code = batch.code[:, :, None] if moving else batch.code.transpose(0, 1)[None]  # [S, K, rows, U]
        self._energy = self._divisible_energy()
        *_, time, band = (
            self._measurement(self._code.new_ones(1, 1, *self._code.shape[2:3], *self._code.shape[:2])).aperture().axes
        )
        if isinstance(time, Time):
            reach = min(time.window, 1 / (_DENSEST * float(grid.times[1]))) / 2
            self._options["doppler_range"] = (-reach, reach)
        assert isinstance(band, Frequency)
        lateness = 0 if delay_range is not None else _lead(grid, band.window) - EARLY * band.window
        turns = (
            torch.exp(-2j * torch.pi * lateness * self._options[name]) for name in ("subcarriers", "output_subcarriers")
        )
        self._delay, self._wanted_delay = (turn.to(batch.sequence) for turn in turns)

    def _divisible_energy(self) -> float | None:
        """That of a lone stream's pilots on each entry, if they can be divided out."""
        if self._code.shape[3] > 1 or self._code.requires_grad:
            return None
        energies = self._code.abs().square().sum(2)
        return float(energies.mean()) if energies.min() > 0.999 * energies.max() else None

    def received(self, y: Complex[Tensor, "B N symbols subcarriers"]) -> Complex[Tensor, "BG N rows S K"]:
        """The pilots of each group, as a channel of its own."""
        batch = self.batch
        pilots = y[:, :, batch.symbols[:, None], batch.subcarriers[:, None]] * (batch.sequence.conj() * self._delay)
        pilots = pilots.transpose(1, 2).flatten(0, 1)
        return pilots[:, :, None] if self.moving else pilots[:, :, :, None]

    def measurement(
        self,
        pilots: Complex[Tensor, "BG N rows S K"],
        noise: Float[Tensor, " BG"],
        array: Array | None,
        X: Tensor | None,
    ) -> Measurement:
        """Of what `received` gave."""
        return self._measurement(pilots, noise, positions=array, X=X)

    def _measurement(self, pilots: Tensor, noise: Tensor | None = None, **options: Any) -> Measurement:
        options |= self._options
        if self._energy is not None:
            raw = (pilots * self._code[..., 0].permute(2, 0, 1).conj()).sum(2, keepdim=True) / self._energy
            return Measurement(raw, noise_variance=None if noise is None else noise / self._energy, **options)
        streams = self._code.shape[3]
        axis = (
            Streams(streams, self._code) if streams > 1 else Axis(torch.zeros(1, 0, device="cpu"), sensing=self._code)
        )
        return Measurement(pilots, noise_variance=noise, extra_axes=[axis], **options)

    def channels(self, estimated: Complex[Tensor, "BG N U symbols wanted"]) -> list[Tensor]:
        """Of each group, [B, N, U, symbols, subcarriers], on the subcarriers that it serves."""
        return self.on_the_grid(estimated * self._wanted_delay.conj())

    def on_the_grid(self, values: Tensor) -> list[Tensor]:
        """`channels`, for values that have no phase."""
        by_group = values.unflatten(0, (-1, len(self._places))).unbind(1)
        return [group[..., places] for group, places in zip(by_group, self._places, strict=True)]


def _lead(grid: Grid, window: float) -> float:
    """How long before zero the range of delays starts: a user may be early by half of the cyclic prefix."""
    sample = 1 / (grid.spacing * float(grid.bins.max() - grid.bins.min()))
    return min(max(_LEAD * sample + grid.prefix / 2, EARLY * window), window / 3)
