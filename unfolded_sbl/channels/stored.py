"""Channels from files: stored vectors, and tables of rays."""

import math
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from .._base.errors import InputError
from .._base.precision import on_the_cpu
from ..arrays import SPEED_OF_LIGHT, Array
from ..io.rays import read_rays
from ..io.reading import read_channels
from ..model.rays import Rays
from .finite import DEFAULT_SPLIT, FiniteSource
from .ray_source import RaySource
from .setup import Setup
from .source import Channels, random_phases, unit_vectors, upright_directions


class StoredChannels(FiniteSource):
    """Channel vectors from a file, each scaled to ‖h‖² = N. Users with no signal at all are left out.

    Args:
        key, axes: the variable's name, and the order of its axes if the shape leaves that open.
        split: the shares of the users to train, validate and evaluate on, of which `part` chooses one. None uses
            all for each.
    """

    def __init__(
        self,
        path: str,
        key: str | None = None,
        axes: str | None = None,
        split: Sequence[float] | None = DEFAULT_SPLIT,
    ) -> None:
        super().__init__(f"in {path}", split)
        self.path, self.key, self.axes = Path(path), key, axes
        self._by_antennas: dict[int, Tensor] = {}  # which axis is N is known only once an array is

    def draw(
        self,
        array: Array,
        count: int,
        generator: torch.Generator,
        observations: int = 1,
        uplink_frequency: float | None = None,
    ) -> Channels:
        if uplink_frequency is not None:
            raise InputError("stored channel vectors have no rays to make an uplink from; drop the uplink estimators")
        stored = self._read(array)
        if observations > stored.shape[2]:
            raise InputError(f"observations={observations}, but {self.path} holds {stored.shape[2]} for each user")
        users = self._pick(array, count, generator)
        first = int(torch.randint(stored.shape[2] - observations + 1, (), generator=generator))
        channels = stored[users, :, first : first + observations].to(torch.complex128)
        return Channels((channels / channels.abs().square().mean((1, 2), keepdim=True).sqrt()).to(torch.complex64))

    def _size(self, array: Array) -> int:
        return len(self._read(array))

    def _read(self, array: Array) -> Tensor:
        if array.antennas not in self._by_antennas:
            stored = read_channels(self.path, array.antennas, self.key, self.axes)
            self._by_antennas[array.antennas] = stored[stored.any(1).all(1)]
        return self._by_antennas[array.antennas]


class RayTable(FiniteSource, RaySource):
    """Users from a ray tracer's file, with ‖h‖² = N, at an upright array that faces azimuth `facing_deg`.

    In a text file each line is a ray: phase (degrees), delay (s), power (dBm), azimuth and elevation of arrival, then
    of departure (degrees). A line `<ue>` starts the next user. A .npz, .mat or HDF5 file has the complex `gain`,
    `delay` (s), `azimuth_dep` and `zenith_dep` (radians), each [users, rays]; a gain of 0 pads a row. An array at the
    user, and motion, also need `azimuth_arr` and `zenith_arr`.

    Delays are counted from each user's first ray. `split` is as for `StoredChannels`. With `near_field`, a ray is a
    spherical wave from as far as it has travelled, which is right for direct and mirrored ones.
    """

    normalise = True

    @on_the_cpu()
    def __init__(
        self,
        path: str,
        facing_deg: float = 0,
        split: Sequence[float] | None = DEFAULT_SPLIT,
        near_field: bool = False,
    ) -> None:
        super().__init__(f"in {path}", split)
        self.path = Path(path)
        if not self.path.exists():
            raise InputError(f"there is no file of rays {path}; `sbl-trace {path}` makes one with Sionna RT")
        powers, phases, delays, azimuth, elevation, across, up = read_rays(self.path)
        arrivals = None if across is None or up is None else unit_vectors(across.deg2rad(), up.deg2rad())
        directions = upright_directions((azimuth - facing_deg).deg2rad(), elevation.deg2rad())
        delays, distances = delays.masked_fill(powers == 0, math.inf), None
        if near_field:
            distances = delays * SPEED_OF_LIGHT
            self.min_distance = float(distances.min())
            if self.min_distance <= 0:
                raise InputError(
                    f"near_field needs the time of flight of each ray, but {path} has a delay of 0 or less"
                )
        delays = (delays - delays.amin(1, keepdim=True)).masked_fill(powers == 0, 0)
        self._rays = Rays(directions, powers, phases, delays, distances, arrivals)

    def _size(self, array: Array) -> int:
        return len(self._rays.powers)

    def rays(self, array: Array, count: int, generator: torch.Generator) -> Rays:
        users = self._pick(array, count, generator)
        return Rays(**{name: part[users] for name, part in vars(self._rays).items() if part is not None})

    def rays_for(self, setup: Setup, count: int, generator: torch.Generator) -> Rays:
        if self._rays.arrivals is None and (setup.user_array or setup.motion):
            raise InputError(
                f"user_array and motion need the rays' azimuth_arr and zenith_arr, which {self.path} lacks"
            )
        return super().rays_for(setup, count, generator)

    def fading(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        return random_phases(shape, generator)
