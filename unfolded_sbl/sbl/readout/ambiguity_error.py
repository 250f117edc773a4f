"""The error that is left where the pilots confuse one coordinate of a path with another, or with its gains.

Antennas that are sounded once each, in turn, cannot tell a direction from a Doppler shift. The posterior does not show
that, since it takes the coordinates as known.
"""

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ..._base.linalg import energy
from ...algebra.dictionary import Atoms
from ..state import State


def confused_nmse(state: State) -> Float[Tensor, " B"]:
    """The Bayesian Cramér-Rao bound of the strongest path alone, if each coordinate is known to a natural unit."""
    posterior, link = state.downlink, state.downlink.link
    powers = energy(posterior.mean.detach())
    strongest = powers.argmax(1, keepdim=True)
    point = state.directions.detach().take_along_dim(strongest[..., None], 1)
    gains = posterior.mean.detach().take_along_dim(strongest[..., None], 1)[:, 0].unflatten(1, (posterior.gains, -1))
    gains = gains @ _first_direction(gains)  # observations that share the path add nothing but their power
    seen, wanted = (
        _slopes(dictionary.at(point), gains, link.sharpness) for dictionary in (link.dictionary, link.responses)
    )
    information = 2 * (seen @ seen.mH).real / posterior.loading.detach()[:, None, None]
    information = information + torch.eye(information.shape[1], device=information.device)
    error = torch.linalg.solve_ex(information, (wanted @ wanted.mH).real).result.diagonal(dim1=1, dim2=2).sum(1)
    size = powers.sum(1) * wanted.shape[2] / link.antennas
    return (error / size.clamp(min=1e-30)).clamp(0, 1).to(powers)


def _first_direction(gains: Complex[Tensor, "B P M"]) -> Complex[Tensor, "B M 1"]:
    row = gains.take_along_dim(energy(gains).argmax(1)[:, None, None], 1)
    return row.mH / row.norm(dim=2, keepdim=True).clamp(min=1e-30)


def _slopes(atoms: Atoms, gains: Complex[Tensor, "B P 1"], sharpness: Tensor) -> Complex[Tensor, "B parameters rows"]:
    """The conjugate change of the path with each coordinate, and with both parts of each gain as a share of it."""
    moves = atoms.derivatives.rows.unflatten(1, (len(sharpness), -1)) * gains.conj()[:, None]
    rows = atoms.rows * gains.norm(dim=1, keepdim=True)
    return torch.cat([moves.sum(2) / sharpness[:, None], rows, 1j * rows], dim=1).detach().to(torch.complex128)
