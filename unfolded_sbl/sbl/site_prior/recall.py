"""The second stage: the exact evidence of each capture on the short list, and their paths pooled by it."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ..._base.constants import identity
from ..._base.devices import chunk_entries
from ..._base.linalg import total_energy
from ..._base.records import joined
from ...algebra.link import Link
from ..supports.support import Support
from .captures import Captures
from .shortlist import Levels, Shortlister

_UNLIKE = 0.02  # of the signal counts as noise, since even a neighbour's paths are not quite the user's
_SCORED = 6  # paths of each capture: more tell the captures apart better, and take longer
_POOLED = 24  # captures; the others have next to no weight
_ATOMS = 24  # that stand for all their paths: more follow them more closely, and make the layers slower


class Atoms(NamedTuple):
    """Points, and their shares of the power."""

    points: Float[Tensor, "B L D"]
    shares: Float[Tensor, "B L"]


class Recalled(NamedTuple):
    """The `atoms` that the site expects, and the log `evidence` of all its captures, over that of white noise."""

    atoms: Atoms
    evidence: Float[Tensor, " B"]


def recall(captures: Captures, grid: Support, link: Link, levels: Levels, own: Atoms) -> Recalled:
    """For the y of `link`. The user's `own` paths lend the coordinates that a site lacks, such as Doppler shifts."""
    shortlister, rows = Shortlister(captures, grid), torch.arange(len(levels.noise), device=own.points.device)
    chunks = rows.split(max(1, chunk_entries(rows.device) // max(math.prod(grid.shape), len(captures.shares))))
    lists = ((some, shortlister(link.select(some), Levels(*(own[some] for own in levels)))) for some in chunks)
    listed = joined(lists, len(rows))

    points, shares = captures.shifted(listed.captures, listed.shifts), captures.shares[listed.captures]
    points = _completed(points.flatten(1, 2), captures, grid, own).unflatten(1, shares.shape[1:])
    odds = listed.log_priors + _gains_over_white(link, points[:, :, :_SCORED], shares[..., :_SCORED], levels)

    weights, best = odds.softmax(1).topk(min(_POOLED, odds.shape[1]))
    points, shares = points.take_along_dim(best[..., None, None], 1), shares.take_along_dim(best[..., None], 1)
    pooled = Atoms(points.flatten(1, 2), (shares * weights[..., None]).flatten(1))
    return Recalled(_merged(pooled, link.sharpness), odds.logsumexp(1))


def _completed(known: Float[Tensor, "B P known"], captures: Captures, grid: Support, own: Atoms) -> Tensor:
    """With all coordinates, and within their ranges: a path beyond is seen as its alias."""
    points = known
    if len(captures.known) < grid.dimensions:
        distances = torch.cdist(known / captures.widths, own.points[..., captures.known] / captures.widths)
        lender = (own.shares[:, None] / (1 + distances.square()).square()).argmax(2)
        points = own.points.take_along_dim(lender[..., None], 1)
        points[..., captures.known] = known
    middles, spans, _ = points.new_tensor(grid.aperture.coordinates).T
    return points - spans * ((points - middles) / spans).round()


def _gains_over_white(
    link: Link, points: Float[Tensor, "B S K D"], shares: Float[Tensor, "B S K"], levels: Levels
) -> Float[Tensor, "B S"]:
    """ln p(y) if the paths of one capture have Gaussian gains, over that of white noise."""
    y, (batch, count, _) = link.observations, shares.shape
    columns, noise = link.dictionary.at(points.flatten(1, 2)).columns, levels.noise + _UNLIKE * levels.signal
    gram, products = columns.in_groups(count).gram, columns.products(y).reshape(batch * count, -1, y.shape[2])
    shares = shares.flatten(0, 1).repeat_interleave(link.dictionary.gains, 1)
    snr = (levels.signal / noise * y.shape[1] / link.mean_norm).repeat_interleave(count)
    scales = (shares.sqrt() * snr.sqrt()[:, None])[..., None]
    factor = torch.linalg.cholesky_ex(gram * (scales * scales.mT) + identity(gram.shape[1], gram)).L
    explained = total_energy(torch.linalg.solve_triangular(factor, scales * products, upper=False))
    price = 2 * y.shape[2] * factor.diagonal(dim1=1, dim2=2).real.log().sum(1)
    ratio = link.power.clamp(min=1e-30) / noise
    as_noise = y[0].numel() * (1 + ratio.log() - ratio)
    return explained.reshape(batch, count) / noise[:, None] - price.reshape(batch, count) + as_noise[:, None]


def _merged(pooled: Atoms, sharpness: Float[Tensor, " D"]) -> Atoms:
    """Neighbours repeat each other's paths. The path that is so far covered worst becomes the next atom."""
    places, shares = (pooled.points * sharpness).detach().mT.contiguous(), pooled.shares.detach()
    uncovered, nearest = torch.ones_like(shares), torch.zeros_like(shares, dtype=torch.long)
    for atom in range(count := min(_ATOMS, shares.shape[1])):
        worst = (shares * uncovered).argmax(1)[:, None, None]
        distances = (places - places.take_along_dim(worst, 2)).square().sum(1)
        distances = distances / (1 + distances)
        nearest, uncovered = nearest.masked_fill(distances < uncovered, atom), uncovered.minimum(distances)
    owned = (nearest[:, None] == torch.arange(count, device=shares.device)[:, None]) * pooled.shares[:, None]
    totals = owned.sum(2)
    return Atoms(owned @ pooled.points / totals.clamp(min=1e-15)[..., None], totals / totals.sum(1, keepdim=True))
