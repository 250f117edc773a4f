"""Pictures of one estimate: its angular spectrum, and the array."""

import torch
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from torch import Tensor

from ..arrays import Array, steering
from ..model.estimate import Estimate, Paths
from ..model.measurement import Measurement

RANGE_DB = 40
BAR = 1.96  # standard errors on either side: a 95% interval
FOUND = "paths, with 95% intervals"


def _scan(array: Array, channel: Tensor, directions: Tensor) -> Tensor:
    """|aᴴh|² / N² in dB: a lone path shows at its own power."""
    columns = channel.detach().cpu().to(torch.complex128).reshape(array.antennas, -1)
    if array.polarisation is not None:  # each has half of the elements, and gains of its own
        columns = 2 * torch.cat([columns * (array.polarisation[:, None] == which) for which in (0, 1)], dim=1)
    beams = torch.cat([steering(-array.in_wavelengths(), part) @ columns for part in directions.split(1024)])
    return decibels(beams / array.antennas)


def decibels(gains: Tensor) -> Tensor:
    """The mean power of each path."""
    power = gains.detach().cpu().to(torch.complex128).reshape(len(gains), -1).abs().square().mean(1)
    return 10 * (power + 1e-300).log10()


def draw_bars(axes: Axes, across: Tensor, up: Tensor) -> None:
    """Error bars. Each argument holds the low ends, the marks and the high ends, as [3, paths]."""
    reaches = {"xerr": across.diff(dim=0).abs().numpy(), "yerr": up.diff(dim=0).abs().numpy()}
    axes.errorbar(across[1].numpy(), up[1].numpy(), **reaches, fmt="o", ms=3, color="red", lw=1, label=FOUND)  # type: ignore[arg-type]


def with_ends(values: Tensor, errors: Tensor) -> Tensor:
    """The low ends of the intervals, the `values`, and the high ends, along a new first axis."""
    return torch.stack([values - BAR * errors, values, values + BAR * errors])


def draw_spectrum(axes: Axes, estimate: Estimate, measurement: Measurement, found: Paths | None = None) -> None:
    """The first channel's beam scan, against the truth where that is known, and the paths `found` or else the atoms."""
    array, linear = measurement.geometry, measurement.geometry.dimensions == 1
    line = torch.linspace(-1, 1, max(721, 8 * array.antennas) if linear else 161, dtype=torch.float64)
    directions = (line[:, None] * torch.pi / 2).sin() if linear else torch.cartesian_prod(line, line)
    scan = _scan(array, estimate.channel[0], directions)
    top = float(scan.max())
    if linear:
        if measurement.h is not None:
            axes.plot(90 * line, _scan(array, measurement.h[0], directions), color="0.7", lw=2.5, label="true channel")
        axes.plot(90 * line, scan, color="C0", lw=0.9, label="estimate")
    else:
        image = axes.imshow(
            scan.reshape(len(line), -1).T, origin="lower", extent=(-1, 1, -1, 1), vmin=top - RANGE_DB, vmax=top
        )
        axes.figure.colorbar(image, ax=axes, label="power of the estimate (dB)")
        axes.add_patch(Circle((0, 0), 1, fill=False, color="white", lw=0.8))
    if found is None:
        _draw_atoms(axes, estimate, array, top)
    else:
        _draw_found(axes, found)
    if linear:
        axes.set(xlabel="angle from broadside (degrees)", ylabel="power (dB)", xlim=(-90, 90))
        axes.set_ylim(top - RANGE_DB, top + 9)
        axes.legend(loc="upper center", ncols=3, fontsize="small", frameon=False)
    else:
        axes.set(xlabel="direction cosine, first axis", ylabel="direction cosine, second axis")
        axes.set(xlim=(-1, 1), ylim=(-1, 1))
        axes.legend(loc="upper right", fontsize="small")


def _degrees(sines: Tensor) -> Tensor:
    return sines.clamp(-1, 1).asin().rad2deg()


def _draw_atoms(axes: Axes, estimate: Estimate, array: Array, top: float) -> None:
    atoms, levels = torch.zeros(0, array.dimensions), torch.zeros(0)
    if estimate.directions is not None and estimate.gains is not None:
        levels = decibels(estimate.gains[0])
        strong = levels > top - 0.75 * RANGE_DB
        atoms, levels = estimate.directions[0].detach().cpu()[strong], levels[strong]
    if array.dimensions == 1:
        axes.plot(_degrees(atoms[:, 0]), levels, "o", color="C3", ms=4, label="estimated paths")
    else:
        sizes = 3 + 1.5 * (levels - top + 0.75 * RANGE_DB)
        axes.scatter(atoms[:, 0], atoms[:, 1], s=sizes, facecolors="none", edgecolors="red", label="estimated paths")


def _draw_found(axes: Axes, found: Paths) -> None:
    assert found.count is not None and found.directions is not None and found.errors is not None
    count = int(found.count[0])
    directions = with_ends(found.directions[0, :count], found.errors["directions"][0, :count])
    if directions.shape[2] == 1:
        draw_bars(axes, _degrees(directions[..., 0]), decibels(found.gains[0])[:count].expand(3, -1))
    else:
        draw_bars(axes, directions[..., 0], directions[..., 1])


def draw_array(axes: Axes, array: Array) -> None:
    """The elements, coloured by their order."""
    positions = array.in_wavelengths()
    height = positions[:, 1] if array.dimensions == 2 else torch.zeros(array.antennas)
    sizes = 14 if array.polarisation is None else 60 - 48 * array.polarisation  # a small dot within a large one
    dots = axes.scatter(positions[:, 0], height, c=range(array.antennas), s=sizes, cmap="plasma")
    axes.figure.colorbar(dots, ax=axes, label="element number")
    axes.set(xlabel="first axis (wavelengths)", ylabel="second axis (wavelengths)")
    axes.set_aspect("equal", adjustable="datalim")
