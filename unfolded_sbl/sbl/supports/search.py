"""Where a working set might find further paths, and what they would be worth."""

import math
from functools import reduce
from typing import NamedTuple, cast

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from ..._base.constants import scalar
from ..._base.linalg import energy, inverse_factor
from ...algebra.posteriors.posterior import Posterior
from ...algebra.scan import Scan, peaks
from ..state import State
from .cluster_prior import crowding
from .support import VACANT


class Offer(NamedTuple):
    """Points that are not in the set, the most promising first. Each is judged as if those before it were in.

    Attributes:
        found: False where the scan had no more peaks.
        worth: what each would add to the log evidence, over all links.
        variances, sparsities: on each link, the variance at which it does so, and s.
    """

    points: Float[Tensor, "B new D"]
    found: Bool[Tensor, "B new"]
    worth: Float[Tensor, "B new"]
    variances: list[Tensor]
    sparsities: list[Tensor]

    def hedged(self, penalty: Float[Tensor, "B new"], least: float = 0) -> list[Tensor]:
        """Variances that shrink each atom about as much as its existence is in doubt, but leave v s at `least`."""
        odds = ((self.worth - penalty) / 2 - 0.5).clamp(max=40).exp()
        hedged = (
            torch.minimum(best, odds / sparsity).addcdiv(scalar(least, best), sparsity) + 4 * VACANT
            for best, sparsity in zip(self.variances, self.sparsities, strict=True)
        )
        return [variances.where(self.found, scalar(VACANT, variances)) for variances in hedged]


def search(state: State, count: int, presence: Float[Tensor, "B L"], temper: float = 1) -> Offer:
    """The `count` highest peaks of the residuals' scans plus `temper` times the prior."""
    lines = enumerate(cast(Scan, state.downlink.link.scan).lines)
    favoured = [
        temper * crowding(state.grid, state.points, slice(axis, axis + 1), line[None, None], presence[:, None])[:, 0]
        for axis, line in lines
    ]
    powers, chosen = [], list[Tensor]()
    for posterior in reversed(state.posteriors):  # an uplink shows best where to look
        scan = cast(Scan, posterior.link.scan)
        power, chosen = scan((posterior.residual * posterior.loading.sqrt()[:, None, None]).detach(), favoured, chosen)
        powers.append(power)
    likelier = reduce(_outer_sum, map(scan.narrowed, favoured, chosen))
    heights, indices = peaks(sum(powers, likelier), count)
    points = scan.points(indices, chosen)
    found = heights > -math.inf
    worths, variances, sparsities = zip(*(_tested(posterior, points) for posterior in state.posteriors), strict=True)
    return Offer(points, found, reduce(torch.add, worths) * found, list(variances), list(sparsities))


def _outer_sum(lattice: Float[Tensor, "B *sizes"], line: Float[Tensor, "B size"]) -> Float[Tensor, "B *sizes size"]:
    return lattice[..., None] + line.reshape(len(line), *[1] * (lattice.ndim - 1), -1)


def path_penalty(state: State, presence: Float[Tensor, "B L"], points: Tensor | None = None) -> Float[Tensor, "B P"]:
    """`Support.path_penalties`, given the atoms of `state`."""
    return state.grid.path_penalties(state.points, presence, points)


def worth(fit: Tensor, draws: int) -> Tensor:
    """What an atom with q / s = `fit` adds to the log evidence, at its best variance."""
    fit = fit.clamp(min=1)
    return draws * (fit - 1 - fit.log())


def _tested(posterior: Posterior, points: Float[Tensor, "B new D"]) -> tuple[Tensor, Tensor, Tensor]:
    """The worth, the best variance and s of each point, once those before it are in: a side lobe then has no worth."""
    columns = posterior.link.dictionary.at(points).columns
    alone = columns.gram.diagonal(dim1=1, dim2=2).real / posterior.loading[:, None]
    typical = alone[:, : posterior.gains].amax(1, keepdim=True)  # of the first, however many are asked for
    overlap = posterior.overlap(columns)
    overlap.diagonal(dim1=1, dim2=2).add_(alone, alpha=1e-4)
    whitener = inverse_factor(overlap, 1e-6 * typical[:, 0] + VACANT)
    fit = energy(posterior.by_point(whitener @ columns.products(posterior.residual))) / posterior.draws
    sparsity = posterior.mean_by_point(whitener.diagonal(dim1=1, dim2=2).real ** -2)
    # Unless the noise is known, it falls by the share of the residual that the newcomer explains.
    room = posterior.length / posterior.gains
    under_less_noise = -room * (1 - fit / room).clamp(min=1e-3).log()
    gain = worth(fit.where(posterior.link.knows_noise[:, None], under_less_noise), posterior.draws)
    variances = ((fit - 1).clamp(min=0.1) / sparsity).clamp(1e-15, posterior.link.antennas)
    # Where the set leaves next to nothing of the candidates, rounding can fail their factorisation: none is a path.
    gain, variances = gain.nan_to_num(0), variances.nan_to_num(1e-15)
    return gain, variances, posterior.mean_by_point(alone).add(typical, alpha=1e-3) + 1e-12
