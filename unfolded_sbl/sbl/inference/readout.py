"""From the last state to channels and paths, in the input's units."""

import math

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ...arrays import Array, steering
from ..linalg import energy, inverse_factor
from .posterior import Posterior
from .state import State

_RIDGE = 1e-6  # of the trace of the support's Gram matrix


def least_squares(posterior: Posterior, responses: Complex[Tensor, "B L N"]) -> Complex[Tensor, "B L M"]:
    """Eq. (24): w = Φ_Ω† y, where Ω holds the atoms with |μ|² above 1% of the mean of the T largest.

    Ω can hold more than T atoms, or two that nearly coincide, so the pseudo-inverse has a slight ridge. It can also
    hold directions that the pilots barely see. A channel that the refit changes much, and mostly where y does not
    show it, keeps μ.
    """
    mean, y = posterior.mean, posterior.link.observations
    power = energy(mean.detach())
    largest = power.topk(min(posterior.length, power.shape[1])).values
    support = power > 0.01 * largest.mean(1, keepdim=True)
    rows = (posterior.atoms.rows * support[..., None]).to(torch.complex128)
    whitener = inverse_factor(rows.mH @ rows, _RIDGE * energy(rows.flatten(1)).clamp(min=1))
    fitted = (rows @ (whitener.mH @ (whitener @ y.to(rows)))).to(y)

    def size(weights: Tensor, atoms: Tensor = responses) -> Tensor:
        return energy((weights.mH @ atoms).flatten(1))

    change, shown = size(fitted - mean), size(fitted - mean, posterior.atoms.rows) / posterior.length
    unsafe = (change > 0.02 * size(mean)) & (change > 3 * shown)
    weights = torch.where(unsafe[:, None, None], mean, fitted)
    return weights * plausible(size(weights) / (responses.shape[2] * posterior.observations))[:, None, None]


def plausible(excess: Float[Tensor, " B"]) -> Float[Tensor, " B"]:
    """What to scale an estimate by, whose energy is `excess` times what y shows.

    Past three times, it is mostly an extrapolation into directions that the pilots miss, and seldom right.
    """
    return 3 / excess.clamp(min=3)


def posterior_mean(posterior: Posterior, responses: Complex[Tensor, "B L N"]) -> Complex[Tensor, "B L M"]:
    """μ. It is smooth in the hyperparameters, so it is the readout to train through."""
    return posterior.mean


READOUTS = {"least_squares": least_squares, "mean": posterior_mean}


def channel(state: State, readout: str) -> tuple[Complex[Tensor, "B N M"], Complex[Tensor, "B L M"]]:
    """h = A(β) w, and the w that `readout` gives."""
    link = state.downlink.link
    responses = link.responses.at(state.directions).rows
    weights = READOUTS[readout](state.downlink, responses)
    return (weights.mH @ responses).mH * link.channel_unit.to(weights.real)[:, None, None], weights


def directions(state: State) -> Float[Tensor, "B L D"]:
    """The points' direction cosines along the array's own axes."""
    return state.directions @ state.grid.axes.T


def gains(state: State, weights: Complex[Tensor, "B L M"], array: Array) -> Complex[Tensor, "B L M"]:
    """The weights of centred atoms of unit norm, as gains of the array's own steering vectors."""
    centre = array.in_wavelengths().mean(0, keepdim=True)
    unit = state.downlink.link.channel_unit[:, None, None] / math.sqrt(array.antennas)
    return (weights * steering(-centre, directions(state).double()) * unit).to(weights)


def noise_variance(state: State) -> Float[Tensor, " B"]:
    """1 / α. It stays in double precision, where the square of any unit fits."""
    return state.downlink.noise_variance * state.downlink.link.observation_unit.square()


def posterior_nmse(state: State) -> Float[Tensor, " B"]:
    """tr AΣAᴴ / E‖h‖²: the error that the posterior expects, taking the fitted prior for the truth."""
    posterior = state.downlink
    responses = posterior.link.responses.at(state.directions).rows
    cross = posterior.whitener @ (posterior.atoms.rows.mH @ (responses * posterior.variances[..., None]))
    total = posterior.variances.sum(1)
    error = torch.maximum(total - energy(cross.flatten(1)), torch.finfo(total.dtype).eps * total)
    return error / (error + energy((posterior.mean.mH @ responses).flatten(1)) / posterior.observations)
