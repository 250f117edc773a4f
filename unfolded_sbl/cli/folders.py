"""Where a command's run goes."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode

from ..io.runs import digest, essential, find_run, without_sources

_FINGERPRINT = "[0-9a-f]" * 10  # so a folder that the user named is never taken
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
    fingerprints = (digest(settings), digest(without_sources(settings)))
    earlier = find_run(folder, _FINGERPRINT, lambda run: digest(run["settings"]) in fingerprints)
    return earlier or folder / digest(settings)


def _job_folder(config: dict[str, Any], swept: dict[str, str]) -> Path:
    """Such as model-lista_seed-0_3f9a1c07be, which a command line takes without quotes.

    The fingerprint at the end keeps apart the jobs of several sweeps. A job that has run before keeps its folder.
    """
    sweep = Path(config["output_dir"])
    fingerprint = _fingerprint(config)
    if earlier := find_run(sweep, f"*{_FINGERPRINT}", lambda run: _fingerprint(run["config"]) == fingerprint):
        return earlier
    description = "_".join(f"{_plain(key)}-{_plain(value)}" for key, value in swept.items())
    return sweep / f"{description[:_LONGEST_DESCRIPTION]}_{fingerprint}".lstrip("_")


def _fingerprint(config: dict[str, Any]) -> str:
    return digest({key: value for key, value in essential(config).items() if key not in ("output_dir", "threads")})


def _plain(text: str) -> str:
    """Letters, digits, dots and dashes, with the rest as underscores."""
    return re.sub(r"[^A-Za-z0-9.-]+", "_", text).strip("_")
