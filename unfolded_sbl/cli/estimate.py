"""sbl-estimate."""

import argparse
import math
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from ..arrays import Array
from ..base.precision import check_device
from ..estimators.checking import check_fit
from ..files.atomic import replacing
from ..files.reading import read_measurement
from ..files.writing import write_estimate
from ..problem.estimate import Estimate, assemble, forecast, nmse
from ..problem.measurement import Measurement
from .estimate_flags import parse, reading_options
from .preparing import check_outputs, load
from .shell import short_errors, warn

_POOR = 0.3  # a forecast NMSE that is worth a warning
_LARGE = 2**18  # entries of h in a chunk. The chunks of a step are all held at once


def main(arguments: list[str] | None = None) -> None:
    """Estimate the channels in a file."""
    with short_errors():
        flags = parse(arguments)
        check_outputs(flags)
        device = check_device(flags.device)
        measurement = read_measurement(flags.input, **reading_options(flags))
        name = flags.model or ("learned_prior" if flags.site else best_estimator(measurement))
        model, config = load(name, flags, measurement)
        estimate = _run(model.to(device), measurement, device)
        settings = {"model": name, "config": config, "version": version("unfolded-sbl")}
        settings["flags"] = {
            key: str(value) if isinstance(value, Path) else value for key, value in vars(flags).items()
        }
        if flags.plot is not None:
            _plot(flags.plot, estimate, measurement, flags.phase_sign)
        write_estimate(flags.output, estimate, settings, flags.mat_version)
        _report(name, flags, estimate, measurement)
        _check(model, estimate, measurement, device)


def best_estimator(measurement: Measurement) -> str:
    """The pretrained network that uses all that the file holds."""
    return "learned_prior" if measurement.h_uplink is None else "learned_prior_uplink"


@torch.no_grad()
def _run(model: Any, measurement: Measurement, device: torch.device) -> Estimate:
    count, least = len(measurement), model.chunk_size(measurement[:1].to(device))
    size = least * (16 if least * math.prod(measurement.channel_shape[1:]) < _LARGE else 4)
    with tqdm(total=count, unit="channel", delay=1, disable=None) as progress:

        def chunk(start: int) -> tuple[slice, Estimate]:
            part = model(measurement[start : start + size].to(device))
            progress.update(len(part.channel))
            return slice(start, start + size), _on_cpu(part)

        return assemble(map(chunk, range(0, count, size)), count)


def _plot(path: Path, estimate: Estimate, measurement: Measurement, phase_sign: int) -> None:
    from matplotlib.figure import Figure  # slow to load

    from ..drawing.maps import PathMap
    from ..drawing.spectrum import draw_array, draw_spectrum

    array, near = measurement.array, measurement.min_distance is not None
    panels = max(1, measurement.wideband + near)
    figure = Figure(figsize=(4.4 + 6.6 * panels, 4), layout="constrained")
    *maps, elements = figure.subplots(1, panels + 1, width_ratios=(*[3] * panels, 2))
    if measurement.wideband or near:
        paths = PathMap.of(estimate, measurement)
        for axes, draw in zip(
            maps, [paths.draw_delays] * measurement.wideband + [paths.draw_distances] * near, strict=True
        ):
            draw(axes)
    else:
        draw_spectrum(maps[0], estimate, measurement)
        maps[0].set_title("Angular spectrum of channel 0")
    draw_array(elements, Array(-phase_sign * array.positions, array.frequency, array.polarisation))
    elements.set_title(f"Array of {array.antennas} elements")
    with replacing(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=150)


def _report(name: str, flags: argparse.Namespace, estimate: Estimate, measurement: Measurement) -> None:
    chosen = "" if flags.model else " (chosen for this file; --model picks another)"
    print(f"Estimator: {name}{chosen}")
    print(f"Wrote h of shape {list(estimate.channel.shape)} to {flags.output}")
    if measurement.h is None:
        if (expected := forecast(estimate)) is not None:
            print(f"Forecast of the mean normalised error: {float(expected.mean()):.3g}")
        return
    scored = measurement.h.flatten(1).any(1)
    if scored.any():
        rows = scored.nonzero()[:, 0].split(max(1, 2**20 // measurement.h[0].numel()))
        error = float(torch.cat([nmse(estimate.channel[part], measurement.h[part]) for part in rows]).mean())
        left_out = "" if scored.all() else f", leaving out {int((~scored).sum())} channels whose h is zero"
        print(f"NMSE: {error:.4g} ({10 * math.log10(max(error, 1e-30)):.1f} dB){left_out}")


def _check(model: Any, estimate: Estimate, measurement: Measurement, device: torch.device) -> None:
    result, expected = check_fit(lambda sample: _on_cpu(model(sample.to(device))), measurement), forecast(estimate)
    print(result)
    if result.warning is not None:
        warn(result.warning)
    elif expected is not None and expected.mean() > _POOR:
        hint = "; --noise-variance lets it tell a rich channel from noise" * (measurement.known_noise is None)
        warn(f"the forecast error is {float(expected.mean()):.2g}; pilots are too few, or the SNR too low{hint}")


def _on_cpu(estimate: Estimate) -> Estimate:
    return Estimate(**{key: value.cpu() for key, value in vars(estimate).items() if value is not None})
