"""The dense part of the channel, h = A w + d: Gaussian power at every entry, which no path explains.

To the layers d looks like noise, so it lies in their residual, and its estimate is a Wiener filter of that. With no
paths, ĥ is thus a Wiener filter of y. `dense_share.py` tells d from the noise.
"""

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ..._base.constants import identity
from ..._base.linalg import energy, mean_power, real_dot
from ..._base.records import per_channel
from ...algebra.link import Link
from ...axes.sampling import Sampled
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
    dense, kept = _carried(fit.problem, _filtered(link, residual, split.share))
    channel = answer["channel"] + (dense * per_channel(link.channel_unit, answer["channel"])).to(answer["channel"])
    return answer | _errors(link, answer, split, kept) | {"channel": channel}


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


def _errors(link: Link, answer: Answer, split: Split, kept: Float[Tensor, " B"]) -> Answer:
    """What the pilots see of d is filtered as far as it is `kept`, and the rest of it is missed."""
    expected, (share, floor, noise) = answer["expected_nmse"], split
    signal = (link.power - noise).maximum(share * floor).clamp(min=1e-12)
    missed = expected.maximum(share * floor / signal)
    # Where the pilots look, the paths err by no more than the residual and the noise. The rest of their error lies
    # out of view, as far as there is room for it.
    seen = link.sensing.seen_share
    in_view = missed.minimum(((floor + noise) / signal).maximum((missed - (1 - seen)) / seen))
    filtered = (1 - share).square() * in_view + share.square() * noise / signal
    nmse = (missed + seen * kept * (filtered - in_view)).clamp(max=1).to(expected).where(share > 0, expected)
    if (variance := answer.get("error_variance")) is None:
        return {"expected_nmse": nmse}
    # Where d dominates, the error is as even as d. In the link's units, an entry of h has the power of y over N.
    even = per_channel(nmse * signal / link.antennas * link.channel_unit.square(), variance).to(variance)
    scaled = variance * per_channel(nmse / expected, variance)
    is_even = (share > 0.5) & (not link.aperture.drifts)
    return {"expected_nmse": nmse, "error_variance": even.where(per_channel(is_even, variance), scaled)}


def _carried(problem: Problem, dense: Complex[Tensor, "B N ..."]) -> tuple[Tensor, Float[Tensor, " B"]]:
    """d where the estimate is wanted, and the share of its power that gets there.

    It reaches other subcarriers and times as far as neighbouring pilots agree on it, and no further than a gap past
    the last. If the soundings do not agree, it may as well be a neighbour's signal, so it is dropped at theirs too.
    """
    kept = dense.real.new_ones(len(dense))
    for place, axis in enumerate(problem.aperture.axes, 1):
        if axis.is_wanted_in_place:
            continue
        if not isinstance(axis, Sampled):
            return dense.new_zeros(()), 0 * kept
        values = dense.movedim(place, -1)
        shares = _agreement(values[..., axis.samples.argsort()])[:, None] * (axis.drift() == 0).to(kept)
        if axis is problem.band and (tones := axis.among_the_outputs()) is not None:
            shares = shares.index_fill(1, tones.to(shares.device), 1)
        values = axis.carried(values) * shares.reshape(len(shares), *[1] * (values.ndim - 2), -1)
        dense, kept = values.movedim(-1, place), kept * shares.square().mean(1)
    return dense, kept


def _agreement(values: Complex[Tensor, "B ... K"]) -> Float[Tensor, " B"]:
    """The correlation of neighbours along the last axis, from 0 to 1."""
    first, second = values[..., :-1].flatten(1), values[..., 1:].flatten(1)
    return (2 * real_dot(first, second) / (energy(first) + energy(second)).clamp(min=1e-300)).clamp(min=0)
