"""A Wiener filter over the subcarriers, whose delay profile is fitted to each capture."""

import math

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from .._base.errors import InputError, check_count
from .._base.inputs import as_positive
from ..axes.sampling import longest_range
from ..model.estimate import Estimate
from ..model.measurement import Measurement
from .base import Baseline
from .least_squares import at_the_pilots

_EARLIEST = 0.3  # of the period: the window's middle is sought from so far before zero
_LEAD = 0.2  # of the window: paths are best so far before its middle


class DelayProfile(Baseline):
    """One profile for all antennas and soundings, and the noise level, by MacKay's rule. It uses no positions.

    Args:
        share: of the period of delays that the taps cover, where most power is; unless there is a `delay_range`.
        oversampling: taps in each resolution cell.
        iterations: of the rule. Stopping early keeps the profile smooth.
    """

    def __init__(self, share: float = 0.33, oversampling: float = 2, iterations: int = 12) -> None:
        super().__init__()
        self.share, self.oversampling = as_positive("share", share), as_positive("oversampling", oversampling)
        self.iterations = check_count("iterations", iterations, 1000)
        if self.share > 1:
            raise InputError(f"share must be at most 1, not {share}")

    def solve(self, y: Tensor, X: Tensor, noise_variance: Tensor | None, measurement: Measurement) -> Estimate:
        raise InputError("delay_profile needs several subcarriers")

    def solve_axes(self, scaled: Measurement) -> Tensor:
        if not scaled.wideband:
            raise InputError("delay_profile needs several subcarriers")
        raw, axes = at_the_pilots(scaled), scaled.aperture().axes
        channel = torch.stack([self._filtered(own.reshape(-1, own.shape[-1]).T, scaled).T for own in raw])
        channel = channel.reshape(*raw.shape[:-1], -1)
        for dim, axis in enumerate(axes[:-1], 1):
            channel = axis.carried(channel.movedim(dim, -1)).movedim(-1, dim)
        return channel

    def _filtered(self, y: Complex[Tensor, "K M"], measurement: Measurement) -> Complex[Tensor, "outputs M"]:
        assert measurement.subcarriers is not None and measurement.channel_subcarriers is not None
        offsets, period = measurement.subcarriers.to(y.device), longest_range(measurement.subcarriers)
        step = 1 / (self.oversampling * float(offsets.max() - offsets.min()))
        if (ends := measurement.delay_range) is None:
            delays = torch.arange(-_EARLIEST * period, (1 - _EARLIEST) * period, step).to(offsets)
            power, width = (_taps(offsets, delays).mH @ y).norm(dim=1).square(), self.share * period
            lags = (delays - delays[:, None] + period / 2) % period - period / 2
            # Where the window holds the most power, with some room before the strongest paths.
            held = ((lags / width).abs() < 0.5) * (1 - (lags / width + _LEAD).square() / 2) @ power
            middle = float(delays[held.argmax()])
            ends = middle - width / 2, middle + width / 2
        delays = torch.arange(*ends, step).to(offsets)
        taps, noise = _taps(offsets, delays), y.abs().square().mean() / 2 + 1e-30
        profile = noise.expand(len(delays)) / len(delays)
        for done in range(self.iterations + 1):
            inverse = torch.linalg.inv((taps * profile) @ taps.mH + noise * torch.eye(len(y), device=y.device))
            residual = inverse @ y
            drive = taps.mH @ residual
            if done < self.iterations:
                profile = profile * drive.abs().square().mean(1) / torch.linalg.vecdot(taps, inverse @ taps, dim=0).real
                noise = (noise * residual.abs().square().mean(1).sum() / inverse.trace().real).clamp(min=1e-9)
        return _taps(measurement.channel_subcarriers.to(y.device), delays) @ (profile[:, None] * drive)


def _taps(offsets: Float[Tensor, " K"], delays: Float[Tensor, " L"]) -> Complex[Tensor, "K L"]:
    return torch.exp(-2j * math.pi * offsets[:, None] * delays)
