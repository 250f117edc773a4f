"""What the commands share: one-line errors, and running under Hydra."""

import argparse
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import CompactHydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from .._base.config import CONF, read_yaml
from .._base.errors import OUT_OF_MEMORY, InputError, check_count, is_out_of_memory
from .overrides import SWEEP_FLAGS, check_keys, check_overrides, group_choices, swept_keys

#: By itself, Optuna's sweeper would end at its first failed trial; and it names its best one only in Hydra's log.
_SEARCH_DEFAULTS = ["hydra.sweeper.max_failure_rate=1.0", "hydra/hydra_logging=default"]


def warn(message: object) -> None:
    """One line on standard error."""
    print("warning:", " ".join(str(message).split()), file=sys.stderr)


@contextmanager
def short_errors(noise_advice: str | None = None) -> Iterator[None]:
    """Turn what the user can mend into one line and a non-zero exit, and show each warning once, on one line.

    `noise_advice` says how this command gives the noise variance, where the estimators' own advice does not apply.
    """
    said: set[str] = set()

    def warn_once(message: Warning | str, *_: Any, **__: Any) -> None:
        text = str(message) if noise_advice is None else _with_noise_advice(str(message), noise_advice)
        if text not in said:  # Python's own record of this is lost whenever a library changes the filters
            said.add(text)
            warn(text)

    shown = warnings.showwarning
    warnings.showwarning = warn_once
    try:
        yield
    except (InputError, FloatingPointError, OSError) as error:
        raise SystemExit("error: " + " ".join(str(error).split())) from None
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        raise SystemExit(f"error: {OUT_OF_MEMORY}") from None
    except KeyboardInterrupt:
        raise SystemExit(130) from None
    finally:
        warnings.showwarning = shown


def _with_noise_advice(warning: str, advice: str) -> str:
    from ..model.validation import TOO_SHORT  # here, so that --help does without torch

    return f"with the fewest pilots, {TOO_SHORT}; {advice}" if warning.startswith(TOO_SHORT) else warning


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


def launch(name: str, job: Callable[[DictConfig, list[str]], Any]) -> None:
    """Run `job` under Hydra, with conf/`name`.yaml. It is given its configuration and the keys that are swept."""
    if {"-h", "--help"} & set(sys.argv[1:]):
        sys.stdout.write(_help(name))
        return
    # Hydra takes no override after a flag that follows one, and Lightning appends some for each process that it starts.
    sweep = [word for word in sys.argv[1:] if word in SWEEP_FLAGS]
    search = _SEARCH_DEFAULTS if "hydra/sweeper=optuna" in sys.argv else []
    sys.argv[1:] = sweep + search + [word for word in sys.argv[1:] if word not in SWEEP_FLAGS]
    with short_errors(), _lazy_help_allowed():
        check_overrides(name, sys.argv[1:])
        swept = swept_keys(sys.argv[1:])  # a launcher's process does not have this command line
        hydra.main(str(CONF), config_name=name, version_base="1.3")(lambda config: _run(job, config, swept))()


def _help(name: str) -> str:
    """The keys as their files explain them. Hydra's own help would drop the comments."""
    lines = [
        f"usage: sbl-{name} [-m] [key=value ...]",
        "+key=value adds a key. -m runs each combination of key=a,b. --cfg job shows what the settings come to.\n",
    ]
    for entry in read_yaml(CONF / f"{name}.yaml")["defaults"]:
        for group, default in entry.items() if isinstance(entry, dict) else ():
            if choices := group_choices(group):
                lines.append(f"{group}: {default or 'null'} # one of {', '.join(choices)}")
    for file in (name, "_common"):
        text = (CONF / f"{file}.yaml").read_text(encoding="utf-8")
        lines += ["", re.sub(r"(?m)^(defaults|hydra):.*\n( .*\n)*", "", text).strip()]
    return "\n".join(lines) + "\n"


def _run(job: Callable[[DictConfig, list[str]], Any], config: DictConfig, swept: list[str]) -> Any:
    """Hydra goes on with a sweep after a job's exception and fails at the end, but an exit would end it at once."""
    try:
        return job(config, swept)
    except SystemExit as stop:
        launched = HydraConfig.get()
        if launched.mode != RunMode.MULTIRUN or not isinstance(stop.code, str):  # a number is a signal's
            raise
        values = [word for word in launched.overrides.task if word.lstrip("+").partition("=")[0] in swept]
        name = " ".join([f"job {launched.job.num}", *values])
        print(f"{name}: {stop.code}", file=sys.stderr)
        raise CompactHydraException(f"error: {name} failed, as reported above") from None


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
