"""The grid step of `learned_prior`. Steps are in natural units, so the spatial axes share their weights."""

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import silu

from ...._base.constants import constant, identity
from ...._base.errors import check_count
from ...state import State, shared
from .features import Log, newton_step, scaled_logs, total_curvature, views
from .neighbourhood import InSet, neighbourhood
from .updates import Head, memory_of

_PUSHES = 3  # the rank of the learned force between two atoms
_FIRM = 300  # the curvature of the evidence from which the joint step counts for more than the learned one
_DAMPING = 1e-3  # of an atom's own curvature: less lets rounding move atoms that nearly coincide


class NeighbourShift(Head):
    """A Newton step with a learned gain, momentum, and pushes from other atoms that fade for strong ones.

    Each term is a vector times a learned number. Delay has numbers of its own.

    Args:
        joint: so many of a working set's strongest atoms then move together, by a Gauss-Newton step that is drawn
            toward the learned one. One at a time, strong paths that lie close never part, and others mimic them.
    """

    def __init__(self, width: int = 32, joint: int = 0) -> None:
        super().__init__(width, 3 + 2 * _PUSHES, shared=True)
        self.joint = check_count("joint", joint, least=0)
        with torch.no_grad():  # a product of two zeros has no gradient
            for name, bias in self.named_parameters():
                if name.endswith("bias"):
                    bias[3 : 3 + _PUSHES] = torch.linspace(1, 0.3, _PUSHES)
        self.alignment = _Alignment(width)

    def forward(self, state: State, axis: int) -> Float[Tensor, "B L"]:
        return _shifts(state, self)[..., axis]

    def steps(self, state: State) -> tuple[Float[Tensor, "B L D"], Float[Tensor, "B L D"]]:
        """The steps, and how firmly each atom is held.

        A lattice holds an atom to its place. A working set has no places, and holds it to this step in the joint one.
        """
        near = neighbourhood(state, self.training)
        outputs = self.outputs(state, 0)[:, :, None]
        if near.spatial < state.grid.dimensions:
            spatial = outputs.expand(-1, -1, state.grid.dimensions - 1, -1)
            outputs = torch.cat([spatial, self.outputs(state, 1)[:, :, None]], dim=2)
        gain, momentum, hold = outputs[..., :3].unbind(3)
        felt, exerted = outputs[..., 3:].chunk(2, dim=3)
        forces = torch.linalg.vecdot(felt[:, :, None], near.gather(exerted.flatten(2)).unflatten(3, (-1, _PUSHES)))
        push = (forces * near.bearings).sum(2).addcmul(hold, near.offsets, value=-1)
        steps = (0.5 * momentum).tanh() * near.last_steps
        steps = steps.addcmul(gain.clamp(max=4).exp(), newton_step(state), value=0.5)
        steps = steps.addcmul(views(state)[0].freedom[..., None], push, value=0.3)
        return steps, hold.expand_as(steps)


@shared
def _shifts(state: State, block: NeighbourShift) -> Float[Tensor, "B L D"]:
    near = neighbourhood(state, block.training)
    steps, hold = block.steps(state)
    if isinstance(near, InSet):
        steps = steps + block.alignment(state, near)
        if count := min(block.joint, steps.shape[1]):
            steps = torch.cat([_jointly(state, steps[:, :count], hold[:, :count], block.training), steps[:, count:]], 1)
    return steps.tanh() / state.downlink.link.sharpness


def _jointly(state: State, steps: Tensor, hold: Tensor, steady: bool) -> Float[Tensor, "B count D"]:
    """(H + Λ)⁻¹ (ζ + Λ `steps`) for the first atoms. If `steady`, the curvature H is read as a constant."""
    batch, count, axes = steps.shape
    units = state.downlink.link.sharpness
    with torch.set_grad_enabled(torch.is_grad_enabled() and not steady):
        curvature = state.curvature(count).reshape(batch, axes, count, axes, count)
        curvature = (curvature / (units[:, None, None, None] * units[:, None])).reshape(batch, axes * count, -1)
        least = _FIRM + _DAMPING * 2 * state.downlink.draws * total_curvature(state)[:, :count, None]
    firmness = least * (2 * hold).clamp(-3, 8).exp()
    pull = firmness * steps
    for view in views(state):
        in_our_units = view.pull if view.sharpness is units else view.pull * (view.sharpness / units)
        pull = pull.add(in_our_units[:, :count], alpha=2 * view.draws)
    stiffness = curvature.addcmul(firmness.mT.reshape(batch, 1, -1), identity(axes * count, curvature))
    moves = torch.linalg.solve_ex(stiffness, pull.mT.flatten(1)).result
    return moves.reshape(batch, axes, count).mT


class _Alignment(nn.Module):
    """Draws each coordinate of a weak atom toward that of strong ones, however far they are along the other axes.

    Walls keep a ray's elevation, and the rays of a cluster share a delay. Noise then has less to move.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.atoms, self.axes = nn.Linear(width, width), nn.Linear(5 * InSet.CROWDS + 2, width, bias=False)
        self.last = nn.Linear(width, InSet.CROWDS + 1)
        for parameter in self.last.parameters():
            nn.init.zeros_(parameter)

    def forward(self, state: State, near: InSet) -> Float[Tensor, "B L D"]:
        view, newton = views(state)[0], newton_step(state)[..., None]
        weights = view.determined * view.prior_snr.log1p()
        mass, middle, spread = near.crowds(weights)
        mass_share = mass / (weights.sum(1)[:, None, None, None] + 1)
        heading = (8 * newton).tanh()
        is_delay = constant([axis >= near.spatial for axis in range(newton.shape[2])], newton)
        logs = scaled_logs(
            Log(mass, 0.5),
            Log(mass_share, 1, shift=1),
            Log(middle.square(), 0.4, floor=1e-3, shift=1.5),
            Log(spread, 0.5, floor=1e-3, shift=1.5),
        )
        columns = [*logs, (8 * middle).tanh() * heading, heading.square(), is_delay[:, None].expand_as(newton)]
        inputs = torch.cat(columns, dim=3)
        shares = self.last(
            silu(self.axes(inputs.detach() if self.training else inputs) + self.atoms(memory_of(state))[:, :, None])
        )
        draws = 3 * view.freedom[..., None, None].square() * middle
        return 0.5 * torch.linalg.vecdot(shares, torch.cat([draws, newton], dim=3))
