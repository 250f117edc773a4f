"""What each element receives of a ray on each subcarrier: plane or spherical waves, with no approximation."""

import math
from collections.abc import Iterator

import torch
from jaxtyping import Complex
from torch import Tensor

from .._base.errors import InputError
from ..arrays import SPEED_OF_LIGHT, Array
from ..model.rays import Rays

_BLOCK_ENTRIES = 2**21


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


def link_waves(
    array: Array,
    user_array: Array | None,
    rays: Rays,
    offsets: Tensor | None,
    squint: bool,
    carrier: float | None = None,
) -> Iterator[tuple[Complex[Tensor, "B K P N"], Complex[Tensor, "B K P U"]]]:
    """`waves` at the station, which carry the delays, and those at the user: 1 if it has no array."""
    start = 0
    for block in waves(array, rays, offsets, squint, carrier):
        own, start = None if offsets is None else offsets[start : start + block.shape[1]], start + block.shape[1]
        if user_array is None:
            yield block, block.new_ones(1, 1, 1, 1)
        elif rays.user_directions is None:
            raise InputError("these rays have no user_directions, so they give no channel at the user's array")
        else:
            at_user = Rays(rays.user_directions, rays.powers, delays=torch.zeros_like(rays.powers))
            yield block, torch.cat(list(waves(user_array, at_user, own, squint, carrier)), dim=1)


def turns(rays: Rays, times: Tensor | None, ratio: float = 1) -> Complex[Tensor, "B P S"]:
    """exp(+j 2π ν t) of each ray, at `ratio` times the carrier; 1 without `times`."""
    if times is None:
        return torch.ones(1, 1, 1, dtype=torch.complex64, device=rays.powers.device)
    if rays.dopplers is None:
        raise InputError("these rays have no dopplers, so they give no channel across times")
    phase = 2 * math.pi * (rays.dopplers.double()[..., None] * (ratio * times.to(rays.dopplers.device))).frac().float()
    return torch.complex(phase.cos(), phase.sin())
