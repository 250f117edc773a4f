"""An `AtomMemory` with longer lists of inputs, which some model files need. The further inputs proved idle."""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from ...._base.linalg import as_pairs
from ...state import State
from ..learned.features import newton_step, views
from ..learned.inputs import Inputs, stacked
from ..learned.memory import AtomMemory
from ..learned.neighbourhood import neighbourhood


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


class TwentyInputMemory(AtomMemory):
    """Reads 20 numbers of each atom and 8 of each pair, where `AtomMemory` reads 13 and 2."""

    _inputs = Inputs(atom_inputs, 20, edge_inputs, 8)
