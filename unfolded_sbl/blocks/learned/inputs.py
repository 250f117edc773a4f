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

from ...arrays import steering
from ...axes.axis import lattice
from ...base.linalg import as_pairs, total_energy
from ...solver.state import State
from .features import LINK_FEATURES, newton_step, views
from .neighbourhood import lattice_of, neighbourhood

LINK_INPUTS = LINK_FEATURES + 16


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
    alone = view.surprise - ((1 - view.variances * view.sparsity).clamp(min=0) + 1e-3).log()
    scale = (4 * view.draws) / ((view.quality + 0.1 * view.sparsity) * view.idle_sparsity)
    # The second force is the part that no move explains: a sign of a further path.
    forces = torch.stack(view.slopes, dim=2).square().sum(3) * scale[..., None]
    moves = torch.stack([newton_step(state), last], dim=2)
    sizes = moves.square().sum(3) + (0.02 / (1 + view.prior_snr))[..., None]  # noise would hide a smaller move
    columns = [
        (0.5 * math.sqrt(view.draws) * torch.stack([alone, view.surprise], dim=2)).asinh(),
        0.7 * forces.log1p(),
        0.2 * sizes.log() + 1.2,
        (moves.prod(2).sum(2) * sizes.prod(2).rsqrt())[..., None],
        (4 * state.grid.aperture.outside(state.points)).sigmoid()[..., None],
    ]
    return torch.cat([view.standing, *(column.detach() if steady else column for column in columns)], dim=2)


def edge_inputs(state: State, steady: bool) -> Float[Tensor, "B L k inputs"]:
    """How near two atoms are, and whether their weights are in phase."""
    view, near = views(state)[0], neighbourhood(state, steady)
    phases = as_pairs(view.correlation) * (view.draws * (view.quality + 0.01 * view.sparsity)).rsqrt()[..., None]
    return stacked(
        [2 / (1 + near.squares[..., 0]), torch.linalg.vecdot(phases[:, :, None], near.gather(phases))], steady
    )


INPUTS = Inputs(atom_inputs, 13, edge_inputs, 2)
#: Weights show by their `atom_count` which inputs they were trained with. Those of earlier weights are added to this.
INPUTS_BY_SIZE = {INPUTS.atom_count: INPUTS}


def link_inputs(state: State, link: int, steady: bool) -> Float[Tensor, "B inputs"]:
    """How well the model fits, what is known of the noise, the kind of aperture, and the layer."""
    view, posterior = views(state)[link], state.posteriors[link]
    count, axes = view.length * view.observations, state.grid.dimensions
    # Over taking all of y for white noise: without a known noise level, the only sign that there are paths.
    power = total_energy(posterior.link.observations) / count + 1e-12
    structure = posterior.log_likelihood / count + (math.pi * power).log() + 1
    known = (view.known_noise > 0).to(power)
    columns = [
        structure.asinh(),
        0.5 * (structure * count / 4).asinh(),
        (math.sqrt(count) * view.noise_surprise / 2).asinh(),
        0.5 * (view.variances.sum(1) / posterior.link.antennas + 1e-3).log(),
        0.5 * (view.variances * view.sparsity).sum(1).log1p() - 1,
        known,
        known * 0.5 * (view.known_noise / view.noise_variance + 1e-4).log(),
        known * 0.25 * (view.known_noise / view.signal_power + 1e-7).log(),
        *_gaps(state, link),
    ]
    cells = math.prod(lattice_of(state).shape)
    fixed = [0.3 * math.log(cells) - 1.5, min(axes, 3) - 1.5, float(state.grid.aperture.symmetric < axes)]
    fixed += [2 * math.exp(-state.layer / span) for span in (0.8, 2, 4)]
    return torch.cat([view.link_features, stacked(columns, steady), power.new_tensor(fixed).expand(len(power), -1)], 1)


def _gaps(state: State, link: int) -> tuple[Float[Tensor, " B"], Float[Tensor, " B"]]:
    """The share of the elements that no pilot uses, and the highest false lobe of the rest: 1 if they alias."""
    own = state.posteriors[link].link
    if own.unheard is None:
        zeros = state.points.new_zeros(len(state.points))
        return zeros, zeros
    heard, antennas = (~own.unheard).to(state.points), own.aperture.axes[0]
    points = lattice(lattice_of(state).lines[: len(antennas.ranges)]).to(heard)
    responses = steering(antennas.places.to(heard.device), points - points[0])
    lobes = (heard / heard.sum(1, keepdim=True) - 1 / own.antennas).to(responses) @ responses.T
    return 2 - 2 * heard.mean(1), 3 * lobes.abs().amax(1).square()
