"""No uplink: for an estimate of it that does not share the downlink's paths."""

import math
from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from ..._base.linalg import energy, total_energy
from ...model.estimate import Answer
from ..fit import Fit, cost_of_paths, log_likelihood, over_white, presence
from ..state import State
from .challenge import Change, Contender, OneTry, Proposal, marks

_UNRELATED = (0.01, 0.05, 0.2)  # the share of the downlink's power that may lie where the uplink shows none
_FORETOLD = 0.2  # of what the fit gains over white noise: an uplink that foretells less by itself is in doubt
_MOST_NOISE = 0.9  # of the power of y


@dataclass(frozen=True)
class _PassedOver(Change):
    def undo(self, answer: Answer) -> Answer:
        return answer | {"without_uplink": marks(answer)}


class NoUplink(OneTry):
    """The downlink alone. What is compared is the evidence of y: given the uplink, and without it.

    Naming each of many faint paths costs more than it gains, so each side may also do without its fit. With the uplink,
    its beam scan then serves as the prior. Without it, y is white.
    """

    margin = 1

    def suspects(self, best: Contender) -> Bool[Tensor, " B"] | None:
        fit = best.fit
        if fit.problem.uplink is None:
            return None
        return _foretold(fit.state) < _FORETOLD * over_white(fit.state, log_likelihood(fit.state.downlink))

    def propose(self, fit: Fit) -> Proposal:
        return Proposal(replace(fit.problem, uplink=None), change=_PassedOver())

    def wins(self, old: Fit, new: Fit) -> Bool[Tensor, " B"]:
        """A path is cheaper to name where the uplink has power, and dearer elsewhere."""
        odds = _UNRELATED[1] + (1 - _UNRELATED[1]) * _beams(old.state)
        saved = (presence(old.state.downlink) * odds.log()).sum(1)
        with_uplink = torch.maximum(_of_the_fit(old.state) + saved, _foretold(old.state))
        return _of_the_fit(new.state).clamp(min=0) > with_uplink + self.margin


def _of_the_fit(state: State) -> Float[Tensor, " B"]:
    return over_white(state, log_likelihood(state.downlink)) - cost_of_paths(state)


def _beams(state: State) -> Float[Tensor, "B L"]:
    """The uplink's power toward each atom, over its mean toward all directions."""
    uplink = state.posteriors[1]
    estimate = uplink.link.observations
    beams = energy(uplink.by_point(uplink.atoms.columns.products(estimate))) / (uplink.norms * uplink.gains)
    return beams * uplink.length / total_energy(estimate).clamp(min=1e-30)[:, None]


def _foretold(state: State) -> Float[Tensor, " B"]:
    """The log evidence of y over white noise, if each atom's prior variance follows the uplink's beam toward it."""
    fitted = state.downlink
    power = total_energy(fitted.link.observations) / fitted.link.observations[0].numel()
    noise = fitted.link.noise(fitted.noise_variance).minimum(_MOST_NOISE * power)
    shares = state.masked(_beams(state)) + 1e-9
    variances = shares * ((power - noise) * fitted.length / (shares * fitted.norms * fitted.gains).sum(1))[:, None]
    likelihoods = [
        log_likelihood(type(fitted)(fitted.link, fitted.atoms, (1 - lost) * variances, noise + lost * (power - noise)))
        for lost in _UNRELATED
    ]
    return over_white(state, torch.stack(likelihoods).logsumexp(0) - math.log(len(_UNRELATED)))
