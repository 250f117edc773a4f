"""Finding a key of ours among a file's variables."""

from collections.abc import Mapping
from pathlib import Path

from .._base.errors import InputError
from .variable import Variable


def find(path: Path, variables: Mapping[str, Variable], key: str, name: str | None, required: bool) -> str | None:
    """The variable that holds `key`: the one called `name` if the user gave one, or else `key`.

    An exact match comes first, then one inside a struct, then the same two in another letter case.
    """
    wanted = (name or key).replace("/", ".").lstrip(".")
    gathered = [found for found, variable in variables.items() if variable.gathered and name is None]
    variables = {found: variable for found, variable in variables.items() if found not in gathered}
    for fold in (str, str.lower):
        for matches in (
            [found for found in variables if fold(found) == fold(wanted)],
            [found for found in variables if fold(found).endswith("." + fold(wanted))],
        ):
            if len(matches) > 1:
                raise InputError(f"{path}: {key} could be {' or '.join(matches)}; choose with --key {key}={matches[0]}")
            if matches:
                return _numeric(path, matches[0], variables[matches[0]])
    if required or name is not None:
        listed = ", ".join([*variables, *gathered][:30]) or "nothing"
        other = ", or give --ula, --panel or --positions, or --subcarriers or --times" * (key == "positions")
        raise InputError(f"{path} has no {wanted} (found: {listed}); name it with --key {key}=NAME{other}")
    return None


def _numeric(path: Path, name: str, variable: Variable) -> str:
    if variable.kind not in ("real", "complex"):
        raise InputError(f"{path}: {name} is {variable.kind}; it must be an array of numbers")
    if 0 in variable.shape:
        raise InputError(f"{path}: {name} is empty")
    return name
