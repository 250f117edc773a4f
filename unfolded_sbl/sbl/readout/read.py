"""From the winning fits to an `Estimate`, in the input's units."""

from dataclasses import dataclass, replace

import torch
from torch import nn

from ...axes.frequency import delayed
from ...model.estimate import Estimate, forecast, path_fields, phases_as_reported
from ...model.pilots import along_axis
from ...model.problem import Problem
from ..blocks.protocols import ForecastsEntries, Shrinks
from ..fit import Fit
from . import channel as readout
from .ambiguity_error import confused_nmse
from .posterior_error import uncertainty


@dataclass(frozen=True)
class Reader:
    """How a network answers: by which readout, with which forecast of its error, and in which complex type."""

    readout: str
    error_forecast: nn.Module | None
    dtype: torch.dtype

    def estimate(self, fit: Fit) -> Estimate:
        """Of the channels that `fit` holds. Its state must be readable by `error_forecast`."""
        state, judge = fit.state, self.error_forecast
        link = state.downlink.link
        channel, weights = readout.channel(state, self.readout)
        if isinstance(judge, Shrinks):
            whole, by_element = judge.trust(state)
            channel = channel * (whole[:, None] * by_element)[..., None]
            weights = weights * whole[:, None, None]
        values, phases = readout.paths(state)
        phases = state.masked(phases_as_reported(state.grid.aperture, values, phases, self.dtype))
        if fit.problem.lateness is not None:
            values["delays"] = state.masked(values["delays"] + fit.problem.lateness[:, None])
        estimate = Estimate(
            _on_time(fit.problem, link.outputs.shaped(channel).to(self.dtype)),
            **path_fields(values, readout.gains(link, weights, phases), self.dtype),
            noise_variance=readout.noise_variance(state) * fit.problem.noise.mean_power,
            trace=None if fit.trace is None else replace(fit.trace, channel=_on_time(fit.problem, fit.trace.channel)),
        )
        real = self.dtype.to_real()
        least = confused_nmse(state) if fit.problem.pattern.varies else channel.real.new_zeros(())
        if judge is None:
            doubt = uncertainty(state)
            return replace(estimate, posterior_nmse=doubt.nmse.maximum(doubt.least_nmse).maximum(least).to(real))
        expected = judge(state)
        estimate = replace(estimate, expected_nmse=expected.maximum(least).to(real))
        if not isinstance(judge, ForecastsEntries):
            return estimate
        variances = judge.variances(state)
        if fit.problem.pattern.varies:
            variances = variances * (least / expected.detach()).clamp(min=1)[:, None, None]
        return replace(estimate, error_variance=link.outputs.shaped(variances.expand_as(channel)))


def _on_time(problem: Problem, channel: torch.Tensor) -> torch.Tensor:
    """With the lateness that the solver did not see."""
    if problem.lateness is None or problem.band is None:
        return channel
    return delayed(channel, problem.band.outputs, problem.lateness)


def channel_as_sensed(fit: Fit) -> torch.Tensor:
    """The y that the posterior's mean would give where the channel is wanted, if the pilots are the same throughout."""
    link = fit.state.downlink.link
    channel = _on_time(fit.problem, link.outputs.shaped(readout.channel(fit.state, "mean")[0]))
    for axis, matrix in fit.problem.pattern.matrices.items():
        channel = along_axis(axis, matrix.squeeze(1), channel)
    return channel


def with_paths_of(located: Estimate, free: Estimate) -> Estimate:
    """The channel and its errors as `free` has them, beside the paths that the antennas' positions gave."""
    return replace(
        located,
        channel=free.channel,
        noise_variance=free.noise_variance,
        expected_nmse=forecast(free),
        posterior_nmse=free.posterior_nmse,
        error_variance=free.error_variance,
        without_positions=torch.ones(len(free.channel), dtype=torch.bool, device=free.channel.device),
    )
