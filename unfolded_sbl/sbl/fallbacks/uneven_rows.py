"""Noise with a variance of its own in each row of y, as from receivers whose gains differ."""

import math
from dataclasses import replace

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from ..._base.constants import identity
from ..._base.linalg import energy
from ...model.noise import Noise
from ..fit import Fit, residual_by_row
from .challenge import Contender, OneTry, Proposal

_FEWEST = 12  # entries in a row; fewer show no variance
_WORTH = 1.2  # the rows' mean variance over their geometric mean: about what a second fit could gain
_MOST_GAINS = 16  # of a path. Weighted rows mix them, so that each takes a column of Φ
_QUIETEST = 1e-3  # of the typical row's variance, since a dead antenna leaves no residual


class UnevenRows(OneTry):
    """Each row is weighted by what the fit leaves of it. A stated variance is that of the typical row."""

    def suspects(self, best: Contender) -> Bool[Tensor, " B"] | None:
        problem = best.fit.problem
        rows, entries = problem.y.shape[1], problem.y[0, 0].numel()
        if not problem.noise.is_white or rows < 2 or entries < _FEWEST or problem.aperture.axes[0].gains > _MOST_GAINS:
            return None
        powers = _powers(best.fit)
        unevenness = powers.mean(1).log() - powers.log().mean(1)
        return unevenness > max(math.log(_WORTH), 2 * _cost_of_a_row(entries) / entries)

    def propose(self, fit: Fit) -> Proposal:
        problem, powers = fit.problem, _powers(fit).double()
        rows = identity(powers.shape[1], powers).to(torch.complex128).expand(len(powers), -1, -1)
        cost = powers.new_full((len(powers),), powers.shape[1] * _cost_of_a_row(problem.y[0, 0].numel()))
        return Proposal(replace(problem, noise=Noise(problem.noise.level, rows, powers, cost)))


def _powers(fit: Fit) -> Float[Tensor, "B T"]:
    """Of the residual's rows, over the typical one."""
    energies = energy(residual_by_row(fit.state)) + 1e-30
    return (energies / energies.quantile(0.5, dim=1, keepdim=True)).clamp(min=_QUIETEST)


def _cost_of_a_row(entries: int) -> float:
    """In log evidence."""
    return 1 + math.log(entries) / 2
