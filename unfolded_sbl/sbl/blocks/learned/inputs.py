"""What `AtomMemory` reads of atoms, pairs of atoms and links. Vectors enter only through their dot products.

Many of these change steeply where a step is near zero. Differentiated, they make the gradient several times as large
and mostly noise, so in training they are `steady`: read as constants.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from ...._base.constants import constant, scalar, uploaded
from ...._base.linalg import as_pairs
from ....arrays import steering
from ....axes.axis import lattice
from ...state import State
from .features import LINK_FEATURES, Log, newton_step, scaled_logs, views
from .neighbourhood import lattice_of, neighbourhood

LINK_INPUTS = LINK_FEATURES + 16

#: The most draws that count towards an atom's significance, for each of the two sets of weights. With more, every idle
#: atom of a whole grid looks significant to a network that trains on few, and together they take the noise for channel.
_MOST_DRAWS = (24, math.inf)


class Inputs(NamedTuple):
    """What a network reads of each atom and of each pair of neighbours, and how many numbers those are."""

    of_atoms: Callable[[State, int, bool], Tensor]
    atom_count: int
    of_edges: Callable[[State, bool], Tensor]
    edge_count: int


def stacked(columns: list[Tensor], steady: bool) -> Tensor:
    """Along a new last axis."""
    values = torch.stack(columns, dim=-1)
    return values.detach() if steady else values


def atom_inputs(state: State, link: int, steady: bool) -> Float[Tensor, "B L inputs"]:
    """How significant each atom is, how hard the residual pulls it, and how it has been moving."""
    view, last = views(state)[link], neighbourhood(state, steady).last_steps
    # The atom's q / s, were it not in the model.
    alone = view.surprise - ((1 - view.determined).clamp(min=0) + 1e-3).log()
    usual = view.quality.add(view.sparsity, alpha=0.1) * (view.idle_sparsity / (4 * view.draws))
    # The second force is the part that no move explains: a sign of a further path.
    forces = torch.stack(view.slopes, dim=2).square().sum(3) / usual[..., None]
    moves = torch.stack([newton_step(state), last], dim=2)
    # Noise would hide a smaller move.
    sizes = moves.square().sum(3).addcdiv(scalar(0.02, moves), view.stiffness[..., None])
    draws = min(view.draws, _MOST_DRAWS[state.grid.weight_set])
    columns = [
        (0.5 * math.sqrt(draws) * torch.stack([alone, view.surprise], dim=2)).asinh(),
        0.7 * forces.log1p(),
        0.2 * sizes.log() + 1.2,
        (moves.prod(2).sum(2) * sizes.prod(2).rsqrt())[..., None],
        (4 * state.grid.aperture.outside(state.points)).sigmoid()[..., None],
    ]
    return torch.cat([view.standing, *(column.detach() if steady else column for column in columns)], dim=2)


def edge_inputs(state: State, steady: bool) -> Float[Tensor, "B L k inputs"]:
    """How near two atoms are, and whether their weights are in phase."""
    view, near = views(state)[0], neighbourhood(state, steady)
    phases = as_pairs(view.correlation) * (view.draws * view.quality.add(view.sparsity, alpha=0.01)).rsqrt()[..., None]
    return stacked([near.nearness[..., 0], torch.linalg.vecdot(phases[:, :, None], near.gather(phases))], steady)


INPUTS = Inputs(atom_inputs, 13, edge_inputs, 2)


def link_inputs(state: State, link: int, steady: bool) -> Float[Tensor, "B inputs"]:
    """How well the model fits, what is known of the noise, the kind of aperture, and the layer."""
    view, posterior = views(state)[link], state.posteriors[link]
    count, axes = view.length * view.observations, state.grid.dimensions
    white, strength, freedom, stated_share, stated_level = scaled_logs(
        Log(posterior.link.power, 1, floor=1e-12, shift=math.log(math.pi) + 1),
        Log(view.variances.sum(1) / posterior.link.antennas, 0.5, floor=1e-3),
        Log(view.degrees_of_freedom, 0.5, floor=1, shift=-1),
        Log(view.known_noise / view.noise_variance, 0.5, floor=1e-4),
        Log(view.known_noise / view.signal_power, 0.25, floor=1e-7),
    )
    # Over taking all of y for white noise: without a known noise level, the only sign that there are paths.
    structure = white.add(posterior.log_likelihood, alpha=1 / count)
    known = posterior.link.knows_noise.to(white)
    columns = [
        structure.asinh(),
        0.5 * (structure * (count / 4)).asinh(),
        (math.sqrt(count) / 2 * view.noise_surprise).asinh(),
        strength,
        freedom,
        known,
        known * stated_share,
        known * stated_level,
        *_gaps(state, link),
    ]
    cells = math.prod(lattice_of(state).shape)
    fixed = [0.3 * math.log(cells) - 1.5, min(axes, 3) - 1.5, float(state.grid.aperture.symmetric < axes)]
    fixed += [2 * math.exp(-state.layer / span) for span in (0.8, 2, 4)]
    return torch.cat([view.link_features, stacked(columns, steady), constant(fixed, known).expand(len(known), -1)], 1)


def _gaps(state: State, link: int) -> tuple[Float[Tensor, " B"], Float[Tensor, " B"]]:
    """The share of the elements that no pilot uses, and the highest false lobe of the rest: 1 if they alias."""
    own = state.posteriors[link].link
    if own.unheard is None:
        zeros = scalar(0, state.points).expand(len(state.points))
        return zeros, zeros
    heard, antennas = (~own.unheard).to(state.points), own.aperture.axes[0]
    points = lattice([uploaded(line, heard) for line in lattice_of(state).lines[: len(antennas.ranges)]]).to(heard)
    responses = steering(uploaded(antennas.places, heard), points - points[0])
    lobes = (heard / heard.sum(1, keepdim=True) - 1 / own.antennas).to(responses) @ responses.T
    return 2 - 2 * heard.mean(1), 3 * lobes.abs().amax(1).square()
