"""The remembered paths in the coordinates of one problem."""

from dataclasses import dataclass

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from ...model.problem import Problem
from ..supports.support import Support


@dataclass(frozen=True)
class Captures:
    """Their paths, on the coordinates that both the site and the problem have.

    Attributes:
        known: the numbers of those coordinates: the station's `directions`, and then any delay.
        widths: how far a path must move along each before its response has changed.
    """

    points: Float[Tensor, "C K known"]
    shares: Float[Tensor, "C K"]
    known: list[int]
    widths: Float[Tensor, " known"]
    directions: int

    @classmethod
    def of(cls, problem: Problem, grid: Support) -> "Captures":
        """On the device of the `grid`, and in its type."""
        paths, band, aperture = problem.remembered, problem.band, grid.aperture
        assert paths is not None
        points = aperture.axes[0].locate({"directions": paths.directions.to(grid.start)}).detach()
        known = list(range(points.shape[2]))
        if band is not None and paths.delays is not None:
            points = torch.cat([points, band.locate({"delays": paths.delays.to(points)})], dim=2)
            known.append(grid.dimensions - 1)
        widths = aperture.spread.detach().diagonal()[known].rsqrt().to(points)
        return cls(points, paths.shares.to(points), known, widths, paths.directions.shape[2])

    def shifted(self, captures: Int[Tensor, "B S"], shifts: Float[Tensor, "B S"]) -> Float[Tensor, "B S K known"]:
        """The points of some `captures`, with their delays later by the `shifts`."""
        return self.points[captures] + pad(shifts[..., None, None], [len(self.known) - 1, 0])
