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
_SWITCHES = (
    "known_noise",
    "caution",
    "noise_weight",
    "pilot_file",
    "captures",
    "reading",
    "site",
    "learn_pilots",
    "freeze",
    "user_beams",
    "loss",
)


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
    """The object that `spec` describes, built from the inside out. Anything else is returned as it is."""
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


def in_use(settings: Mapping[str, Any]) -> dict[str, Any]:
    """`settings` without the options that are switched off, so that a folder from before they existed still matches."""

    def unset(key: str, switch: str) -> bool:
        return not isinstance(value := settings.get(key) or {}, list) and not value.get(switch)

    off = {
        "hardware": not any(value for key, value in (settings.get("hardware") or {}).items() if key != "seed"),
        **{key: not settings.get(key) for key in _SWITCHES},
        "layers": settings.get("layers") is None,
        "pilot_learning_rate": not settings.get("learn_pilots"),
        "pilot_jitter": not (settings.get("learn_pilots") and settings.get("pilot_jitter")),
        "snr_reference": settings.get("snr_reference") == "paper",
        "ofdm": unset("ofdm", "subcarriers"),
        "user_array": unset("user_array", "columns"),
        "motion": unset("motion", "soundings"),
        "known_geometry": settings.get("known_geometry") is True,
    }
    used = {key: value for key, value in settings.items() if not off.get(key)}
    if isinstance(motion := used.get("motion"), Mapping):
        plain = {"hops": 1, "vary_pilots": False}
        used["motion"] = {key: value for key, value in motion.items() if key not in plain or value != plain[key]}
    return used
