"""The error that a posterior expects of its own mean."""

from functools import reduce
from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from ..._base.constants import uploaded
from ..._base.linalg import energy, squared
from ...algebra.link import Link
from ...algebra.posteriors.posterior import Posterior
from ..state import State
from .weights import channel_energy, mean, responses_of

_JOINT_COLUMNS = 96  # of the strongest paths, whose slopes are treated jointly; the cost grows as its square
_LEAST_JOINT = 8  # paths, however many gains each has
_RIDGE = 64  # rounding errors


class Uncertainty(NamedTuple):
    """The error that the posterior expects, taking the fitted prior for the truth.

    Attributes:
        nmse: tr AΣAᴴ / E‖h‖².
        variance: its mean over the entries of the rescaled h.
        profile: each entry's, over that mean. It is the product of its margins along each axis.
        least, least_nmse: beyond the soundings or the band, the error that comes of the paths' uncertain coordinates.
    """

    nmse: Float[Tensor, " B"]
    variance: Float[Tensor, " B"]
    profile: Float[Tensor, "B N #K"]
    least: Float[Tensor, "B #N #K"]
    least_nmse: Float[Tensor, " B"]


def uncertainty(state: State) -> Uncertainty:
    """What the downlink's posterior says of its own mean."""
    posterior = state.downlink
    responses = responses_of(state)
    margins = posterior.errors(responses)
    error = margins[0].mean(1) * posterior.link.antennas
    size = channel_energy(state, mean(state))
    shares = [margin / margin.mean(1, keepdim=True) for margin in margins]
    profile = reduce(lambda first, second: (first[..., None] * second[:, None]).flatten(1), shares)
    profile = profile.reshape(len(profile), posterior.link.antennas, -1)
    if profile.shape[2] > 1:
        profile = profile.repeat_interleave(posterior.observations, dim=2)
    least = _drift_error(posterior)
    lost = least.mean((1, 2)) * posterior.link.antennas
    least_nmse = lost / size.maximum(lost).clamp(min=1e-18)
    return Uncertainty(error / (error + size), margins[0].mean(1), profile, least, least_nmse)


def beyond_the_pilots(link: Link) -> Bool[Tensor, "N K"] | None:
    """The wanted entries that lie over a gap past the sounded ones. None if all do, or none."""
    if not link.aperture.is_partly_beyond:
        return None
    total = reduce(torch.add, (_along(link, index, drift) for index, drift in link.aperture.drifts.items()))
    total = total.expand([link.outputs.sizes[index] for index in link.outputs.order])
    return (total > 0).reshape(link.antennas, -1).to(link.observations.device)


def within_the_pilots(state: State, own: Uncertainty, beyond: Bool[Tensor, "N K"]) -> Uncertainty:
    """The `own` uncertainty as it would be if no entry `beyond` were wanted."""
    antennas, weights = state.downlink.link.antennas, ~beyond / (~beyond).sum()
    share = (own.profile * weights).sum((1, 2))
    powers = squared(responses_of(state).combine(mean(state))).reshape(len(share), antennas, -1)
    error, size = own.variance * share, (powers * weights).sum((1, 2))
    nothing = torch.zeros_like(share)
    return Uncertainty(
        error / (error + size), error, own.profile / share[:, None, None], nothing[:, None, None], nothing
    )


def _along(link: Link, axis: int, values: Tensor) -> Tensor:
    """Values for the wanted entries of one `axis`, to broadcast over the others."""
    return values.reshape([-1 if other == axis else 1 for other in link.outputs.order])


