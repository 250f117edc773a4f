"""What `AtomMemory` reads of atoms, pairs of atoms and links. Vectors enter only through their dot products.

Many of these change steeply where a step is near zero. Differentiated, they make the gradient several times as large
and mostly noise, so in training they are `steady`: read as constants.
"""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from ...arrays import steering
from ...axes.axis import lattice
from ...base.linalg import as_pairs, energy
from ...solver.state import State
from .features import ATOM_FEATURES, LINK_FEATURES, newton_step, views
from .neighbourhood import lattice_of, neighbourhood

ATOM_INPUTS, EDGE_INPUTS, LINK_INPUTS = ATOM_FEATURES + 14, 8, LINK_FEATURES + 16


def stacked(columns: list[Tensor], steady: bool) -> Tensor:
    """Along a new last axis."""
    values = torch.stack(columns, dim=-1)
    return values.detach() if steady else values


def atom_inputs(state: State, link: int, steady: bool) -> Float[Tensor, "B L inputs"]:
    """How significant each atom is, how hard the residual pulls it, and how it has been moving."""
    view, near = views(state)[link], neighbourhood(state, steady)
    # The atom's q / s, were it not in the model.
    alone = view.surprise - ((1 - view.variances * view.sparsity).clamp(min=0) + 1e-3).log()
    scale = ((view.quality + 0.1 * view.sparsity) * view.idle_sparsity).reciprocal()[..., None] * (4 * view.draws)
    # The twist is the part that no move explains: a sign of a second path.
    pull, twist = (slope.square() * scale for slope in view.slopes)
    forces = [part.sum(2) for force in (pull, twist) for part in force.tensor_split([near.spatial], dim=2)]
    newton, last, dot = newton_step(state), near.last_steps, torch.linalg.vecdot
    slight = 0.02 / (1 + view.prior_snr)  # the square of a move that noise would hide
    newton_size, last_size = dot(newton, newton) + slight, dot(last, last) + slight
    columns = [
        0.4 * alone,
        (0.5 * math.sqrt(view.draws) * alone).asinh(),
        (0.5 * math.sqrt(view.draws) * view.surprise).asinh(),
        *(0.7 * force.log1p() for force in forces),
        0.2 * newton_size.log() + 1.2,
        0.2 * last_size.log() + 1.2,
        dot(newton, last) * (newton_size * last_size).rsqrt(),
        dot(near.offsets, near.offsets),
        dot(near.offsets, newton) * (newton_size + 1e-3).rsqrt(),
        (4 * state.grid.aperture.outside(state.points)).sigmoid(),
        0.2 * (view.variances / view.variances.sum(1, keepdim=True) + 1e-9).log() + 1.5,
    ]
    return torch.cat([view.atom_features, stacked(columns, steady)], dim=2)


def edge_inputs(state: State, steady: bool) -> Float[Tensor, "B L k inputs"]:
    """How far apart two atoms are, whether they are drawn together, and whether their weights are in phase."""
    view, near = views(state)[0], neighbourhood(state, steady)
    pulls, squares = (5 * newton_step(state)).tanh(), near.squares[..., 0]
    phases = as_pairs(view.correlation) * (view.draws * (view.quality + 0.01 * view.sparsity)).rsqrt()[..., None]
    delay, dot = near.gaps[..., near.spatial :].sum(3), torch.linalg.vecdot
    columns = [
        0.5 * (squares + 0.02).log(),
        2 / (1 + squares),
        dot(near.bearings, pulls[:, :, None]),
        dot(near.bearings, near.gather(pulls)),
        dot(phases[:, :, None], near.gather(phases)),
        dot(near.bearings, near.offsets[:, :, None]),
        delay.asinh(),
        (squares + 0.02).log() * 0.4 - (near.gaps.square().amin(3) + 0.02).log() * 0.4,
    ]
    return stacked(columns, steady)


def link_inputs(state: State, link: int, steady: bool) -> Float[Tensor, "B inputs"]:
    """How well the model fits, what is known of the noise, the kind of aperture, and the layer."""
    view, posterior = views(state)[link], state.posteriors[link]
    count, axes = view.length * view.observations, state.grid.dimensions
    # Over taking all of y for white noise: without a known noise level, the only sign that there are paths.
    power = energy(posterior.link.observations.flatten(1)) / count + 1e-12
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
