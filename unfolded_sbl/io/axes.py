"""Working out which axis of each variable is which, from the sizes that the variables must share.

An order is a string with a letter for each axis: B channels, T pilots, N antennas, U the user's antennas or M
observations, R the user's beams, S soundings, K subcarriers, D coordinates, C real and imaginary part, and 1 for an
axis of size one.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from .._base.errors import InputError, check_choice
from .variable import Variable

#: The order that each variable is put in, less the U, S and K that it lacks.
ORDERS = {
    "y": "BTUSK",
    "X": "BSKTN",
    "h": "BNUSK",
    "h_uplink": "BNUSK",
    "positions": "ND",
    "user_array": "UD",
    "user_beams": "BRU",
}
_FIXED = {"positions": ("N", "DN", "ND"), "user_array": ("U", "DU", "UD"), "user_beams": ("RU", "RUB", "BRU")}
_SHARED = {("X", "B"), ("X", "S"), ("X", "K"), ("h_uplink", "U"), ("user_beams", "B")}  # one entry serves for all


class DisagreementError(InputError):
    """No order makes the sizes agree."""


@dataclass(frozen=True)
class Known:
    """What is known from elsewhere.

    Attributes:
        sizes: by letter, with S′ and K′ for where h is wanted.
        letters: those of U, S and K that y must have.
        transposed: X has its antennas before its pilots.
        single: y may be one channel with those axes, and no B.
    """

    sizes: Mapping[str, int] = field(default_factory=dict)
    letters: str = ""
    transposed: bool = False
    single: bool = True


def settle(variables: Mapping[str, Variable], named: Mapping[str, str], known: Known) -> dict[str, str]:
    """The one order of each variable that makes their sizes agree. Orders in `named` are taken as given."""
    for key in named:
        check_choice("--axes variable", key, variables)
    readings = next(filter(None, _in_turn(variables, named, known)), None)
    if readings is None:
        raise DisagreementError(_disagreement(variables, known))
    # A file keeps its batch axis on one side, so one variable that shows the side settles a square one.
    readings = [reading for reading in readings if len(_sides(reading, variables)) <= 1] or readings
    for key, variable in variables.items():
        meanings = {_meaning(reading[key], variable): reading[key] for reading in readings}
        if len(meanings) > 1:
            flags = " or ".join(f"--axes {key}={_spelled(order, known)}" for order in meanings.values())
            raise InputError(f"the axes of {key} {list(variable.shape)} are ambiguous; settle them with {flags}")
    return readings[0]


def _in_turn(
    variables: Mapping[str, Variable], named: Mapping[str, str], known: Known
) -> Iterator[list[dict[str, str]]]:
    """The readings that agree, of the usual forms first."""
    letters, apart = known.letters, {key: _lettered(key, order, known, False) for key, order in named.items()}
    if not letters:
        yield _readings(variables, apart, known, ["", "U"], False)
        return
    for tail in dict.fromkeys([letters, "U" + letters.replace("U", "")]):
        for single in dict.fromkeys([False, known.single]):
            yield _readings(variables, apart, known, [tail], single)
    merged = {key: _lettered(key, order, known, True) for key, order in named.items()}
    yield _readings(variables, merged, known, [letters], known.single)


def _lettered(key: str, order: str, known: Known, merged: bool) -> str:
    """A user's order in our letters. Where it has only one of M and K, or they are `merged`, they mean the same."""
    order = order.upper() if key == "user_beams" else order.upper().replace("R", "U")
    if "K" not in known.letters:
        return order.replace("M", "U").replace("K", "K" if key == "X" else "U")
    return order.replace("M", "U" if "K" in order and not merged else "K")


def _spelled(order: str, known: Known) -> str:
    return order if "U" in known.letters else order.replace("U", "M")


def _disagreement(variables: Mapping[str, Variable], known: Known) -> str:
    shapes = ", ".join(f"{key} {list(variable.shape)}" for key, variable in variables.items())
    names = {"N": "antennas", "U": "user antennas", "S": "times", "K": "subcarriers"}
    names |= {"S′": "output_times", "K′": "output_subcarriers"}
    given = "".join(f" and {count} {names[letter]}" for letter, count in known.sizes.items())
    orders = {key: ORDERS[key].replace("BSK", "B").replace("USK", known.letters) for key in variables}
    expected = ", ".join(f"{key} [{', '.join(order)}]" for key, order in orders.items())
    if "y" in variables and "X" not in variables:
        advice = "the file has no X, so y is taken for a raw estimate with T = N; name the pilots with --key X=NAME"
    else:
        advice = "as in --axes X=NT for y = X^T h; for y = W^H h give --hermitian"
    return (
        f"the shapes {shapes}{given} do not agree; expected {expected}, or B last, or no B; "
        f"name any other order with --axes, {advice}"
    )


