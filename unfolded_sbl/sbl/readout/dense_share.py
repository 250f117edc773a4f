"""How much of the residual is the channel's dense part, and how much is noise.

A stated variance tells them apart, as evidence that may be 3 dB off. So do rows of X to spare, which hold noise alone.
With neither, a band still does, since a channel fills only some of its delays, and `noise_ceiling.py` bounds the noise.
Otherwise nothing can. If y then shows the whole channel and the paths explain little, it is kept. With fewer pilots,
that could gain 3 dB at most.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from ..._base.constants import constant
from ..._base.linalg import energy, squared, total_energy
from ..fit import Fit, cost_of_paths, over_white, presence
from .noise_ceiling import noise_ceiling, rise_along_the_band
from .weights import Weights

#: What the true variance may be over a stated one, and the log of its prior probability.
#: More than twice is believed only beside clear paths.
_MISSTATED = {0.5: -2.5, 0.7: -2.5, 1.0: -0.4, 1.4: -2.5, 2.0: -2.2, 3.0: -3.5, 5.0: -6.0}
#: What the dense part may be over the noise. The first, none at all, is as likely as all others together.
_DENSE = (0.0, *(10 ** (0.075 * step - 0.7) for step in range(116)))
_SHARES = (0.0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 0.993, 0.998, 0.9995, 1.0)
_MOST_DRAWS = 100  # that count in an estimate of a variance; more would tell apart the steps of these tables
_AS_STATED = 1.2  # times the stated variance: a weaker residual is noise
_IMPULSE = 8  # times the typical power: an entry of the residual counts as no more
_LITTLE = 0.03  # of log evidence, for each number of y that is left unexplained
_LEAST_PENALTY = 0.4  # of a path's, since a cluster of paths helps even where each is dear


class Split(NamedTuple):
    """The `share` of the residual to keep; its whole variance, the `floor`; and that of the `noise` in it."""

    share: Float[Tensor, " B"]
    floor: Float[Tensor, " B"]
    noise: Float[Tensor, " B"]


class _Sample(NamedTuple):
    variance: Float[Tensor, " B"]
    draws: Float[Tensor, " B"]


def split_of(fit: Fit, weights: Weights, residual: Complex[Tensor, "B T M"], nmse: Float[Tensor, " B"]) -> Split | None:
    """For paths with these `weights` and this predicted `nmse`. None if all of the `residual` must be noise."""
    posterior, link, X = fit.state.downlink, fit.state.downlink.link, _with_spare_rows(fit)
    if link.known_noise is None and not fit.problem.noise.is_white:
        return None
    is_told, (ceiling, is_channel) = link.knows_noise | (X is not None), noise_ceiling(fit)
    is_hidden = fit.problem.band is None and link.sensing.length >= link.sensing.entries
    if link.known_noise is None and X is None and not (is_hidden or is_channel.any()):
        return None
    seen, spare = _samples(residual, X, _numbers_fitted(fit, weights))
    stands_out = is_told & (seen.variance > _AS_STATED * link.stated_noise)
    if not (stands_out | ~is_told).any():
        return None
    is_rich = _explains_little(fit, total_energy(residual) / total_energy(link.observations).clamp(min=1e-30))
    share, noise = (~is_told & (is_rich if is_hidden else is_channel)).double(), seen.variance.minimum(ceiling)
    if stands_out.any():
        paths_error = (nmse * (link.power - posterior.loading).clamp(min=0)).detach()
        stated = link.stated_noise.double()
        stated = seen.variance.clamp(stated, stated * rise_along_the_band(fit, residual))
        best, likeliest = _best_share(seen, spare, stated, paths_error, is_rich)
        share, noise = best.where(stands_out, share), likeliest.where(stands_out, noise)
    return Split(share, seen.variance, noise)


def _with_spare_rows(fit: Fit) -> Complex[Tensor, "#B T N"] | None:
    """X, if it is the same throughout and has more rows than antennas."""
    sensing = fit.state.downlink.link.sensing
    X = sensing.matrix(0) if (0,) in sensing.factors else None
    return X.to(torch.complex128) if X is not None and X.shape[1] > X.shape[2] else None


def _numbers_fitted(fit: Fit, weights: Weights) -> Float[Tensor, " B"]:
    """How many of y's complex numbers the paths have used up. An atom that the readout has dropped uses none."""
    posterior = fit.state.downlink
    kept = (energy(posterior.by_point(weights)) / energy(posterior.mean).clamp(min=1e-30)).clamp(max=1)
    return (posterior.draws + fit.state.grid.dimensions / 2) * fit.state.masked(presence(posterior) * kept).sum(1)


def _samples(residual: Complex[Tensor, "B T M"], X: Tensor | None, fitted: Tensor) -> tuple[_Sample, _Sample]:
    """The residual where a channel could lie, and in the rows that `X` has to spare."""
    seen = residual
    if X is not None:
        seen = torch.linalg.qr(X).Q.mH @ residual.reshape(len(residual), X.shape[1], -1)
    powers, to_spare = squared(seen).flatten(1), residual[0].numel() - seen[0].numel()
    typical = powers.median(1, keepdim=True).values / math.log(2)
    free = (powers.shape[1] - fitted).clamp(min=1).double()
    spare = (total_energy(residual) - powers.sum(1)).clamp(min=0) / max(to_spare, 1)
    floor = powers.minimum(_IMPULSE * typical).sum(1) / free
    return _Sample(floor, free), _Sample(spare, torch.full_like(free, to_spare))


def _best_share(
    seen: _Sample, spare: _Sample, stated: Tensor, paths_error: Tensor, is_rich: Tensor
) -> tuple[Tensor, Tensor]:
    """The share that gives the least error in dB, over all variances of noise and dense part; and the mean noise.

    Keeping a tenth of mere noise can cost a sparse channel 10 dB, so the posterior's mean would keep too much.
    """
    factors, prior = (constant(list(column), stated) for column in (_MISSTATED.keys(), _MISSTATED.values()))
    noise = (stated.where(stated > 0, spare.variance).clamp(min=1e-30)[:, None] * factors)[..., None]
    dense = noise * constant(_DENSE, stated)
    prior = (prior * (stated > 0)[:, None]).masked_fill(is_rich[:, None] & (factors > 2), -math.inf)
    odds = prior[..., None] - math.log(len(_DENSE)) * (dense > 0)
    for sample, variance in ((seen, noise + dense), (spare, noise)):
        draws, power = sample.draws.clamp(max=_MOST_DRAWS)[:, None, None], sample.variance[:, None, None]
        odds = odds - draws * (variance.log() + power / variance)
    odds, noise, dense = odds.flatten(1).softmax(1), noise.expand_as(dense).flatten(1), dense.flatten(1)

    shares = constant(_SHARES, stated)[:, None]
    errors = paths_error[:, None, None] + (1 - shares).square() * dense[:, None] + shares.square() * noise[:, None]
    risks = (errors.clamp(min=1e-300).log() @ odds[..., None])[..., 0]
    return shares[risks.argmin(1), 0], (odds * noise).sum(1)


def _explains_little(fit: Fit, left: Float[Tensor, " B"]) -> Bool[Tensor, " B"]:
    """There the data are kept. The more of y the paths have `left`, the more evidence they need over white noise."""
    gain = over_white(fit.state, fit.evidence(0)) - (_LEAST_PENALTY + left) * cost_of_paths(fit.state)
    return gain < _LITTLE * left * fit.problem.y[0].numel()
