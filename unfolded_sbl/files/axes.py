"""Working out which axis of each variable is which, from the sizes that the variables must share.

An order is a string with a letter for each axis: B channels, T pilots, N antennas, M observations or
subcarriers (also written K), D coordinates, C real and imaginary part, and 1 for an axis of size one.
"""

import contextlib
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..base.errors import InputError, check_choice
from .variable import Variable

#: The orders that are recognised without being named. The last is the one that they are all put in.
ORDERS = {
    "y": ("T", "BT", "TB", "TMB", "BTM"),
    "X": ("TN", "TNB", "BTN"),
    "h": ("N", "BN", "NB", "NMB", "BNM"),
    "h_uplink": ("N", "BN", "NB", "NMB", "BNM"),
    "positions": ("N", "DN", "ND"),
}
#: With subcarriers there are more, and these are tried only if the others leave no reading.
_VARIED_PILOTS = ("TNMB", "BMTN")
_ONE_CHANNEL = {"y": ("TM",), "X": ("TNM", "MTN"), "h": ("NM",), "h_uplink": ("NM",)}


@dataclass(frozen=True)
class Known:
    """What is known of the sizes from elsewhere.

    Attributes:
        wideband: M counts subcarriers: as many as `subcarriers`, and in h as many as `outputs`, where those are known.
        transposed: X has its antennas before its pilots.
    """

    antennas: int | None = None
    wideband: bool = False
    subcarriers: int | None = None
    outputs: int | None = None
    transposed: bool = False


def settle(variables: Mapping[str, Variable], named: Mapping[str, str], known: Known) -> dict[str, str]:
    """The one order of each variable that makes their sizes agree. Orders in `named` are taken as given."""
    for key in named:
        check_choice("--axes variable", key, variables)
    named = {key: order.upper().replace("K", "M") for key, order in named.items()}
    readings = _readings(variables, named, known, {})
    if known.wideband and not readings:
        readings = _readings(variables, named, known, _ONE_CHANNEL)
    shapes = ", ".join(f"{key} {list(variable.shape)}" for key, variable in variables.items())
    if not readings:
        counts = {"antennas": known.antennas, "subcarriers": known.subcarriers, "output_subcarriers": known.outputs}
        given = "".join(f" and {count} {name}" for name, count in counts.items() if count is not None)
        orders = {key: ORDERS[key][-1].replace("M", "K" * known.wideband) for key in variables}
        expected = ", ".join(f"{key} [{', '.join(order)}]" for key, order in orders.items())
        raise InputError(
            f"the shapes {shapes}{given} do not agree; expected {expected}, or B last, or no B; "
            "name any other order with --axes, as in --axes X=NT for y = X^T h; for y = W^H h give --hermitian"
        )
    # A file keeps its batch axis on one side, so one variable that shows the side settles a square one.
    readings = [reading for reading in readings if len(_sides(reading, variables)) <= 1] or readings
    for key, variable in variables.items():
        meanings = {_meaning(reading[key], variable): reading[key] for reading in readings}
        if len(meanings) > 1:
            flags = " or ".join(f"--axes {key}={order}" for order in meanings.values())
            raise InputError(f"the axes of {key} {list(variable.shape)} are ambiguous; settle them with {flags}")
    return readings[0]


def _readings(
    variables: Mapping[str, Variable], named: Mapping[str, str], known: Known, more: Mapping[str, tuple[str, ...]]
) -> list[dict[str, str]]:
    options = {}
    for key, variable in variables.items():
        orders = more.get(key, ()) + ORDERS[key] + _VARIED_PILOTS * (key == "X" and known.wideband)
        options[key] = _candidates(key, variable, named.get(key), orders)
    if known.transposed and "X" not in named:
        options["X"] = [order.translate(str.maketrans("TN", "NT")) for order in options["X"]]
    for key in options.keys() & {"h", "h_uplink"} - named.keys() if "y" in named else ():
        with contextlib.suppress(InputError):  # channels are usually laid out as y is
            options[key] += _candidates(key, variables[key], named["y"].replace("T", "N"), ORDERS[key])
    readings = (dict(zip(options, orders, strict=True)) for orders in itertools.product(*options.values()))
    return [reading for reading in readings if _agrees(reading, variables, known)]


def sizes(order: str, shape: tuple[int, ...]) -> dict[str, int]:
    """The size along each letter; 1 for those that `order` lacks."""
    return {letter: math.prod(n for at, n in zip(order, shape, strict=True) if at == letter) for letter in "BTNMD"}


def arrange(key: str, values: np.ndarray, order: str) -> np.ndarray:
    """`values`, whose axes are in `order`, in our order. It has an M axis only if `order` has one."""
    if "C" in order:
        real, imaginary = np.moveaxis(values, order.index("C"), 0)
        values = np.array(real, dtype=np.result_type(real.dtype, np.complex64))
        values.imag = imaginary
        order = order.replace("C", "")
    letters = _VARIED_PILOTS[-1] if key == "X" else ORDERS[key][-1]
    letters = letters if "M" in order else letters.replace("M", "")
    size = sizes(order, values.shape)
    moved = values.transpose(sorted(range(len(order)), key=lambda axis: (letters + "1").index(order[axis])))
    return moved.reshape([size[letter] for letter in letters])


def _candidates(key: str, variable: Variable, named: str | None, usual: tuple[str, ...]) -> list[str]:
    shape, real = variable.shape, variable.kind == "real" and key != "positions"
    if named is not None:
        order, letters = named, usual[-1] + "1" + "C" * real
        fits = len(order) == len(shape) and all(order.count(letter) <= 1 for letter in "TNDC")
        if not fits or any(
            at not in letters or n != {"C": 2, "1": 1}.get(at, n) for at, n in zip(order, shape, strict=True)
        ):
            raise InputError(
                f"--axes {key}={named} does not fit shape {list(shape)}: give one of {letters} for each axis"
            )
        return [order]
    orders = list(usual)
    if real and shape[-1:] == (2,):
        # Pilots may be real; a channel or a received signal is not.
        orders = [order + "C" for order in orders] + (orders if key == "X" else [])
    fitting = [order for order in orders if len(order) == len(shape)]
    if fitting:
        return fitting
    long_axes = [axis for axis, size in enumerate(shape) if size > 1]  # simulators pad with axes of size one
    return [
        "".join(order[long_axes.index(axis)] if axis in long_axes else "1" for axis in range(len(shape)))
        for order in orders
        if len(order) == len(long_axes)
    ]


def _agrees(reading: Mapping[str, str], variables: Mapping[str, Variable], known: Known) -> bool:
    shared = {"N": known.antennas, "M": known.subcarriers, "outputs": known.outputs}
    shared = {letter: size for letter, size in shared.items() if size is not None}
    for key, order in reading.items():
        size = sizes(order, variables[key].shape)
        for letter in ORDERS[key][-1].replace("D", "") + "M" * (key == "X"):
            optional = size[letter] == 1 and (key, letter) in (("X", "B"), ("X", "M"), ("h_uplink", "M"))
            name = "outputs" if known.outputs is not None and (key, letter) == ("h", "M") else letter
            if not optional and shared.setdefault(name, size[letter]) != size[letter]:
                return False
        if size["D"] > 3:
            return False
    return True


def _meaning(order: str, variable: Variable) -> str:
    return "".join(letter for letter, size in zip(order, variable.shape, strict=True) if size > 1)


def _sides(reading: Mapping[str, str], variables: Mapping[str, Variable]) -> set[bool]:
    meanings = (_meaning(order, variables[key]) for key, order in reading.items())
    return {meaning.startswith("B") for meaning in meanings if "B" in meaning}
