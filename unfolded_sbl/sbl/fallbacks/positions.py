"""No positions: for a raw estimate of an array that is uncalibrated, or not what the caller believes it to be."""

from dataclasses import dataclass, replace

from jaxtyping import Bool
from torch import Tensor

from ...axes.aperture import Aperture
from ...axes.axis import own_gains
from ...model.estimate import Answer
from ...model.problem import Problem
from ..fit import Fit
from ..readout.read import Reader
from ..rescaling import downlink
from ..state import State
from ..supports.choosing import working_set
from ..warm_start import holding
from .challenge import AGAINST_CROWDS, Change, Contender, OneTry, Proposal, marks

_OF_THE_CHANNEL = ("channel", "noise_variance", "expected_nmse", "posterior_nmse", "error_variance")


@dataclass(frozen=True)
class _LocatedPaths(Change):
    """The answer that the positions gave. Its paths stand, beside the channel that was found without them."""

    located: Answer

    def undo(self, answer: Answer) -> Answer:
        paths = {name: value for name, value in self.located.items() if name not in _OF_THE_CHANNEL}
        return answer | paths | {"without_positions": marks(answer)}


@dataclass(frozen=True)
class NoPositions(OneTry):
    """Each path has a gain for every antenna in place of a direction. The paths reported stay those with directions."""

    read: Reader

    margin = 10  # with a few antennas, both models are about as good
    penalty_scale = AGAINST_CROWDS

    def suspects(self, best: Contender) -> Bool[Tensor, " B"] | None:
        """Those whose present paths would win with free gains, if the paths cost nothing."""
        fit = best.fit
        free = _free_problem(fit.problem)
        if free is None:
            return None
        hoped = replace(fit, problem=free, state=_with_free_gains(free, fit.state))
        return hoped.evidence(penalty_scale=0) > fit.evidence(self.penalty_scale) + self.margin

    def propose(self, fit: Fit) -> Proposal:
        free = _free_problem(fit.problem)
        assert free is not None
        return Proposal(free, change=_LocatedPaths(self.read(fit)))


def _free_problem(problem: Problem) -> Problem | None:
    """None unless y is a raw estimate whose paths have a direction and something more."""
    antennas = problem.aperture.axes[0]
    if not 0 < len(antennas.ranges) < len(problem.aperture.coordinates):
        return None
    raw = problem.as_raw()
    if raw is None:
        return None
    return replace(raw, aperture=Aperture((own_gains(antennas.size), *problem.aperture.axes[1:])))


def _with_free_gains(free: Problem, state: State) -> State:
    """The paths of `state`, each with a gain for every antenna."""
    grid, posterior = working_set(free.aperture, None, 1), state.downlink
    link = downlink(free, grid)
    share = link.antennas / posterior.link.antennas  # y is scaled to the power of as many antennas as X mixes
    first = State.initial(grid.affordable(link.dictionary.gains), [link], 1)
    first = first.with_noise([posterior.noise_variance * share])
    points = state.points[..., -grid.dimensions :]
    return holding(first, points, [posterior.variances * share])
