"""From atoms to paths, and from paths to a channel. Several atoms may share one path, or cancel each other."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from .._base.devices import chunk_entries
from .._base.errors import InputError
from .._base.linalg import energy, total_energy
from .._base.records import joined, per_channel
from ..algebra.dictionary import Dictionary
from ..algebra.least_squares_paths import PathFit
from ..algebra.link import rescale
from ..algebra.sensing import Sensing
from ..axes.antennas import Antennas
from ..axes.aperture import Aperture
from .measurement import Measurement
from .path_fields import path_fields, phases_as_reported

_CLOSE = 0.8  # in natural units, about 0.45 of a beamwidth: nearer paths must be shown to be two
_RESOLVED = 2  # they are, if a second one explains so many times the estimate's error
_STEPS = 10  # after each new path


def points_of(aperture: Aperture, values: Mapping[str, Tensor], owner: str) -> Float[Tensor, "B L D"]:
    """The coordinates on the `aperture` of the paths of some `owner`, in double precision."""
    try:
        points = aperture.locate({name: value.double() for name, value in values.items()})
    except KeyError as error:
        raise InputError(f"{owner} has no {error.args[0]}, which the paths of this measurement need") from None
    except RuntimeError:
        raise InputError(f"the fields of {owner} differ in shape, or are those of another kind of array") from None
    return points.nan_to_num(0)  # a vacant place has the distance 0


def direction_axes(aperture: Aperture, like: Tensor) -> dict[str, Float[Tensor, "B D C"]] | None:
    """`Paths.axes`, for as many channels as `like` has."""
    arrays = {axis.name: axis.given_axes for axis in aperture.axes if isinstance(axis, Antennas)}
    known = {name: axes.to(like.device) for name, axes in arrays.items() if axes is not None}
    return {name: axes.expand(len(like), -1, -1).clone() for name, axes in known.items()} or None


def _weights(sensing: Sensing, aperture: Aperture, points: Tensor, gains: Tensor) -> Complex[Tensor, "B L P M"]:
    """Those of the atoms at `points`, from the `gains` of their paths."""
    return (
        sensing.flat_gains(gains.to(torch.complex128), aperture) * aperture.meaning(points)[1].conj()[..., None, None]
    )


def channel_of(values: Mapping[str, Tensor], gains: Tensor, measurement: Measurement) -> Complex[Tensor, "B N ..."]:
    """The sum of the paths with these coordinates and `gains`, where the `measurement` wants the channel."""
    if not isinstance(measurement, Measurement):
        raise InputError(f"Paths.channel takes a Measurement, not a {type(measurement).__name__}")
    aperture = measurement.aperture().wanted()
    points = points_of(aperture, values, "this Paths")
    shape = [*points.shape[:2], *(axis.gains for axis in aperture.axes if axis.groups is not None)]
    if list(gains.shape[:2]) != shape[:2] or gains.numel() != math.prod(shape):
        raise InputError(f"the gains have shape {list(gains.shape)}, but this measurement calls for {shape}")
    sensing = Sensing.through(aperture, {})
    weights = _weights(sensing, aperture, points, gains) * _turns_at_lone_samples(values, gains, measurement)
    dictionary = Dictionary.of(aperture, sensing, weights)
    channel = dictionary.at(points).columns.combine(weights.flatten(1, 2) * dictionary.antennas**0.5)
    return sensing.shaped(channel).to(torch.promote_types(gains.dtype, torch.complex64))


def _turns_at_lone_samples(
    values: Mapping[str, Tensor], gains: Tensor, measurement: Measurement
) -> Complex[Tensor, "B L 1 1"]:
    """One sounding or subcarrier is no axis of the aperture, but paths that were found on several turn there too."""
    cycles = torch.zeros(gains.shape[:2], dtype=torch.float64, device=gains.device)
    if "dopplers" in values and measurement.times is not None and not measurement.moving:
        cycles = cycles + values["dopplers"].double() * float(measurement.times)
    if "delays" in values and measurement.subcarriers is not None and not measurement.wideband:
        raise InputError("paths with delays need several subcarriers; to get one, name it in output_subcarriers")
    return torch.polar(torch.ones_like(cycles), 2 * math.pi * cycles)[..., None, None]


@torch.no_grad()
def distinct_paths(
    aperture: Aperture, values: Mapping[str, Tensor], gains: Tensor, count: int, nmse: Float[Tensor, " B"]
) -> dict[str, Any]:
    """The fields of the `count` paths whose sum best fits that of the atoms. `nmse` is the error of that sum."""
    sensing, points = Sensing.through(aperture, {}), points_of(aperture, values, "the estimate")
    weights = _weights(sensing, aperture, points, gains)
    dictionary = Dictionary.of(aperture, sensing, weights)
    entries = points.shape[1] * sum(sensing.sizes) + sensing.entries * weights.shape[3]
    size = max(1, 2 * chunk_entries(points.device) // entries)

    def part(rows: slice) -> tuple[slice, dict[str, Any]]:
        found, fitted = _pursue(dictionary, points[rows], weights[rows].flatten(1, 2), count, nmse[rows])
        meanings, phases = aperture.meaning(found)
        phases = phases_as_reported(aperture, meanings, phases, gains.dtype)
        shaped = sensing.shaped_gains(fitted * phases[..., None], aperture)
        fields = path_fields(meanings, shaped, gains.dtype)
        return rows, fields | {"count": fitted.any(2).sum(1), "axes": direction_axes(aperture, found)}

    return joined((part(slice(start, start + size)) for start in range(0, len(points), size)), len(points))


@dataclass(frozen=True)
class _Closeness:
    """Which paths lie within `_CLOSE` of each other."""

    sharpness: Float[Tensor, " D"]

    def __call__(self, first: Tensor, second: Tensor) -> Bool[Tensor, "B first second"]:
        return torch.cdist(first * self.sharpness, second * self.sharpness) < _CLOSE

    def kept_apart(self, before: Tensor, after: Tensor) -> Tensor:
        """The points `after` a step, but for those that it would bring close to another."""
        return before.where((self(after, after) & ~self(before, before)).any(2, keepdim=True), after)


def _pursue(
    dictionary: Dictionary, atoms: Float[Tensor, "B L D"], weights: Complex[Tensor, "B LP M"], count: int, nmse: Tensor
) -> tuple[Float[Tensor, "B count D"], Complex[Tensor, "B count PM"]]:
    """Each new path starts from the atom that best explains what is left, and all are then refined together.

    It is tried twice: kept apart from the other paths, and free. The free one must fit better by more than chance.
    """
    columns = dictionary.at(atoms).columns
    close = _Closeness(dictionary.aperture.spread.diagonal().sqrt().to(atoms))
    target, unit = rescale(columns.combine(weights), 1, weights.dtype)
    ridge, chance = torch.full_like(unit, 1e-9 * target.shape[1]), _RESOLVED * nmse * total_energy(target)
    points = atoms.new_zeros(len(atoms), count, atoms.shape[2])
    fitted = weights.new_zeros(len(atoms), count, weights[0].numel() // atoms.shape[1])
    residual, idle = target.clone(), ~weights.reshape(*atoms.shape[:2], -1).any(2)
    for size in range(1, count + 1):
        rows = (~idle.all(1)).nonzero()[:, 0]
        if len(rows) == 0:
            break
        power = energy(columns.products(residual).reshape(*atoms.shape[:2], -1)).masked_fill(idle, -1)[rows]
        distant = power.masked_fill(close(atoms[rows], points[rows, : size - 1]).any(2), -1)

        fits = []
        for scores, confine in ((distant, close.kept_apart), (power, lambda before, after: after)):
            start = torch.cat([points[rows, : size - 1], atoms[rows, scores.argmax(1)][:, None]], dim=1)
            fits.append(PathFit(dictionary, target[rows], ridge[rows], confine).refine(start, _STEPS))
        apart, free = fits
        has_distant = distant.amax(1) >= 0
        left_if_apart = total_energy(apart[2]).where(has_distant, total_energy(residual[rows]))
        resolved = total_energy(free[2]) + chance[rows] < left_if_apart
        grows = resolved | has_distant
        new_points, new_weights, new_residual = (
            if_free.where(per_channel(resolved, if_free), if_apart)[grows]
            for if_free, if_apart in zip(free, apart, strict=True)
        )
        idle[rows[~grows]] = True
        rows = rows[grows]
        points[rows, :size], residual[rows] = new_points, new_residual
        fitted[rows, :size] = new_weights.reshape(len(rows), size, fitted.shape[2]) * unit[rows, None, None]
    order = energy(fitted).argsort(dim=1, descending=True, stable=True)[..., None]
    return points.take_along_dim(order, 1), fitted.take_along_dim(order, 1)
