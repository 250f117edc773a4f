"""From the last state to channels and paths, in the input's units."""

from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ..geometry.aperture import Paths
from ..geometry.columns import Columns
from ..linalg import energy, inverse_factor
from .posterior import Posterior
from .state import State

READOUTS = ("least_squares", "mean")
_RIDGE = 1e-6  # of the trace of the support's Gram matrix


def least_squares(posterior: Posterior, responses: Columns) -> Complex[Tensor, "B LP M"]:
    """Eq. (24): w = Φ_Ω† y, where Ω holds the atoms with |μ|² above 1% of the mean of the T largest.

    Ω can hold more than T atoms, or two that nearly coincide, so the pseudo-inverse has a slight ridge. It can also
    hold directions that the pilots barely see. A channel that the refit changes much, and mostly where y does not
    show it, keeps μ.
    """
    mean, y = posterior.by_column(posterior.mean), posterior.link.observations
    power = energy(posterior.mean.detach())
    largest = power.topk(min(posterior.length, power.shape[1])).values
    support = posterior.for_columns(power > 0.01 * largest.mean(1, keepdim=True))
    rows = (posterior.atoms.rows * support[..., None]).to(torch.complex128)
    whitener = inverse_factor(rows.mH @ rows, _RIDGE * energy(rows.flatten(1)).clamp(min=1))
    fitted = (rows @ (whitener.mH @ (whitener @ y.to(rows)))).to(y)
    change = _size(posterior, responses, fitted - mean)
    shown = energy(posterior.atoms.columns.combine(fitted - mean).flatten(1)) / y[0].numel()
    unsafe = (change > 0.02 * _size(posterior, responses, mean)) & (change > 3 * shown)
    return torch.where(unsafe[:, None, None], mean, fitted)


def _responses(state: State) -> Columns:
    """A(β), where the channel is wanted."""
    if "responses" not in state.derived:
        state.derived["responses"] = state.downlink.link.responses.at(state.directions).columns
    return state.derived["responses"]


def _size(posterior: Posterior, responses: Columns, weights: Tensor) -> Float[Tensor, " B"]:
    """‖h‖² for each observation or subcarrier."""
    channel = responses.combine(weights).flatten(1)
    return energy(channel) * (posterior.link.antennas / channel.shape[1])


def plausible(excess: Float[Tensor, " B"]) -> Float[Tensor, " B"]:
    """What to scale an estimate by, whose energy is `excess` times what y shows.

    Past three times, it is mostly an extrapolation into directions that the pilots miss, and seldom right.
    """
    return 3 / excess.clamp(min=3)


def channel(state: State, readout: str) -> tuple[Complex[Tensor, "B N M"], Complex[Tensor, "B L PM"]]:
    """h = A(β) w, with subcarriers in place of M if there are any, and the w that `readout` gives.

    The "mean" is μ. It is smooth in the hyperparameters, so it is the readout to train through. A working set has
    chosen its support already, so there "least_squares" only bounds the energy of μ.
    """
    posterior, link = state.downlink, state.downlink.link
    responses, weights = _responses(state), posterior.by_column(posterior.mean)
    if readout == "least_squares":
        weights = least_squares(posterior, responses) if state.occupied is None else weights
        weights = weights * plausible(_size(posterior, responses, weights) / link.antennas)[:, None, None]
    estimate = responses.combine(weights) * link.channel_unit.to(weights.real)[:, None, None]
    return estimate.reshape(len(weights), link.antennas, -1), posterior.by_point(weights)


def paths(state: State) -> Paths:
    """Where the points are, and the factors that turn their weights into gains. Vacant places give zeros."""
    link, occupied = state.downlink.link, state.occupied
    found = link.aperture.paths(state.directions)
    found = found._replace(factors=found.factors * link.channel_unit[:, None])
    if occupied is None:
        return found
    rest = (None if values is None else torch.where(occupied, values, 0) for values in found[1:3])
    return Paths(found.directions * occupied[..., None], next(rest), next(rest), found.factors * occupied)


def noise_variance(state: State) -> Float[Tensor, " B"]:
    """1 / α. It stays in double precision, where the square of any unit fits."""
    link = state.downlink.link
    return link.noise(state.downlink.noise_variance) * link.observation_unit.square()


class Uncertainty(NamedTuple):
    """The error that the posterior expects, taking the fitted prior for the truth.

    Attributes:
        nmse: tr AΣAᴴ / E‖h‖².
        variance: its mean over the entries of the rescaled h.
        profile: each entry's, over that mean. Across subcarriers it is the product of its two margins.
    """

    nmse: Float[Tensor, " B"]
    variance: Float[Tensor, " B"]
    profile: Float[Tensor, "B N #K"]


def uncertainty(state: State) -> Uncertainty:
    """What the downlink's posterior says of its own mean."""
    posterior = state.downlink
    responses = _responses(state)
    margins = posterior.errors(responses)
    error = margins[0].mean(1) * posterior.link.antennas
    size = _size(posterior, responses, posterior.by_column(posterior.mean))
    shares = [margin / margin.mean(1, keepdim=True) for margin in margins]
    profile = shares[0][..., None] * (shares[1][:, None] if len(shares) > 1 else 1)
    return Uncertainty(error / (error + size), margins[0].mean(1), profile)
