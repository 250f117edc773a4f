"""Where simulated channels are sampled: the band, the soundings, and both arrays."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from .._base.config import call, effective
from .._base.errors import MAX_SUBCARRIERS, InputError, check_choice, check_count
from .._base.inputs import as_frequency, as_positive, as_tensor
from ..arrays import Array, panel
from ..axes.axis import Axis
from ..axes.frequency import evenly_spaced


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


@dataclass(frozen=True)
class Motion:
    """A user who keeps one speed and one random level heading, and is sounded several times.

    Attributes:
        soundings: how many, `interval` seconds apart; or their times, in intervals.
        speed_kmh: one speed, or the least and the greatest.
        ahead: the channel is wanted so many seconds after the last sounding. None wants it at the soundings.
        hops: each sounding covers one of so many equal parts of the band, in turn.
        vary_pilots: each sounding has pilots of its own.
    """

    soundings: int | Sequence[float]
    interval: float = 0.5e-3
    speed_kmh: float | Sequence[float] = 30
    ahead: float | Sequence[float] | None = None
    hops: int = 1
    vary_pilots: bool = False

    def __post_init__(self) -> None:
        as_positive("the soundings' interval", self.interval, " of seconds")
        count = len(self.soundings) if isinstance(self.soundings, Sequence) else self.soundings
        check_count("soundings", count, MAX_SUBCARRIERS, least=2)
        check_count("hops", self.hops, count)
        speeds = as_tensor("speed_kmh", self.speed_kmh).flatten()
        if len(speeds) not in (1, 2) or not 0 <= speeds[0] <= speeds[-1] < math.inf:
            raise InputError(f"speed_kmh must be one speed, or the least and the greatest, not {self.speed_kmh}")

    @property
    def speeds(self) -> tuple[float, float]:
        """The least and the greatest, in m/s."""
        speeds = as_tensor("speed_kmh", self.speed_kmh).flatten() / 3.6
        return float(speeds[0]), float(speeds[-1])

    @property
    def times(self) -> Float[Tensor, " S"]:
        """Of the soundings."""
        steps = self.soundings if isinstance(self.soundings, Sequence) else range(self.soundings)
        return torch.tensor(list(steps), dtype=torch.float64) * self.interval

    @property
    def outputs(self) -> Float[Tensor, " outputs"] | None:
        """When the channel is wanted, if not at the soundings."""
        return None if self.ahead is None else self.times.max() + as_tensor("ahead", self.ahead).flatten()

    def hopping(self, tones: int) -> Bool[Tensor, "S K"]:
        """Which of so many `tones` each sounding covers. Successive parts lie far apart, as those of 5G's do."""
        order = sorted(range(self.hops), key=lambda part: f"{part:016b}"[::-1])
        parts = torch.tensor(order).repeat(len(self.times))[: len(self.times)]
        return parts[:, None] == torch.arange(tones) * self.hops // tones

    @property
    def all_times(self) -> Float[Tensor, " all"]:
        """The soundings, and then any outputs."""
        return self.times if self.outputs is None else torch.cat([self.times, self.outputs])


@dataclass(frozen=True)
class Setup:
    """Where channels are drawn: [N, U or M, the `extra_axes`, S, K], without the axes that are not asked for."""

    array: Array
    observations: int = 1
    ofdm: Ofdm | None = None
    user_array: Array | None = None
    motion: Motion | None = None
    uplink_frequency: float | None = None
    extra_axes: tuple[Axis, ...] = ()

    def __post_init__(self) -> None:
        if check_count("observations", self.observations) > 1 and self.user_array is not None:
            raise InputError("observations take the place of the user's antennas, so with user_array they must be 1")
        if (user := self.user_array) is not None:  # it keeps its spacing in wavelengths
            positions = user.positions * (user.frequency / self.array.frequency)
            object.__setattr__(self, "user_array", Array(positions, self.array.frequency, user.polarisation))

    @property
    def plain(self) -> bool:
        """Whether there is at most one axis beside N, and it is that of observations or of subcarriers."""
        has_more = self.user_array is not None or self.motion is not None or bool(self.extra_axes)
        return not has_more and (self.ofdm is None or self.observations == 1)

    @property
    def sizes(self) -> list[int]:
        """Of the axes after N."""
        users = [self.user_array.antennas] if self.user_array else [self.observations] * (self.observations > 1)
        times = [] if self.motion is None else [len(self.motion.all_times)]
        return (
            users
            + [axis.size for axis in self.extra_axes]
            + times
            + ([] if self.ofdm is None else [self.ofdm.subcarriers])
        )


LINK_KEYS = ("user_array", "user_beams", "motion", "known_geometry")


def link_options(config: Mapping[str, Any], choices: bool = False) -> dict[str, Any]:
    """The arguments of `simulate` for the `LINK_KEYS` of a configuration. With `choices`, any may be a list."""
    options = {key: value for key, value in effective(config).items() if key in LINK_KEYS and value is not None}

    def made(key: str, value: Any) -> Any:
        if key == "known_geometry":
            check_choice(key, value, (True, False))
        makers: dict[str, Any] = {"user_array": panel, "motion": Motion}
        return call(makers[key], value) if key in makers and value is not None else value

    return {
        key: [made(key, one) for one in value] if choices and isinstance(value, list) else made(key, value)
        for key, value in options.items()
    }
