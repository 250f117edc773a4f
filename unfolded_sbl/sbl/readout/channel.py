"""From the last state to channels and paths, in the input's units."""

import math

from jaxtyping import Complex, Float
from torch import Tensor

from ...algebra.columns import Columns
from ...algebra.link import Link
from ..state import State, shared
from .least_squares import channel_energy, pseudo_inverse

READOUTS = ("least_squares", "mean", "pseudo_inverse")


@shared
def responses_of(state: State) -> Columns:
    """A(β), where the channel is wanted."""
    return state.downlink.link.responses.at(state.directions).columns


def energy_cap(excess: Float[Tensor, " B"]) -> Float[Tensor, " B"]:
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
        weights = state.grid.refitted(posterior, responses)
        weights = weights * energy_cap(channel_energy(posterior, responses, weights) / link.antennas)[:, None, None]
    estimate = responses.combine(weights * link.channel_unit.to(weights.real)[:, None, None])
    return estimate.reshape(len(weights), link.antennas, -1), weights


def paths(state: State) -> tuple[dict[str, Tensor], Complex[Tensor, "B L"]]:
    """`Aperture.meaning` of the points. Vacant places give zeros."""
    values, phases = state.grid.aperture.meaning(state.directions)
    return {name: state.masked(value) for name, value in values.items()}, state.masked(phases)


def gains(link: Link, weights: Complex[Tensor, "B LP M"], phases: Complex[Tensor, "B L"]) -> Tensor:
    """Of the paths, as `Estimate` has them."""
    factors = phases * (link.channel_unit[:, None] / math.sqrt(link.antennas))
    return link.sensing.shaped_gains(weights.reshape(*phases.shape, -1) * factors[..., None], link.aperture)


def noise_variance(state: State) -> Float[Tensor, " B"]:
    """1 / α. It stays in double precision, where the square of any unit fits."""
    link = state.downlink.link
    return link.noise(state.downlink.noise_variance) * link.observation_unit.square()
