"""The paper's Figs. 2 and 5, which show spectra and not error curves."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

from .._base.errors import InputError
from ..arrays import Array, steering
from ..reports.results import Figures
from ..reports.style import plotted_name
from .methods import Method
from .scenario import Scenario
from .sweep import Config, crossed, sweep


def _true_angles(config: Config) -> Tensor:
    scenario = Scenario(config | {"pilots": 1, "snr_db": 0, "trials": 1})
    rays = next(scenario.measurements()).rays
    if scenario.array.dimensions != 1 or rays is None:
        raise InputError("this figure needs a linear array, and a channel whose paths are known")
    return rays.directions[0, :, 0].double().asin().rad2deg().cpu()


def _dft_bins(array: Array, angles: Tensor) -> tuple[Tensor, Tensor]:
    """The angle that each bin points at, and the responses |v_n(θ)| of the bins to `angles`. Degrees."""
    count, positions = array.antennas, array.in_wavelengths()
    # Bin n of the paper points at x = −1/2 + (n − 1) / N cycles per element.
    sines = (torch.arange(count, dtype=torch.float64) / count - 0.5) / float(positions[1] - positions[0])
    basis = steering(positions, sines[:, None]) / count**0.5
    return sines.clamp(-1, 1).asin().rad2deg(), (steering(positions, angles.deg2rad().sin()[:, None]) @ basis.mH).abs()


def leakage(config: Config, methods: list[Method], folder: Path) -> pd.DataFrame:
    """Fig. 2: the response of each DFT bin to a path that falls between two of them."""
    centres, response = _dft_bins(Scenario(config).array, _true_angles(config)[:1])
    return pd.DataFrame({"bin": range(1, len(centres) + 1), "angle_deg": centres, "modulus": response[0]})


def leakage_figure(table: pd.DataFrame, config: Config) -> Figures:
    """The responses of the nearest bins, around the path."""
    angle, count = float(_true_angles(config)[0]), len(table)
    angles = torch.linspace(angle - 10, angle + 10, 801).double()
    centres, response = _dft_bins(Scenario(config).array, angles)
    figure = Figure(figsize=(6.5, 3.9), layout="constrained")
    axes, nearest = figure.subplots(), (centres - angle).abs().argsort()[:6].sort().values
    for index in nearest.tolist():
        (line,) = axes.plot(angles, response[:, index], lw=1)
        axes.plot(angle, table.modulus[index], "o", color=line.get_color(), ms=5, zorder=3)
        axes.vlines(float(centres[index]), 0, count**0.5, color="0.6", ls=":", lw=0.8)
        axes.annotate(str(index + 1), (float(centres[index]), 1.02 * count**0.5), ha="center", color=line.get_color())
    axes.axvline(angle, color="black", lw=1, label=f"path at {angle:.4f}°")
    axes.set(xlabel="θ (degrees)", ylabel="$|v_n(θ)|$", xlim=(angle - 10, angle + 10), ylim=(0, 1.12 * count**0.5))
    axes.set_title(f"Leakage into the DFT bins n, N = {count}", fontsize="medium")
    axes.legend(frameon=False, fontsize="small", loc="upper right")
    return {"leakage": figure}


def spectra(config: Config, methods: list[Method], folder: Path) -> pd.DataFrame:
    """Fig. 5: the recovered |w| of each method and grid size, in each trial. `atoms` is the size that it has."""
    return sweep(config, crossed(methods, grid_points=config["grid_points"]), _spectrum, folder)


def _spectrum(config: Config, method: Method) -> Iterator[dict[str, Any]]:
    estimate, batch = next(method.estimates(Scenario(config)))
    if estimate.directions is None or estimate.gains is None:
        raise InputError(f"{method.label} gives no path directions, so it has no spectrum to draw")
    angles = estimate.directions[..., 0].clamp(-1, 1).asin().rad2deg()
    moduli = torch.atleast_3d(estimate.gains)[..., 0].abs() * batch.antennas**0.5
    for trial, (at, modulus) in enumerate(zip(angles, moduli, strict=True)):
        yield {"atoms": len(at), "trial": trial, "angle_deg": at, "modulus": modulus}


def spectra_figure(table: pd.DataFrame, config: Config) -> Figures:
    """A column of panels for each method, and a line for each grid size."""
    truth, sizes, methods = _true_angles(config), table.grid_points.nunique(dropna=False), table.method.nunique()
    figure = Figure(figsize=(3.1 * methods, 2.6 * sizes + 0.3), layout="constrained")
    panels: Any = figure.subplots(sizes, methods, sharex=True, sharey=True, squeeze=False)
    groups = table.groupby(["method", "grid_points"], sort=False, dropna=False)
    for axes, ((method, _), rows) in zip(panels.T.flat, groups, strict=True):
        axes.vlines(truth, 0, 1, transform=axes.get_xaxis_transform(), color="0.5", ls=":", lw=0.8)
        for _, trial in rows.sort_values("angle_deg").groupby("trial"):
            axes.plot(trial.angle_deg, trial.modulus, lw=0.9)
        axes.set_title(f"{plotted_name(method)}, L = {rows.atoms.iloc[0]}", fontsize="medium")
        axes.set_xlim(float(truth.min()) - 20, float(truth.max()) + 20)
    figure.supxlabel("θ (degrees); dotted lines are the true paths, colours the trials", fontsize="medium")
    figure.supylabel("|w|", fontsize="medium")
    return {"spectra": figure}
