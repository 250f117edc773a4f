"""The error that bad input raises, and the limits past which input is refused."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral

MAX_ANTENNAS = 8192
MAX_PILOTS = 8192
MAX_SUBCARRIERS = 32768
MAX_OBSERVATIONS = 32768
MAX_GRID_POINTS = 65536
MAX_SET_POINTS = 4096
MAX_LAYERS = 10000
MAX_MATRIX_ENTRIES = 2**27  # grid points times the larger of N and T: 1 GiB in complex64
MAX_FILE_BYTES = 2**34  # what is read from one file, decompressed

OUT_OF_MEMORY = "out of memory; take fewer channels at a time, or fewer antennas, subcarriers or grid points"
# torch reports a failed allocation as a RuntimeError, in these words on CUDA, Linux, Windows and in its libraries.
_NO_MEMORY = re.compile("out of memory|can't allocate memory|not enough memory|bad_alloc|ALLOC_FAILED")


class InputError(ValueError):
    """Something the caller supplied cannot be used. The message names the cause in one line."""


class AssumptionWarning(UserWarning):
    """The input is ambiguous. The message says what was assumed, and which argument settles it."""


def is_out_of_memory(error: Exception) -> bool:
    """Whether an allocation has failed."""
    return isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and bool(_NO_MEMORY.search(str(error))))


@contextmanager
def advising_on_memory() -> Iterator[None]:
    """Adds the remedy to a failed allocation. Its type stays, since training loops catch it to shrink their batch."""
    try:
        yield
    except Exception as error:
        if is_out_of_memory(error) and OUT_OF_MEMORY not in getattr(error, "__notes__", ()):
            error.add_note(OUT_OF_MEMORY)
        raise


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Raise unless `value` is one of `choices`, and list them."""
    valid = list(choices)
    if value not in valid:
        raise InputError(f"unknown {name} {value!r}; choose from {', '.join(map(str, valid))}")


def check_count(name: str, value: object, most: int = 2**40, least: int = 1) -> int:
    """`value`, if it is a whole number from `least` to `most`."""
    value = value.item() if getattr(value, "ndim", None) == 0 else value  # type: ignore[attr-defined]
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if int(value) > most:
        raise InputError(f"{name} is {value}, above the limit of {most}")
    return int(value)


def check_grid_size(points: int, rows: int) -> None:
    """Raise unless a dictionary of `points` atoms, each of length `rows`, is within the limits."""
    check_count("grid_points", points, MAX_GRID_POINTS, least=2)
    if points * rows > MAX_MATRIX_ENTRIES:
        raise InputError(
            f"{points} grid points of length {rows} are above the limit of {MAX_MATRIX_ENTRIES} entries; "
            "lower grid_points"
        )
