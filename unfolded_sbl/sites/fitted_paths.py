"""The strongest paths of some captures, and what they leave of y as a function of the array's errors."""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from .._base.linalg import total_energy
from ..algebra.dictionary import Dictionary
from ..model.measurement import Measurement
from ..sbl.paths import model_order
from ..sbl.paths.finding import likelihood_of
from .real_array import RealArray

_RIDGE = 1e-4  # of a path's norm, so that single precision can solve for two that nearly coincide


@dataclass(frozen=True)
class FittedPaths:
    """Each of the `captures` has paths at the `points` that it has `held`. Their gains are solved for when needed."""

    captures: Measurement
    points: Float[Tensor, "B L D"]
    held: Bool[Tensor, "B L"]
    evidence: float

    @classmethod
    @torch.no_grad()
    def of(cls, captures: Measurement, array: RealArray, most: int) -> "FittedPaths":
        """As many as the evidence supports on this `array`, up to the `most`."""
        likelihood = likelihood_of(array.of_the_paths(captures))
        none = likelihood.link.observations.real.new_zeros(len(captures), 0, len(likelihood.link.aperture.coordinates))
        found = model_order.grown(
            likelihood, model_order.Hints(none, none.new_full((len(none),), math.inf)), most, is_exact=True
        )
        count = max(1, int(found.counts.max()))
        held = torch.arange(count, device=none.device) < found.counts[:, None]
        return cls(captures, found.points[:, :count].float(), held, float(found.scores.sum()))

    @property
    def directions(self) -> Float[Tensor, "paths D"]:
        """Of all the paths, at the station."""
        frame = self.captures.geometry.row_axes
        return self.points.detach()[self.held][:, : len(frame)].cpu().double() @ frame.T

    def residual(self, array: RealArray) -> Complex[Tensor, "B T M"]:
        """What the paths leave of y. Gradients reach the `array` and the `points`."""
        part = array.of_the_paths(self.captures)
        aperture, pattern = part.aperture(), part.pattern()
        sensing = pattern.sensing(aperture)
        y = sensing.flattened(pattern.listed(part.y))
        dictionary = Dictionary.of(aperture, sensing.to(y), y)
        columns, held = dictionary.at(self.points).columns, self.held.repeat_interleave(dictionary.gains, 1)
        norms = columns.gram.detach().diagonal(dim1=1, dim2=2).real
        gram = columns.gram * (held[:, None] & held[..., None])
        gram = gram + torch.diag_embed((_RIDGE * norms.mean(1, keepdim=True)).expand_as(norms))
        return y - columns.combine(torch.linalg.solve(gram, columns.products(y) * held[..., None]))

    def noise(self, array: RealArray) -> Float[Tensor, " B"]:
        """The variance of the residual, allowing for what the paths have taken from it."""
        residual = self.residual(array).detach()
        _, length, observations = residual.shape
        free = length * observations - self.held.sum(1) * (observations + self.points.shape[2] / 2)
        return total_energy(residual) / free.clamp(min=0.5)
