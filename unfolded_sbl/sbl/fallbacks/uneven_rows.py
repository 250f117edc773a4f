"""Noise with a variance of its own in each row of y, as from receivers whose gains differ."""

import math
from dataclasses import replace

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from ..._base.constants import identity
from ..._base.linalg import energy
from ...model.noise import Noise
from ..fit import Fit, residual_by_row, typical_residual
from ..readout.noise_ceiling import quietest_heard
from .challenge import Contender, OneTry, Proposal
from .noise_samples import FEWEST, can_sample, is_crowded, most_paths, noise_samples

_WORTH = 1.2  # the rows' mean variance over their geometric mean: about what a second fit could gain
_QUIETEST = 1e-3  # of the typical row's variance, since a dead antenna leaves no residual


class UnevenRows(OneTry):
    """Each row is weighted by the power of its noise. A stated variance may be that of any row up to the typical one.

    It needs the antennas' positions. Without them, no row says anything of another's gains, so weights cannot help.
    """

    def suspects(self, best: Contender) -> Bool[Tensor, " B"] | None:
        problem = best.fit.problem
        rows, entries = problem.y.shape[1], problem.y[0, 0].numel()
        if not problem.noise.is_white or rows < 2 or entries < FEWEST or not problem.aperture.axes[0].ranges:
            return None
        doubted = _is_uneven(residual_by_row(best.fit.state))
        if can_sample(problem):
            doubted = doubted | is_crowded(best.fit.state, most_paths(problem))
        return doubted & _is_uneven(noise_samples(best.fit)[0]) if doubted.any() else None

    def propose(self, fit: Fit) -> Proposal:
        problem, samples = fit.problem, noise_samples(fit)[0]
        powers, level = _powers(samples), _typical_level(fit, samples)
        rows = identity(powers.shape[1], powers).to(torch.complex128).expand(len(powers), -1, -1)
        cost = powers.new_full((len(powers),), powers.shape[1] * _cost_of_a_row(problem.y[0, 0].numel()))
        return Proposal(replace(problem, noise=Noise(level, rows, powers, cost)))

    def wins(self, old: Fit, new: Fit) -> Bool[Tensor, " B"]:
        return new.evidence_against_crowds() > old.evidence_against_crowds()


def _typical_level(fit: Fit, samples: Complex[Tensor, "B T n"]) -> Float[Tensor, " B"] | None:
    """The stated variance, raised as far as the `samples` ask, if it was that of a quieter row."""
    stated, link = fit.problem.noise.level, fit.state.downlink.link
    if stated is None:
        return None
    shown = energy(link.sensing.by_row(link.observations))
    left = energy(residual_by_row(fit.state))
    quietest = quietest_heard(_powers(samples), left / shown.clamp(min=1e-30))
    measured = typical_residual(fit.state) * link.observation_unit.square()
    return measured.to(stated).clamp(stated, stated / quietest.to(stated))


def _is_uneven(samples: Complex[Tensor, "B T n"]) -> Bool[Tensor, " B"]:
    powers, entries = _powers(samples), samples.shape[2]
    unevenness = powers.mean(1).log() - powers.log().mean(1)
    return unevenness > max(math.log(_WORTH), 2 * _cost_of_a_row(entries) / entries)


def _powers(samples: Complex[Tensor, "B T n"]) -> Float[Tensor, "B T"]:
    """Of the rows, over the typical one."""
    energies = energy(samples) + 1e-30
    return (energies / energies.quantile(0.5, dim=1, keepdim=True)).clamp(min=_QUIETEST)


def _cost_of_a_row(entries: int) -> float:
    """In log evidence."""
    return 1 + math.log(entries) / 2
