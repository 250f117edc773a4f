"""Another start, for a working set that may have fitted y with the wrong paths.

Paths that the other axes cannot tell apart share the T rows of X. Up to T / 2 of them are the only sparse fit, but more
atoms can mimic them in y with any error in h, and leave no residual that would lead the search on.
"""

from dataclasses import replace

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from ..._base.linalg import energy, total_energy
from ..fit import crowd
from ..readout.units import channel_of
from ..readout.weights import mean
from ..state import State
from .challenge import Budget, Contender, Fallback, Proposal

_CROWDS = (0.5, 0.5, 0.6, 0.7, 0.8, 0.9)  # of T, from which each try is made
_LEAST_SNR = 30  # of an entry of y; below it a mimic needs few atoms, and the evidence seldom tells it from the paths
_KEPT = 0.4  # the share of the atoms that a try starts from
_MARGIN = 3  # of log evidence
_FIRST_NOISE = 0.3  # of the power of y


class Restarts(Fallback):
    """Starts from some of the atoms, for fits in which many atoms share the rows of X."""

    def suspects(self, best: Contender) -> Bool[Tensor, " B"] | None:
        load = _crowd(best.fit.state)
        return None if load is None else load > _CROWDS[0]

    def challenge(self, best: Contender, budget: Budget) -> list[Contender]:
        """Two starts seldom end at the same mimic, so where they agree there are no more tries."""
        confirmed = torch.zeros_like(best.rows, dtype=torch.bool)
        for seed, least in enumerate(_CROWDS):
            load = _crowd(best.fit.state)
            assert load is not None
            trying = (load > least) & ~confirmed & budget.allows(best.rows, 2)  # one is left for no directions
            if (tried := best.where(trying)) is None:
                break
            channels, old = trying.nonzero()[:, 0], tried.fit
            new = budget.refit(tried, Proposal(old.problem, _with_some_atoms(old.state, seed))).fit
            confirmed = confirmed.index_copy(0, channels, _agree(old.state, new.state))
            won = (new.evidence() > old.evidence() + _MARGIN).nonzero()[:, 0]
            if len(won):
                best = replace(best, fit=best.fit.merged(channels[won], new.select(won)))
        return [best]


def _with_some_atoms(state: State, seed: int) -> State:
    """Atoms are drawn by their rank, so a channel gets the same ones in any batch."""
    draws = torch.rand(state.points.shape[1], generator=torch.Generator().manual_seed(seed), device="cpu")
    state = state.keeping(state.held & (draws < _KEPT).to(state.points.device)).trimmed()
    observations = (posterior.link.observations for posterior in state.posteriors)
    noise = [_FIRST_NOISE * energy(y.flatten(1)) / y[0].numel() for y in observations]
    return replace(state.with_noise(noise), layer=0)


def _agree(old: State, new: State) -> Bool[Tensor, " B"]:
    before, after = (channel_of(state, mean(state)).detach() for state in (old, new))
    return total_energy(after - before) * _snr(old) <= total_energy(before)


def _snr(state: State) -> Float[Tensor, " B"]:
    """The power of an entry of y over that of its noise."""
    y = state.downlink.link.observations
    return total_energy(y) / (state.downlink.noise_variance * y[0].numel())


def _crowd(state: State) -> Float[Tensor, " B"] | None:
    """`crowd`, but 0 at a low SNR."""
    found = crowd(state)
    return None if found is None else found * (_snr(state) > _LEAST_SNR)
