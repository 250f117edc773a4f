"""The flags of sbl-estimate and sbl-calibrate, as arguments of the library."""

import argparse
import math
from typing import Any, cast

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from .._base.errors import MAX_SUBCARRIERS, InputError
from ..arrays import panel, ula


def _listed(flag: str, numbers: list[float] | None) -> Any:
    """One number as it is, and FIRST:STEP:LAST as the list that MATLAB makes of it."""
    if numbers is None or len(numbers) == 1:
        return numbers and numbers[0]
    steps = (numbers[2] - numbers[0]) / numbers[1] if len(numbers) == 3 and numbers[1] else math.nan
    if not 0 <= steps < MAX_SUBCARRIERS:
        raise InputError(f"{flag} takes FIRST:STEP:LAST, for 1 to {MAX_SUBCARRIERS} values")
    return [numbers[0] + index * numbers[1] for index in range(math.floor(steps + 1e-6) + 1)]


def reading_options(flags: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `read_measurement`."""
    spacing, positions = 0.5 if flags.spacing is None else flags.spacing, flags.positions
    if flags.ula is not None:
        positions = ula(flags.ula, spacing, polarisations=flags.polarisations or 1)
    elif flags.panel is not None:
        positions = panel(
            flags.panel[0],
            flags.panel[1],
            spacing,
            layout=flags.layout or "columns",
            polarisations=flags.polarisations or 1,
        )
    user = (flags.user_ula, 1) if flags.user_ula is not None else flags.user_panel
    plain = ("unit", "phase_sign", "frequency", "uplink_frequency", "noise_variance", "combiner", "hermitian")
    return {key: getattr(flags, key) for key in (*plain, "delay_range", "min_distance", "doppler_range")} | {
        "interleaved": flags.interleaved,
        "synchronised": flags.synchronised and flags.synchronised == "yes",
        "keys": dict(flags.key),
        "axes": dict(flags.axes),
        "positions": positions,
        "subcarriers": _listed("--subcarriers", flags.subcarriers),
        "output_subcarriers": _listed("--output-subcarriers", flags.output_subcarriers),
        "user_array": flags.user_positions if user is None else panel(*user),
        "times": _listed("--times", flags.times),
        "output_times": _listed("--output-times", flags.output_times),
        "squint": not flags.no_squint,
    }


def model_options(flags: argparse.Namespace) -> dict[str, Any]:
    """The values of --option, with dotted keys nested."""
    options = OmegaConf.create()
    for key, text in flags.option:
        try:
            options.merge_with_dotlist([f"{key}={text}"])
        except (yaml.YAMLError, OmegaConfBaseException, ValueError):
            raise InputError(f"cannot read the value of --option {key}={text}") from None
    return cast(dict[str, Any], OmegaConf.to_container(options))
