"""No uplink: for an estimate of it that does not share the downlink's paths."""

from dataclasses import replace

from jaxtyping import Bool, Float
from torch import Tensor

from ...base.linalg import energy, total_energy
from ...solver.fit import Fit, presence
from ...solver.state import State
from ..driver import Candidate, Proposal

_UNRELATED = 0.05  # of the odds of a path stay where the uplink shows none
_SUPPORTED = 0.5  # of the downlink's power must lie where the uplink is above its mean, or the uplink is in doubt


class NoUplink(Candidate):
    """The downlink alone. The evidence compared is that of y: given the uplink, and without it."""

    def suspects(self, fit: Fit) -> Bool[Tensor, " B"] | None:
        if fit.problem.uplink is None:
            return None
        power = energy(fit.state.downlink.mean)
        supported = (power * (_uplink_beams(fit.state) > 2)).sum(1)
        return supported < _SUPPORTED * power.sum(1)

    def propose(self, fit: Fit) -> Proposal:
        return Proposal(replace(fit.problem, uplink=None))

    def wins(self, old: Fit, new: Fit) -> Bool[Tensor, " B"]:
        """A path is cheaper to name where the uplink has power, and dearer elsewhere."""
        odds = _UNRELATED + (1 - _UNRELATED) * _uplink_beams(old.state)
        saved = (presence(old.state.downlink) * odds.log()).sum(1)
        return new.evidence() > old.evidence() + saved + self.margin


def _uplink_beams(state: State) -> Float[Tensor, "B L"]:
    """The uplink's power toward each atom, over its mean toward all directions."""
    uplink = state.posteriors[1]
    estimate = uplink.link.observations
    beams = energy(uplink.by_point(uplink.atoms.columns.products(estimate))) / (uplink.norms * uplink.gains)
    return beams * uplink.length / total_energy(estimate).clamp(min=1e-30)[:, None]
