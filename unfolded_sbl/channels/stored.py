"""Channels from files: stored vectors, and tables of rays."""

import math
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from ..arrays import Array
from ..errors import InputError
from ..files.reading import read_channels
from ..files.text import number, read_lines
from ..measurement import Rays
from .finite import FiniteSource
from .source import Channels, RaySource, random_phases, upright_directions


class StoredChannels(FiniteSource):
    """Channel vectors from a file, each scaled to ‖h‖² = N. Users with no signal at all are left out.

    Args:
        key, axes: the variable's name, and the order of its axes if the shape leaves that open.
        split: the shares of the users to train, validate and evaluate on. None uses all for each.
    """

    def __init__(
        self,
        path: str,
        key: str | None = None,
        axes: str | None = None,
        split: Sequence[float] | None = (0.7, 0.1, 0.2),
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
        if array.antennas not in self._by_antennas:
            stored = read_channels(self.path, array.antennas, self.key, self.axes)
            self._by_antennas[array.antennas] = stored[stored.any(1).all(1)]
        stored = self._by_antennas[array.antennas]
        if observations > stored.shape[2]:
            raise InputError(f"observations={observations}, but {self.path} holds {stored.shape[2]} for each user")
        users = self._pick(len(stored), count, generator)
        first = int(torch.randint(stored.shape[2] - observations + 1, (), generator=generator))
        channels = stored[users, :, first : first + observations].to(torch.complex128)
        return Channels((channels / channels.abs().square().mean((1, 2), keepdim=True).sqrt()).to(torch.complex64))


class RayTable(FiniteSource, RaySource):
    """Users from a ray tracer's text file, with ‖h‖² = N, at an upright array that faces azimuth `facing_deg`.

    Each line is a ray: phase (degrees), delay (s), power (dBm), azimuth and elevation of arrival, then of
    departure (degrees). A line `<ue>` starts the next user. `split` is as for `StoredChannels`.
    """

    normalise = True

    def __init__(self, path: str, facing_deg: float = 0, split: Sequence[float] | None = (0.7, 0.1, 0.2)) -> None:
        super().__init__(f"in {path}", split)
        self.path = Path(path)
        phase, _, power_dbm, _, _, azimuth, elevation = _read_rays(self.path).unbind(-1)
        self._directions = upright_directions((azimuth - facing_deg).deg2rad(), elevation.deg2rad())
        self._powers, self._phases = (power_dbm * (math.log(10) / 10)).softmax(1), phase.deg2rad()

    def rays(self, array: Array, count: int, generator: torch.Generator) -> Rays:
        users = self._pick(len(self._powers), count, generator)
        return Rays(self._directions[users], self._powers[users], self._phases[users])

    def fading(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        return random_phases(shape, generator)


def _read_rays(path: Path) -> Tensor:
    """[users, rays, 7], padded with rays of no power."""
    users: list[list[list]] = [[]]
    for at, line in enumerate(read_lines(path, 2**30), 1):
        if line.strip().lower() == "<ue>":
            users.append([])
        elif line.strip():
            users[-1].append([number(field) for field in line.split()])
            if len(users[-1][-1]) != 7 or None in users[-1][-1]:
                raise InputError(f"{path}, line {at}: expected <ue> or 7 numbers, not {line[:80]!r}")
            if abs(elevation := max(users[-1][-1][4::2], key=abs)) > 90:
                raise InputError(
                    f"{path}, line {at}: an elevation of {elevation:g} degrees is beyond ±90; "
                    "if the table holds zenith angles, write 90 − zenith"
                )
    most = max(map(len, users))
    if most == 0:
        raise InputError(f"{path} holds no rays")
    return torch.tensor([rays + [[0, 0, -math.inf, 0, 0, 0, 0]] * (most - len(rays)) for rays in users if rays])
