"""How many paths y holds, and where: add one at a time, refine them all, and keep the number of most evidence."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from jaxtyping import Float, Int
from torch import Tensor

from ..._base.linalg import energy
from ..._base.records import ByChannel
from ...algebra.likelihood import Likelihood, Placed
from ...algebra.link import Link
from ...algebra.scan import peaks
from ...axes.antennas import Antennas
from .distortion import Distortion

_MOST_PATHS = 64  # that are counted: the time grows with the fourth power of their number
_ODDS = 3.0  # the log of the prior odds against each further path: more gives fewer false paths, and misses more
_PATIENCE = 2  # the search goes on for so many paths that do not raise the evidence
_UNEXPLAINED = 4  # and while the residual is so many times the noise that the estimator found
_BESIDE = 0.4  # in natural units, a fifth of a beamwidth: where a path that hides behind another is first sought
_PEAKS = 4
_STEPS, _LAST_STEPS = 12, 40

Found = tuple[Int[Tensor, " rows"], Float[Tensor, "rows L D"]]


@dataclass(frozen=True)
class Hints(ByChannel):
    """What an estimator found, in the link's units: its atoms, and the variance of the noise, which may be inf."""

    atoms: Float[Tensor, "B atoms D"]
    noise: Float[Tensor, " B"]


def with_count(likelihood: Likelihood, hints: Hints, count: int) -> Iterator[Found]:
    """The points of `count` paths in every channel."""
    paths, one_more = likelihood.place(hints.atoms[:, :0]), partial(_with_one_more, atoms=hints.atoms)
    for _ in range(count):
        paths = _on_a_real_array(one_more, likelihood, paths)
    if 0 < count < likelihood.most_paths:  # the first paths were placed without knowing of the later ones
        exchanged = _on_a_real_array(_with_one_less, likelihood, _on_a_real_array(one_more, likelihood, paths))
        paths = exchanged.where(_real_score(likelihood, exchanged) > _real_score(likelihood, paths), paths)
    channels = torch.arange(len(paths.points), device=paths.points.device)
    yield channels, visible(likelihood.link, _on_a_real_array(_settled, likelihood, paths).points)


def by_evidence(likelihood: Likelihood, hints: Hints) -> Iterator[Found]:
    """For each number of paths, the channels that hold so many, and their points."""
    best = grown(likelihood, hints, _MOST_PATHS, is_exact=False)
    for count in range(int(best.counts.max()), -1, -1):
        channels = (best.counts == count).nonzero()[:, 0]
        if len(channels) == 0:
            continue
        some = likelihood.select(channels)
        paths = _on_a_real_array(_settled, some, some.place(best.points[channels, :count]))
        if count > 1:  # a later path may have made an earlier one needless
            best.scores[channels] = _real_score(some, paths)
            fewer = _on_a_real_array(_with_one_less, some, paths)
            best.offer(channels, fewer.points, _real_score(some, fewer))
        if (stands := best.counts[channels] == count).any():
            yield channels[stands], visible(likelihood.link, paths.points[stands])


def limit_reached(likelihood: Likelihood, count: int) -> str | None:
    """What may have kept the search from more than `count` paths."""
    if count == likelihood.most_paths:
        return f"{count} paths, since y is too short to tell more from noise"
    return f"{_MOST_PATHS} paths, since more would take too long" if count + _PATIENCE > _MOST_PATHS else None


def visible(link: Link, points: Float[Tensor, "B L D"]) -> Float[Tensor, "B L D"]:
    """The nearest that waves can have: a direction's exact alias, within the unit circle, and not concave."""
    aperture, parts = link.aperture, []
    for axis, part in zip(aperture.axes, aperture.split(points), strict=True):
        if isinstance(axis, Antennas):
            count = len(axis.frame)
            for index, (low, high) in enumerate(axis.ranges[:count]):
                alias = part.clone()
                alias[..., index] = low + (part[..., index] - low) % (high - low)
                likeness = torch.linalg.vecdot(axis.response(alias), axis.response(part)).abs() / axis.size
                part = part if axis.squints else alias.where(likeness[..., None] > 1 - 1e-9, part)
            cosines = part[..., :count] / part[..., :count].norm(dim=2, keepdim=True).clamp(min=1)
            part = torch.cat([cosines, part[..., count:].clamp(min=0)], dim=2)
        parts.append(part)
    return torch.cat(parts, dim=2)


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


def _exact_score(likelihood: Likelihood, paths: Placed) -> Float[Tensor, " B"]:
    return likelihood.evidence(paths) - _ODDS * paths.points.shape[1]


def _real_score(likelihood: Likelihood, paths: Placed) -> Float[Tensor, " B"]:
    """For waves that can exist, on an array that may distort them."""
    paths = likelihood.place(visible(likelihood.link, paths.points))
    return Distortion.of(likelihood, paths).evidence - _ODDS * paths.points.shape[1]


def _on_a_real_array(step: Callable[[Likelihood, Placed], Placed], likelihood: Likelihood, paths: Placed) -> Placed:
    """The paths after a `step` that counts their distortion as noise; or that does not, if they then score higher.

    What seems a distortion may be an echo that is not yet found, and whitening would hide it.
    """
    plain, white = step(likelihood, paths), Distortion.of(likelihood, paths).whitened(likelihood)
    if white is likelihood:
        return plain
    whitened = likelihood.place(step(white, white.place(paths.points)).points)
    return whitened.where(_real_score(likelihood, whitened) > _real_score(likelihood, plain), plain)


def grown(likelihood: Likelihood, hints: Hints, most: int, is_exact: bool) -> Counted:
    """The best count up to the `most`; on an array that `is_exact`, or on a real one.

    The search goes on while paths would pay on an exact one, since weak paths pass for distortion until all are found.
    """
    batch, _, coordinates = hints.atoms.shape
    most = min(most, likelihood.most_paths)
    channels = torch.arange(batch, device=hints.atoms.device)
    paths = likelihood.place(hints.atoms[:, :0])
    highest, paid = _exact_score(likelihood, paths), torch.zeros_like(channels)
    best = Counted(hints.atoms.new_zeros(batch, most, coordinates), paid.clone(), highest.clone())
    for count in range(1, most + 1):
        one_more = partial(_with_one_more, atoms=hints.atoms[channels])
        paths = one_more(likelihood, paths) if is_exact else _on_a_real_array(one_more, likelihood, paths)
        exact = _exact_score(likelihood, paths)
        best.offer(channels, paths.points, exact if is_exact else _real_score(likelihood, paths))
        highest, paid = highest.maximum(exact), paid.masked_fill(exact > highest, count)
        # The first few of many equal paths do not pay, since the others count as noise.
        unexplained = likelihood.noise(paths) > _UNEXPLAINED * hints.noise[channels] * likelihood.dependence
        going = (count < paid + _PATIENCE) | unexplained
        if not going.any():
            break
        channels, highest, paid, likelihood = channels[going], highest[going], paid[going], likelihood.select(going)
        paths = likelihood.place(paths.points[going])
    return best


def _settled(likelihood: Likelihood, paths: Placed) -> Placed:
    return likelihood.maximise(paths.points, _LAST_STEPS)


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
