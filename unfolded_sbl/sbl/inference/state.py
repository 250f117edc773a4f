"""What passes from layer to layer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from ..geometry.grid import Grid
from .link import Link
from .posterior import Posterior

HYPERPRIOR = 1e-4  # the paper's a and b


@dataclass(frozen=True)
class State:
    """The hyperparameters (α, γ, τ, β, φ) of a batch, and the posteriors that follow from them.

    Attributes:
        points: the grid's coordinates now: ϑ + β, then φ.
        posteriors: one for each link, the downlink first. Each holds its link's α and prior variances.
        layer: how many layers lie behind, out of `depth`.
        memory: what a learned network keeps about each atom.
    """

    grid: Grid
    points: Float[Tensor, "B L D"]
    posteriors: tuple[Posterior, ...]
    layer: int
    depth: int
    memory: Float[Tensor, "B L width"] | None = None

    @cached_property
    def derived(self) -> dict[str, Any]:
        """Where blocks share what they work out from this state. New posteriors empty it."""
        return {}

    def with_memory(self, memory: Float[Tensor, "B L width"]) -> "State":
        """With a new memory. What was derived from the posteriors still holds."""
        state = replace(self, memory=memory)
        state.derived.update(self.derived)
        return state

    @classmethod
    def initial(cls, grid: Grid, links: Sequence[Link], depth: int) -> "State":
        """α = 1, γ = τ = 1, β = 0."""
        like = links[0].observations.real
        grid = replace(grid, start=grid.start.to(like), axes=grid.axes.to(like))
        points = grid.start.expand(len(like), -1, -1)
        ones, directions = torch.ones_like(points[..., 0]), grid.directions(points)
        posteriors = (Posterior(link, link.dictionary.at(directions), ones, ones[:, 0]) for link in links)
        return cls(grid, points, tuple(posteriors), 0, depth)

    @property
    def downlink(self) -> Posterior:
        """The posterior of the channel that is sought."""
        return self.posteriors[0]

    @property
    def directions(self) -> Float[Tensor, "B L D"]:
        """The direction cosines of the points, along the grid's axes."""
        return self.grid.directions(self.points)

    def gradient(self, axis: int) -> Float[Tensor, "B L"]:
        """ζ: the derivative of the surrogate, and of the evidence, along β (axis 0) or φ (axis 1)."""
        tangent = self.grid.tangent(self.points, axis)
        first, *others = (posterior.gradient(tangent) for posterior in self.posteriors)
        return sum(others, first)

    @property
    def log_evidence(self) -> Float[Tensor, " B"]:
        """ln p(y, α, γ, β), the objective of Eq. (26), up to a constant."""
        variances = torch.cat([self.downlink.variances, *(p.noise_variance[:, None] for p in self.posteriors)], 1)
        log_prior = -HYPERPRIOR * (variances.log() + 1 / variances).sum(1)
        return sum((posterior.log_likelihood for posterior in self.posteriors), log_prior)

    def with_noise(self, noise_variances: Sequence[Tensor]) -> "State":
        """With a new 1 / α for each link."""
        pairs = zip(self.posteriors, noise_variances, strict=True)
        return replace(self, posteriors=tuple(posterior.with_noise(noise) for posterior, noise in pairs))

    def with_variances(self, link: int, variances: Float[Tensor, "B L"]) -> "State":
        """With new prior variances for one link. The uplink's follow the downlink's, since τ is held."""
        posteriors = list(self.posteriors)
        for index, old in enumerate(self.posteriors):
            if index == link or link == 0:
                new = variances if index == link else old.variances * (variances / self.downlink.variances)
                posteriors[index] = Posterior(old.link, old.atoms, new, old.noise_variance)
        return replace(self, posteriors=tuple(posteriors))

    def moved(self, axis: int, step: Float[Tensor, "B L"]) -> "State":
        """With `step` added to one coordinate of the points."""
        points = self.points.select_scatter(self.points[..., axis] + step, -1, axis)
        return replace(self, points=self.grid.confine(points)).recomputed()

    def recomputed(self) -> "State":
        """The same hyperparameters, with nothing yet computed from them."""
        directions = self.directions
        posteriors = (
            Posterior(p.link, p.link.dictionary.at(directions), p.variances, p.noise_variance) for p in self.posteriors
        )
        return replace(self, posteriors=tuple(posteriors))

    def select(self, channels: Tensor) -> "State":
        """The state of some of the channels."""
        posteriors = (
            Posterior(p.link.select(channels), p.atoms, p.variances[channels], p.noise_variance[channels])
            for p in self.posteriors
        )
        memory = None if self.memory is None else self.memory[channels]
        return replace(self, points=self.points[channels], posteriors=tuple(posteriors), memory=memory).recomputed()

    def merged(self, channels: Tensor, part: "State") -> "State":
        """With those `channels` taken from `part`: the inverse of `select`."""

        def put(whole: Tensor, rows: Tensor) -> Tensor:
            return whole.index_copy(0, channels, rows)

        posteriors = (
            Posterior(p.link, p.atoms, put(p.variances, q.variances), put(p.noise_variance, q.noise_variance))
            for p, q in zip(self.posteriors, part.posteriors, strict=True)
        )
        memory = None if self.memory is None or part.memory is None else put(self.memory, part.memory)
        points = put(self.points, part.points)
        return State(self.grid, points, tuple(posteriors), part.layer, self.depth, memory).recomputed()
