"""A picture of the elements' gains."""

from jaxtyping import Complex
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from ..arrays import Array


def gains_figure(gains: Complex[Tensor, " N"], array: Array) -> Figure:
    """Size and phase by element number, and both at the elements' places."""
    figure = Figure(figsize=(10.5, 4.4), layout="constrained")
    axes = figure.subplot_mosaic([["size", "places"], ["phase", "places"]], width_ratios=(3, 2))
    degrees, places = gains.angle().rad2deg(), array.in_wavelengths()
    for name, label, values in (
        ("size", "gain (dB)", 20 * gains.abs().clamp(min=1e-3).log10()),
        ("phase", "phase (degrees)", degrees),
    ):
        axes[name].stem(values, basefmt="0.6")
        axes[name].set(ylabel=label)
        axes[name].xaxis.set_major_locator(MaxNLocator(integer=True))
        axes[name].grid(alpha=0.3)
    axes["size"].set_title("The elements' gains, up to a common factor and a linear phase", fontsize="medium")
    axes["phase"].set_xlabel("element number")
    height = places[:, 1] if array.dimensions == 2 else 0 * places[:, 0]
    height = height if array.polarisation is None else height + 0.15 * array.polarisation  # or one would hide the other
    look = {"c": degrees, "s": 8 + 60 * gains.abs(), "cmap": "twilight", "vmin": -180, "vmax": 180}
    dots = axes["places"].scatter(places[:, 0], height, edgecolors="0.3", linewidths=0.5, **look)  # type: ignore[arg-type]
    figure.colorbar(dots, ax=axes["places"], label="phase (degrees); a larger dot is a larger gain")
    axes["places"].set(xlabel="first axis (wavelengths)", ylabel="second axis (wavelengths)")
    axes["places"].set_aspect("equal", adjustable="datalim")
    return figure
