"""Where a working set might find further paths, and what they would be worth."""

import math
from typing import NamedTuple, cast

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from ..algebra.posteriors.posterior import Posterior
from ..algebra.scan import Scan, peaks
from ..base.linalg import energy, inverse_factor
from .crowding import crowding
from .state import State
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

    def hedged(self, price: Float[Tensor, "B new"], least: float = 0) -> list[Tensor]:
        """Variances that shrink each atom about as much as its existence is in doubt, but leave v s at `least`."""
        odds = ((self.worth - price) / 2 - 0.5).clamp(max=40).exp()
        pairs = zip(self.variances, self.sparsities, strict=True)
        return [torch.where(self.found, torch.minimum(v, odds / s) + least / s + 4 * VACANT, VACANT) for v, s in pairs]


def search(state: State, count: int, presence: Float[Tensor, "B L"], temper: float = 1) -> Offer:
    """The `count` highest peaks of the residuals' scans plus `temper` times the prior. `presence` is as for `price`."""
    lines = enumerate(cast(Scan, state.downlink.link.scan).lines)
    favoured = [
        temper * crowding(state.grid, state.points, axis, line[None], presence[:, None]) for axis, line in lines
    ]
    powers, chosen = [], list[Tensor]()
    for posterior in reversed(state.posteriors):  # an uplink shows best where to look
        scan = cast(Scan, posterior.link.scan)
        power, chosen = scan((posterior.residual * posterior.loading.sqrt()[:, None, None]).detach(), favoured, chosen)
        powers.append(power)
    likelier = state.points.new_zeros(len(state.points))
    for axis, own in enumerate(chosen):
        likelier = likelier[..., None] + favoured[axis].take_along_dim(own, 1).reshape(len(likelier), *[1] * axis, -1)
    heights, indices = peaks(sum(powers, likelier), count)
    points, found = scan.points(indices, chosen), heights > -math.inf
    worths, variances, sparsities = zip(*(_tested(posterior, points) for posterior in state.posteriors), strict=True)
    return Offer(points, found, torch.stack(worths).sum(0) * found, list(variances), list(sparsities))


def price(state: State, presence: Float[Tensor, "B L"], points: Tensor | None = None) -> Float[Tensor, "B P"]:
    """`Support.prices`, given the atoms of `state`."""
    return state.grid.prices(state.points, presence, points)


def worth(fit: Tensor, draws: int) -> Tensor:
    """What an atom with q / s = `fit` adds to the log evidence, at its best variance."""
    fit = fit.clamp(min=1)
    return draws * (fit - 1 - fit.log())


def _tested(posterior: Posterior, points: Float[Tensor, "B new D"]) -> tuple[Tensor, Tensor, Tensor]:
    """The worth, the best variance and s of each point, once those before it are in: a side lobe then has no worth."""
    columns = posterior.link.dictionary.at(points).columns
    alone = columns.gram.diagonal(dim1=1, dim2=2).real / posterior.loading[:, None]
    typical = alone[:, : posterior.gains].amax(1, keepdim=True)  # of the first, however many are asked for
    overlap = posterior.overlap(columns) + torch.diag_embed(1e-4 * alone)
    whitener = inverse_factor(overlap, 1e-6 * typical[:, 0] + VACANT)
    fit = energy(posterior.by_point(whitener @ columns.products(posterior.residual))) / posterior.draws
    sparsity = posterior.by_point(whitener.diagonal(dim1=1, dim2=2).real[..., None] ** -2).mean(2)
    # Unless the noise is known, it falls by the share of the residual that the newcomer explains.
    room = posterior.length / posterior.gains
    gain = worth(-room * (1 - fit / room).clamp(min=1e-3).log(), posterior.draws)
    if (known := posterior.link.known_noise) is not None:
        gain = torch.where(known[:, None] > 0, worth(fit, posterior.draws), gain)
    variances = ((fit - 1).clamp(min=0.1) / sparsity).clamp(1e-15, posterior.link.antennas)
    # Where the set leaves next to nothing of the candidates, rounding can fail their factorisation: none is a path.
    gain, variances = gain.nan_to_num(0), variances.nan_to_num(1e-15)
    return gain, variances, posterior.by_point(alone[..., None]).mean(2) + 1e-3 * typical + 1e-12
