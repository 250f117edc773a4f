"""What each element receives of a ray on each subcarrier: plane or spherical waves, with no approximation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ..arrays import SPEED_OF_LIGHT, Array
from ..axes.frequency import evenly_spaced
from ..base.errors import MAX_SUBCARRIERS, InputError, check_count
from ..base.inputs import as_frequency
from ..problem.measurement import Rays

_BLOCK_ENTRIES = 2**21


@dataclass(frozen=True)
class Ofdm:
    """A band of `subcarriers`, `spacing` Hz apart and centred on the carrier. The channel is wanted on all of them.

    Attributes:
        comb: every `comb`-th subcarrier carries pilots.
        vary_pilots: each of those has pilots of its own.
        squint: the array's response changes across the band, as a real one does.
    """

    subcarriers: int
    spacing: float
    comb: int = 1
    vary_pilots: bool = False
    squint: bool = True

    def __post_init__(self) -> None:
        check_count("subcarriers", self.subcarriers, MAX_SUBCARRIERS, least=2)
        check_count("comb", self.comb, self.subcarriers // 2)
        as_frequency("the subcarriers' spacing", self.spacing)

    @property
    def offsets(self) -> Float[Tensor, " K"]:
        """Of all subcarriers from the carrier, in Hz."""
        return evenly_spaced(self.subcarriers, self.spacing)

    @property
    def sounded(self) -> slice:
        """The subcarriers that carry pilots."""
        return slice(self.comb // 2, None, self.comb)


def waves(
    array: Array, rays: Rays, offsets: Tensor | None, squint: bool = True, carrier: float | None = None
) -> Iterator[Complex[Tensor, "B K P N"]]:
    """The response to each ray, a few subcarriers at a time. Without `offsets`, on the carrier alone."""
    carrier, directions = carrier or array.frequency, rays.directions.double()
    centre = array.positions.mean(0).to(directions)
    positions = array.positions.to(directions) - centre
    longer = directions @ positions.T  # than the way to the centre, in metres
    if rays.distances is not None:
        distances = rays.distances.double()[..., None]
        excess = 2 * longer + positions.square().sum(1) / distances
        longer = excess / (1 + (1 + excess / distances).sqrt())  # √(r² + 2 r p·u + p²) − r, without cancelling
    origin = (directions @ centre)[..., None] * (carrier / SPEED_OF_LIGHT)  # phases refer to the array's own origin
    if offsets is None:
        offsets, delays = directions.new_zeros(1), torch.zeros_like(origin)
    elif rays.delays is None:
        raise InputError("these rays have no delays, so they give no channel across subcarriers")
    else:
        offsets, delays = offsets.to(directions), rays.delays.double()[..., None]
    fixed, lag = origin + longer * (carrier / SPEED_OF_LIGHT), delays + longer * (squint / SPEED_OF_LIGHT)
    for block in offsets.split(max(1, _BLOCK_ENTRIES // longer.numel())):
        phase = (-2 * math.pi) * torch.addcmul(fixed[:, None], lag[:, None], block[:, None, None]).frac().float()
        yield torch.complex(phase.cos(), phase.sin())
