"""Following a channel through a slot, from its values at a few pilot symbols. Time is counted in symbols."""

import math

import torch
from jaxtyping import Complex, Float
from torch import Tensor

_JITTER = 1e-9  # of the channel's power, so that a still channel's covariance can be factored
_FIRST_ZERO = 2.405  # of J₀: pilots further apart than this say nothing of each other


def trends(times: Float[Tensor, " S"]) -> Float[Tensor, "S S"]:
    """Orthonormal polynomials as columns: the mean, the slope, and so on. A slow channel is nearly all in the first."""
    scaled = (times - times.mean()) / (1 + (times.max() - times.min()) / 2)
    return torch.linalg.qr(torch.linalg.vander(scaled, N=max(2, len(times)))[:, : len(times)]).Q


def common_turn(values: Complex[Tensor, "B S entries"], times: Float[Tensor, " S"]) -> Float[Tensor, " B"]:
    """The phase that all paths gain in a symbol, as under a frequency offset or along a line of sight."""
    gaps = times.diff()
    if len(gaps) == 0:
        return times.new_zeros(len(values))
    products = torch.linalg.vecdot(values[:, :-1], values[:, 1:]).to(torch.complex128)
    weights = products.abs() * gaps + 1e-300
    return (weights * products.angle()).sum(1) / (weights * gaps).sum(1)


def interpolation(
    moments: Float[Tensor, "B S S"], times: Float[Tensor, " S"], symbols: int
) -> tuple[Float[Tensor, "B symbols S"], Float[Tensor, "B symbols"]]:
    """Weights that give each symbol's channel from its `trends`, and the share of its power that they must miss.

    The channel fades as in Jakes's model, with the Doppler spread under which `moments`, the trends' mean products,
    are likeliest. A lone pilot symbol shows no change, and is held.
    """
    basis, shortest = trends(times), float(times.diff().min()) if len(times) > 1 else math.inf
    rates = torch.logspace(-4, 0, 120, dtype=times.dtype, device=times.device) * (_FIRST_ZERO / shortest)
    lags = torch.arange(symbols).to(times)[:, None] - times
    with_trends = torch.special.bessel_j0(rates[:, None, None] * lags) @ basis
    covariances = basis.T @ with_trends[:, times.long()] + _JITTER * torch.eye(len(times)).to(times)
    precisions = torch.linalg.inv(covariances)
    misfits = moments.flatten(1) @ precisions.flatten(1).T
    best = (len(times) * misfits.clamp(min=1e-300).log() + covariances.logdet()).argmin(1)
    weights = (with_trends @ precisions)[best]
    return weights, (1 - torch.linalg.vecdot(weights, with_trends[best])).clamp(min=0)
