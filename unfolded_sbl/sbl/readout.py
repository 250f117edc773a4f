"""From the last state to channels and paths, in the input's units."""

import math

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ..arrays import Array, steering
from .linalg import energy, inverse_factor
from .posterior import Posterior
from .state import State

_RIDGE = 1e-6  # of the trace of the support's Gram matrix


def least_squares(posterior: Posterior) -> Complex[Tensor, "B L M"]:
    """Eq. (24): w = Φ_Ω† y, where Ω holds the atoms with |μ|² above 1% of the mean of the T largest.

    Ω can hold more than T atoms, or two that nearly coincide, so the pseudo-inverse has a slight ridge.
    """
    power = energy(posterior.mean.detach())
    largest = power.topk(min(posterior.length, power.shape[1])).values
    support = power > 0.01 * largest.mean(1, keepdim=True)
    rows = (posterior.atoms.rows * support[..., None]).to(torch.complex128)
    whitener = inverse_factor(rows.mH @ rows, _RIDGE * energy(rows.flatten(1)).clamp(min=1))
    y = posterior.link.observations
    return (rows @ (whitener.mH @ (whitener @ y.to(rows)))).to(y)


def posterior_mean(posterior: Posterior) -> Complex[Tensor, "B L M"]:
    """μ. It is smooth in the hyperparameters, so it is the readout to train through."""
    return posterior.mean


READOUTS = {"least_squares": least_squares, "mean": posterior_mean}


def channel(state: State, weights: Complex[Tensor, "B L M"]) -> Complex[Tensor, "B N M"]:
    """h = A(β) w."""
    link = state.downlink.link
    rows = link.responses.at(state.directions).rows
    return (weights.mH @ rows).mH * link.channel_unit.to(weights.real)[:, None, None]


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
