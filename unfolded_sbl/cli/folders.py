"""Where a command's run goes."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode

from ..io.runs import digest, without_sources

_LONGEST_DESCRIPTION = 120  # characters: more would tell more apart, but a folder's name ends at 255 bytes


def run_folder(config: dict[str, Any], settings: dict[str, Any], swept: Collection[str]) -> Path:
    """`output_dir` if the user chose it for one run; otherwise a folder inside it.

    That folder is named by the `settings`, or in a sweep by the values of the `swept` keys.
    """
    job = HydraConfig.get()
    folder = Path(config["output_dir"])
    overrides = dict(word.lstrip("+").split("=", 1) for word in job.overrides.task if "=" in word)
    if job.mode == RunMode.MULTIRUN:
        return _job_folder(config, {key: value for key, value in overrides.items() if key in swept})
    if "output_dir" in overrides or folder != Path("outputs", config["name"]):
        return folder
    of_an_earlier_release = folder / digest(without_sources(settings))
    return of_an_earlier_release if of_an_earlier_release.is_dir() else folder / digest(settings)


def _job_folder(config: dict[str, Any], swept: dict[str, str]) -> Path:
    """Such as model-lista_seed-0_3f9a1c07be, which a command line takes without quotes.

    The fingerprint at the end keeps apart the jobs of several sweeps. It also finds a job that has run before, when
    other keys were swept.
    """
    sweep = Path(config["output_dir"])
    fingerprint = digest({key: value for key, value in config.items() if key not in ("output_dir", "threads")})
    if earlier := sorted(sweep.glob(f"*{fingerprint}")):
        return earlier[0]
    description = "_".join(f"{_plain(key)}-{_plain(value)}" for key, value in swept.items())
    return sweep / f"{description[:_LONGEST_DESCRIPTION]}_{fingerprint}".lstrip("_")


def _plain(text: str) -> str:
    """Letters, digits, dots and dashes, with the rest as underscores."""
    return re.sub(r"[^A-Za-z0-9.-]+", "_", text).strip("_")
