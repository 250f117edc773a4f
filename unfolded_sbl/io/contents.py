"""The variables of a file under our keys, with their axes in our order."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from .._base.errors import MAX_ANTENNAS, MAX_PILOTS, check_choice, check_count
from .._base.inputs import as_tensor
from .axes import ORDERS, DisagreementError, Known, arrange, settle, sizes
from .captures import deinterleaved, guessed_order, lone_estimate
from .containers import open_variables
from .names import find
from .variable import Variable, check_size

LINK_KEYS = ("user_array", "user_beams", "times", "output_times", "doppler_range")
_BAND_KEYS = ("subcarriers", "output_subcarriers", "delay_range")
OPTIONAL_KEYS = (*LINK_KEYS, "noise_covariance", *_BAND_KEYS, "min_distance", "polarisation", "sounded")
KEYS = ("y", "X", "positions", "frequency", "h_uplink", "uplink_frequency", "h", "noise_variance", *OPTIONAL_KEYS)
_LETTERS = {"U": ("user_array", "user_beams"), "S": ("times",), "K": ("subcarriers",)}


@dataclass(frozen=True)
class Contents:
    """The `values`, and for those that the file held, their `names`, `shapes` and `orders` there."""

    values: dict[str, Any]
    names: dict[str, str]
    shapes: dict[str, tuple[int, ...]]
    orders: dict[str, str]


def read_contents(
    path: Path,
    wanted: list[str],
    keys: Mapping[str, str | None],
    axes: Mapping[str, str],
    known: Known,
    given: Mapping[str, Any],
    interleaved: str | None = None,
) -> Contents:
    """Those `wanted` that the file has, under their own names or those in `keys`, and the `given` values."""
    for key in keys:
        check_choice("--key", key, KEYS)
    with open_variables(path) as variables:
        names = _names(path, variables, wanted, keys, given)
        chosen = {key: variables[name] for key, name in names.items()}
        if interleaved is not None:
            chosen["y"] = deinterleaved(chosen["y"], interleaved)
        check_size(path, sum(variable.bytes for variable in chosen.values()))
        values = {key: variable.read() for key, variable in chosen.items() if key not in ORDERS} | dict(given)
        ordered = {key: variable for key, variable in chosen.items() if key in ORDERS}
        orders = _orders(ordered, axes, _known(known, values, ordered))
        for key, order in orders.items():
            size = sizes(order, chosen[key].shape)
            check_count(f"the number of antennas in {key}", size["N"], MAX_ANTENNAS)
            check_count(f"the number of pilots in {key}", size["T"], MAX_PILOTS)
        values |= {key: arrange(key, chosen[key].read(), order) for key, order in orders.items()}
    return Contents(values, names, {key: variable.shape for key, variable in chosen.items()}, orders)


def _names(
    path: Path,
    variables: Mapping[str, Variable],
    wanted: list[str],
    keys: Mapping[str, str | None],
    given: Mapping[str, Any],
) -> dict[str, str]:
    def found(key: str, required: bool = False) -> str | None:
        if key in keys and not keys[key] and not required:
            return None
        # A variable that the user gave to one key is not also found, by its own name, for another.
        taken = {name for other, name in keys.items() if other != key}
        return find(path, {n: v for n, v in variables.items() if n not in taken}, key, keys.get(key), required)

    names = {key: name for key in wanted if (name := found(key)) is not None}
    if "y" in wanted and "y" not in names:
        lone = None if "X" in names or keys.get("h") else lone_estimate(variables)
        names = {key: name for key, name in names.items() if name != lone} | {"y": lone or str(found("y", True))}
    if "y" in wanted and not {"positions", "user_array", "times", "subcarriers"} & {*names, *given}:
        found("positions", True)
    return names


def _known(known: Known, values: Mapping[str, Any], ordered: Mapping[str, Variable]) -> Known:
    """With what the arguments and the lists of the file say. A lone number is a spacing, or if it is 0 one entry."""
    lists = {"S": "times", "K": "subcarriers", "S′": "output_times", "K′": "output_subcarriers"}
    listed = {letter: as_tensor(key, values[key]) for letter, key in lists.items() if key in values}
    counts = {letter: own.numel() for letter, own in listed.items() if own.numel() > 1 or "′" in letter}
    arrays = {"N": "positions", "U": "user_array"}
    counts |= {at: len(as_tensor(key, values[key])[None].flatten(0, 1)) for at, key in arrays.items() if key in values}
    letters = "".join(letter for letter, own in _LETTERS.items() if {*values, *ordered}.intersection(own))
    lone_subcarrier = letters == "K" and not listed["K"].any()
    return replace(known, sizes={**known.sizes, **counts}, letters=known.letters or letters * (not lone_subcarrier))


def _orders(variables: Mapping[str, Variable], axes: Mapping[str, str], known: Known) -> dict[str, str]:
    """With subcarriers, the values of y settle its order where there is no X, or where no usual order fits."""
    if known.letters != "K" or "y" not in variables or "y" in axes:
        return settle(variables, axes, known)
    if "X" not in variables:
        rows = variables["positions"].shape[:] if "positions" in variables else ()
        rows = (known.sizes["N"],) if "N" in known.sizes else (max(rows),) if rows else ()
        order = guessed_order(variables["y"].read(), rows, known.sizes.get("K"))
        return settle(variables, {"y": _with_observations(order), **axes} if order else axes, known)
    try:
        return settle(variables, axes, known)
    except DisagreementError:
        square = len(set(variables["X"].shape)) == 1
        order = guessed_order(variables["y"].read(), variables["X"].shape, known.sizes.get("K")) if square else None
        if order is None:
            raise
        return settle(variables, {"y": order, **axes}, known)


def _with_observations(order: str) -> str:
    """An axis between the antennas and the subcarriers is where our own order has M."""
    return "BTUK" + order[4:] if order.startswith("BTBK") else order
