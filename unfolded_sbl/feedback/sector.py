"""Pilots that light a sector evenly, and tell its directions apart."""

import torch
from jaxtyping import Complex
from torch import Tensor

from .._base.errors import InputError, check_count
from .._base.inputs import as_positive
from .._base.linalg import energy
from .._base.precision import on_the_cpu
from ..arrays import Array, steering
from .vectors import unit_norm

_MOST_ANTENNAS = 512  # each step compares all pairs of directions
_SAMPLES = 5  # directions in a beamwidth
_POWER = 1.25  # of the squared coherence; more guards the worst pair of directions, and less the typical one
_SEPARATION = 3.0  # the weight of low coherence against that of gain
_STEPS = 1000
_FIRST_RATE = 0.03  # of Adam; it falls linearly to zero


@on_the_cpu()
def sector_pilots(array: Array, pilots: int, sector_deg: float, generator: torch.Generator) -> Complex[Tensor, "T N"]:
    """X for a line of elements whose paths lie within ±`sector_deg` of broadside. Each row has ‖x‖² = N.

    Random pilots spend most of their power outside the sector, and make some directions look alike. These are found
    by gradient descent from a random start. They raise the mean log gain ‖X a‖² over the sector's responses a, and
    lower the coherence of X a and X a′ wherever the array itself tells a from a′.
    """
    if not isinstance(array, Array) or array.dimensions != 1 or array.polarisation is not None or array.antennas < 2:
        raise InputError("sector pilots need a line with one polarisation; train others with recipe=pilots")
    check_count("the number of antennas", array.antennas, _MOST_ANTENNAS)
    pilots = check_count("pilots", pilots, array.antennas)
    if as_positive("sector_deg", sector_deg, " of degrees") > 90:
        raise InputError(f"sector_deg is counted from broadside, so it is at most 90, not {sector_deg}")

    with torch.inference_mode(False), torch.enable_grad():
        responses = _responses(array, sector_deg)
        distinct = (1 - _coherence(responses)).clamp(min=1e-6)
        mixtures = torch.randn(pilots, len(responses), generator=generator, dtype=torch.complex64)
        free = unit_norm(mixtures @ responses.conj(), dim=1).requires_grad_()
        optimizer = torch.optim.Adam([free])
        for step in range(_STEPS):
            received = responses @ unit_norm(free, dim=1).T
            confusion = (_coherence(received) ** _POWER * distinct).mean()
            loss = _SEPARATION * confusion.log() - energy(received).log().mean()
            optimizer.param_groups[0]["lr"] = _FIRST_RATE * (1 - step / _STEPS)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
    return unit_norm(free.detach(), dim=1) * array.antennas**0.5


def _responses(array: Array, sector_deg: float) -> Complex[Tensor, "directions N"]:
    positions = array.in_wavelengths()
    edge = torch.tensor(float(sector_deg)).deg2rad()
    beamwidths = float(2 * edge.sin() * (positions.max() - positions.min()))
    count = min(2 + round(_SAMPLES * beamwidths), _SAMPLES * array.antennas)
    angles = torch.linspace(-1, 1, count, dtype=torch.float32) * edge
    return steering(positions, angles.sin()[:, None])


def _coherence(rows: Complex[Tensor, "directions entries"]) -> Tensor:
    """The squared cosine between each pair."""
    units = unit_norm(rows, dim=1)
    return energy((units @ units.mH)[..., None])