def _usual(key: str, known: Known, tails: list[str], single: bool) -> tuple[str, ...]:
    """The orders that are recognised without being named."""
    if key in _FIXED:
        return _FIXED[key]
    if key == "X":
        resources = known.letters.replace("U", "")
        orders = ["TN", "TNB", "BTN"]
        for varied in dict.fromkeys([resources[-1:], resources]) if resources else ():
            orders += [f"TN{varied}B", f"B{varied}TN"] + [f"TN{varied}", f"{varied}TN"] * single
        return tuple(orders)
    first = ORDERS[key][1]
    if key == "h_uplink" and "U" not in known.letters:
        tails = [*dict.fromkeys([*(tail.replace("U", "") for tail in tails), *tails])]
    alone = [first + tail for tail in tails if single or not tail]
    return (*alone, *(order for tail in tails for order in (f"B{first}{tail}", f"{first}{tail}B")))


def _readings(
    variables: Mapping[str, Variable], named: Mapping[str, str], known: Known, tails: list[str], single: bool
) -> list[dict[str, str]]:
    options = {
        key: [_checked(key, variable, named[key])] if key in named else _fitting(key, variable, usual)
        for key, variable in variables.items()
        for usual in [_usual(key, known, tails, single)]
    }
    if known.transposed and "X" in options and "X" not in named:
        options["X"] = [order.translate(str.maketrans("TN", "NT")) for order in options["X"]]
    for key in options.keys() & {"h", "h_uplink"} - named.keys() if "y" in named else ():
        with contextlib.suppress(InputError):  # channels are usually laid out as y is
            options[key].append(_checked(key, variables[key], named["y"].replace("T", "N")))
    readings = (dict(zip(options, orders, strict=True)) for orders in itertools.product(*options.values()))
    return [reading for reading in readings if _agrees(reading, variables, known)]


def sizes(order: str, shape: tuple[int, ...]) -> dict[str, int]:
    """The size along each letter; 1 for those that `order` lacks."""
    return {letter: math.prod(n for at, n in zip(order, shape, strict=True) if at == letter) for letter in "BTNURSKD"}


def _sorted(key: str, order: str) -> list[int]:
    return sorted(range(len(order)), key=lambda axis: (ORDERS[key] + "1").index(order[axis]))


def arrange(key: str, values: np.ndarray, order: str) -> np.ndarray:
    """`values`, whose axes are in `order`, in ours."""
    if "C" in order:
        real, imaginary = np.moveaxis(values, order.index("C"), 0)
        values = np.array(real, dtype=np.result_type(real.dtype, np.complex64))
        values.imag = imaginary
        order = order.replace("C", "")
    size = sizes(order, values.shape)
    shape = [size[letter] for letter in ORDERS[key] if letter in order or letter not in "USK"]
    return values.transpose(_sorted(key, order)).reshape(shape)


def restored(channel: np.ndarray, order: str, shape: tuple[int, ...]) -> np.ndarray:
    """An estimate, in the `order` of a raw one of this `shape`. It stays complex."""
    own = dict(zip((at for at in ORDERS["y"] if at in order or at in "BT"), channel.shape, strict=True))
    axes = [(at, own[at] if at in "USK" and order.count(at) == 1 else n) for at, n in zip(order, shape, strict=True)]
    axes = [(letter, size) for letter, size in axes if letter != "C"]
    moved = _sorted("y", "".join(letter for letter, _ in axes))
    return channel.reshape([axes[axis][1] for axis in moved]).transpose(np.argsort(moved))


def _is_real(key: str, variable: Variable) -> bool:
    return variable.kind == "real" and "D" not in ORDERS[key]


def _checked(key: str, variable: Variable, order: str) -> str:
    shape, letters = variable.shape, ORDERS[key] + "1" + "C" * _is_real(key, variable)
    fits = len(order) == len(shape) and all(order.count(letter) <= 1 for letter in "NDC")
    if not fits or any(
        at not in letters or n != {"C": 2, "1": 1}.get(at, n) for at, n in zip(order, shape, strict=True)
    ):
        raise InputError(f"--axes {key}={order} does not fit shape {list(shape)}: give one of {letters} for each axis")
    return order


def _fitting(key: str, variable: Variable, usual: tuple[str, ...]) -> list[str]:
    shape, orders = variable.shape, list(usual)
    if _is_real(key, variable) and shape[-1:] == (2,):
        # Pilots and beams may be real; a channel or a received signal is not.
        orders = [order + "C" for order in orders] + (orders if key in ("X", "user_beams") else [])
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
    shared = dict(known.sizes)
    renamed = {("h", letter): letter + "′" for letter in "SK" if letter + "′" in shared}
    renamed |= {("y", "U"): "R"} if "user_beams" in reading else {}
    renamed |= {("y", "T"): "N"} if "X" not in reading else {}
    for key, order in reading.items():
        size = sizes(order, variables[key].shape)
        for letter in ORDERS[key].replace("D", ""):
            optional = size[letter] == 1 and (key, letter) in _SHARED
            if not optional and shared.setdefault(renamed.get((key, letter), letter), size[letter]) != size[letter]:
                return False
        if size["D"] > 3:
            return False
    return True


def _meaning(order: str, variable: Variable) -> str:
    return "".join(letter for letter, size in zip(order, variable.shape, strict=True) if size > 1)


def _sides(reading: Mapping[str, str], variables: Mapping[str, Variable]) -> set[bool]:
    meanings = (_meaning(order, variables[key]) for key, order in reading.items())
    return {meaning.startswith("B") for meaning in meanings if "B" in meaning}
