"""The last step of a call: from a fit to the fields of an `Estimate`, in the input's units."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..._base.promotion import weights_as
from ...model.estimate import Answer
from ...model.path_fields import path_fields, phases_as_reported
from ..blocks.protocols import ForecastsEntries, Shrinks
from ..fit import Fit
from ..state import State
from .ambiguity_error import confused_nmse
from .posterior_error import uncertainty
from .units import channel_of, gains_of, noise_variance_of, paths_of
from .weights import READOUTS, Weights


@dataclass(frozen=True)
class Reader:
    """How a network answers: by which of the `READOUTS`, with which forecast of its error, and in which type."""

    readout: str
    error_forecast: nn.Module | None
    dtype: torch.dtype

    def __call__(self, fit: Fit) -> Answer:
        state = fit.state
        with weights_as(fit.problem.dtype, self.error_forecast):
            channel, weights = self.channel(state)
            errors = self._errors(fit, channel)
        values, phases = paths_of(state)
        phases = state.masked(phases_as_reported(state.grid.aperture, values, phases, self.dtype))
        return {
            "channel": channel,
            **path_fields(values, gains_of(state.downlink.link, weights, phases), self.dtype),
            "noise_variance": noise_variance_of(state) * fit.problem.noise.mean_power,
            **errors,
            "trace": fit.trace,
            "layers": fit.layers,
            "fits": torch.ones_like(fit.layers),
        }

    def channel(self, state: State) -> tuple[Tensor, Weights]:
        """ĥ, and the weights of its paths. A trained forecast scales down what it doubts."""
        weights = READOUTS[self.readout](state)
        channel = channel_of(state, weights)
        if isinstance(self.error_forecast, Shrinks):
            whole, by_element = self.error_forecast.trust(state)
            channel, weights = channel * (whole[:, None] * by_element)[..., None], weights * whole[:, None, None]
        return state.downlink.link.outputs.shaped(channel).to(self.dtype), weights

    def _errors(self, fit: Fit, channel: Tensor) -> Answer:
        state, judge, real = fit.state, self.error_forecast, self.dtype.to_real()
        least = confused_nmse(state) if fit.problem.pattern.varies else channel.real.new_zeros(())
        if judge is None:
            doubt = uncertainty(state)
            return {"posterior_nmse": doubt.nmse.maximum(doubt.least_nmse).maximum(least).to(real)}
        expected = judge(state)
        errors = {"expected_nmse": expected.maximum(least).to(real)}
        if isinstance(judge, ForecastsEntries):
            variances, link = judge.variances(state), state.downlink.link
            if fit.problem.pattern.varies:
                variances = variances * (least / expected.detach()).clamp(min=1)[:, None, None]
            errors["error_variance"] = link.outputs.shaped(
                variances.expand(-1, -1, channel[0].numel() // link.antennas)
            )
        return errors
