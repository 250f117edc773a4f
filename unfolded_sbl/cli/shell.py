"""What the commands share: one-line errors, and running under Hydra."""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ..base.config import CONF
from ..base.errors import InputError, check_count
from ..files.runs import digest
from .overrides import SWEEP_FLAGS, check_keys, check_overrides


def warn(message: object) -> None:
    """One line on standard error."""
    print("warning:", " ".join(str(message).split()), file=sys.stderr)


@contextmanager
def short_errors() -> Iterator[None]:
    """Turn what the user can mend into one line and a non-zero exit, and each warning into one line."""
    shown, warnings.showwarning = warnings.showwarning, lambda message, *_, **__: warn(message)
    try:
        yield
    except (InputError, FloatingPointError, OSError) as error:
        raise SystemExit("error: " + " ".join(str(error).split())) from None
    except KeyboardInterrupt:
        raise SystemExit(130) from None
    finally:
        warnings.showwarning = shown


def use_working_directory() -> None:
    """Let an installed command find the user's own modules, as a script beside them would."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))


def resolve(name: str, config: DictConfig) -> dict[str, Any]:
    """The job's configuration as plain containers. Also readies the process, which a launcher may have started."""
    check_keys(name, config)
    try:
        plain = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}") from None
    if plain["threads"] is not None:
        import torch  # here, so that --help does without it

        torch.set_num_threads(check_count("threads", plain["threads"]))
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
    # Hydra takes no override after a flag that follows one, and Lightning appends some for each process that it starts.
    sweep = [word for word in sys.argv[1:] if word in SWEEP_FLAGS]
    sys.argv[1:] = sweep + [word for word in sys.argv[1:] if word not in SWEEP_FLAGS]
    with short_errors(), _lazy_help_allowed():
        check_overrides(name, sys.argv[1:])
        hydra.main(config_path=str(CONF), config_name=name, version_base="1.3")(job)()


@contextmanager
def _lazy_help_allowed() -> Iterator[None]:
    """From Python 3.14, argparse checks each help text as it is added, and one of Hydra 1.3's is not a string."""
    parser: Any = argparse.ArgumentParser
    check = getattr(parser, "_check_help", None)
    if check is not None:
        parser._check_help = lambda self, action: check(self, action) if isinstance(action.help, str) else None
    try:
        yield
    finally:
        if check is not None:
            parser._check_help = check
