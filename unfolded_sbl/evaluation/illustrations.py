"""The paper's Figs. 2 and 5, which show spectra and not error curves."""

from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from .._base.errors import InputError
from ..arrays import steering
from ..reports.rows import Row
from ..reports.style import plotted_name
from .methods import Method
from .scenario import Scenario, as_list


def _true_angles(scenario: Scenario) -> Tensor:
    rays = next(scenario.measurements(1, 0, uplink=False, trials=1)).rays
    if scenario.array.dimensions != 1 or rays is None:
        raise InputError("this figure needs a linear array, and a channel whose paths are known")
    return rays.directions[0, :, 0].double().asin().rad2deg().cpu()


def leakage(scenario: Scenario, methods: list[Method]) -> tuple[list[Row], Figure]:
    """Fig. 2: the response |v_n(θ)| of each DFT bin near a path that falls between two of them."""
    array, angle = scenario.array, float(_true_angles(scenario)[0])
    count = array.antennas
    positions = array.in_wavelengths()
    # Bin n of the paper points at x = −1/2 + (n − 1) / N cycles per element.
    sines = (torch.arange(count, dtype=torch.float64) / count - 0.5) / float(positions[1] - positions[0])
    centres, basis = sines.clamp(-1, 1).asin().rad2deg(), steering(positions, sines[:, None]) / count**0.5
    sweep = torch.cat([torch.linspace(angle - 10, angle + 10, 801), torch.tensor([angle])]).double()
    response = (steering(positions, sweep.deg2rad().sin()[:, None]) @ basis.mH).abs()
    figure = Figure(figsize=(6.5, 3.9), layout="constrained")
    axes, nearest = figure.subplots(), (centres - angle).abs().argsort()[:6].sort().values
    for index in nearest.tolist():
        (line,) = axes.plot(sweep[:-1], response[:-1, index], lw=1)
        axes.plot(angle, response[-1, index], "o", color=line.get_color(), ms=5, zorder=3)
        axes.vlines(float(centres[index]), 0, count**0.5, color="0.6", ls=":", lw=0.8)
        axes.annotate(str(index + 1), (float(centres[index]), 1.02 * count**0.5), ha="center", color=line.get_color())
    axes.axvline(angle, color="black", lw=1, label=f"path at {angle:.4f}°")
    axes.set(xlabel="θ (degrees)", ylabel="$|v_n(θ)|$", xlim=(angle - 10, angle + 10), ylim=(0, 1.12 * count**0.5))
    axes.set_title(f"Leakage into the DFT bins n, N = {count}", fontsize="medium")
    axes.legend(frameon=False, fontsize="small", loc="upper right")
    pairs = enumerate(zip(centres.tolist(), response[-1].tolist(), strict=True), 1)
    return [{"bin": index, "angle_deg": centre, "modulus": modulus} for index, (centre, modulus) in pairs], figure


def spectra(scenario: Scenario, methods: list[Method]) -> tuple[list[Row], Figure]:
    """Fig. 5: the recovered |w| of each method and grid size, in each trial."""
    config, truth = scenario.config, _true_angles(scenario)
    sizes, rows = as_list(config["grid_points"]), []
    point = scenario.single("pilots"), scenario.single("snr_db")
    figure = Figure(figsize=(3.1 * len(methods), 2.6 * len(sizes) + 0.3), layout="constrained")
    panels: Any = figure.subplots(len(sizes), len(methods), sharex=True, sharey=True, squeeze=False)
    for line, size in zip(panels, sizes, strict=True):
        for axes, method in zip(line, methods, strict=True):
            measurement = next(scenario.measurements(*point, uplink="uplink" in method.needs))
            estimate = method.estimate(method.model(size, scenario), measurement)
            if estimate.directions is None or estimate.gains is None:
                raise InputError(f"{method.label} gives no path directions, so it has no spectrum to draw")
            angles = estimate.directions[..., 0].clamp(-1, 1).asin().rad2deg().cpu()
            moduli = torch.atleast_3d(estimate.gains)[..., 0].abs().cpu() * scenario.array.antennas**0.5
            axes.vlines(truth, 0, 1, transform=axes.get_xaxis_transform(), color="0.5", ls=":", lw=0.8)
            for trial, (at, modulus) in enumerate(zip(angles, moduli, strict=True)):
                axes.plot(at.sort().values, modulus[at.argsort()], lw=0.9)
                shared = {"method": method.label, "grid_points": len(at), "trial": trial}
                rows += [
                    {**shared, "angle_deg": a, "modulus": m} for a, m in zip(at.tolist(), modulus.tolist(), strict=True)
                ]
            axes.set_title(f"{plotted_name(method.label)}, L = {angles.shape[1]}", fontsize="medium")
            axes.set_xlim(float(truth.min()) - 20, float(truth.max()) + 20)
    figure.supxlabel("θ (degrees); dotted lines are the true paths, colours the trials", fontsize="medium")
    figure.supylabel("|w|", fontsize="medium")
    return rows, figure
