"""No positions: for a raw estimate of an array that is uncalibrated, or not what the caller believes it to be."""

from dataclasses import replace

from jaxtyping import Bool
from torch import Tensor

from ...model.problem import Problem
from ..fit import Fit
from ..rescaling import downlink
from ..state import State
from ..supports.choosing import working_set
from .challenge import AGAINST_CROWDS, Candidate, Proposal


class NoPositions(Candidate):
    """Each path has a gain for every antenna in place of a direction. The paths reported stay those with directions."""

    margin = 10  # with a few antennas, both models are about as good
    penalty_scale = AGAINST_CROWDS

    def suspects(self, fit: Fit) -> Bool[Tensor, " B"] | None:
        """Those whose present paths would win with free gains, if the paths cost nothing."""
        free = _free_problem(fit.problem)
        if free is None:
            return None
        hoped = replace(fit, problem=free, state=_with_free_gains(free, fit.state))
        return hoped.evidence(penalty_scale=0) > fit.evidence(self.penalty_scale) + self.margin

    def propose(self, fit: Fit) -> Proposal:
        free = _free_problem(fit.problem)
        assert free is not None
        return Proposal(free)

    def succeeding(self, old: Fit, new: Fit) -> Fit:
        return replace(new, located=old)


def _free_problem(problem: Problem) -> Problem | None:
    """None unless y is a raw estimate whose paths have a direction and something more."""
    antennas = problem.aperture.axes[0]
    if not 0 < len(antennas.ranges) < len(problem.aperture.coordinates):
        return None
    raw = problem.as_raw()
    return None if raw is None else raw.without_positions()


def _with_free_gains(free: Problem, state: State) -> State:
    """The paths of `state`, each with a gain for every antenna."""
    grid, posterior = working_set(free.aperture, None, 1), state.downlink
    link = downlink(free, grid)
    share = link.antennas / posterior.link.antennas  # y is scaled to the power of as many antennas as X mixes
    first = State.initial(grid.affordable(link.dictionary.gains), [link], 1)
    first = first.with_noise([posterior.noise_variance * share])
    points = state.points[..., -grid.dimensions :]
    return first.grid.holding(first, points, [posterior.variances * share])
