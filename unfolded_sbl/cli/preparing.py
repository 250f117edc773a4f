"""What sbl-estimate and sbl-calibrate do before their work: check the outputs, and load the estimator."""

import argparse
from pathlib import Path
from typing import Any

import torch

from .._base.config import merge
from .._base.errors import InputError, check_choice
from .._base.precision import in_precision
from ..io.atomic import check_writable
from ..io.reading import read_channels
from ..io.writing import check_output
from ..model.estimator import needs_of
from ..model.measurement import Measurement
from ..registry.loading import Blueprint
from .options import model_options
from .shell import use_working_directory


def check_outputs(flags: argparse.Namespace) -> None:
    """Raise if an output cannot be written, or would replace an input."""
    given = (flags.input, flags.positions, flags.user_positions, flags.training, flags.model, flags.site)
    inputs = [Path(path) for path in given if path]
    for output in filter(None, (flags.output, flags.plot, flags.paths)):
        if output.exists() and any(path.exists() and output.samefile(path) for path in inputs):
            raise InputError(f"{output} is also an input, which is never replaced; choose another name")
    check_output(flags.output)
    if flags.plot is not None:
        check_choice("plot format", flags.plot.suffix.lower(), (".png", ".pdf", ".svg"))
        check_writable(flags.plot)
    if flags.paths is not None:
        check_choice("format of --paths", flags.paths.suffix.lower(), (".csv",))
        check_writable(flags.paths)


def load(name: str, flags: argparse.Namespace, measurement: Measurement) -> tuple[torch.nn.Module, dict[str, Any]]:
    """The estimator that the flags describe, and its configuration."""
    use_working_directory()
    blueprint, options = Blueprint.find(name), model_options(flags)
    options |= {"site": str(flags.site)} if flags.site else {}
    model: Any = in_precision(
        blueprint.build(options, flags.trust), torch.float64 if flags.precision == 64 else torch.float32
    )
    if flags.training is not None:
        if "training data" not in needs_of(model):
            raise InputError(f"{name} has no use for --training; networks are trained with sbl-train")
        _fit(model, flags.training, measurement)
    return model.eval(), merge(blueprint.config, options)


def _fit(model: Any, path: Path, measurement: Measurement) -> None:
    """The channels lie on the output subcarriers, and at the soundings and then any output times."""
    user = measurement.has_user_axis and not measurement.repeated
    letters = "U" * user + "S" * (measurement.times is not None) + "K" * measurement.wideband
    channels = read_channels(path, measurement.antennas, letters=letters)
    samples = {"subcarriers": measurement.channel_subcarriers} if measurement.wideband else {}
    if measurement.times is not None:
        samples["times"] = torch.cat([own for own in (measurement.times, measurement.output_times) if own is not None])
    model.fit(channels if letters else channels.mT.flatten(0, 1), measurement.array, **samples)
