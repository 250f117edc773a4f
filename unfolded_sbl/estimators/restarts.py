"""Further tries for a working set that may have fitted y with the wrong paths.

Paths that the other axes cannot tell apart share the T rows of X. Up to T / 2 of them are the only sparse fit, but more
atoms can mimic them in y with any error in h, and leave no residual that would lead the search on.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from ..base.linalg import energy
from ..problem.estimate import Estimate, assemble, rows_of
from ..solver.state import State
from .fallbacks import ROUNDING, evidence

_CROWDS = (0.5, 0.5, 0.6, 0.7, 0.8, 0.9)  # of T, from which each try is made
_LEAST_SNR = 30  # of an entry of y; below it a mimic needs few atoms, and the evidence seldom tells it from the paths
_KEPT = 0.4  # the share of the atoms that a try starts from
_MARGIN = 3  # of log evidence


def with_restarts(run: Callable[[State], tuple[Estimate, State]], first: State) -> tuple[Estimate, State]:
    """What `run` makes of the `first` state, or for each channel, of a later start that ends at a higher evidence."""
    estimate, state = run(first)
    in_doubt = torch.ones_like(state.downlink.noise_variance, dtype=torch.bool)
    for seed, least in enumerate(_CROWDS if state.grid.exchanges else ()):
        if len(rows := (in_doubt & (_crowd(state) > least)).nonzero()[:, 0]) == 0:
            break
        old, channel = state.select(rows), estimate.channel[rows].flatten(1)
        other, new = run(_thinned(old, seed))
        # Two starts seldom end at the same mimic.
        in_doubt[rows] = energy(other.channel.flatten(1) - channel) * _snr(old) > energy(channel)
        if len(won := (evidence(new) > evidence(old) + _MARGIN).nonzero()[:, 0]):
            estimate = assemble([(slice(None), estimate), (rows[won], rows_of(other, won))], len(state.points))
            state = state.merged(rows[won], new.select(won))
    return estimate, state


def _snr(state: State) -> Float[Tensor, " B"]:
    """The power of an entry of y over that of its noise."""
    own = state.downlink
    return energy(own.link.observations.flatten(1)) / (own.noise_variance * own.length * own.observations)


@torch.no_grad()
def _crowd(state: State) -> Float[Tensor, " B"]:
    """The most atoms that only X tells apart, over its rows; 0 where a mimic is no danger, or no try would help."""
    own, none = state.downlink, state.points.new_zeros(len(state.points))
    dictionary, signal = own.link.dictionary, energy(own.link.observations.flatten(1))
    if (0,) not in dictionary.factors or (X := dictionary.axes[0].matrix) is None:
        return none
    rows = X.shape[2] // dictionary.axes[0].gains
    clear = _snr(state) > _LEAST_SNR
    if signal.dtype == torch.float32:  # the others are fitted again in double precision, and tried there
        clear &= own.noise_variance > ROUNDING * signal
    if rows >= dictionary.antennas or not clear.any():
        return none
    alike, points = (own.variances * own.sparsity).clamp(0, 1)[:, None], dictionary.aperture.split(state.directions)
    for index in dictionary.axes.keys() - {0}:
        responses = (axis := dictionary.aperture.axes[index]).response(points[index])
        alike = alike * (responses @ responses.mH / axis.size).abs().square()
    return alike.sum(2).amax(1) / rows * clear


def _thinned(state: State, seed: int) -> State:
    """A start from some of the atoms. They are drawn by their rank, so a channel gets the same in any batch."""
    assert state.occupied is not None
    draws = torch.rand(state.points.shape[1], generator=torch.Generator().manual_seed(seed))
    kept = state.occupied & (draws < _KEPT).to(state.points.device)
    state = state.exchanged(kept, state.points[:, :0], [own.variances[:, :0] for own in state.posteriors])
    noise = [0.3 * energy(y.flatten(1)) / y[0].numel() for y in (own.link.observations for own in state.posteriors)]
    return replace(state.with_noise(noise), layer=0)
