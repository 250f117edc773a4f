"""Eq. (24): the weights of the atoms that carry the channel, fitted again by least squares."""

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ..._base.linalg import energy, inverse_factor, total_energy
from ...algebra.columns import Columns
from ...algebra.posteriors.posterior import Posterior

_RIDGE = 1e-6  # of the trace of the support's Gram matrix


def _on_support(posterior: Posterior) -> Complex[Tensor, "B LP T"]:
    """Φ_Ωᴴ, where Ω holds the atoms with |μ|² above 1% of the mean of the T largest. The other rows are zero."""
    power = energy(posterior.mean.detach())
    largest = power.topk(min(posterior.length, power.shape[1])).values
    support = posterior.for_columns(power > 0.01 * largest.mean(1, keepdim=True))
    return (posterior.atoms.rows * support[..., None]).to(torch.complex128)


def pseudo_inverse(posterior: Posterior) -> Complex[Tensor, "B LP M"]:
    """Eq. (24) as printed: w = Φ_Ω† y."""
    rows, y = _on_support(posterior), posterior.link.observations
    return (torch.linalg.pinv(rows.mH) @ y.to(rows)).to(y)


def least_squares(posterior: Posterior, responses: Columns) -> Complex[Tensor, "B LP M"]:
    """Eq. (24), with guards.

    Ω can hold more than T atoms, or two that nearly coincide, so the pseudo-inverse has a slight ridge. It can also
    hold directions that the pilots barely see. A channel that the refit changes much, and mostly where y does not
    show it, keeps μ.
    """
    mean, y = posterior.by_column(posterior.mean), posterior.link.observations
    rows = _on_support(posterior)
    whitener = inverse_factor(rows.mH @ rows, _RIDGE * energy(rows.flatten(1)).clamp(min=1))
    fitted = (rows @ (whitener.mH @ (whitener @ y.to(rows)))).to(y)
    change = channel_energy(posterior, responses, fitted - mean)
    shown = energy(posterior.atoms.columns.combine(fitted - mean).flatten(1)) / y[0].numel()
    unsafe = (change > 0.02 * channel_energy(posterior, responses, mean)) & (change > 3 * shown)
    return torch.where(unsafe[:, None, None], mean, fitted)


def channel_energy(posterior: Posterior, responses: Columns, weights: Tensor) -> Float[Tensor, " B"]:
    """‖h‖² for each observation or subcarrier."""
    channel = responses.combine(weights)
    return total_energy(channel) * (posterior.link.antennas / channel[0].numel())
