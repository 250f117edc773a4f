"""The usual ways to carry a channel forward in time. Without `output_times`, each is the estimator it builds on."""

import copy
from dataclasses import replace

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from .._base.errors import InputError, check_count
from .._base.inputs import as_positive
from .._base.linalg import energy
from ..axes.frequency import Frequency
from ..axes.sampling import interpolated
from ..model.estimate import Estimate
from ..model.estimator import Estimator
from ..model.measurement import Measurement
from ..model.offsets import as_series, find_offsets
from .least_squares import LeastSquares


class Held(Estimator):
    """What `estimator` gives for the latest sounding, or for the first where none came before."""

    def __init__(self, estimator: nn.Module) -> None:
        super().__init__()
        self.estimator, self.needs = estimator, getattr(estimator, "needs", ())

    def estimate(self, measurement: Measurement) -> Estimate:
        sounded = copy.copy(measurement)
        if measurement.times is not None and measurement.output_times is not None:
            times = measurement.times.sort().values
            sounded.output_times = times[
                (torch.searchsorted(times, measurement.output_times, right=True) - 1).clamp(min=0)
            ]
        return Estimate(self.estimator(sounded).channel)


class AlignedMean(LeastSquares):
    """The mean of the least-squares estimates of all soundings, each brought to one gain, phase and timing.

    That is the usual way to clean the packets of a Wi-Fi card. Each output has the offsets of the latest sounding.
    """

    def estimate(self, measurement: Measurement) -> Estimate:
        estimate = super().estimate(measurement)
        if not measurement.moving:
            return estimate
        return replace(
            estimate, unsynchronised=torch.ones(len(measurement), dtype=torch.bool, device=measurement.y.device)
        )

    def solve_axes(self, scaled: Measurement) -> Tensor:
        if scaled.times is None or scaled.channel_times is None or not scaled.moving:
            return super().solve_axes(scaled)
        sounded = scaled.at_the_pilots()
        last = sounded.aperture().axes[-1]
        band = last if isinstance(last, Frequency) else None
        series = as_series(super().solve_axes(sounded), scaled.time_axis)
        offsets = find_offsets(series, scaled.times, band, still=True)
        mean = (series / offsets.factors(None if band is None else band.samples)).mean(2, keepdim=True)
        if band is not None:
            mean = interpolated(mean, band.samples, scaled.output_subcarriers)
        wanted = offsets.held_at(scaled.times, scaled.channel_times)
        return (mean * wanted.factors(None if band is None else scaled.channel_subcarriers)).reshape(
            scaled.channel_shape
        )


class Prony(LeastSquares):
    """Linear prediction of each bin of the DFT of the least-squares estimate over all other axes.

    It is the Prony-based angle-delay predictor of Yin, Wang, Liu and Gesbert (2020), fitted forwards and backwards.

    Args:
        order: the most paths in a bin; at most two thirds of the soundings are used.
        ridge: on the predictor's weights, in units of the noise's share of their normal equations.
    """

    needs = ("noise level",)

    def __init__(self, order: int = 5, ridge: float = 4.0) -> None:
        super().__init__()
        self.order, self.ridge = check_count("order", order), as_positive("ridge", ridge)

    def solve_axes(self, scaled: Measurement) -> Tensor:
        if scaled.times is None or scaled.output_times is None:
            return super().solve_axes(scaled)
        assert scaled.noise_variance is not None
        (times, order), sounded = scaled.times.sort(), copy.copy(scaled)
        steps, sounded.output_times = _steps(times, scaled.output_times), None
        channel = super().solve_axes(sounded).movedim(scaled.time_axis, -1)[..., order]
        others = tuple(range(1, channel.ndim - 1))
        bins = torch.fft.fftn(channel, dim=others, norm="ortho")
        noise = scaled.noise_variance * energy(channel.flatten(1)) / channel[0].numel()  # y has unit power
        series = self._extended(bins.flatten(1, -2), noise, int(steps.max()) + 1)[..., steps]
        channel = torch.fft.ifftn(series.reshape(*bins.shape[:-1], -1), dim=others, norm="ortho")
        return channel.movedim(-1, scaled.time_axis)

    def _extended(self, series: Complex[Tensor, "B bins S"], noise: Float[Tensor, " B"], length: int) -> Tensor:
        order = min(self.order, 2 * series.shape[2] // 3)
        windows = torch.cat([series, series.flip(2).conj()], dim=0).unfold(2, order + 1, 1)
        windows = torch.cat(windows.chunk(2), dim=2)
        past, following = windows[..., :-1], windows[..., -1:]
        ridge = (self.ridge * past.shape[2] * noise + 1e-300)[:, None, None, None] * torch.eye(
            order, device=noise.device
        )
        weights = torch.linalg.solve(past.mH @ past + ridge, past.mH @ following)[..., 0]
        most = 1.5 * series.abs().amax(2, keepdim=True)  # a root outside the unit circle would grow without end
        while series.shape[2] < length:
            new = (series[..., -order:] * weights).sum(2, keepdim=True)
            series = torch.cat([series, new * (most / new.abs().clamp(min=1e-300)).clamp(max=1)], dim=2)
        return series


def _steps(times: Float[Tensor, " S"], outputs: Tensor) -> Tensor:
    """The outputs, in intervals from the first sounding."""
    interval = (times[-1] - times[0]) / (len(times) - 1)
    steps = (torch.cat([times, outputs]) - times[0]) / interval
    if (
        (steps - steps.round()).abs().max() > 0.01
        or steps.min() < -0.5
        or (times.diff() / interval - 1).abs().max() > 0.01
    ):
        raise InputError(
            "prony needs evenly spaced times, and output_times that continue them; lmmse and offgrid do not"
        )
    return steps[len(times) :].round().long()
