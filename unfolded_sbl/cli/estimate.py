"""sbl-estimate."""

import math
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from .._base.errors import InputError
from .._base.precision import check_device
from .._base.records import mapped
from ..checks.check_fit import check_fit
from ..io.atomic import replacing
from ..io.axes import restored
from ..io.contents import Contents
from ..io.reading import read_file
from ..io.writing import write_estimate
from ..model.estimate import Estimate, Paths, assemble, nmse
from ..model.measurement import Measurement
from ..registry.finding import find_paths
from ..reports.paths import format_paths, write_paths
from ..sites.estimator import OnSite
from .bins import near_the_frame, on_every_bin, with_bins_settled
from .estimate_flags import parse
from .options import reading_options
from .preparing import check_outputs, load
from .shell import short_errors, warn

_POOR = 0.3  # a forecast NMSE that is worth a warning
_LARGE = 2**18  # entries of h in a chunk. The chunks of a step are all held at once


@short_errors()
def main(arguments: list[str] | None = None) -> None:
    """Estimate the channels in a file."""
    flags = parse(arguments)
    check_outputs(flags)
    device = check_device(flags.device)
    measurement, contents = read_file(flags.input, **reading_options(flags))
    _say_what_was_assumed(contents, measurement)
    measurement = with_bins_settled(measurement, flags, np.size(contents.values.get("subcarriers", ())) == 1)
    measurement, near = near_the_frame(measurement)
    name = flags.model or ("learned_prior" if flags.site else best_estimator(measurement))
    model, config = load(name, flags, measurement)
    estimate = _run(model.to(device), measurement, device)
    settings = {"model": name, "config": config, "version": version("unfolded-sbl")}
    settings["flags"] = {key: str(value) if isinstance(value, Path) else value for key, value in vars(flags).items()}
    paths = None if flags.paths is None else _paths(model, estimate, measurement, flags.path_count, device)
    if flags.plot is not None:
        _plot(flags.plot, estimate, measurement, flags.phase_sign, paths)
    written = _as_in_the_file(estimate if near is None else on_every_bin(estimate, near), contents)
    write_estimate(flags.output, written, settings, flags.mat_version)
    print(f"Estimator: {name}" + " (chosen for this file; --model picks another)" * (not flags.model))
    if estimate.unsynchronised is not None and measurement.synchronised is None:
        print(
            f"Found: in {int(estimate.unsynchronised.sum())} of {len(measurement)} channels, each sounding has its own "
            "gain, phase and timing (--synchronised no)"
        )
    print(f"Wrote h of shape {list(written.channel.shape)} to {flags.output}")
    if paths is not None:
        write_paths(flags.paths, paths)
        print(f"{format_paths(paths)}\nWrote the paths to {flags.paths}")
    _report(estimate, measurement)
    _check(model, estimate, measurement, device)


def best_estimator(measurement: Measurement) -> str:
    """The pretrained network that uses all that the file holds."""
    return "learned_prior" if measurement.h_uplink is None else "learned_prior_uplink"


@torch.no_grad()
def _run(model: Any, measurement: Measurement, device: torch.device) -> Estimate:
    count, least = len(measurement), model.chunk_size(measurement[:1].to(device)) if hasattr(model, "chunk_size") else 8
    size = least * (16 if least * math.prod(measurement.channel_shape[1:]) < _LARGE else 4)
    with tqdm(total=count, unit="channel", delay=1, disable=None) as progress:

        def chunk(start: int) -> tuple[slice, Estimate]:
            part = model(measurement[start : start + size].to(device))
            progress.update(len(part.channel))
            return slice(start, start + size), _on_cpu(part)

        return assemble(map(chunk, range(0, count, size)), count)


def _paths(model: Any, estimate: Estimate, measurement: Measurement, count: int | None, device: torch.device) -> Paths:
    if estimate.gains is None:
        raise InputError("--paths needs an estimator that finds paths, such as learned_prior, offgrid or nomp")
    site, start = model.site if isinstance(model, OnSite) else None, mapped(estimate, lambda values: values.to(device))
    return mapped(find_paths(measurement.to(device), count, start=start, site=site), torch.Tensor.cpu)


def _plot(path: Path, estimate: Estimate, measurement: Measurement, phase_sign: int, paths: Paths | None) -> None:
    from ..reports.overview import overview  # slow to load

    with replacing(path) as temporary:
        overview(estimate, measurement, phase_sign, paths).savefig(temporary, format=path.suffix[1:].lower(), dpi=150)


def _say_what_was_assumed(contents: Contents, measurement: Measurement) -> None:
    words = {"B": "channels", "T": "antennas", "U": "observations", "S": "soundings", "K": "subcarriers"}
    words |= {"U": "user antennas"} if measurement.user_array is not None else {}
    if "X" not in contents.values:
        axes = zip(contents.shapes["y"], contents.orders["y"], strict=True)
        listed = " × ".join(f"{size} {words[letter]}" for size, letter in axes if letter in words)
        print(
            f"Assumed: with no X, {contents.names['y']} is a raw estimate of {listed} (--axes y={contents.orders['y']})"
        )
    if measurement.array is None and measurement.antennas > 1:
        print("Assumed: with no positions, the antennas share their paths, and each has gains of its own")


def _as_in_the_file(estimate: Estimate, contents: Contents) -> Estimate:
    """A raw estimate's order of axes is kept."""
    if "X" in contents.values:
        return estimate

    def reordered(values: torch.Tensor) -> torch.Tensor:
        return torch.as_tensor(restored(values.numpy(), contents.orders["y"], contents.shapes["y"]))

    return replace(
        estimate, channel=reordered(estimate.channel), error_variance=mapped(estimate.error_variance, reordered)
    )


def _report(estimate: Estimate, measurement: Measurement) -> None:
    if measurement.h is None:
        if (expected := estimate.expected_nmse) is not None:
            print(f"Forecast of the mean normalised error: {float(expected.mean()):.3g}")
        return
    scored = measurement.h.flatten(1).any(1)
    if scored.any():
        rows = scored.nonzero()[:, 0].split(max(1, 2**20 // measurement.h[0].numel()))
        error = float(torch.cat([nmse(estimate.channel[part], measurement.h[part]) for part in rows]).mean())
        left_out = "" if scored.all() else f", leaving out {int((~scored).sum())} channels whose h is zero"
        print(f"NMSE: {error:.4g} ({10 * math.log10(max(error, 1e-30)):.1f} dB){left_out}")


def _check(model: Any, estimate: Estimate, measurement: Measurement, device: torch.device) -> None:
    try:
        result, expected = (
            check_fit(lambda sample: _on_cpu(model(sample.to(device))), measurement),
            estimate.expected_nmse,
        )
    except (InputError, RuntimeError) as error:  # the estimate stands, but a network of fixed sizes takes no other X
        warn(f"the estimate is not checked, since this model fails with some pilots held out: {error}")
        return
    print(result)
    if result.warning is not None:
        warn(result.warning)
    elif expected is not None and expected.mean() > _POOR:
        hint = "; --noise-variance lets it tell a rich channel from noise" * (measurement.known_noise is None)
        warn(f"the forecast error is {float(expected.mean()):.2g}; pilots are too few, or the SNR too low{hint}")


def _on_cpu(estimate: Estimate) -> Estimate:
    return mapped(estimate, torch.Tensor.cpu)
