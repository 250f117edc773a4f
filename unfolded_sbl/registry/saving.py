"""A live model as a model.pt."""

import inspect
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .._base.config import build
from .._base.errors import InputError
from .._base.inputs import plain
from .._base.records import attributes
from ..io.atomic import check_writable
from ..io.weights import write_model
from ..sites.estimator import OnSite
from ..sites.site import Site
from .loading import BUILT_IN

_COMPILED = "_orig_mod"  # the attribute under which torch.compile's wrapper holds a module
_COMPILER_MARK = re.compile(r"_.*(compile|dynamo)")  # the attributes that it leaves on the module itself


def save_model(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Save an estimator, its weights and any site, for `load_estimator`, `sbl-estimate --model` and `evaluate.py`.

    A block of your own is saved by its import path, with those of its constructor's arguments that it keeps as
    attributes of the same name; the rest take their defaults. If that would not give the same model, nothing is
    written.
    """
    if not isinstance(model, nn.Module):
        raise InputError(f"save_model takes an Estimator, or a module like one, not a {type(model).__name__}")
    check_writable(Path(path))
    site = None
    if isinstance(model, OnSite):
        model, site = model.estimator, (model.site if isinstance(model.site, Site) else model.site.site()).variables()
    weights = _weights(model)
    classes: dict[str, type] = {}
    config = _describe(model, classes)
    with torch.random.fork_rng(devices=[]):
        again = build(config, classes.__getitem__)
    with suppress(RuntimeError):  # a block may take on the shapes of its weights; what does not fit is named below
        again.load_state_dict(weights)
    rebuilt, original = _outline(again), _outline(model)
    for name in original | rebuilt:
        if original.get(name) != rebuilt.get(name):
            raise InputError(
                f"cannot save this model: built again from its arguments, it differs at {name}; "
                "let each block keep its constructor's arguments as attributes of the same name"
            )
    for name, weight in weights.items():
        if not weight.isfinite().all():
            raise InputError(f"cannot save this model: its weight {name} has NaN or inf")
    write_model(Path(path), config, weights, {}, site)


def _weights(model: nn.Module) -> dict[str, Tensor]:
    """Under the names that they have without torch.compile."""
    return {name.replace(f"{_COMPILED}.", ""): weight for name, weight in model.state_dict().items()}


def _describe(value: Any, classes: dict[str, type]) -> Any:
    if not isinstance(value, nn.Module):
        return plain(value)
    value = getattr(value, _COMPILED, value)
    kind = type(value)
    target = next((name for name, known in BUILT_IN.items() if known is kind), f"{kind.__module__}.{kind.__qualname__}")
    classes[target] = kind
    kept = value.arguments() if hasattr(value, "arguments") else vars(value) | dict(value.named_children())
    arguments = {name: kept[name] for name in inspect.signature(kind).parameters if name in kept}
    described = {name: _describe(argument, classes) for name, argument in arguments.items()}
    return {"_target_": target} | {name: entry for name, entry in described.items() if _is_plain(entry)}


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple | dict):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return value is None or type(value) in (bool, int, float, str)


def _outline(model: nn.Module) -> dict[str, Any]:
    """All that makes the model what it is, but for the values of its weights."""
    outline: dict[str, Any] = {name: weight.shape for name, weight in _weights(model).items()}
    for nested_path, module in model.named_modules():
        if hasattr(module, _COMPILED):
            continue
        path = ".".join(part for part in nested_path.split(".") if part != _COMPILED)
        outline[path] = type(module)
        for name, value in attributes(module).items():
            if name not in ("training", "checkpointing", *attributes(nn.Module())) and not _COMPILER_MARK.match(name):
                value = plain(value)
                content = value.tolist() if isinstance(value, Tensor) else value if _is_plain(value) else type(value)
                outline[f"{path}.{name}".lstrip(".")] = content
    return outline
