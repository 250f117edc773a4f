"""Another start, for a working set that may have fitted y with the wrong paths.

Paths that the other axes cannot tell apart share the T rows of X. Up to T / 2 of them are the only sparse fit, but more
atoms can mimic them in y with any error in h, and leave no residual that would lead the search on.
"""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from ..._base.linalg import energy, total_energy
from ..fit import Fit, presence
from ..readout import channel as readout
from ..state import State, shared
from .challenge import Candidate, Proposal

_CROWDS = (0.5, 0.5, 0.6, 0.7, 0.8, 0.9)  # of T, from which each try is made
_LEAST_SNR = 30  # of an entry of y; below it a mimic needs few atoms, and the evidence seldom tells it from the paths
_KEPT = 0.4  # the share of the atoms that a try starts from
_FIRST_NOISE = 0.3  # of the power of y


def restarts() -> list["Restart"]:
    """Each later one is for more crowded fits."""
    return [Restart(seed, crowd) for seed, crowd in enumerate(_CROWDS)]


@dataclass(frozen=True)
class Restart(Candidate):
    """A start from some of the atoms, for fits in which more than `least_crowd` times T atoms share the rows of X."""

    seed: int
    least_crowd: float

    margin = 3

    def suspects(self, fit: Fit) -> Bool[Tensor, " B"] | None:
        crowd = _crowd(fit.state)
        return None if crowd is None else (crowd > self.least_crowd) & ~fit.confirmed

    def propose(self, fit: Fit) -> Proposal:
        """Atoms are drawn by their rank, so a channel gets the same ones in any batch."""
        state = fit.state
        draws = torch.rand(state.points.shape[1], generator=torch.Generator().manual_seed(self.seed), device="cpu")
        kept = state.held & (draws < _KEPT).to(state.points.device)
        state = state.keeping(kept).trimmed()
        observations = (posterior.link.observations for posterior in state.posteriors)
        noise = [_FIRST_NOISE * energy(y.flatten(1)) / y[0].numel() for y in observations]
        return Proposal(fit.problem, replace(state.with_noise(noise), layer=0))

    def settle(self, fit: Fit, rows: Int[Tensor, " tried"], old: Fit, new: Fit) -> list[Fit]:
        """Two starts seldom end at the same mimic, so where they agree there are no more tries."""
        before, after = (readout.channel(tried.state, "mean")[0].detach() for tried in (old, new))
        agree = total_energy(after - before) * _snr(old.state) <= total_energy(before)
        fit = replace(fit, confirmed=fit.confirmed.index_copy(0, rows, agree))
        won = self.wins(old, new).nonzero()[:, 0]
        return [fit.merged(rows[won], new.select(won)) if len(won) else fit]


def _snr(state: State) -> Float[Tensor, " B"]:
    """The power of an entry of y over that of its noise."""
    y = state.downlink.link.observations
    return total_energy(y) / (state.downlink.noise_variance * y[0].numel())


@shared
def _crowd(state: State) -> Float[Tensor, " B"] | None:
    """The most atoms that only X tells apart, over its rows. It is 0 at a low SNR, and None if X hides nothing."""
    link = state.downlink.link
    dictionary = link.dictionary
    if link.scan is None or (0,) not in dictionary.factors or link.sensing.matrix(0) is None:
        return None
    rows = link.sensing.rows((0,))
    if rows >= dictionary.antennas:
        return None
    alike = presence(state.downlink)[:, None]
    points = dictionary.aperture.split(state.directions)
    for index in dictionary.axes.keys() - {0}:
        axis = dictionary.aperture.axes[index]
        responses = axis.response(points[index])
        alike = alike * (responses @ responses.mH / axis.size).abs().square()
    return alike.sum(2).amax(1) / rows * (_snr(state) > _LEAST_SNR)
