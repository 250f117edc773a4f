"""Paths as a table, with a row for each path and each value beside its standard error."""

import csv
import io
from pathlib import Path

import torch
from jaxtyping import Float
from torch import Tensor

from ..io.atomic import write_text
from ..model.estimate import Paths
from ..model.path_fields import coordinates

_NAMES = {
    "directions": "direction",
    "user_directions": "user_direction",
    "delays": "delay_s",
    "dopplers": "doppler_hz",
    "distances": "distance_m",
}
_PRINTED_ROWS = 24
_Column = Float[Tensor, "B L"]


def _measured(paths: Paths) -> dict[str, tuple[_Column, _Column]]:
    """Each coordinate with its error. The direction at a line is also given as the angle from broadside."""
    assert paths.errors is not None
    columns = {}
    for field, values in coordinates(paths).items():
        name = _NAMES.get(field, field)
        values, errors = (torch.atleast_3d(table) for table in (values, paths.errors[field]))
        for index in range(values.shape[2]):
            columns[name + f"_{index + 1}" * (values.shape[2] > 1)] = values[..., index], errors[..., index]
        if field.endswith("directions") and values.shape[2] == 1:
            angles = values[..., 0].clamp(-1, 1).asin()
            spread = (errors[..., 0] / angles.cos()).rad2deg().clamp(max=180)
            columns[name.replace("direction", "angle_deg")] = angles.rad2deg(), spread
    return columns


def _gains(paths: Paths) -> tuple[Tensor, _Column]:
    """All the gains of each path along one axis, and their mean power in dB."""
    gains = paths.gains.reshape(*paths.gains.shape[:2], -1)
    return gains, 10 * gains.abs().square().mean(2).log10()


def _places(paths: Paths) -> list[list[int]]:
    """The channel and the place of each path."""
    assert paths.count is not None
    return (torch.arange(paths.gains.shape[1]) < paths.count[:, None]).nonzero().tolist()


def write_paths(path: Path, paths: Paths) -> None:
    """Save the result of `find_paths` as CSV, with every digit. A path with several gains has only their power."""
    assert paths.errors is not None and paths.noise_variance is not None
    gains, power = _gains(paths)
    columns = {"power_db": power}
    for name, (values, errors) in _measured(paths).items():
        columns |= {name: values, f"{name}_error": errors}
    if gains.shape[2] == 1:
        columns |= {"gain_real": gains[..., 0].real, "gain_imag": gains[..., 0].imag}
        columns["gain_error"] = paths.errors["gains"].reshape(power.shape)
    columns["noise_variance"] = paths.noise_variance[:, None].expand_as(power)
    table, text = torch.stack(list(columns.values()), dim=2).tolist(), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["channel", "path", *columns])
    writer.writerows([channel, place, *table[channel][place]] for channel, place in _places(paths))
    write_text(path, text.getvalue())


def format_paths(paths: Paths) -> str:
    """The first rows for the console, and the axes that the directions refer to."""
    assert paths.count is not None
    measured, power, places = _measured(paths), _gains(paths)[1], _places(paths)
    cells = [["channel", "path", "power_db", *measured]]
    for channel, place in places[:_PRINTED_ROWS]:
        numbers = (
            f"{values[channel, place]:.6g} ± {errors[channel, place]:.2g}" for values, errors in measured.values()
        )
        cells.append([str(channel), str(place), f"{power[channel, place]:.1f}", *numbers])
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in cells]
    if len(places) > _PRINTED_ROWS:
        lines.append(f"... and {len(places) - _PRINTED_ROWS} more paths")
    if empty := int((paths.count == 0).sum()):
        lines.append(f"{empty} of {len(paths.count)} channels show no path above their noise")
    for field, axes in (paths.axes or {}).items():
        vectors = " and ".join(f"({', '.join(f'{part + 0:.3g}' for part in axis)})" for axis in axes[0].tolist())
        lines += [f"The {field} are cosines along {vectors}, in the coordinates of the positions"] * (axes.shape[2] > 1)
    return "\n".join(["Paths, each value ± its standard error:", *lines])
