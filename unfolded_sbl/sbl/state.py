"""What passes from layer to layer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Tensor
from torch.nn.functional import pad

from .._base.constants import scalar
from .._base.devices import places_for
from .._base.records import mapped, per_channel, rows_of
from .._base.threads import cached_property
from ..algebra.link import Link
from ..algebra.posteriors.cheapest import cheapest_posterior
from ..algebra.posteriors.posterior import Posterior
from .supports.support import VACANT, Support
from .supports.surroundings import Neighbours, image_shape, nearest

_Function = TypeVar("_Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class State:
    """The hyperparameters (α, γ, τ, β, φ) of a batch, and the posteriors that follow from them.

    Attributes:
        points: the grid's coordinates now: ϑ + β, then φ; or those of the aperture.
        posteriors: one for each link, the downlink first. Each holds its link's α and prior variances.
        layer: how many layers lie behind, out of `depth`.
        memory: what a learned network keeps about each atom.
        last_steps: the latest step of each point; 0 for a newcomer to a working set.
        is_empty: it is known to hold no atom, so a layer has nothing to update but the noise.
    """

    grid: Support
    points: Float[Tensor, "B L D"]
    posteriors: tuple[Posterior, ...]
    layer: int
    depth: int
    memory: Float[Tensor, "B L width"] | None = None
    last_steps: Float[Tensor, "B L D"] | None = None
    is_empty: bool = False

    @cached_property
    def _derived(self) -> dict[Any, Any]:
        return {}

    def with_memory(self, memory: Float[Tensor, "B L width"]) -> "State":
        """With a new memory. What was derived from the posteriors still holds."""
        state = replace(self, memory=memory)
        state._derived.update(self._derived)
        return state

    @classmethod
    def initial(cls, grid: Support, links: Sequence[Link], depth: int, start: str = "flat") -> "State":
        """The state before the first layer, for one of the `STARTS`."""
        grid = grid.to(links[0].observations.real)
        points = grid.start.expand(len(links[0].observations), -1, -1)
        ones, directions = torch.ones_like(points[..., 0]), grid.directions(points)
        flat = (cheapest_posterior(link, link.dictionary.at(directions), ones, ones[:, 0]) for link in links)
        posteriors = tuple(grid.first_posterior(posterior, start) for posterior in flat)
        return cls(grid, points, posteriors, 0, depth, last_steps=torch.zeros_like(points), is_empty=grid.exchanges)

    @cached_property
    def occupied(self) -> Bool[Tensor, "B L"] | None:
        """Which places of a working set hold an atom. None on any other grid."""
        return self.held if self.grid.exchanges else None

    @cached_property
    def held(self) -> Bool[Tensor, "B L"]:
        """Which places hold an atom, on any support."""
        return self.downlink.variances > 2 * VACANT

    def masked(self, values: Shaped[Tensor, "B L ..."], vacant: float = 0) -> Shaped[Tensor, "B L ..."]:
        """The `values` of the atoms, and `vacant` in places that hold none."""
        if not self.grid.exchanges:
            return values
        return values.where(self.held.reshape(*values.shape[:2], *[1] * (values.ndim - 2)), scalar(vacant, values))

    def mean_of_atoms(self, values: Float[Tensor, "B L C"]) -> Float[Tensor, "B C"]:
        """Without the vacant places."""
        return (self._equal_shares @ values)[:, 0] if self.grid.exchanges else values.mean(1)

    @cached_property
    def _equal_shares(self) -> Float[Tensor, "B 1 L"]:
        held = self.held[:, None]
        return held.to(self.points) / held.sum(2, keepdim=True).clamp(min=1)

    @property
    def downlink(self) -> Posterior:
        """The posterior of the channel that is sought."""
        return self.posteriors[0]

    @property
    def directions(self) -> Float[Tensor, "B L D"]:
        """The points in the aperture's coordinates u. The direction cosines come first, along the grid's axes."""
        return self.grid.directions(self.points)

    def neighbours(self, count: int) -> Neighbours:
        """The `count` atoms that now lie nearest to each, on any support."""
        return nearest(self.grid, self.directions, self.occupied, count)

    def as_image(self, *features: Float[Tensor, "B L"]) -> Float[Tensor, "B features *pixels"]:
        """Values of the atoms of a whole grid, laid out by direction. `.flatten(2)` takes an image back to atoms."""
        return torch.stack(features, dim=1).unflatten(2, image_shape(self.grid))

    def gradient(self, axis: int) -> Float[Tensor, "B L"]:
        """ζ: the derivative of the surrogate, and of the evidence, along β (axis 0) or φ (axis 1)."""
        tangent = self.grid.tangent(self.points, axis)
        first, *others = (posterior.gradient(tangent) for posterior in self.posteriors)
        return sum(others, first)

    def curvature(self, count: int) -> Float[Tensor, "B moves moves"]:
        """Gauss and Newton's, of the evidence as the first `count` points move; coordinate by coordinate."""
        first, *others = (self._curvature_on(posterior, count) for posterior in self.posteriors)
        return 2 * sum(others, first)

    def _curvature_on(self, posterior: Posterior, count: int) -> Float[Tensor, "B moves moves"]:
        batch, points, axes = self.points.shape
        atoms = posterior.atoms if count == points else posterior.link.dictionary.at(self.directions[:, :count])
        mean = posterior.by_column(posterior.mean[:, :count]).repeat(1, axes, 1)
        terms = (posterior.overlap(atoms.derivatives) * torch.bmm(mean, mean.mH).mT).real
        if posterior.gains == 1:
            return terms
        return terms.reshape(batch, axes * count, -1, axes * count, posterior.gains).sum((2, 4))

    @property
    def log_evidence(self) -> Float[Tensor, " B"]:
        """ln p(y, α, γ, β), the objective of Eq. (25), up to a constant.

        In a working set, the penalty of each atom takes the place of the hyperprior.
        """
        log_prior = self.grid.log_prior(self.downlink.variances, [p.noise_variance for p in self.posteriors])
        return sum((posterior.log_likelihood for posterior in self.posteriors), log_prior)

    def with_noise(self, noise_variances: Sequence[Tensor]) -> "State":
        """With a new 1 / α for each link."""
        pairs = zip(self.posteriors, noise_variances, strict=True)
        return replace(self, posteriors=tuple(posterior.with_noise(noise) for posterior, noise in pairs))

    def with_variances(self, link: int, variances: Float[Tensor, "B L"]) -> "State":
        """With new prior variances for one link. The uplink's follow the downlink's, since τ is held."""
        posteriors = list(self.posteriors)
        variances = self.masked(variances, VACANT)
        for index, old in enumerate(self.posteriors):
            if index == link or link == 0:
                new = variances if index == link else old.variances * (variances / self.downlink.variances)
                posteriors[index] = type(old)(old.link, old.atoms, new, old.noise_variance)
        return replace(self, posteriors=tuple(posteriors))

    def moved(self, axis: int, step: Float[Tensor, "B L"]) -> "State":
        """With `step` added to one coordinate of the points."""
        points = self.points.select_scatter(self.points[..., axis] + step, -1, axis)
        last_steps = None if self.last_steps is None else self.last_steps.select_scatter(step, -1, axis)
        return self.rebuilt(self.grid.confine(points), last_steps=last_steps)

    def exchanged(self, kept: Bool[Tensor, "B L"], points: Tensor, variances: Sequence[Tensor]) -> "State":
        """A working set with only the `kept` atoms, and new `points` that have `variances` on each link.

        The strongest come first. The number of places follows from shapes alone, so nothing is read from the device.
        """
        pairs = zip(self.posteriors, variances, strict=True)
        joined = [torch.cat([old.variances.where(kept, scalar(VACANT, new)), new], dim=1) for old, new in pairs]
        places = min(joined[0].shape[1], self.grid.capacity)
        order = joined[0].argsort(dim=1, descending=True, stable=True)[:, :places]

        def chosen(values: Tensor | None) -> Any:
            if values is None:
                return None
            return widened(values, joined[0].shape[1]).gather(1, order[..., None].expand(-1, -1, values.shape[2]))

        points, variances = chosen(torch.cat([self.points, points], dim=1)), [v.gather(1, order) for v in joined]
        return self.rebuilt(
            points, variances, memory=chosen(self.memory), last_steps=chosen(self.last_steps), is_empty=False
        )

    def keeping(self, kept: Bool[Tensor, "B L"]) -> "State":
        """A working set with only the `kept` atoms."""
        return self.exchanged(kept, self.points[:, :0], [posterior.variances[:, :0] for posterior in self.posteriors])

    @property
    def atom_count(self) -> Int[Tensor, " B"]:
        """How many places each channel has filled. In a working set they are its first."""
        return self.held.sum(1)

    def trimmed(self, atoms: int | None = None) -> "State":
        """Without the vacant places at the end. `atoms` is the largest `atom_count`, if the caller has read it."""
        if not self.grid.trims:
            return self
        places = places_for(int(self.atom_count.max()) if atoms is None else atoms, self.points.device)
        if places >= self.points.shape[1]:
            return self
        notes = mapped({"memory": self.memory, "last_steps": self.last_steps}, lambda values: values[:, :places])
        variances = [posterior.variances[:, :places].contiguous() for posterior in self.posteriors]
        return self.rebuilt(self.points[:, :places].contiguous(), variances, **notes)

    def recomputed(self) -> "State":
        """The same hyperparameters, with nothing yet computed from them."""
        return self.rebuilt(self.points)

    def rebuilt(self, points: Tensor, variances: Sequence[Tensor] | None = None, **changes: Any) -> "State":
        """With other `points`, and other `variances` on each link."""
        directions, variances = self.grid.directions(points), variances or [p.variances for p in self.posteriors]
        posteriors = (
            cheapest_posterior(p.link, p.link.dictionary.at(directions), v, p.noise_variance)
            for p, v in zip(self.posteriors, variances, strict=True)
        )
        return replace(self, points=points, posteriors=tuple(posteriors), **changes)

    def select(self, channels: Tensor) -> "State":
        """The state of some of the channels."""
        posteriors = (
            Posterior(p.link.select(channels), p.atoms, p.variances[channels], p.noise_variance[channels])
            for p in self.posteriors
        )
        notes = rows_of({"memory": self.memory, "last_steps": self.last_steps}, channels)
        return replace(self, posteriors=tuple(posteriors)).rebuilt(self.points[channels], None, **notes)

    def merged(self, channels: Tensor, part: "State", taken: Bool[Tensor, " part"] | None = None) -> "State":
        """With those `channels` from `part`: the inverse of `select`. With `taken`, only the rows that it marks."""
        places = max(self.points.shape[1], part.points.shape[1])

        def put(whole: Tensor, rows: Tensor) -> Tensor:
            rows = rows if taken is None else rows.where(per_channel(taken, rows), whole[channels])
            return whole.index_copy(0, channels, rows)

        def put_atoms(whole: Tensor | None, rows: Tensor | None, vacant: float = 0) -> Any:
            if whole is None or rows is None:
                return None
            return put(widened(whole, places, vacant), widened(rows, places, vacant))

        pairs = list(zip(self.posteriors, part.posteriors, strict=True))
        return self.with_noise([put(old.noise_variance, new.noise_variance) for old, new in pairs]).rebuilt(
            put_atoms(self.points, part.points),
            [put_atoms(old.variances, new.variances, VACANT) for old, new in pairs],
            memory=put_atoms(self.memory, part.memory),
            last_steps=put_atoms(self.last_steps, part.last_steps),
            layer=part.layer,
            is_empty=False,
        )


def shared(compute: _Function) -> _Function:
    """Makes a function of a state run once for all the blocks that ask. New posteriors make it run again."""

    @wraps(compute)
    def once(state: State, *others: Any) -> Any:
        if (key := (compute, *others)) not in state._derived:
            state._derived[key] = compute(state, *others)
        return state._derived[key]

    return cast(_Function, once)


def widened(values: Shaped[Tensor, "B L ..."], places: int, vacant: float = 0) -> Shaped[Tensor, "B places ..."]:
    """The values of each point, with vacant places added."""
    missing = places - values.shape[1]
    return pad(values, [0, 0] * (values.ndim - 2) + [0, missing], value=vacant) if missing else values
