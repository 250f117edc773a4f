"""What an axis of the channel is: entries at places p, at which a path u has the response exp(−j 2π p·u)."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Complex, Float, Shaped
from torch import Tensor

from .._base.errors import InputError
from .._base.inputs import as_complex, as_tensor, check_finite
from .._base.records import altered, attributes, mapped
from ..arrays import steering


class Coordinate(NamedTuple):
    """One coordinate of a path: the middle and the length of its range, and how many paths fit in it side by side."""

    middle: float
    span: float
    cells: float


class Meaning(NamedTuple):
    """Points in a user's terms.

    Attributes:
        values: by their names in `Estimate`, each [B, L] or [B, L, d].
        cycles: the phase that turns an atom's weight into the path's gain.
        lag: the seconds that centring the response has added to the path's delay.
    """

    values: dict[str, Tensor]
    cycles: Tensor | float = 0.0
    lag: Tensor | float = 0.0


class Axis:
    """One axis of the channel's tensor. A subclass may change any method, the response included.

    Args:
        places: p of each entry, [size, d], with mean zero so that a move of u keeps the phase. d may be 0.
            Gradients reach a tensor that requires them.
        ranges: the least and the greatest value of each of the d coordinates of u.
        name: under which an estimate reports u.
        wanted_places: p of the entries where the estimate is wanted, if not at `places`.
        groups: a label from 0 for each entry, if a path has a gain of its own for each label.
        sensing: a matrix [rows, size] through which y sees this axis, such as the patterns of a reflecting surface.
            y then has `rows` entries here. If the matrix differs by sounding or subcarrier, it starts with those axes
            of y: [S, K, rows, size], with 1 in place of either if it does not differ along it.

    Attributes:
        linear: the response is exp(−j 2π p·u), so it can be tabulated. Otherwise `places` give only its resolution.
        directional: u is a direction and nothing more, as in the paper.
        one_sided: u is like a delay, along which power falls. Learned blocks treat all other coordinates alike.
        squints: `retuned` gives the response at the other frequencies of the band.
        ratios: f / f_c of each entry, on the axis that other axes squint along.
    """

    linear, directional, one_sided, squints = True, False, False, False
    ratios: Float[Tensor, " size"] | None = None
    sensing: Complex[Tensor, "*varied rows size"] | None = None
    _is_wanted_as_sounded = False

    def __init__(
        self,
        places: Any,
        ranges: Sequence[tuple[float, float]] = (),
        name: str = "",
        wanted_places: Any = None,
        groups: Any = None,
        sensing: Any = None,
    ) -> None:
        self.places = as_tensor("places", places).cpu().double()
        self.wanted_places = None if wanted_places is None else as_tensor("wanted_places", wanted_places).cpu().double()
        self.ranges, self.name = tuple(ranges), name
        self.groups = None if groups is None else torch.as_tensor(groups)
        if self.places.shape[1:] != (len(self.ranges),) or not all(
            0 < own.cells < math.inf for own in self.coordinates
        ):
            raise InputError("an axis needs a range of some length for each column of its places, and each must vary")
        if sensing is not None:
            self.sensing = _as_sensing(sensing, self.size)

    @property
    def size(self) -> int:
        """The number of entries."""
        return len(self.places)

    @property
    def rows(self) -> int:
        """The number of entries that y has along this axis."""
        return self.size if self.sensing is None else self.sensing.shape[-2]

    @property
    def gains(self) -> int:
        """How many a path has along this axis."""
        return 1 if self.groups is None else int(self.groups.numpy(force=True).max()) + 1

    def masks(self, device: torch.device) -> Bool[Tensor, "gains size"] | None:
        """The entries of each group."""
        return (
            None if self.groups is None else self.groups.to(device) == torch.arange(self.gains, device=device)[:, None]
        )

    @property
    def coordinates(self) -> list[Coordinate]:
        """Where u is sought. A uniform line of length A has deviation A / √12, and resolves 1 / A."""
        deviations = self.places.numpy(force=True).std(0).tolist()
        return [
            Coordinate((low + high) / 2, high - low, (high - low) * deviation * 12**0.5)
            for (low, high), deviation in zip(self.ranges, deviations, strict=True)
        ]

    def response(self, points: Float[Tensor, "*L d"]) -> Complex[Tensor, "*L size"]:
        """To each path. Its entries have unit mean power."""
        return steering(self.places, points)

    def derivative(self, points: Float[Tensor, "*L d"], response: Tensor) -> Complex[Tensor, "*L d size"]:
        """Of `response` along each coordinate."""
        return response[..., None, :] * (-2j * math.pi * self.places.T).to(response)

    def scan_size(self, size: int) -> int:
        """How many values to scan along a coordinate that needs `size`."""
        return size

    def scanner(self, lines: Sequence[Tensor], like: Tensor) -> Callable[[Tensor], Tensor]:
        """The matched filter for the lattice of `lines`, from [..., size] to [..., cells], in the type of `like`."""
        conjugates = self.response(lattice(lines).to(like.real)).mH.resolve_conj()
        return lambda values: values @ conjugates

    def meaning(self, points: Float[Tensor, "B L d"]) -> Meaning:
        """What `points` are to a user."""
        return Meaning({self.name: points} if self.ranges else {})

    def locate(self, values: Mapping[str, Tensor]) -> Float[Tensor, "B L d"]:
        """The inverse of `meaning`."""
        return values[self.name]

    def outside(self, points: Float[Tensor, "B L d"]) -> Float[Tensor, "B L"]:
        """Above 0 where no real path can lie, and otherwise down to −1."""
        return points.new_full(points.shape[:2], -1)

    def wanted(self) -> "Axis":
        """The same coordinates, at the entries where the estimate is wanted."""
        return self if self.wanted_places is None else self.changed(places=self.wanted_places, wanted_places=None)

    def at_the_pilots(self) -> "Axis":
        """With the estimate wanted at its own entries, whatever `wanted` would say."""
        return self.changed(wanted_places=None, _is_wanted_as_sounded=True)

    def where_wanted(self) -> "Axis":
        """`wanted`, unless the axis has come from `at_the_pilots`."""
        return self if self._is_wanted_as_sounded else self.wanted()

    @property
    def is_wanted_in_place(self) -> bool:
        """Whether the estimate is wanted at just its own entries."""
        wanted = self.where_wanted()
        return wanted is self or np.array_equal(wanted.places.numpy(force=True), self.places.numpy(force=True))

    def drift(self) -> Float[Tensor, " wanted"]:
        """What the doubt in a lone path's u adds to its error at the wanted entries, in units of its gain's error.

        It grows as the squared distance from the middle. It fades in from one gap past the sounded entries: within
        them, a forecast knows of it already.
        """
        places, sounded = self.where_wanted().places, self.places.sort(0).values
        reach = self.places.abs().amax(0) + (sounded - sounded.roll(1, 0)).amax(0)
        fade = 1 - (reach / places.abs().maximum(reach)) ** 4
        return (fade * places.square() / (2 * self.places.square().mean(0))).sum(1)

    def carried(self, values: Shaped[Tensor, "... size"]) -> Tensor:
        """`values` at the wanted entries, for a method that knows no paths."""
        if self.wanted_places is not None:
            raise InputError(f"only a method that finds paths can reach other entries of {type(self).__name__}")
        return values

    def doubt(self, points: Float[Tensor, "B L d"], shares: Float[Tensor, "B L"]) -> str | None:
        """Why paths at `points`, with these `shares` of each channel's power, should not be believed."""
        return None

    def retuned(self, ratios: Float[Tensor, " R"]) -> "Axis":
        """The axis at each of these multiples of the carrier, one after another."""
        return self

    def unturned(self) -> "Axis":
        """With the coordinates in which they are reported, if those that it works in are turned against them."""
        return self

    def on(self, device: torch.device) -> "Axis":
        """With its tensors on `device`, so that a layer's calls of `response` and `derivative` upload nothing."""
        return self.changed(**mapped(attributes(self), lambda values: values.to(device)))

    def changed(self, **attributes: Any) -> "Axis":
        """A copy with other attributes, such as `places`."""
        return altered(self, **attributes)


def _as_sensing(value: Any, size: int) -> Complex[Tensor, "*varied rows size"]:
    matrix = as_complex("sensing", value)
    if not 2 <= matrix.ndim <= 4 or matrix.shape[-1] != size:
        raise InputError(f"sensing has shape {list(matrix.shape)}, but an axis of {size} entries needs [rows, {size}]")
    check_finite("sensing", matrix)
    if not matrix.any():
        raise InputError("sensing is all zero")
    return matrix


def own_gains(size: int) -> Axis:
    """An axis with no coordinate: a path has a gain for each entry, as for repeated observations."""
    return Axis(torch.zeros(size, 0, device="cpu"), groups=torch.arange(size, device="cpu"))


def lattice(lines: Sequence[Tensor]) -> Float[Tensor, "points d"]:
    """Every combination of the values of `lines`, the last running fastest."""
    return torch.cartesian_prod(*lines).reshape(-1, len(lines)) if lines else torch.zeros(1, 0, device="cpu")
