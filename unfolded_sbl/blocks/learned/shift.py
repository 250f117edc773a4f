"""The grid step of `learned_prior`. Steps are in natural units, so the spatial axes share their weights."""

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import silu

from ...solver.state import State, shared
from .features import newton_step, views
from .neighbourhood import InSet, neighbourhood
from .updates import Head, memory_of

_PUSHES = 3  # the rank of the learned force between two atoms


class NeighbourShift(Head):
    """A Newton step with a learned gain, momentum, and pushes from other atoms that fade for strong ones.

    Each term is a vector times a learned number. Delay has numbers of its own.
    """

    def __init__(self, width: int = 32) -> None:
        super().__init__(width, 3 + 2 * _PUSHES, shared=True)
        with torch.no_grad():  # a product of two zeros has no gradient
            for name, bias in self.named_parameters():
                if name.endswith("bias"):
                    bias[3 : 3 + _PUSHES] = torch.linspace(1, 0.3, _PUSHES)
        self.alignment = _Alignment(width)

    def forward(self, state: State, axis: int) -> Float[Tensor, "B L"]:
        return _shifts(state, self)[..., axis]

    def steps(self, state: State, kind: int) -> Float[Tensor, "B L D"]:
        """With the numbers of the spatial coordinates (0), or of delay (1)."""
        outputs, near = torch.stack(self.read(state, kind), dim=-1), neighbourhood(state, self.training)
        gain, momentum, homing, own, other = outputs.split([1, 1, 1, _PUSHES, _PUSHES], dim=-1)
        push = (torch.linalg.vecdot(own[:, :, None], near.gather(other))[..., None] * near.bearings).sum(2)
        freedom = views(state)[0].freedom[..., None]
        newton = 0.5 * gain.clamp(max=4).exp() * newton_step(state)
        return newton + (0.5 * momentum).tanh() * near.last_steps + 0.3 * freedom * (push - homing * near.offsets)


@shared
def _shifts(state: State, block: NeighbourShift) -> Float[Tensor, "B L D"]:
    near, steps = neighbourhood(state, block.training), block.steps(state, 0)
    if near.spatial < state.grid.dimensions:
        steps = torch.cat([steps[..., :-1], block.steps(state, 1)[..., -1:]], dim=2)
    if isinstance(near, InSet):
        steps = steps + block.alignment(state, near)
    return steps.tanh() / state.downlink.link.sharpness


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
