"""How many paths y holds, and where: add one at a time, refine them all, and keep the number of most evidence."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from jaxtyping import Float, Int
from torch import Tensor

from ..._base.linalg import energy
from ...algebra.likelihood import Likelihood, Placed
from ...algebra.scan import peaks

MOST_PATHS = 64  # that are counted: the time grows with the fourth power of their number
_ODDS = 3.0  # the log of the prior odds against each further path: more gives fewer false paths, and misses more
_PATIENCE = 2  # the search goes on for so many paths that do not raise the evidence
_UNEXPLAINED = 4  # and while the residual is so many times the noise that the estimator found
_BESIDE = 0.4  # in natural units, a fifth of a beamwidth: where a path that hides behind another is first sought
_PEAKS = 4
_STEPS, _LAST_STEPS = 12, 40

Found = tuple[Int[Tensor, " rows"], Float[Tensor, "rows L D"]]


@dataclass(frozen=True)
class Hints:
    """What an estimator found, in the link's units: its atoms, and the variance of the noise, which may be inf."""

    atoms: Float[Tensor, "B atoms D"]
    noise: Float[Tensor, " B"]


def with_count(likelihood: Likelihood, hints: Hints, count: int) -> Iterator[Found]:
    """The points of `count` paths in every channel."""
    paths = likelihood.place(hints.atoms[:, :0])
    for _ in range(count):
        paths = _with_one_more(likelihood, paths, hints.atoms)
    if 0 < count < likelihood.most_paths:  # the first paths were placed without knowing of the later ones
        exchanged = _with_one_less(likelihood, _with_one_more(likelihood, paths, hints.atoms))
        paths = exchanged.where(likelihood.evidence(exchanged) > likelihood.evidence(paths), paths)
    channels = torch.arange(len(paths.points), device=paths.points.device)
    yield channels, likelihood.maximise(paths.points, _LAST_STEPS).points


def by_evidence(likelihood: Likelihood, hints: Hints) -> Iterator[Found]:
    """For each number of paths, the channels that hold so many, and their points."""
    best = grown(likelihood, hints, MOST_PATHS)
    for count in range(int(best.counts.max()), -1, -1):
        channels = (best.counts == count).nonzero()[:, 0]
        if len(channels) == 0:
            continue
        some = likelihood.select(channels)
        paths = some.maximise(best.points[channels, :count], _LAST_STEPS)
        if count > 1:  # a later path may have made an earlier one needless
            best.scores[channels] = _score(some, paths)
            fewer = _with_one_less(some, paths)
            best.offer(channels, fewer.points, _score(some, fewer))
        if (stands := best.counts[channels] == count).any():
            yield channels[stands], paths.points[stands]


@dataclass
class Counted:
    """The paths of most evidence so far. Each channel uses the first `counts` of its `points`."""

    points: Float[Tensor, "B most D"]
    counts: Int[Tensor, " B"]
    scores: Float[Tensor, " B"]

    def offer(self, channels: Tensor, points: Float[Tensor, "some L D"], scores: Tensor) -> None:
        """Keep these `points` in those of the `channels` where they score higher."""
        better = scores > self.scores[channels]
        self.points[channels[better], : points.shape[1]] = points[better]
        self.counts[channels[better]] = points.shape[1]
        self.scores[channels[better]] = scores[better]


def _score(likelihood: Likelihood, paths: Placed) -> Float[Tensor, " B"]:
    return likelihood.evidence(paths) - _ODDS * paths.points.shape[1]


def grown(likelihood: Likelihood, hints: Hints, most: int) -> Counted:
    """Paths are added until they stop paying, or there are the `most`."""
    batch, _, coordinates = hints.atoms.shape
    most = min(most, likelihood.most_paths)
    channels = torch.arange(batch, device=hints.atoms.device)
    paths = likelihood.place(hints.atoms[:, :0])
    best = Counted(
        hints.atoms.new_zeros(batch, most, coordinates), torch.zeros_like(channels), _score(likelihood, paths)
    )
    for count in range(1, most + 1):
        paths = _with_one_more(likelihood, paths, hints.atoms[channels])
        best.offer(channels, paths.points, _score(likelihood, paths))
        # The first few of many equal paths do not pay, since the others count as noise.
        unexplained = likelihood.noise(paths) > _UNEXPLAINED * hints.noise[channels]
        going = (count < best.counts[channels] + _PATIENCE) | unexplained
        if not going.any():
            break
        channels, likelihood = channels[going], likelihood.select(going)
        paths = likelihood.place(paths.points[going])
    return best


def _with_one_more(likelihood: Likelihood, paths: Placed, atoms: Float[Tensor, "B atoms D"]) -> Placed:
    """The new path starts at the place that explains the most of what the others cannot."""
    link = likelihood.link
    assert link.scan is not None
    power, chosen = link.scan(paths.residual)
    steps = torch.diag(_BESIDE / link.sharpness)
    beside = (paths.points[:, :, None] + torch.cat([steps, -steps])).flatten(1, 2)
    places = torch.cat([atoms, link.scan.points(peaks(power, _PEAKS)[1], chosen), beside], dim=1)

    columns = link.dictionary.at(places).columns
    norms = whole = columns.gram.diagonal(dim1=1, dim2=2).real
    if paths.points.shape[1] > 0:
        norms = whole - energy((paths.whitener @ link.dictionary.at(paths.points).columns.inner(columns)).mT)
    # What is nearly a sum of the present paths, or hidden from the pilots, would fit noise with a huge gain.
    explained = energy(columns.products(paths.residual)) / (norms + 1e-4 * link.mean_norm)
    best = explained.reshape(*places.shape[:2], -1).sum(2).argmax(1)
    return likelihood.maximise(torch.cat([paths.points, places.take_along_dim(best[:, None, None], 1)], dim=1), _STEPS)


def _with_one_less(likelihood: Likelihood, paths: Placed) -> Placed:
    """Without the path that the others replace most easily."""
    batch, count, _ = paths.points.shape
    losses = (energy(paths.weights) / paths.weight_variances).reshape(batch, count, -1).sum(2)
    kept = losses.nan_to_num(math.inf).argsort(dim=1, descending=True)[:, :-1, None]
    return likelihood.maximise(paths.points.take_along_dim(kept, 1), _STEPS)
