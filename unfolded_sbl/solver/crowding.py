"""Where the next path is likely to lie, given those that are known.

Paths come in clusters, and a reflection keeps some coordinates of the ray that it mirrors. So along each coordinate the
prior gathers round the atoms, equally on every scale.
"""

import math

from jaxtyping import Float
from torch import Tensor

from .support import Support

_CORE = 0.2  # in lattice steps: how near another atom's coordinate counts as the same


def crowding(
    grid: Support,
    atoms: Float[Tensor, "B L D"],
    axis: int,
    values: Float[Tensor, "#B P"],
    others: Float[Tensor, "B #P L"],
) -> Float[Tensor, "B P"]:
    """ln of the prior density at `values` of one coordinate, over the uniform one. `others` weighs each atom."""
    size, interval = grid.shape[axis], grid.interval[axis]
    gaps = (values[..., None] - atoms[:, None, :, axis]).abs() + _CORE * interval
    density = (others / gaps).sum(2) * (interval * size / (2 * math.log1p(size / (2 * _CORE))))
    return ((0.5 + density) / (0.5 + others.sum(2))).log()
