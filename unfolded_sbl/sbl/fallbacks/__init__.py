"""The policy around the stack: other models of the data and other starts. The paper has none of this.

`challenge.py` is the loop, and each other file is one fallback. docs/algorithm.md explains them.
"""

import torch

from ..._base.records import joined
from ...model.estimate import Answer
from ..fit import Fit
from ..readout.read import Reader
from ..stack import Stack
from .challenge import Budget, Change, Contender, Fallback, undone, winners
from .interferer import interferers
from .moved_range import MovedRange
from .near_aliases import NearAliases
from .no_directions import NoDirections
from .outliers import Outliers
from .precision import DoublePrecision
from .prediction_limit import no_larger_than_sounded
from .remembered import Remembered
from .restart import Restarts
from .still import Still
from .uncut_range import UncutRange
from .uneven_rows import UnevenRows
from .unsynchronised import Unsynchronised
from .uplink import NoUplink


def in_order(synchronised: bool | None, read: Reader) -> list[Fallback]:
    """The soundings' offsets and the noise come first, since every later comparison rests on them.

    An interferer varies in power too, so only outliers that it would not give go before it. Precision is checked
    again after each group, since a better model may expose rounding.
    """
    if not read.dense:  # the fallbacks are off, but a site that was given still counts
        return [Remembered(read)]
    offsets = [Unsynchronised()] if synchronised is None else []
    noise = [Outliers(least=15), *offsets, UnevenRows(), *interferers(), Outliers(least=3)]
    paths = [UncutRange(), MovedRange(), NearAliases(), NearAliases(), NoUplink(), Still(), DoublePrecision()]
    directions = [Restarts(), Remembered(read), NoDirections(read, whitens=True), NoDirections(read, whitens=False)]
    return [DoublePrecision(afresh=True), *noise, *paths, *directions, DoublePrecision()]


def best_answer(
    stack: Stack, first: Fit, changes: tuple[Change, ...], synchronised: bool | None, read: Reader
) -> Answer:
    """Challenge the `first` fit, whose problem has had these `changes`, and `read` each channel's winner."""
    budget, rows = Budget(stack, first), torch.arange(len(first), device=first.layers.device)
    answers = []
    for winner in winners(Contender(rows, first, changes), in_order(synchronised, read), budget):
        answer = no_larger_than_sounded(winner.fit, read(winner.fit))
        answers.append((winner.rows, undone(winner.changes, answer)))
    whole = answers[0][1] if len(answers) == 1 else joined(answers, len(first))
    return whole | {"layers": budget.layers, "fits": budget.fits}
