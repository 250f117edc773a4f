"""Random arrays and random channel statistics, for training networks that must serve any of them."""

import math
from collections.abc import Sequence

import torch

from .._base.errors import check_choice
from ..arrays import PAPER_FREQUENCY, SPEED_OF_LIGHT, Array, circular, panel, polarised, scattered, ula
from ..model.rays import Rays
from .ray_source import RaySource
from .source import log_uniform, uniform


class RandomArray:
    """A family of arrays; `draw` picks one.

    Args:
        kind: "ula", "irregular" (a line with uneven gaps), "panel", "circular" or "scattered".
        antennas: the least and the most, drawn log-uniformly.
        spacing: the least and the most, in wavelengths.
        dual: the share of the arrays that have two polarisations, each with half of the elements.
    """

    def __init__(
        self, kind: str, antennas: Sequence[int], spacing: Sequence[float] = (0.45, 0.6), dual: float = 0
    ) -> None:
        check_choice("kind", kind, ("ula", "irregular", "panel", "circular", "scattered"))
        self.kind, self.antennas, self.spacing = kind, tuple(antennas), tuple(spacing)
        self.dual = dual

    def draw(self, generator: torch.Generator) -> Array:
        """One array of the family."""
        antennas = round(float(log_uniform(self.antennas[0], self.antennas[-1], (), generator)))
        spacing = float(uniform(self.spacing[0], self.spacing[-1], (), generator))
        if self.dual and float(uniform(0, 1, (), generator)) < self.dual:
            places = self._single(max(3, antennas // 2), spacing, generator).positions
            return polarised(places, PAPER_FREQUENCY, 2)
        return self._single(antennas, spacing, generator)

    def _single(self, antennas: int, spacing: float, generator: torch.Generator) -> Array:
        if self.kind == "ula":
            return ula(antennas, spacing)
        if self.kind == "irregular":
            gaps = spacing * uniform(0.3, 1.7, (antennas,), generator)
            return Array(gaps.cumsum(0) * (SPEED_OF_LIGHT / PAPER_FREQUENCY), PAPER_FREQUENCY)
        if self.kind == "panel":
            rows = max(2, round(math.sqrt(antennas * float(log_uniform(0.25, 2, (), generator)))))
            return panel(max(2, round(antennas / rows)), rows, spacing)
        if self.kind == "circular":
            return circular(antennas, spacing)
        return scattered(antennas, spacing, seed=int(torch.randint(2**31, (), generator=generator)))


class VariedClusters(RaySource):
    """Every channel has its own statistics, from a single path to scattering all around.

    Drawn for each channel: the number of paths (log-uniform from 1 to `density` · N) and of clusters, the
    sector that holds them, their width along each axis, and how unequal cluster and path powers are.
    ‖h‖² = N.
    """

    normalise = True

    def __init__(self, density: float = 0.8) -> None:
        self.density = density

    def rays(self, array: Array, count: int, generator: torch.Generator) -> Rays:
        most, axes = max(2, round(self.density * array.antennas)), array.dimensions
        each = (count, 1)

        def normal(*shape: int) -> torch.Tensor:
            return torch.randn(shape, generator=generator)

        paths = log_uniform(1, most + 1, each, generator).floor()
        clusters = log_uniform(1, 13, each, generator).floor()
        member = (torch.rand(count, most, generator=generator) * clusters).long()
        sector = uniform(0.2, 1, (count, 1, axes), generator)
        centres = (1 - sector) * uniform(-1, 1, sector.shape, generator)
        centres = centres + sector * uniform(-1, 1, (count, 12, axes), generator)
        widths = log_uniform(0.01, 0.5, (count, 1, 1), generator) * (0.4 * normal(count, 12, axes)).exp()
        index = member[..., None].expand(-1, -1, axes)
        boxed = torch.rand(count, 1, 1, generator=generator) < 0.5
        offsets = torch.where(boxed, uniform(-1, 1, index.shape, generator), 0.6 * normal(*index.shape))
        angles = (centres.gather(1, index) + widths.gather(1, index) * offsets) * (math.pi / 2)
        directions = angles.sin()
        if axes == 2:
            directions[..., 0] *= angles[..., 1].cos()

        imbalance_db = uniform(-2, 10, (2, *each), generator).clamp(min=0)
        level_db = (imbalance_db[0] * normal(count, 12)).gather(1, member) + imbalance_db[1] * normal(count, most)
        powers = 10 ** (level_db / 10) * (torch.arange(most) < paths)
        return Rays(directions, powers / powers.sum(1, keepdim=True))
