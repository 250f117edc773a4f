"""From atoms to paths. Several atoms may share one path and split its gain, or cancel each other."""

from collections.abc import Mapping

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from ..algebra.dictionary import Dictionary
from ..algebra.fitting import PathFit
from ..algebra.link import rescale
from ..algebra.sensing import Sensing
from ..axes.aperture import Aperture
from ..base.linalg import energy
from .estimate import Paths, assemble, path_fields

_APART = 0.8  # in natural units, about 0.45 of a beamwidth: nearer paths are one
_STEPS = 6  # after each new path
_CHUNK_ENTRIES = 2**20


@torch.no_grad()
def distinct_paths(aperture: Aperture, values: Mapping[str, Tensor], gains: Tensor, count: int) -> Paths:
    """The `count` paths whose sum best fits that of the atoms, the strongest first."""
    sensing, points = Sensing.through(aperture, {}), aperture.locate({key: v.double() for key, v in values.items()})
    weights = (
        sensing.flat_gains(gains.to(torch.complex128), aperture) * aperture.meaning(points)[1].conj()[..., None, None]
    )
    dictionary = Dictionary.of(aperture, sensing, weights)
    size = max(1, _CHUNK_ENTRIES // (points.shape[1] * sum(sensing.sizes) + sensing.entries * weights.shape[3]))

    def part(rows: slice) -> tuple[slice, Paths]:
        found, fitted = _pursue(dictionary, points[rows], weights[rows].flatten(1, 2), count)
        meanings, phases = aperture.meaning(found)
        own = sensing.shaped_gains(fitted * phases[..., None], aperture)
        return rows, Paths(**path_fields(meanings, own, gains.dtype))

    return assemble((part(slice(start, start + size)) for start in range(0, len(points), size)), len(points))


def _pursue(
    dictionary: Dictionary, atoms: Float[Tensor, "B L D"], weights: Complex[Tensor, "B LP M"], count: int
) -> tuple[Float[Tensor, "B count D"], Complex[Tensor, "B count PM"]]:
    """Each new path starts from the atom that best explains what is left, and all are then refined together."""
    columns, sharpness = dictionary.at(atoms).columns, dictionary.aperture.spread.diagonal().sqrt().to(atoms)
    residual, unit = rescale(columns.combine(weights), 1, weights.dtype)

    def near(first: Tensor, second: Tensor) -> Bool[Tensor, "B first second"]:
        return torch.cdist(first * sharpness, second * sharpness) < _APART

    def kept_apart(before: Tensor, after: Tensor) -> Tensor:
        return before.where((near(after, after) & ~near(before, before)).any(2, keepdim=True), after)

    ridge, target = torch.full_like(unit, 1e-9 * residual.shape[1]), residual.clone()
    points, fitted = (
        atoms.new_zeros(len(atoms), count, atoms.shape[2]),
        weights.new_zeros(len(atoms), count, weights[0].numel() // atoms.shape[1]),
    )
    idle = ~weights.reshape(*atoms.shape[:2], -1).any(2)
    for size in range(1, count + 1):
        power = energy(columns.products(residual).reshape(*atoms.shape[:2], -1))
        best, where = power.masked_fill(idle | near(atoms, points[:, : size - 1]).any(2), 0).max(1)
        idle = idle | (best == 0)[:, None]
        if not (rows := best > 0).any():
            break
        points[rows, size - 1] = atoms[rows, where[rows]]
        fit = PathFit(dictionary, target[rows], ridge[rows], kept_apart)
        points[rows, :size], own, residual[rows] = fit.refine(points[rows, :size], _STEPS)
        fitted[rows, :size] = own.reshape(len(own), size, -1) * unit[rows, None, None]
    order = energy(fitted).argsort(dim=1, descending=True, stable=True)[..., None]
    return points.take_along_dim(order, 1), fitted.take_along_dim(order, 1)
