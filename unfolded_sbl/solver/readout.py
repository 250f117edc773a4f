"""From the last state to channels and paths, in the input's units."""

import math

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ..algebra.columns import Columns
from ..algebra.link import Link
from ..algebra.posteriors.posterior import Posterior
from ..base.linalg import energy, inverse_factor, total_energy
from .state import State, shared

READOUTS = ("least_squares", "mean", "pseudo_inverse")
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


@shared
def responses_of(state: State) -> Columns:
    """A(β), where the channel is wanted."""
    return state.downlink.link.responses.at(state.directions).columns


def channel_energy(posterior: Posterior, responses: Columns, weights: Tensor) -> Float[Tensor, " B"]:
    """‖h‖² for each observation or subcarrier."""
    channel = responses.combine(weights)
    return total_energy(channel) * (posterior.link.antennas / channel[0].numel())


def plausible(excess: Float[Tensor, " B"]) -> Float[Tensor, " B"]:
    """What to scale an estimate by, whose energy is `excess` times what y shows.

    Past three times, it is mostly an extrapolation into directions that the pilots miss, and seldom right.
    """
    return 3 / excess.clamp(min=3)


def channel(state: State, readout: str) -> tuple[Complex[Tensor, "B N K"], Complex[Tensor, "B LP M"]]:
    """h = A(β) w, with all further axes in place of K, and the w that `readout` gives.

    The "mean" is μ. It is smooth in the hyperparameters, so it is the readout to train through. A working set has
    chosen its support already, so there "least_squares" only bounds the energy of μ.
    """
    posterior, link = state.downlink, state.downlink.link
    responses, weights = responses_of(state), posterior.by_column(posterior.mean)
    if readout == "pseudo_inverse":
        weights = pseudo_inverse(posterior)
    elif readout == "least_squares":
        weights = weights if state.grid.exchanges else least_squares(posterior, responses)
        weights = weights * plausible(channel_energy(posterior, responses, weights) / link.antennas)[:, None, None]
    estimate = responses.combine(weights * link.channel_unit.to(weights.real)[:, None, None])
    return estimate.reshape(len(weights), link.antennas, -1), weights


def paths(state: State) -> tuple[dict[str, Tensor], Complex[Tensor, "B L"]]:
    """`Aperture.meaning` of the points. Vacant places give zeros."""
    (values, phases), occupied = state.grid.aperture.meaning(state.directions), state.occupied
    if occupied is None:
        return values, phases
    held = {
        name: value.where(occupied.reshape(*occupied.shape, *[1] * (value.ndim - 2)), 0)
        for name, value in values.items()
    }
    return held, phases * occupied


def gains(link: Link, weights: Complex[Tensor, "B LP M"], phases: Complex[Tensor, "B L"]) -> Tensor:
    """Of the paths, as `Estimate` has them."""
    factors = phases * (link.channel_unit[:, None] / math.sqrt(link.antennas))
    return link.sensing.shaped_gains(weights.reshape(*phases.shape, -1) * factors[..., None], link.aperture)


def noise_variance(state: State) -> Float[Tensor, " B"]:
    """1 / α. It stays in double precision, where the square of any unit fits."""
    link = state.downlink.link
    return link.noise(state.downlink.noise_variance) * link.observation_unit.square()
