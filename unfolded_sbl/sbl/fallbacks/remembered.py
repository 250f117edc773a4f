"""The site: a user either has neighbours among its captures, or is a stranger. The evidence weighs the two answers.

With few pilots neither is certain, and the mean of both has a smaller error than the likelier one. Allowing
for strangers costs the site's own users up to about 1 dB, and saves a stranger about 3 dB.
"""

import math
from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import softplus

from ..._base.linalg import mean_power
from ..._base.records import per_channel
from ...model.estimate import Answer
from ...model.path_fields import coordinates, path_fields
from ..fit import Fit, cost_of_paths, log_likelihood, over_white
from ..readout.posterior_error import uncertainty
from ..readout.read import Reader
from ..site_prior.layers import site_layer
from ..site_prior.start import start_on_site
from ..state import State
from .challenge import Budget, Change, Contender, Fallback
from .prediction_limit import no_larger_than_sounded

_LAYERS = 1  # the start is near the end already, and more layers gain nothing
_PENALTY_SCALE = 1.6  # of a stranger's path, since its variance was fitted to y too: less trusts the site less
_STRANGERS = 100  # beside C captures, the prior odds of a neighbour are C : C + this. A small site has missed more
_LEAST_TRUST = 1e-3  # with less, the answer is exactly that without the site
_UNFORESEEN = 1.3  # the error over that of the posterior, which takes the pooled paths for the user's own


@dataclass(frozen=True)
class Remembered(Fallback):
    """The layers again, from the site's paths and under their prior. `site_prior/` has the steps."""

    read: Reader

    def suspects(self, best: Contender) -> Bool[Tensor, " B"] | None:
        problem = best.fit.problem
        # An uplink shows the user's own paths, which say more than a neighbour's.
        if problem.remembered is None or problem.uplink is not None or not problem.aperture.axes[0].directional:
            return None
        return best.fit.state.downlink.link.power > 0

    def challenge(self, best: Contender, budget: Budget) -> list[Contender | None]:
        state, as_a_neighbour = start_on_site(best.fit, _LAYERS)
        prior = -math.log1p(_STRANGERS / len(best.fit.problem.remembered or ()))
        trust = (as_a_neighbour - _as_a_stranger(best.fit.state) + prior).sigmoid()
        if (trusting := best.where(trust > _LEAST_TRUST)) is None:
            return []
        channels = (trust > _LEAST_TRUST).nonzero()[:, 0]
        state, layer = state.select(channels), site_layer()
        for _ in range(_LAYERS):
            state = layer(state)
        fit = Fit(trusting.fit.problem, state, trusting.fit.layers)
        answer = _OnSiteReader("mean", None, self.read.dtype, dense=self.read.dense)(fit)
        blend = _Blend(no_larger_than_sounded(fit, answer), trust[channels])
        return [replace(trusting, changes=(*trusting.changes, blend))]


def _as_a_stranger(alone: State) -> Float[Tensor, " B"]:
    """The log evidence over white noise: of the paths that were found without the site, or of none."""
    return softplus(over_white(alone, log_likelihood(alone.downlink)) - _PENALTY_SCALE * cost_of_paths(alone))


class _OnSiteReader(Reader):
    """The prior was not fitted to y, so the posterior's own error is nearly honest."""

    def _errors(self, fit: Fit, aliased: Tensor) -> Answer:
        own = uncertainty(fit.state)
        return {"expected_nmse": (_UNFORESEEN * own.nmse).maximum(own.least_nmse).clamp(max=1).to(aliased)}


@dataclass(frozen=True)
class _Blend(Change):
    """The answer `on_site` has the weight `trust`. The paths of both are reported, so ĥ is still their sum."""

    on_site: Answer
    trust: Float[Tensor, " B"]

    def undo(self, answer: Answer) -> Answer:
        trust = self.trust.to(answer["channel"].real)
        difference = self.on_site["channel"] - answer["channel"]
        channel = answer["channel"] + per_channel(trust, difference) * difference
        return answer | {"channel": channel} | self._paths(answer, trust) | self._errors(answer, trust, difference)

    def _paths(self, answer: Answer, trust: Tensor) -> Answer:
        own, gains = coordinates(answer), answer["gains"]
        values = {name: torch.cat([value, own[name]], dim=1) for name, value in coordinates(self.on_site).items()}
        weighted = per_channel(trust, gains) * self.on_site["gains"], per_channel(1 - trust, gains) * gains
        return path_fields(values, torch.cat(weighted, dim=1), gains.dtype)

    def _errors(self, answer: Answer, trust: Tensor, difference: Tensor) -> Answer:
        """The variance of a mixture: the mean of its two variances, and the spread between its two means."""
        on_site = self.on_site["expected_nmse"]
        power = torch.maximum(mean_power(self.on_site["channel"]), mean_power(answer["channel"])).clamp(min=1e-300)
        spread = trust * (1 - trust) * (mean_power(difference) / power).to(trust) * (1 - on_site)
        names = answer.keys() & {"expected_nmse", "posterior_nmse"}
        errors = {name: (answer[name].lerp(on_site, trust) + spread).clamp(max=1) for name in names}
        if (variance := answer.get("error_variance")) is None:
            return errors
        scale = errors["expected_nmse"] / answer["expected_nmse"]
        return errors | {"error_variance": variance * per_channel(scale, variance)}
