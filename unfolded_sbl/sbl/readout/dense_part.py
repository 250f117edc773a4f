"""The dense part of the channel, h = A w + d: Gaussian power at every entry, which no path explains.

To the layers d looks like noise, so it lies in their residual, and its estimate is a Wiener filter of that. With no
paths, ĥ is thus a Wiener filter of y. `dense_share.py` tells d from the noise.
"""

import numpy as np
import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from ..._base.constants import identity
from ..._base.linalg import mean_power
from ..._base.records import per_channel
from ...algebra.link import Link
from ...model.estimate import Answer
from ...model.problem import Problem
from ..fit import Fit
from .dense_share import Split, split_of
from .weights import Weights


def with_dense_part(fit: Fit, weights: Weights, answer: Answer) -> Answer:
    """The `answer` that these `weights` of the paths gave, plus the estimate of d, and with the error of both."""
    posterior, link = fit.state.downlink, fit.state.downlink.link
    residual = (link.observations - posterior.atoms.columns.combine(weights)).to(torch.complex128)
    split = split_of(fit, weights, residual, answer["expected_nmse"])
    if split is None or not split.share.any():
        return answer
    tones = _where_sounded(fit.problem)
    answer = answer | _errors(link, answer, split, is_kept=tones is not None)
    if tones is None:
        return answer
    channel = answer["channel"].clone()
    channel[..., tones] += (_filtered(link, residual, split.share) * per_channel(link.channel_unit, channel)).to(
        channel
    )
    return answer | {"channel": channel}


def _filtered(link: Link, residual: Complex[Tensor, "B T M"], share: Float[Tensor, " B"]) -> Complex[Tensor, "B N ..."]:
    """ρ Sᴴ (ρ S Sᴴ + σ²)⁻¹ `residual`, for the sensing S. All its rows but those of a fixed X count as orthogonal."""
    sensing, scale = link.sensing.to(residual), share
    for axis in range(len(sensing.sizes)):
        if (matrix := sensing.matrix(axis)) is None:
            continue
        is_apart = (axis,) in sensing.factors
        gain = mean_power(matrix) * (max(matrix.shape[1:]) if is_apart else matrix.shape[2])  # an eigenvalue of S Sᴴ
        scale = scale / gain
        if axis == 0 and is_apart:
            rows, white = matrix.shape[1], (1 - share).clamp(min=1e-9)
            covariance = (share / gain)[:, None, None] * (matrix @ matrix.mH) + white[:, None, None] * identity(
                rows, matrix
            )
            residual = torch.linalg.solve(covariance, residual.reshape(len(share), rows, -1)).reshape(residual.shape)
    return sensing.adjoint(residual * scale[:, None, None])


def _errors(link: Link, answer: Answer, split: Split, is_kept: bool) -> Answer:
    """What the pilots see of d is filtered, and the rest of it is missed."""
    expected, (share, floor, noise) = answer["expected_nmse"], split
    signal = (link.power - noise).maximum(share * floor).clamp(min=1e-12)
    missed = expected.maximum(share * floor / signal)
    filtered = (1 - share).square() * missed + share.square() * noise / signal
    seen = link.sensing.seen_share * is_kept * (not link.aperture.drifts)
    nmse = (seen * filtered + (1 - seen) * missed).clamp(max=1).to(expected).where(share > 0, expected)
    if (variance := answer.get("error_variance")) is None:
        return {"expected_nmse": nmse}
    # Where d dominates, the error is as even as d. In the link's units, an entry of h has the power of y over N.
    even = per_channel(nmse * signal / link.antennas * link.channel_unit.square(), variance).to(variance)
    scaled = variance * per_channel(nmse / expected, variance)
    return {"expected_nmse": nmse, "error_variance": even.where(per_channel(share > 0.5, variance), scaled)}


def _where_sounded(problem: Problem) -> Int[Tensor, " K"] | slice | None:
    """The entries of the estimate's last axis that y has too. None if the estimate is not wanted at all of y's."""
    band = problem.band
    others = problem.aperture.axes[: -1 if band is not None else None]
    if not all(np.array_equal(axis.where_wanted().places.detach(), axis.places.detach()) for axis in others):
        return None
    if band is None or band.outputs is band.samples:
        return slice(None)
    wanted, order = band.outputs.sort()
    tones = order[torch.searchsorted(wanted, band.samples.contiguous()).clamp(max=len(wanted) - 1)]
    return tones if np.array_equal(band.outputs[tones], band.samples) else None
