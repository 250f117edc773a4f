"""What the commands share: one-line errors, and running under Hydra."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import hydra
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ..config import CONF, suggestion
from ..errors import InputError, check_count
from ..files.runs import digest


@contextmanager
def short_errors() -> Iterator[None]:
    """Turn what the user can mend into one line and a non-zero exit."""
    try:
        yield
    except (InputError, FloatingPointError, OSError) as error:
        raise SystemExit("error: " + " ".join(str(error).split())) from None
    except KeyboardInterrupt:
        raise SystemExit(130) from None


def use_working_directory() -> None:
    """Let an installed command find the user's own modules, as a script beside them would."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))


def resolve(config: DictConfig) -> dict[str, Any]:
    """The job's configuration as plain containers. Also readies the process, which a launcher may have started."""
    try:
        plain = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}") from None
    if plain["threads"] is not None:
        check_count("threads", plain["threads"])
        torch.set_num_threads(plain["threads"])
    use_working_directory()
    return plain


def run_folder(config: dict[str, Any], settings: dict[str, Any]) -> Path:
    """`output_dir` if the user chose it for one run; otherwise a folder inside it, named by the settings."""
    job, folder = HydraConfig.get(), Path(config["output_dir"])
    if job.mode == RunMode.MULTIRUN:
        return folder / digest({key: value for key, value in config.items() if key not in ("output_dir", "threads")})
    chosen = any(override.lstrip("+").startswith("output_dir=") for override in job.overrides.task)
    return folder if chosen or folder != Path("outputs", config["name"]) else folder / digest(settings)


def launch(name: str, job: Callable[[DictConfig], Any]) -> None:
    """Run `job` under Hydra, with conf/`name`.yaml."""
    with short_errors():
        _check_overrides(name, sys.argv[1:])
        hydra.main(config_path=str(CONF), config_name=name, version_base="1.3")(job)()


def _check_overrides(name: str, arguments: list[str]) -> None:
    """Hydra's own message for a mistyped key or name does not list the valid ones."""
    if any(argument.startswith("-") and argument not in ("-m", "--multirun") for argument in arguments):
        return  # other flags can bring configuration that is not ours
    try:
        overrides = OverridesParser.create().parse_overrides([word for word in arguments if not word.startswith("-")])
    except HydraException as error:
        raise InputError(
            f"{str(error).splitlines()[0]}; write key=value, and quote a value with odd characters"
        ) from None
    groups, keys = [], []
    for override in overrides:
        key = override.key_or_group
        if key.startswith("hydra") or override.is_delete():
            continue
        if not (CONF / key).is_dir() or isinstance(override.value(), dict):
            keys += [] if override.is_add() or override.is_force_add() else [key]
            continue
        choices = sorted(path.stem for path in (CONF / key).glob("*.yaml") if not path.stem.startswith("_"))
        values = list(override.sweep_string_iterator()) if override.is_choice_sweep() else [override.value()]
        for value in values:
            if value not in choices:
                raise InputError(
                    f"unknown {key} {value}{suggestion(str(value), choices)}; choose from {', '.join(choices)}"
                )
        groups.append(f"{key}={values[0]}")
    try:
        with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
            known = OmegaConf.to_container(hydra.compose(name, groups))
    except HydraException as error:
        raise InputError(str(error).splitlines()[0]) from None
    for key in keys:
        node: Any = known
        for part in key.split("."):
            if not isinstance(node, dict):
                break
            if part not in node:
                valid = [option for option in node if option != "_target_"]
                raise InputError(
                    f"unknown key {key}{suggestion(part, valid)}; choose from {', '.join(valid) or 'none'}, "
                    f"or add a new one with +{key}=..."
                )
            node = node[part]
