"""Scoring a network on the fixed validation batches."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.randomness import global_streams
from .._base.records import rows_of
from ..model.estimate import Estimate, nmse
from ..model.measurement import Measurement
from .loss import decibels, held_out_errors
from .task import Task

_HOLD_OUTS = 4  # draws of the pilots to hold out: more would steady the score, and each costs an estimate


class Score(NamedTuple):
    """Of one batch.

    Attributes:
        errors: each channel's NMSE; without h, its error on held-out pilots, and then there is no `estimate`.
        own_loss: the value of the user's loss, if the task has one.
    """

    batch: Measurement
    errors: Tensor
    estimate: Estimate | None = None
    own_loss: Tensor | None = None


@torch.no_grad()
def score(task: Task, batch: Measurement, trace: bool = False) -> Score:
    """The same on every call, also for a module that draws at random."""
    with global_streams(0):
        if batch.h is None:
            generator = torch.Generator().manual_seed(0)
            draws = [held_out_errors(task.estimate, batch, generator) for _ in range(_HOLD_OUTS)]
            return Score(batch, torch.stack(draws).mean(0))
        estimate = task.estimate(batch, trace=trace)
        own_loss = None if task.loss is None else _own_loss(task, estimate, batch)
    return Score(batch, nmse(estimate.channel, batch.h), estimate, own_loss)


def _own_loss(task: Task, estimate: Estimate, batch: Measurement) -> Tensor:
    """It may serve its channels in groups, as the sum rate does, so the first ones fill up the last batch."""
    filled = torch.arange(math.ceil(len(batch) / task.batch_size) * task.batch_size, device=batch.y.device) % len(batch)
    return task.own_loss(rows_of(estimate, filled), batch[filled])


def monitored(task: Task) -> str:
    """The name of the validation loss: what a search minimises, and what tells the best weights."""
    return "validation/loss_db" if task.loss is None else "validation/loss"


def metrics(scores: Sequence[Score]) -> dict[str, float]:
    """By the names under which they are logged."""
    errors = torch.cat([own.errors for own in scores])
    found = {"loss_db": decibels(errors).mean()}
    if scores[0].estimate is None:
        found["held_out_error"] = errors.mean()
    else:
        found["mean_nmse"] = errors.mean()
        found |= {f"mean_nmse_T{own.batch.y.shape[1]}": own.errors.mean() for own in scores}
    if own_losses := [own.own_loss for own in scores if own.own_loss is not None]:
        found["loss"] = torch.stack(own_losses).mean()
    return {f"validation/{name}": float(value) for name, value in found.items()}


def describe(scores: Sequence[Score]) -> str:
    """One line for the console."""
    found = metrics(scores)
    own = found.get("validation/loss")
    loss = f"{found['validation/loss_db']:.2f} dB" if own is None else f"{own:.4g}"
    if scores[0].estimate is None:
        return f"validation loss {loss}, mean error of held-out pilots {found['validation/held_out_error']:.4f}"
    by_pilots = ", ".join(f"T{own.batch.y.shape[1]}: {own.errors.mean():.4f}" for own in scores)
    return f"validation loss {loss}, mean NMSE {by_pilots}"
