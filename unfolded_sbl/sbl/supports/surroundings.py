"""What lies around an atom, for a block of the user's: its nearest atoms, or the whole grid as an image.

The order of the atoms says what is near only on a line. On a panel, a convolution along it mixes unrelated directions.
"""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Tensor
from torch.nn.functional import pad

from ..._base.errors import InputError, check_count
from .support import Support


@dataclass(frozen=True)
class Neighbours:
    """The k atoms that are nearest to each atom, the nearest first.

    Attributes:
        index: which atoms they are.
        present: False where there are fewer than k others, as in the first layers of a working set.
        gaps: the way to each, in resolution cells: beamwidths, or 1 / bandwidth along delay. 0 where there is none.
    """

    index: Int[Tensor, "B L k"]
    present: Bool[Tensor, "B L k"]
    gaps: Float[Tensor, "B L k D"]

    def gather(self, values: Shaped[Tensor, "B L *own"]) -> Shaped[Tensor, "B L k *own"]:
        """The `values` of each atom's neighbours, and 0 where there is none."""
        return _gathered(values, self.index, self.present)


def nearest(
    grid: Support, directions: Float[Tensor, "B L D"], occupied: Bool[Tensor, "B L"] | None, count: int
) -> Neighbours:
    """Of atoms at `directions`. Places that are not `occupied` are nobody's neighbour."""
    check_count("the number of neighbours", count)
    places = directions * directions.new_tensor([own.cells / own.span for own in grid.aperture.coordinates])
    distances = torch.cdist(places.detach(), places.detach(), compute_mode="donot_use_mm_for_euclid_dist")
    distances.diagonal(dim1=1, dim2=2).fill_(math.inf)
    if occupied is not None:
        distances = distances.masked_fill(~occupied[:, None], math.inf)
    distances, index = pad(distances, [0, count], value=math.inf).topk(count, largest=False)
    present = distances.isfinite()
    index = index * present
    gaps = (_gathered(places, index, present) - places[:, :, None]) * present[..., None]
    return Neighbours(index, present, gaps)


def _gathered(values: Tensor, index: Tensor, present: Tensor) -> Tensor:
    channels = torch.arange(len(values), device=values.device)[:, None, None]
    return values[channels, index] * present.reshape(*present.shape, *[1] * (values.ndim - 2))


def image_shape(grid: Support) -> tuple[int, ...]:
    """The atoms as pixels: an axis for each coordinate, and a line as one row, so that one Conv2d serves both."""
    if grid.exchanges:
        raise InputError("the atoms of a working set come and go, so they form no image; use state.neighbours")
    if grid.dimensions == 1:
        return 1, grid.capacity
    if not grid.shape:
        raise InputError(
            "on a panel, the points of the paper's grid form no image; give the model grid=lattice, "
            "or use state.neighbours"
        )
    return grid.shape
