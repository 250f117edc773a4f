"""Beam squint, the one coupling of two axes: an array's response changes across the band.

It changes smoothly, so it is computed at a few frequencies, the nodes, and interpolated to the subcarriers.
"""

import math
from itertools import count

import torch
from jaxtyping import Float
from torch import Tensor

from .aperture import Aperture

_REACH = 1.2  # of |u|, with room for points that have left the visible range


def squint_nodes(aperture: Aperture, factor: int, tolerance: float) -> tuple[Tensor, Float[Tensor, "R K"]] | None:
    """The fewest ratios f / f_c from which a polynomial gives a product of `factor` responses on every subcarrier.

    They are Chebyshev nodes, returned with the weight of each at each subcarrier. None if nothing squints.
    """
    ratios = aperture.axes[-1].ratios
    radius = sum(float(axis.places.detach().norm(dim=1).max()) for axis in aperture.axes if axis.squints)
    if ratios is None or radius == 0:
        return None
    middle, half = float(ratios.max() + ratios.min()) / 2, float(ratios.max() - ratios.min()) / 2
    phase = factor * 2 * math.pi * half * _REACH * radius
    # Chebyshev interpolation of exp(j phase x) on R nodes errs by at most 2 (phase / 2)^R / R!.
    nodes = next(n for n in count(1) if n * math.log(phase / 2 + 1e-300) - math.lgamma(n + 1) < math.log(tolerance / 2))
    if nodes >= len(ratios):
        return ratios, torch.eye(len(ratios), dtype=ratios.dtype, device=ratios.device)
    orders = torch.arange(nodes, dtype=ratios.dtype, device=ratios.device)
    angles, wanted = (orders + 0.5) * (math.pi / nodes), ((ratios - middle) / half).clamp(-1, 1).acos()
    blend = (2 * (angles[:, None] * orders).cos() @ (orders[:, None] * wanted).cos() - 1) / nodes
    return middle + half * angles.cos(), blend
