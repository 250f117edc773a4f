"""From the rescaled quantities that the layers work with, back to the input's units."""

import math

from jaxtyping import Complex, Float
from torch import Tensor

from ...algebra.link import Link
from ..state import State
from .weights import Weights, responses_of


def channel_of(state: State, weights: Weights) -> Complex[Tensor, "B N K"]:
    """h = A(β) w, with all further axes in place of K. `Link.outputs.shaped` parts them."""
    link = state.downlink.link
    channel = responses_of(state).combine(weights * link.channel_unit.to(weights.real)[:, None, None])
    return channel.reshape(len(weights), link.antennas, -1)


def paths_of(state: State) -> tuple[dict[str, Tensor], Complex[Tensor, "B L"]]:
    """`Aperture.meaning` of the points. Vacant places give zeros."""
    values, phases = state.grid.aperture.meaning(state.directions)
    return {name: state.masked(value) for name, value in values.items()}, state.masked(phases)


def gains_of(link: Link, weights: Weights, phases: Complex[Tensor, "B L"]) -> Tensor:
    """Of the paths, as `Estimate` has them."""
    factors = phases * (link.channel_unit[:, None] / math.sqrt(link.antennas))
    return link.sensing.shaped_gains(weights.reshape(*phases.shape, -1) * factors[..., None], link.aperture)


def noise_variance_of(state: State) -> Float[Tensor, " B"]:
    """1 / α. It stays in double precision, where the square of any unit fits."""
    link = state.downlink.link
    return link.noise(state.downlink.noise_variance) * link.observation_unit.square()