def _drift_error(posterior: Posterior) -> Float[Tensor, "B #N #K"]:
    """Each path's log gain has an uncertain slope, so its error grows with the distance from the pilots.

    A weak path is soon lost, while a strong one still holds.
    """
    link = posterior.link
    drifts, order = link.aperture.drifts, link.outputs.order
    if not drifts:
        return torch.zeros_like(posterior.noise_variance)[:, None, None]
    power = energy(posterior.mean)
    count = min(power.shape[1], max(_LEAST_JOINT, _JOINT_COLUMNS // posterior.gains))
    strongest = power.topk(count).indices
    covariances = _slope_covariances(posterior, strongest)
    alone = 1 / (1 + power * posterior.norms / posterior.loading[:, None])

    at_each_entry = power.new_zeros(())
    on_average = covariances.new_zeros(())
    for index in drifts:
        covariance = link.aperture.split(covariances)[index].mean(3)
        variances = alone.scatter(1, strongest, covariance.diagonal(dim1=1, dim2=2).abs().clamp(max=1))
        drift = _along(link, index, uploaded(drifts[index], power))
        at_each_entry = at_each_entry + variances.reshape(*power.shape, *[1] * drift.ndim) * drift
        on_average = on_average + covariance * drift.mean()
    scale = _uncancelled(posterior, strongest, on_average) / (posterior.draws * link.antennas)
    errors = torch.einsum("bl,bl...->b...", power * scale[:, None], _missed(at_each_entry))
    return errors.expand(-1, *(link.outputs.sizes[index] for index in order)).reshape(len(power), link.antennas, -1)


def _missed(exponent: Tensor) -> Tensor:
    """The share of its power by which a path is missed, if its phase is off by a Gaussian of twice this variance."""
    return -2 * torch.expm1(-exponent)


def _slope_covariances(posterior: Posterior, paths: Int[Tensor, "B J"]) -> Complex[Tensor, "B J J D"]:
    """Of the slopes of these paths' log gains along each coordinate, in units of `Link.sharpness`.

    It is Laplace's approximation, with a prior of variance 1. Close paths can trade their slopes with little change
    to y, so they are far less certain than a lone one. A slope is complex, since an atom may hold rays that beat.
    """
    link = posterior.link
    points, gains = _points_and_gains(posterior, paths)
    sizes = (points.shape[2], points.shape[1], posterior.gains)
    overlap = posterior.overlap(link.dictionary.at(points).derivatives).reshape(len(points), *sizes, *sizes)
    information = torch.einsum("blpm,bdlpdkq,bkqm->bdlk", gains.conj(), overlap, gains).to(torch.complex128)
    information = information / link.sharpness.square()[:, None, None]
    # Rounding can leave it slightly indefinite where paths nearly coincide.
    ridge = _RIDGE * torch.finfo(points.dtype).eps * information.diagonal(dim1=2, dim2=3).abs()
    return torch.linalg.inv_ex(information + torch.diag_embed(1 + ridge)).inverse.movedim(1, 3).to(gains.dtype)


def _uncancelled(
    posterior: Posterior, paths: Int[Tensor, "B J"], exponents: Complex[Tensor, "B J J"]
) -> Float[Tensor, " B"]:
    """The error of the sum of these paths, over the sum of their errors.

    Paths that trade slopes have opposite errors. Those cancel where the paths still look alike at the wanted entries.
    """
    points, gains = _points_and_gains(posterior, paths)
    gram = posterior.link.responses.at(points).columns.gram.reshape(len(points), *gains.shape[1:3] * 2)
    products = torch.einsum("blpm,blpkq,bkqm->blk", gains.conj(), gram, gains)
    variances = exponents.diagonal(dim1=1, dim2=2).abs().clamp(min=1e-12)
    saturation = (_missed(variances) / variances).sqrt()
    terms = (products * exponents.mT).real * saturation[:, :, None] * saturation[:, None]
    apart = terms.diagonal(dim1=1, dim2=2).abs().sum(1)
    return terms.sum((1, 2)).abs() / apart.clamp(min=1e-18)


def _points_and_gains(
    posterior: Posterior, paths: Int[Tensor, "B J"]
) -> tuple[Float[Tensor, "B J D"], Complex[Tensor, "B J P M"]]:
    points = posterior.atoms.directions.take_along_dim(paths[..., None], 1)
    return points, posterior.mean.take_along_dim(paths[..., None], 1).unflatten(2, (posterior.gains, -1))
