"""The last step of a call: from a fit to the fields of an `Estimate`, in the input's units."""

import math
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
from .between_pilots import without_ringing
from .between_soundings import with_unseen_fading
from .dense_part import with_dense_part
from .expected_error import aliased_nmse, untrained_nmse
from .posterior_error import uncertainty
from .units import channel_of, gains_of, noise_variance_of, paths_of
from .unseen_part import hedged
from .weights import READOUTS, Weights


@dataclass(frozen=True)
class Reader:
    """How a network answers: by which of the `READOUTS`, with which forecast of its error, and in which type.

    Attributes:
        predicts: allow for errors that neither the posterior nor a trained forecast shows.
        dense: add what the residual holds of the channel to the sum of the paths, and hedge what y does not show.
    """

    readout: str
    error_forecast: nn.Module | None
    dtype: torch.dtype
    predicts: bool = False
    dense: bool = False

    def __call__(self, fit: Fit) -> Answer:
        state = fit.state
        with weights_as(fit.problem.dtype, self.error_forecast):
            channel, weights = self.channel(state)
            aliased, at_any_snr = aliased_nmse(state) if self.predicts else channel.real.new_zeros(2)
            errors = self._errors(fit, aliased)
        if self.dense:
            is_shrunk = self.readout == "mean"
            channel = hedged(fit.problem, channel, at_any_snr, errors["expected_nmse"] * (not is_shrunk))
        values, phases = paths_of(state)
        phases = state.masked(phases_as_reported(state.grid.aperture, values, phases, self.dtype))
        answer = {
            "channel": channel,
            **path_fields(values, gains_of(state.downlink.link, weights, phases), self.dtype),
            "noise_variance": noise_variance_of(state) * fit.problem.noise.mean_power,
            **errors,
            "trace": fit.trace,
            "layers": fit.layers,
            "fits": torch.ones_like(fit.layers),
        }
        if not self.dense:
            return answer
        return with_unseen_fading(fit, without_ringing(fit, weights, with_dense_part(fit, weights, answer)))

    def channel(self, state: State) -> tuple[Tensor, Weights]:
        """ĥ, and the weights of its paths. A trained forecast scales down what it doubts."""
        weights = READOUTS[self.readout](state)
        channel = channel_of(state, weights)
        if isinstance(self.error_forecast, Shrinks):
            paths, entries = self.error_forecast.trust(state)
            channel, weights = channel * entries, weights * paths[:, None, None]
        return state.downlink.link.outputs.shaped(channel).to(self.dtype), weights

    def _errors(self, fit: Fit, aliased: Tensor) -> Answer:
        state, judge, real = fit.state, self.error_forecast, self.dtype.to_real()
        least = confused_nmse(state).maximum(aliased) if fit.problem.pattern.varies else aliased
        if judge is None:
            own = uncertainty(state)
            errors = {"posterior_nmse": own.nmse.maximum(own.least_nmse).to(real)}
            return errors | (
                {"expected_nmse": untrained_nmse(state, own).maximum(least).to(real)} if self.predicts else {}
            )
        expected = judge(state)
        errors = {"expected_nmse": expected.maximum(least).to(real)}
        if isinstance(judge, ForecastsEntries):
            link = state.downlink.link
            variances = judge.variances(state) * (least / expected.detach()).clamp(min=1)[:, None, None]
            errors["error_variance"] = link.outputs.shaped(
                variances.expand(-1, -1, math.prod(link.outputs.sizes) // link.antennas)
            )
        return errors
