"""Building the optimiser, the scheduler, callbacks and loggers as other Hydra projects do."""

from collections.abc import Mapping
from functools import partial
from typing import Any, TypeVar

import hydra
from hydra.errors import InstantiationException

from .._base.errors import InputError

_Kind = TypeVar("_Kind")


def factory(key: str, spec: Any) -> partial:
    """What the setting `key` names, with the arguments that it gives."""
    if not isinstance(spec, Mapping) or "_target_" not in spec:
        raise InputError(f"{key} must be a mapping with a _target_, not {spec}")
    try:
        return hydra.utils.instantiate(spec, _partial_=True, _convert_="all")
    except InstantiationException as error:
        raise InputError(f"cannot build {key}: {error.__cause__ or error}") from None


def instantiate(key: str, spec: Any, kind: type[_Kind], *arguments: Any, **options: Any) -> _Kind:
    """The object of this `kind` that the setting `key` describes, given these further arguments."""
    make = factory(key, spec)  # Hydra would copy the arguments, and an optimiser needs the weights themselves
    try:
        made = make(*arguments, **options)
    except (TypeError, ValueError) as error:
        raise InputError(f"cannot build {key}: {error}") from None
    if not isinstance(made, kind):
        raise InputError(f"{key} must be a {kind.__name__}, and {spec['_target_']} gives a {type(made).__name__}")
    return made


def instantiate_all(key: str, specs: Any, kind: type[_Kind]) -> list[_Kind]:
    """From one spec, a list of them, or a mapping of names to them. A null among them is left out."""
    if isinstance(specs, Mapping) and "_target_" not in specs:
        specs = list(specs.values())
    return [instantiate(key, spec, kind) for spec in (specs if isinstance(specs, list) else [specs]) if spec]
