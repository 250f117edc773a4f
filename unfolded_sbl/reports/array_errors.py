"""A picture of an array's errors."""

import torch
from jaxtyping import Complex, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from ..arrays import Array

_FAINTEST = -40  # dB of coupling


def errors_figure(
    array: Array,
    gains: Complex[Tensor, " N"],
    offsets: Float[Tensor, "N D"] | None,
    coupling: Complex[Tensor, "N N"] | None,
) -> Figure:
    """The gains by element number, the elements where they were drawn and where they are, and the coupling."""
    figure = Figure(figsize=(13.5, 4.4), layout="constrained")
    panels = figure.subplot_mosaic([["size", "places", "coupling"], ["phase", "places", "coupling"]])
    for name, label, values in (
        ("size", "gain (dB)", 20 * gains.abs().clamp(min=1e-3).log10()),
        ("phase", "phase (degrees)", gains.angle().rad2deg()),
    ):
        panels[name].stem(values.numpy(), basefmt="0.6")
        panels[name].set(ylabel=label)
        panels[name].xaxis.set_major_locator(MaxNLocator(integer=True))
        panels[name].grid(alpha=0.3)
    panels["size"].set_title("Gains, up to a common factor and a linear phase", fontsize="medium")
    panels["phase"].set_xlabel("element")
    _draw_places(panels["places"], array, offsets)
    _draw_coupling(panels["coupling"], torch.eye(array.antennas) if coupling is None else coupling)
    return figure


def _draw_places(axes: Axes, array: Array, offsets: Tensor | None) -> None:
    drawn = array.in_wavelengths()
    found = drawn if offsets is None else array.moved(offsets).in_wavelengths()
    if array.dimensions == 1:  # one row above the other, or the moves would hide behind the elements
        drawn, found = (torch.cat([own, torch.full_like(own, row)], dim=1) for own, row in ((drawn, 1), (found, 0)))
        axes.set(ylim=(-1, 2), yticks=[])
    else:
        axes.set(ylabel="second axis (wavelengths)")
        axes.set_aspect("equal", adjustable="datalim")
    axes.plot(*torch.stack([drawn, found]).permute(2, 0, 1).numpy(), color="0.5", linewidth=0.8)
    axes.plot(*drawn.T.numpy(), "o", color="0.5", markerfacecolor="none", label="as drawn")
    axes.plot(*found.T.numpy(), "o", color="C3", markersize=3.5, label="as learned")
    axes.set_xlabel("first axis (wavelengths)")
    axes.set_title("Positions", fontsize="medium", loc="left")
    axes.legend(ncols=2, frameon=False, fontsize="small", loc="lower right", bbox_to_anchor=(1, 0.98))


def _draw_coupling(axes: Axes, coupling: Tensor) -> None:
    levels = 20 * coupling.abs().clamp(min=10 ** (_FAINTEST / 20)).log10()
    image = axes.imshow(levels.numpy(), vmin=_FAINTEST, vmax=0, cmap="Blues")
    axes.set(xlabel="from element", ylabel="to element")
    axes.set_title("Coupling", fontsize="medium")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    axes.figure.colorbar(image, ax=axes, label="dB against the element's own signal", shrink=0.85)
