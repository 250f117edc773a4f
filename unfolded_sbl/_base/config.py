"""Building objects from plain configuration: a mapping whose `_target_` names a class or function."""

import difflib
import inspect
import pkgutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import yaml

from .errors import InputError

_PACKAGE = Path(__file__).resolve().parents[1]
#: A wheel carries conf/ inside the package; a checkout has it beside the package.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
#: Each of these groups of keys does nothing until one of its switches is set.
_SWITCHES = {
    "hardware": ("gain_db", "phase_deg", "position", "coupling"),
    "ofdm": ("subcarriers",),
    "user_array": ("columns",),
    "motion": ("soundings",),
}


def read_yaml(path: Path) -> dict[str, Any]:
    """One of the package's own files, as it stands."""
    return yaml.safe_load(path.read_text(encoding="utf-8"))


def import_target(target: str) -> Callable[..., Any]:
    """Import what `target` names. Only for configuration that the user wrote."""
    try:
        return pkgutil.resolve_name(target)
    except (ImportError, AttributeError, ValueError) as error:
        owner = getattr(error, "obj", None)
        choices = f"; choose from {', '.join(owner.__all__)}" if hasattr(owner, "__all__") and owner else ""
        raise InputError(f"cannot import {target}: {error}{choices}") from None


def build(spec: Any, resolve: Callable[[str], Callable[..., Any]] = import_target) -> Any:
    """The object that `spec` describes, built from the inside out. Anything else is returned as it is.

    Hydra's `instantiate` would let a stranger's model file read the environment, and import past `resolve`.
    """
    if not isinstance(spec, Mapping) or "_target_" not in spec:
        from .inputs import plain  # it loads torch, which a command's --help does without

        return plain(spec)
    arguments = {key: build(value, resolve) for key, value in spec.items() if key != "_target_"}
    return call(resolve(str(spec["_target_"])), arguments)


def call(factory: Callable[..., Any], arguments: Mapping[str, Any]) -> Any:
    """`factory(**arguments)`, with an error that lists the valid options if they do not fit."""
    signature = inspect.signature(factory)
    try:
        signature.bind(**arguments)
    except TypeError as error:
        valid = ", ".join(signature.parameters) or "none"
        raise InputError(f"{factory.__name__}: {error}; its options are {valid}") from None
    return factory(**arguments)


def merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with `changes` laid over it. A mapping with another `_target_` replaces the old one whole."""
    merged = dict(base)
    for key, value in changes.items():
        old = merged.get(key)
        if isinstance(old, Mapping) and isinstance(value, Mapping):
            same_target = value.get("_target_", old.get("_target_")) == old.get("_target_")
            value = merge(old, value) if same_target else value
        merged[key] = value
    return merged


def flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under dotted keys, as a command line writes them."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def targets(settings: Mapping[str, Any]) -> list[str]:
    """The classes that `settings` name, at any depth."""
    return [value for key, value in flatten(settings).items() if key.endswith("_target_")]


def as_list(value: Any) -> list[Any]:
    """A key that takes one value or several, as a list."""
    return value if isinstance(value, list) else [value]


def suggestion(word: str, choices: list[str]) -> str:
    """A hint at the nearest of `choices`, or nothing."""
    close = difflib.get_close_matches(word, choices, n=1)
    return f" (did you mean {close[0]}?)" if close else ""


def switched_on(config: Mapping[str, Any], group: str) -> bool:
    """Whether a `group` of keys, such as ofdm, has any effect. A list holds choices for it, and has."""
    keys = config.get(group) or {}
    return isinstance(keys, list) or any(keys.get(switch) for switch in _SWITCHES[group])


def effective(config: Mapping[str, Any]) -> dict[str, Any]:
    """`config` without the keys that have no effect, since what they describe is switched off."""
    idle = [group for group in _SWITCHES if not switched_on(config, group)]
    idle += [] if config.get("learn_pilots") else ["pilot_learning_rate", "pilot_jitter"]
    idle += [] if config.get("learn_array") else ["array_learning_rate"]
    return {key: value for key, value in config.items() if key not in idle}
