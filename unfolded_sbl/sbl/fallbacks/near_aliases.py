"""Other lobes of the ambiguity function, for paths that were taken for their near aliases."""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from ..._base.linalg import energy
from ...algebra.columns import Columns
from ...axes.aperture import Aperture
from ...axes.sampling import Sampled
from ..fit import Fit, presence
from ..state import State, shared
from ..warm_start import Seed
from .challenge import Contender, OneTry, Proposal

_LEADERS = 8  # the strongest atoms, whose lobes are tried
_MATES = 0.5  # atoms that correlate so well in y stand for one path
_MOST_LOBES = 12  # on either side
_GAIN = 4  # of log likelihood that another lobe must promise


class NearAliases(OneTry):
    """The strongest paths, each moved to the near alias that fits y best, in a range that is wide enough to hold it."""

    margin = 3

    def suspects(self, best: Contender) -> Bool[Tensor, " B"] | None:
        fit = best.fit
        if not _hops(fit.state.grid.aperture) or fit.state.downlink.link.scan is None:
            return None
        return _best_lobes(fit.state).gain.sum(1) > _GAIN

    def propose(self, fit: Fit) -> Proposal:
        state, aperture = fit.state, fit.problem.aperture
        found = _best_lobes(state)
        values = aperture.meaning(found.points)[0]
        wider = Aperture(tuple(_widened(axis) if isinstance(axis, Sampled) else axis for axis in aperture.axes))
        return Proposal(replace(fit.problem, aperture=wider), Seed(values, found.powers))


def _lobes(axis: Sampled) -> list[float]:
    """Those that are tried. The range of a stated axis does not grow, and nor does one that has grown."""
    may_grow = not axis.sought.stated and axis.window < 1.001 * axis.sought.allowed
    return [lobe for lobe in axis.lobes if may_grow or lobe < axis.window][:_MOST_LOBES]


def _widened(axis: Sampled) -> Sampled:
    reach = max((lobe for lobe in _lobes(axis) if lobe > 0.9 * axis.window), default=0)
    return axis.within(axis.sought.low - reach, axis.sought.high + reach) if reach and not axis.sought.stated else axis


def _hops(aperture: Aperture) -> list[tuple[int, float]]:
    """Each coordinate that has near aliases, with each step to one."""
    hops, coordinate = [], 0
    for axis in aperture.axes:
        if isinstance(axis, Sampled):
            hops += [(coordinate, side * lobe / axis.window) for lobe in _lobes(axis) for side in (-1, 1)]
        coordinate += len(axis.ranges)
    return hops


@dataclass(frozen=True)
class _Lobes:
    """The atoms after the hops, and what each hop adds to the log likelihood. A path that hops keeps one atom."""

    points: Float[Tensor, "B L D"]
    powers: Float[Tensor, "B L"]
    gain: Float[Tensor, "B leaders"]


@shared
def _best_lobes(state: State) -> _Lobes:
    posterior, dictionary = state.downlink, state.downlink.link.dictionary
    points, powers = state.directions, energy(posterior.mean)
    hops = _hops(state.grid.aperture)
    steps = points.new_zeros(1 + len(hops), points.shape[2])
    for row, (coordinate, step) in enumerate(hops, 1):
        steps[row, coordinate] = step
    columns, weights = posterior.atoms.columns, posterior.mean
    residual = posterior.link.observations - columns.combine(posterior.by_column(weights))
    channels, gains = torch.arange(len(points), device=points.device), []
    untried = state.held
    for _ in range(min(_LEADERS, points.shape[1])):
        leader = powers.where(untried, -1).argmax(1)
        is_real = untried[channels, leader] & (presence(posterior)[channels, leader] > 0.8)
        mates = (_likeness(columns, leader, posterior.gains) > _MATES) & untried & is_real[:, None]
        alone = residual + columns.combine(posterior.by_column(weights * mates[..., None]))
        places = points[channels, leader][:, None] + steps
        tried = dictionary.at(places).columns
        norms = posterior.by_point(tried.gram.diagonal(dim1=1, dim2=2).real[..., None]).mean(2)
        fits = energy(posterior.by_point(tried.products(alone))) / (norms * posterior.loading[:, None])
        best, hop = fits.max(1)
        moves = is_real & (best > fits[:, 0] + _GAIN)
        gains.append((best - fits[:, 0]) * moves)
        total = (powers * mates).sum(1)
        powers = powers.masked_fill(mates & moves[:, None], 0)
        powers = powers.index_put((channels, leader), total.where(moves, powers[channels, leader]))
        points = points.index_put((channels, leader), places[channels, hop * moves])
        untried = (untried & ~mates).scatter(1, leader[:, None], False)
    return _Lobes(points, powers, torch.stack(gains, dim=1))


def _likeness(columns: Columns, leader: Tensor, gains: int) -> Float[Tensor, "B L"]:
    """The correlation in y of each atom with the `leader`, by their first columns."""
    gram = columns.gram[:, ::gains, ::gains]
    norms = gram.diagonal(dim1=1, dim2=2).real.clamp(min=1e-30).sqrt()
    row = gram.take_along_dim(leader[:, None, None], 1)[:, 0]
    return row.abs() / (norms * norms.gather(1, leader[:, None]))
