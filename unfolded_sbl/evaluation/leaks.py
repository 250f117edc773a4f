"""Whether a network would be scored on what it was trained on."""

import warnings
from pathlib import Path
from typing import Any

from .._base.config import as_list, merge
from .._base.errors import InputError
from ..channels.finite import DEFAULT_SPLIT
from ..io.weights import read_stamped


def check_held_out(label: str, model_file: Path, config: dict[str, Any]) -> None:
    """Raise if the run's split of a file puts users among the evaluated ones that the model's split had trained on."""
    training = read_stamped("model", model_file).get("training") or {}
    if config["dataset"]:
        if training.get("dataset") == config["dataset"]:  # one that simulates its items may give new ones
            warnings.warn(f"{label} was trained on this very dataset; evaluate it on other items", stacklevel=1)
        return
    ours = config["channel"]
    split = ours.get("split", DEFAULT_SPLIT)
    for changes in training.get("mix") or [{}]:
        for theirs in as_list(merge(training, changes).get("channel", [])):
            trained = theirs.get("split", DEFAULT_SPLIT)
            overlaps = trained != split and (trained is None or split is None or trained[0] + split[2] > 1 + 1e-9)
            if overlaps and "path" in ours and _name(theirs.get("path", "")) == _name(ours["path"]):
                raise InputError(
                    f"{label} was trained on users of {ours['path']} that this run would evaluate; "
                    f"give it the split of the training, 'channel.split={'null' if trained is None else list(trained)}'"
                )


def _name(path: str) -> tuple[str, ...]:
    """A file's own name and its folder's, which stay when the data move."""
    return Path(path).resolve().parts[-2:]
