"""The grid step of `learned_prior`. Steps are in natural units, so the spatial axes share their weights."""

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import silu

from ...base.errors import check_count
from ...solver.state import State, shared
from .features import newton_step, total_curvature, views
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

    joint = 0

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

    def steps(self, state: State, kind: int) -> tuple[Float[Tensor, "B L D"], Float[Tensor, "B L D"]]:
        """The steps, and how firmly each atom is held; with the numbers of the spatial coordinates (0) or of delay.

        A lattice holds an atom to its place. A working set has no places, and holds it to this step in the joint one.
        """
        outputs, near = torch.stack(self.read(state, kind), dim=-1), neighbourhood(state, self.training)
        gain, momentum, hold, own, other = outputs.split([1, 1, 1, _PUSHES, _PUSHES], dim=-1)
        push = (torch.linalg.vecdot(own[:, :, None], near.gather(other))[..., None] * near.bearings).sum(2)
        freedom = views(state)[0].freedom[..., None]
        newton = 0.5 * gain.clamp(max=4).exp() * newton_step(state)
        steps = newton + (0.5 * momentum).tanh() * near.last_steps + 0.3 * freedom * (push - hold * near.offsets)
        return steps, hold.expand_as(steps)


@shared
def _shifts(state: State, block: NeighbourShift) -> Float[Tensor, "B L D"]:
    near, (steps, hold) = neighbourhood(state, block.training), block.steps(state, 0)
    if near.spatial < state.grid.dimensions:
        pairs = zip((steps, hold), block.steps(state, 1), strict=True)
        steps, hold = (torch.cat([spatial[..., :-1], delay[..., -1:]], dim=2) for spatial, delay in pairs)
    if isinstance(near, InSet):
        steps = steps + block.alignment(state, near)
        if count := min(block.joint, steps.shape[1]):
            steps = torch.cat([_jointly(state, steps[:, :count], hold[:, :count], block.training), steps[:, count:]], 1)
    return steps.tanh() / state.downlink.link.sharpness


def _jointly(state: State, steps: Tensor, hold: Tensor, steady: bool) -> Float[Tensor, "B count D"]:
    """(H + Λ)⁻¹ (ζ + Λ `steps`) for the first atoms. If `steady`, the curvature H is read as a constant."""
    (batch, count, axes), own = steps.shape, state.downlink
    units = own.link.sharpness.repeat_interleave(count)
    with torch.set_grad_enabled(torch.is_grad_enabled() and not steady):
        curvature = state.curvature(count) / (units * units[:, None])
        least = _FIRM + _DAMPING * 2 * own.draws * total_curvature(state)[:, :count, None]
    pairs = zip(views(state), state.posteriors, strict=True)
    slopes = sum(2 * p.draws * p.link.sharpness * (v.variances[..., None] * v.slopes[0])[:, :count] for v, p in pairs)
    firmness = least * (2 * hold).clamp(-3, 8).exp()
    pull = (slopes / own.link.sharpness + firmness * steps).mT.flatten(1)
    moves = torch.linalg.solve_ex(curvature + torch.diag_embed(firmness.mT.flatten(1)), pull).result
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
        weights = view.variances * view.sparsity * view.prior_snr.log1p()
        (mass, middle, spread), freedom = near.crowds(weights), view.freedom[..., None, None]
        delay = torch.arange(newton.shape[2], device=newton.device)[:, None] >= near.spatial
        columns = [
            0.5 * mass.log(),
            (mass / (weights.sum(1)[:, None, None, None] + 1)).log() + 1,
            0.4 * (middle.square() + 1e-3).log() + 1.5,
            0.5 * (spread + 1e-3).log() + 1.5,
            (8 * middle).tanh() * (8 * newton).tanh(),
            (8 * newton).tanh().square(),
            delay.to(newton).expand_as(newton),
        ]
        inputs = torch.cat(columns, dim=3)
        shares = self.last(
            silu(self.axes(inputs.detach() if self.training else inputs) + self.atoms(memory_of(state))[:, :, None])
        )
        return 0.5 * torch.linalg.vecdot(shares, torch.cat([freedom.square() * 3 * middle, newton], dim=3))
