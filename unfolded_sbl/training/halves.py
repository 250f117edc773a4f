"""Joining a network's weights for a lattice with those for a working set.

    python -m unfolded_sbl.training.halves LATTICE.pt WORKING_SET.pt JOINED.pt

No batch reaches both, so the two halves train side by side, each as a run of its own.
"""

import re
import sys
from pathlib import Path

from .._base.errors import InputError
from ..io.weights import read_stamped, write_model

_OF_A_SET = re.compile(r"\.(by_grid\.1|by_geometry\.1|alignment)\.")


def join(lattice: Path, working_set: Path, joined: Path) -> None:
    """Write one model with the weights of each half, and both records of training."""
    first, second = (read_stamped("model", path) for path in (lattice, working_set))
    shapes = [{key: weight.shape for key, weight in own["weights"].items()} for own in (first, second)]
    if shapes[0] != shapes[1]:
        raise InputError(f"{lattice} and {working_set} are not halves of one network")
    weights = first["weights"] | {key: weight for key, weight in second["weights"].items() if _OF_A_SET.search(key)}
    config = {key: value for key, value in second["config"].items() if key != "grid_points"}  # it bounds only training
    config |= {key: value for key, value in first["config"].items() if key == "grid_points"}
    write_model(joined, config, weights, {"lattice": first["training"], "working_set": second["training"]})


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    join(*map(Path, sys.argv[1:]))
