"""Element positions as they were surveyed, brought into their line or plane. All lengths are in metres."""

import cmath
import math

import torch
from jaxtyping import Float
from torch import Tensor

from .._base.errors import InputError

_EXACT = 1e-3  # wavelengths; a thinner dimension shifts no phase by more than 0.4 degrees
_FLAT = 0.01  # wavelengths; a thinner dimension is an error of the survey
_COARSEST = 0.1  # wavelengths; coarser steps in the coordinates are taken as meant, not as rounding


def in_plane(points: Float[Tensor, "N C"], wavelength: float) -> tuple[Float[Tensor, "N D"], Float[Tensor, "D C"]]:
    """`points` along the one or two axes that they span, and those as rows. They are the given axes if those do."""
    tolerance = max(_FLAT * wavelength, _rounding(points, wavelength))
    axes, thickness = _spread(points)
    rank = max(1, int((thickness > tolerance).sum()))
    if rank == 3:
        raise InputError(
            f"positions must lie in one plane, but leave it by {float(thickness[2]):.3g} m, "
            f"where rounding would explain {tolerance:.2g} m"
        )
    error = float(thickness[rank:].sum())
    if error > _EXACT * wavelength:
        points = _evened(points, (points - points.mean(0)) @ axes[:rank].T, 2 * error)
        axes, _ = _spread(points)
    varying = (points - points.mean(0)).abs().amax(0) > tolerance
    if int(varying.sum()) == rank:
        return points[:, varying], torch.eye(points.shape[1], device="cpu").to(points)[varying]
    axes = axes[:1] if rank == 1 else _level_and_up(axes[:2])
    return points @ axes.T, axes


def _level_and_up(plane: Float[Tensor, "2 3"]) -> Float[Tensor, "2 3"]:
    """The edges of a panel that is tilted and turned, whatever its shape. As if upright, the first points along +y."""
    rise = plane[:, 2] / plane[:, 2].norm()
    level = rise[1] * plane[0] - rise[0] * plane[1]
    leading = level[1] if level[1].abs() > 1e-6 else level[0]
    return torch.stack([level * leading.sign(), rise @ plane])


def row_axes(centred: Float[Tensor, "N D"]) -> Float[Tensor, "D D"]:
    """Axes, as columns, along the rows and columns of a panel, however it is turned."""
    if centred.shape[1] == 1:
        return centred.new_ones(1, 1)
    places, angle = torch.view_as_complex(centred.contiguous()), 0.0
    # The second moment finds the long side of an oblong, the fourth the sides of a square.
    for order, sign in ((2, 1), (4, -1)):
        moment = sign * complex((places**order).sum() / (places.abs() ** order).sum())
        if abs(moment) > 1e-3:
            # Rounding keeps an upright array from flipping between ±π on the last bit.
            angle = cmath.phase(complex(moment.real, round(moment.imag, 9) + 0.0)) / order
            break
    return centred.new_tensor([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])


def _spread(points: Tensor) -> tuple[Tensor, Tensor]:
    """The principal axes as rows, and how far the points reach along each."""
    centred = points - points.mean(0)
    axes = torch.linalg.svd(centred, full_matrices=False).Vh
    axes = axes * axes.gather(1, axes.abs().argmax(1, keepdim=True)).sign()
    return axes, (centred @ axes.T).abs().amax(0)


def _rounding(points: Tensor, wavelength: float) -> float:
    """The decimal step that the coordinates were written with, if it is fine enough to be rounding; else 0."""
    for step in (1e-2, 1e-3, 1e-4):
        if ((points / step).round() * step - points).abs().max() < 1e-3 * step:
            return step if step <= _COARSEST * wavelength else 0.0
    return 0.0


def _evened(points: Tensor, flat: Tensor, tolerance: float) -> Tensor:
    """The regular lattice that is within `tolerance` of every point, or the points themselves if none is.

    What moved the points off their plane also moved them within it, and that would bound the estimate's accuracy.
    """
    # A square panel's moments are too close to give its rows once it is rounded; a pair of neighbours does.
    along = (flat[1:] - flat[0])[(flat[1:] - flat[0]).norm(dim=1).argmin()]
    frames = [row_axes(flat)]
    if flat.shape[1] == 2:
        frames.append(torch.stack([along, along.flip(0) * along.new_tensor([-1, 1])], dim=1) / along.norm())
    for frame in frames:
        cells = [_cells(column, 4 * tolerance) for column in (flat @ frame).T]
        design = torch.stack([torch.ones_like(cells[0]), *cells], dim=1)
        fitted = design @ torch.linalg.pinv(design) @ points
        if (fitted - points).abs().max() <= tolerance:
            return fitted
    return points


def _cells(coordinates: Tensor, tolerance: float) -> Tensor:
    """Each coordinate as a whole number of the usual gap, where gaps below `tolerance` count as none."""
    ordered, order = coordinates.sort()
    gaps = ordered.diff()
    wide = gaps > tolerance
    steps = (gaps / gaps[wide].median()).round() * wide
    return torch.zeros_like(ordered).index_copy(0, order[1:], steps.nan_to_num().cumsum(0))
