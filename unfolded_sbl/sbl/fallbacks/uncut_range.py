"""A range that the pilots have cut, restored: for a path that they only nearly confuse with one inside it.

Senders that take turns halve the range of Doppler shifts, since each alone cannot tell a shift from its alias. Together
they can, and several atoms in the short range then mimic one path beyond it.
"""

from dataclasses import replace

from jaxtyping import Bool
from torch import Tensor

from ..._base.linalg import energy
from ...axes.aperture import Aperture
from ...axes.axis import Axis
from ...axes.sampling import Sampled, longest_range
from ..fit import Fit
from ..rescaling import downlink
from ..supports.choosing import working_set
from .challenge import Contender, OneTry, Proposal

_STRONGER = 1.2  # than toward any atom. An exact alias shows the same power, and must not start a fit


class UncutRange(OneTry):
    """The whole range that the soundings and the subcarriers allow by themselves."""

    margin = 3

    def suspects(self, best: Contender) -> Bool[Tensor, " B"] | None:
        """Those whose y shows more power toward some point of the whole range than toward any of their atoms."""
        fit, posterior = best.fit, best.fit.state.downlink
        if not (fit.problem.pattern.varies and any(map(_is_cut, fit.problem.aperture.axes))):
            return None
        if fit.problem.aperture.streams > 1:  # beyond the range that a cover code leaves lie the other streams' paths
            return None
        whole = self.propose(fit).problem
        link = downlink(whole, working_set(whole.aperture, None, 1))
        assert link.scan is not None
        shown = energy(posterior.by_point(posterior.atoms.columns.products(posterior.link.observations)))
        inside = fit.state.masked(shown / posterior.norms.clamp(min=1e-20)).amax(1)
        return link.scan(link.observations.detach()).power.flatten(1).amax(1) > _STRONGER * inside

    def propose(self, fit: Fit) -> Proposal:
        return Proposal(replace(fit.problem, aperture=Aperture(tuple(map(_uncut, fit.problem.aperture.axes)))))


def _is_cut(axis: Axis) -> bool:
    return isinstance(axis, Sampled) and not axis.sought.stated and axis.window < 0.999 * longest_range(axis.samples)


def _uncut(axis: Axis) -> Axis:
    if not (isinstance(axis, Sampled) and _is_cut(axis)):
        return axis
    factor = longest_range(axis.samples) / axis.window
    return axis.within(factor * axis.sought.low, factor * axis.sought.high)
