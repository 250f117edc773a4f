"""Where the next path is likely to lie, given those that are known.

Paths come in clusters, and a reflection keeps some coordinates of the ray that it mirrors. So along each coordinate the
prior gathers round the atoms, equally on every scale. It is a mixture, in which the uniform density weighs half as much
as one atom.
"""

import math

from jaxtyping import Float
from torch import Tensor

from ..._base.constants import constant
from .support import Support

_CORE = 0.2  # in lattice steps: how near another atom's coordinate counts as the same


def crowding(
    grid: Support,
    atoms: Float[Tensor, "B L D"],
    axes: slice,
    values: Float[Tensor, "#B axes P"],
    others: Float[Tensor, "B #P L"],
) -> Float[Tensor, "B axes P"]:
    """ln of the prior density at `values` of some coordinates, over the uniform one, before it is normalised.

    `others` weighs each atom.
    """
    pairs = list(zip(grid.shape, grid.interval, strict=True))[axes]
    cores = constant([_CORE * interval for _, interval in pairs], atoms)
    heights = constant([interval * size / math.log1p(size / (2 * _CORE)) for size, interval in pairs], atoms)
    gaps = (values[..., None] - atoms.mT[:, axes, None]).abs() + cores[:, None, None]
    return ((others[:, None] / gaps).sum(3) * heights[:, None]).log1p()


def normaliser(total: Float[Tensor, "B #P"]) -> Float[Tensor, "B #P"]:
    """What to take from the `crowding` of each coordinate, if the atoms' weights have this `total`."""
    return (2 * total).log1p()
