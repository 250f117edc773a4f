"""Checking a command line before Hydra does, whose message for a mistyped key does not list the valid ones."""

import re
import sys
from contextlib import suppress
from typing import Any

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, Override
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from .._base.config import CONF, read_yaml, suggestion
from .._base.errors import InputError

SWEEP_FLAGS = ("-m", "--multirun")


def check_overrides(name: str, arguments: list[str]) -> None:
    """Raise if `arguments` name a choice or a key that conf/`name`.yaml does not have."""
    words = [word for word in arguments if word not in SWEEP_FLAGS]
    if any(word.startswith("-") or word.lstrip("+").startswith("hydra.searchpath") for word in words):
        return  # these can bring configuration that is not ours
    try:
        overrides = OverridesParser.create().parse_overrides(words)
    except HydraException as error:
        raise InputError(
            f"{str(error).splitlines()[0]}; write key=value, and quote a value with odd characters"
        ) from None
    groups, keys = [], []
    for override in overrides:
        key = override.key_or_group
        if key.startswith("hydra") or override.is_delete():
            continue
        if (CONF / key).is_dir() and not isinstance(override.value(), dict):
            groups.append(f"{key}={_first_choice(override)}")
        elif not (override.is_add() or override.is_force_add()):
            keys.append(key)
    try:
        with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
            known = OmegaConf.to_container(hydra.compose(name, groups))
    except HydraException as error:
        raise InputError(str(error).splitlines()[0]) from None
    for key in keys:
        _check_key(key, known)


def swept_keys(arguments: list[str]) -> list[str]:
    """Those to which `arguments` give several values."""
    keys = []
    for word in arguments:
        with suppress(HydraException):  # a flag, or a flag's value
            (override,) = OverridesParser.create().parse_overrides([word])
            if override.is_sweep_override():
                keys.append(override.key_or_group)
    return keys


def group_choices(group: str) -> list[str]:
    """The files of that folder in conf."""
    return sorted(path.stem for path in (CONF / group).glob("*.yaml") if not path.stem.startswith("_"))


def _first_choice(override: Override) -> Any:
    key, value = override.key_or_group, override.value()
    choices = group_choices(key)
    if isinstance(value, Glob):
        values: list[Any] = value.filter(choices) or [f"glob({', '.join(value.include)})"]
    else:
        values = list(override.sweep_string_iterator()) if override.is_sweep_override() else [value]
    for value in values:
        if value not in choices:
            raise InputError(
                f"unknown {key} {value}{suggestion(str(value), choices)}; choose from {', '.join(choices)}"
            )
    return values[0]


def _check_key(key: str, node: Any) -> None:
    for part in key.split("."):
        if not isinstance(node, dict):
            return
        if part not in node:
            valid = [option for option in node if option != "_target_"]
            raise InputError(
                f"unknown key {key}{suggestion(part, valid)}; choose from {', '.join(valid) or 'none'}, "
                f"or add a new one with +{key}=..."
            )
        node = node[part]


def check_keys(name: str, config: DictConfig) -> None:
    """Raise if the composed `config` has a key that nothing reads. What builds an object checks its own."""
    known = read_yaml(CONF / "_common.yaml") | read_yaml(CONF / f"{name}.yaml")
    known |= {group: {} for entry in known.pop("defaults") if isinstance(entry, dict) for group in entry}
    for path in CONF.glob("experiment/*.yaml") if name == "evaluate" else ():
        if (own := read_yaml(path)).get("kind", "nmse") == config.get("kind"):
            known = dict.fromkeys(own) | known
    text, given = OmegaConf.to_yaml(config) + " ".join(sys.argv), OmegaConf.to_container(config)
    assert isinstance(given, dict)
    levels: list[tuple[str, Any, Any]] = [("", given, known)]
    groups = {key: own for key, own in known.items() if own and isinstance(own, dict) and "_target_" not in own}
    levels += [(f"{key}.", given.get(key), own) for key, own in groups.items()]
    for prefix, keys, valid in levels:
        for key in map(str, keys if isinstance(keys, dict) else ()):
            if key not in valid and not re.search(rf"\$\{{[^}}]*\b{re.escape(key)}\b", text):
                raise InputError(
                    f"nothing reads the key {prefix}{key}{suggestion(key, list(valid))}; --help lists the keys"
                )
