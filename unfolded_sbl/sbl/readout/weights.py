"""The readouts: each gives the weights w of ĥ = A(β) w, from the last state. To add one, enter it in `READOUTS`.

The error that an estimate predicts is that of the posterior's mean, whichever the readout.
"""

from collections.abc import Callable

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ..._base.linalg import energy, inverse_factor, total_energy
from ...algebra.columns import Columns
from ...algebra.posteriors.posterior import Posterior
from ..fit import presence
from ..state import State, shared
from ..supports.search import worth
from ..supports.support import VACANT

_RIDGE = 1e-6  # of the trace of the support's Gram matrix
_DOUBT = 3  # of log evidence, beyond a path's penalty: more lets less noise through, and shrinks faint paths
_SOME_DOUBT = 0.05  # of the power may be noise: up to here the refit stands, and from twice as much the hedged mean

#: A row for each of the P gains of the L atoms, and a column for each of the M observations. In the paper, P = M = 1.
Weights = Complex[Tensor, "B LP M"]


def mean(state: State) -> Weights:
    """μ. It is smooth in the hyperparameters, so it is the readout to train through."""
    return state.downlink.by_column(state.downlink.mean)


def pseudo_inverse(state: State) -> Weights:
    """Eq. (23) as printed: w = Φ_Ω† y."""
    rows, y = _on_support(state.downlink), state.downlink.link.observations
    return (torch.linalg.pinv(rows.mH) @ y.to(rows)).to(y)


def least_squares(state: State) -> Weights:
    """Eq. (23) where the paths stand clear of the noise, and otherwise a mean that shrinks the doubtful ones.

    A working set has paid for each of its atoms already. So it is not fitted again, and only shrinks as a whole, where
    even its strongest path is in doubt. In both cases the energy is capped.
    """
    posterior, significance = state.downlink, _significance(state)
    exists = (worth(significance, posterior.draws) - state.grid.path_penalty - _DOUBT).sigmoid()
    if state.grid.exchanges:
        weights = mean(state) * state.masked(exists).amax(1)[:, None, None]
    else:
        snr, powers = posterior.variances * posterior.norms / posterior.loading[:, None], energy(posterior.mean)
        hedged = mean(
            state.with_variances(0, (posterior.variances * exists / (1 + (1 - exists) * snr)).clamp(min=VACANT))
        )
        doubted = (powers * (1 - exists * (1 - 1 / significance.clamp(min=1)))).sum(1) / powers.sum(1).clamp(min=1e-30)
        refitted = _refitted(state)
        weights = refitted + (doubted / _SOME_DOUBT - 1).clamp(0, 1)[:, None, None] * (hedged - refitted)
    return (
        weights
        * energy_cap(channel_energy(state, weights) / posterior.link.antennas / posterior.link.headroom)[:, None, None]
    )


READOUTS: dict[str, Callable[[State], Weights]] = {
    "least_squares": least_squares,
    "mean": mean,
    "pseudo_inverse": pseudo_inverse,
}


def _significance(state: State) -> Float[Tensor, "B L"]:
    """The power that y shows toward each atom, over that of the noise: by itself, or once the others are taken out.

    The first serves atoms that share a path, and the second paths that nearly cancel.
    """
    posterior = state.downlink
    powers = energy(posterior.by_point(posterior.atoms.columns.products(posterior.link.observations)))
    alone = powers / (posterior.draws * posterior.norms.clamp(min=1e-20) * posterior.loading[:, None])
    among_others = posterior.quality / (posterior.sparsity * (1 - presence(posterior))).clamp(min=1e-20)
    if state.grid.exchanges:
        return alone.maximum(among_others)
    # A whole grid holds on to a stated variance, which may be 3 dB too low. Its quieter directions show that.
    return alone.maximum(among_others) / alone.quantile(0.25, dim=1, keepdim=True).clamp(1, 2)


def _on_support(posterior: Posterior) -> Complex[Tensor, "B LP T"]:
    """Φ_Ωᴴ, with zeros in the other rows.

    The paper's Ω is supp(w), but no weight is exactly zero. As in its authors' code, Ω holds the atoms with |μ|² above
    1% of the mean of the T largest.
    """
    power = energy(posterior.mean.detach())
    largest = power.topk(min(posterior.length, power.shape[1])).values
    support = posterior.for_columns(power > 0.01 * largest.mean(1, keepdim=True))
    return (posterior.atoms.rows * support[..., None]).to(torch.complex128)


def _refitted(state: State) -> Weights:
    """Ω can hold more than T atoms, or two that nearly coincide, so the pseudo-inverse has a slight ridge.

    It can also hold directions that the pilots barely see. A channel that the refit changes much, and mostly where y
    does not show it, keeps μ.
    """
    posterior, usual = state.downlink, mean(state)
    rows, y = _on_support(posterior), posterior.link.observations
    whitener = inverse_factor(rows.mH @ rows, _RIDGE * energy(rows.flatten(1)).clamp(min=1))
    fitted = (rows @ (whitener.mH @ (whitener @ y.to(rows)))).to(y)
    change = channel_energy(state, fitted - usual)
    shown = energy(posterior.atoms.columns.combine(fitted - usual).flatten(1)) / y[0].numel()
    unsafe = (change > 0.02 * channel_energy(state, usual)) & (change > 3 * shown)
    return torch.where(unsafe[:, None, None], usual, fitted)


def energy_cap(excess: Float[Tensor, " B"]) -> Float[Tensor, " B"]:
    """What to scale an estimate by, whose energy is `excess` times what y shows.

    Past three times, it is mostly an extrapolation into directions that the pilots miss, and seldom right.
    """
    return 3 / excess.clamp(min=3)


@shared
def responses_of(state: State) -> Columns:
    """A(β), where the channel is wanted."""
    return state.downlink.link.responses.at(state.directions).columns


def channel_energy(state: State, weights: Weights) -> Float[Tensor, " B"]:
    """‖A w‖² for each observation or subcarrier."""
    channel = responses_of(state).combine(weights)
    return total_energy(channel) * (state.downlink.link.antennas / channel[0].numel())
