"""The part of ĥ in the null space of X. Only the paths' directions lead there, so it counts as far as they are sure."""

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ..._base.constants import identity
from ..._base.linalg import energy
from ..._base.records import per_channel
from ...model.pilots import through_pilots
from ...model.problem import Problem

_SLIGHT = 0.05  # a doubt: less is not worth a projection


def few_beams(problem: Problem) -> Complex[Tensor, "#B T N"] | None:
    """X, if it is the same throughout and has fewer rows than antennas."""
    _, kinds, rows, antennas = problem.pattern.X.shape
    return problem.pattern.X[:, 0] if kinds == 1 and rows < antennas else None


def unseen_part(X: Complex[Tensor, "#B T N"], channel: Complex[Tensor, "B N ..."]) -> Complex[Tensor, "B N ..."]:
    """Of the `channel`."""
    X = X.to(torch.complex128)
    gram = X @ X.mH
    ridge = 1e-9 * energy(X.flatten(1)).detach().clamp(min=1e-280)[:, None, None] * identity(X.shape[1], X)
    rows = through_pilots(X, channel.to(X))
    solved = torch.linalg.solve(gram + ridge, rows.reshape(*rows.shape[:2], -1)).reshape(rows.shape)
    return channel - through_pilots(X.mH, solved).to(channel)


def hedged(
    problem: Problem, channel: Complex[Tensor, "B N ..."], aliased: Float[Tensor, " B"], unheeded: Float[Tensor, " B"]
) -> Complex[Tensor, "B N ..."]:
    """The `channel`, with as much of its unseen part as is likely to be right.

    Args:
        aliased: the NMSE that aliases would leave at any SNR. That share of the unseen part is simply wrong.
        unheeded: a predicted NMSE for which the readout has not shrunk. A calibrated estimate has the power of the
            truth less that of its error, so any excess is invented.
    """
    if (X := few_beams(problem)) is None:
        return channel
    room = 1 - X.shape[1] / X.shape[2]
    aliased, doubt = ((nmse / room).clamp(max=1) for nmse in (aliased, unheeded))
    matters = aliased.maximum(doubt) > _SLIGHT
    if not matters.any():
        return channel
    unseen = unseen_part(X, channel)
    beyond, seen = (energy(part.flatten(1).to(torch.complex128)) for part in (unseen, channel - unseen))
    power = beyond / room / (seen / (1 - room)).clamp(min=1e-300)
    kept = (1 - aliased) / (1 + doubt * (power - 1 + doubt).clamp(min=0))
    return channel - unseen * per_channel((1 - kept) * matters, channel).to(channel.real)
