"""The 3GPP spatial channel model for an urban microcell, TR 25.996 section 5.3.2."""

import torch
from torch import Tensor

from .._base.errors import check_count
from ..arrays import Array
from ..model.rays import Rays
from .ray_source import RaySource
from .source import random_phases, uniform

# Table 5.2: sub-path offsets for an angle spread of 5 degrees, each taken with both signs.
_OFFSETS_DEG = (0.2236, 0.7064, 1.2461, 1.8578, 2.5642, 3.3986, 4.4220, 5.7403, 7.5974, 10.7753)


class UrbanMicro(RaySource):
    """Non-line-of-sight paths of 20 sub-paths each. It has no elevations.

    Args:
        clusters: the standard's number of paths.
        sector_deg: the user's bearing is uniform within ± this of broadside.
    """

    def __init__(self, clusters: int = 6, sector_deg: float = 60) -> None:
        check_count("clusters", clusters)
        self.clusters, self.sector_deg = clusters, sector_deg

    def rays(self, array: Array, count: int, generator: torch.Generator) -> Rays:
        shape = (count, self.clusters)
        delays_us = uniform(0, 1.2, shape, generator)  # step 4
        powers = 10 ** -(delays_us + 0.3 * torch.randn(shape, generator=generator))  # step 6: 3 dB shadowing
        bearing = uniform(-self.sector_deg, self.sector_deg, (count, 1), generator)
        centres = bearing + uniform(-40, 40, shape, generator)  # step 7
        offsets = torch.tensor([sign * offset for offset in _OFFSETS_DEG for sign in (1, -1)])  # step 9
        azimuth = (centres[..., None] + offsets).flatten(1).deg2rad()
        powers = powers.repeat_interleave(len(offsets), dim=1)
        delays = 1e-6 * (delays_us - delays_us.amin(1, keepdim=True)).repeat_interleave(len(offsets), dim=1)
        return Rays(azimuth.sin()[..., None], powers / powers.sum(1, keepdim=True), delays=delays)

    def fading(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        return random_phases(shape, generator)
