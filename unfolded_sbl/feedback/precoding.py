"""Serving several users at once: the precoder, and the rate that it achieves.

As with pilots, a user with the channel h receives Σₙ xₙ hₙ when the station sends x. So a beam is conjugate to h.
"""

import math
from typing import Any

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from .._base.errors import InputError
from .._base.inputs import as_complex, as_tensor, check_finite
from .vectors import unit_norm

REGULARISATION = 0.03  # more keeps the gain of users that lie close together; less cancels more interference
_LEAST_REGULARISATION = 1e-9  # so that two users who report the same direction get the same beam, and not NaN


def precode(directions: Any, regularisation: float = REGULARISATION) -> Complex[Tensor, "B users N *K"]:
    """Regularised zero-forcing, with equal power for each user and unit power in all.

    The beams are the columns of Hᴴ (H Hᴴ + `regularisation` · I)⁻¹, where the rows of H are the users' directions at
    unit norm. A user whose direction is zero gets no beam.

    Args:
        directions: [B, users, N] or [B, users, N, K], for B groups of users: channels, or decoded reports.
        regularisation: 0 gives zero-forcing, and `math.inf` the matched filter. A good value is users · σ² / ‖h‖²
            where the directions are exact, and more where they are not.
    """
    directions = _as_groups("directions", directions)
    if isinstance(regularisation, bool) or not isinstance(regularisation, int | float) or not regularisation >= 0:
        raise InputError(f"regularisation must be a number of at least 0, not {regularisation!r}")
    users = directions.shape[1]
    rows = unit_norm(_as_matrices(directions), dim=3)
    if regularisation < math.inf:
        loading = max(regularisation, _LEAST_REGULARISATION) * torch.eye(users, device=rows.device)
        rows = torch.linalg.solve(rows @ rows.mH + loading, rows)
    beams = unit_norm(rows, dim=3).conj_physical() / math.sqrt(users)
    return beams.movedim(1, 3).reshape(directions.shape).to(directions.dtype)


def sum_rate(h: Any, beams: Any, noise_variance: Any) -> Float[Tensor, " B"]:
    """Σ log₂(1 + SINR) over the users of each group, in bit/s/Hz. With subcarriers, it is the mean over them.

    Args:
        h: the true channels of users with one antenna each, [B, users, N] or [B, users, N, K].
        beams: one for each user, in the same shape. Their squared norms are the powers that are sent.
        noise_variance: at each user: one number, [B] or [B, users].
    """
    h = _as_groups("h", h)
    beams = _as_groups("beams", beams)
    if beams.shape != h.shape or beams.device != h.device:
        raise InputError(
            f"h has shape {list(h.shape)} on {h.device}, but beams has {list(beams.shape)} on {beams.device}"
        )
    received = torch.view_as_real(_as_matrices(h) @ _as_matrices(beams).mT).square().sum(4)
    diagonal = torch.eye(h.shape[1], dtype=torch.bool, device=h.device)
    signal = received.diagonal(dim1=2, dim2=3)
    interference = received.masked_fill(diagonal, 0).sum(3)
    sinr = signal / (interference + _as_noise(noise_variance, h)[:, None])
    return (sinr.log1p().sum(2).mean(1) / math.log(2)).to(h.real.dtype)


def _as_groups(name: str, value: Any) -> Tensor:
    groups = as_complex(name, value)
    if groups.ndim not in (3, 4) or groups.numel() == 0:
        raise InputError(
            f"{name} has shape {list(groups.shape)}, but must be [B, users, N] or [B, users, N, K]; "
            "unflatten(0, (-1, users)) groups a batch of channels"
        )
    check_finite(name, groups)
    return groups


def _as_matrices(groups: Tensor) -> Complex[Tensor, "B K users N"]:
    """In double precision, where the square of any unit fits, and users that lie close together can be separated."""
    return groups.reshape(*groups.shape[:3], -1).movedim(3, 1).to(torch.complex128)


def _as_noise(value: Any, h: Tensor) -> Float[Tensor, "#B #users"]:
    noise = as_tensor("noise_variance", value)
    groups, users = h.shape[:2]
    if list(noise.shape) not in ([], [1], [groups], [groups, users]):
        raise InputError(
            f"noise_variance has shape {list(noise.shape)}, but must be one number, [{groups}] or [{groups}, {users}]"
        )
    if noise.is_complex() or not ((noise > 0) & noise.isfinite()).all():
        raise InputError("noise_variance must be positive and finite")
    return noise.reshape(len(noise) if noise.ndim else 1, -1).to(h.device, torch.float64)
