"""The network that reads the posterior around each atom, and remembers it from layer to layer."""

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import rms_norm, silu

from ...._base.errors import check_count
from ...state import State
from .inputs import INPUTS, LINK_INPUTS, Inputs, link_inputs
from .neighbourhood import InSet, Neighbourhood, OnLattice, neighbourhood


class AtomMemory(nn.Module):
    """Updates `State.memory` from each atom's features, its surroundings' and the whole channel's.

    Paths come in clusters, so an atom's surroundings say whether it is a path or noise. No weight belongs to a
    geometry or to one spatial axis. There is one set for a lattice and one for a working set.

    Args:
        width: numbers kept for each atom. The blocks that read the memory take the same `width`.
        neighbours: look at other atoms; otherwise at each atom and the whole channel alone.
        remember: start from the previous layer's memory; otherwise from zero.
    """

    _inputs = INPUTS

    def __init__(self, width: int = 32, neighbours: bool = True, remember: bool = True) -> None:
        super().__init__()
        check_count("width", width, 1024, least=4)
        self.width, self.neighbours, self.remember = width, neighbours, remember
        # A working set has fewer atoms, so each may cost more.
        self.by_grid = nn.ModuleList(
            [_Mixer(width, 3 * width // 2, OnLattice, self._inputs), _Mixer(width, 2 * width, InSet, self._inputs)]
        )

    def forward(self, state: State) -> Float[Tensor, "B L width"]:
        if state.is_empty:
            return state.points.new_zeros(*state.points.shape[:2], self.width)
        memory = state.memory if self.remember else None
        return self.by_grid[state.grid.weight_set](
            state, memory, neighbourhood(state, self.training) if self.neighbours else None
        )


class _Mixer(nn.Module):
    def __init__(self, width: int, inner: int, kind: type[Neighbourhood], inputs: Inputs) -> None:
        super().__init__()
        self.inputs = inputs
        edge, hidden = 2 * inner // 3, 3 * inner // 2
        self.atoms = nn.ModuleList(nn.Linear(inputs.atom_count, inner, bias=False) for _ in range(2))
        self.links = nn.ModuleList(nn.Linear(LINK_INPUTS, 2 * inner) for _ in range(2))
        for parameter in (*self.atoms[1].parameters(), *self.links[1].parameters()):
            nn.init.zeros_(parameter)  # so that weights for the downlink alone are a valid start with the uplink
        self.recall, self.setting = nn.Linear(width, inner, bias=False), nn.Linear(2 * inner, 2 * inner)
        self.own, self.other = nn.Linear(inner, edge), nn.Linear(inner, edge, bias=False)
        self.edges, self.heard = nn.Linear(inputs.edge_count, edge, bias=False), nn.Linear(edge, inner, bias=False)
        self.spread, self.far = nn.Linear(inner, kind.inputs), nn.Linear(kind.outputs, hidden, bias=False)
        self.weigh = nn.Linear(inner, 2)
        self.pooled = nn.Sequential(nn.Linear(5 * inner, 2 * inner), nn.SiLU(), nn.Linear(2 * inner, hidden))
        self.first, self.second = nn.Linear(inner, hidden, bias=False), nn.Linear(hidden, inner, bias=False)
        self.third, self.last = nn.Linear(inner, inner), nn.Linear(inner, width, bias=False)

    def forward(self, state: State, memory: Tensor | None, near: Neighbourhood | None) -> Tensor:
        links = range(len(state.posteriors))
        setting = silu(_total([self.links[link](link_inputs(state, link, self.training)) for link in links]))
        x = _total([self.atoms[link](self.inputs.of_atoms(state, link, self.training)) for link in links])
        if memory is not None:
            x += self.recall(memory)  # in place where autograd allows: a fresh tensor costs as much as a product
        scale, shift = self.setting(setting)[:, None].chunk(2, dim=2)
        x = torch.addcmul(shift, x, 1 + scale)
        active = silu(x)
        if near is not None:
            messages = self.edges(self.inputs.of_edges(state, self.training))
            messages.add_(near.gather(self.other(active))).add_(self.own(active)[:, :, None])
            messages = silu(messages, inplace=True)
            x = self.heard(near.of_present(messages).sum(2)).add_(x)
        hidden = self.first(x).add_(self.pooled(torch.cat([setting, self._summary(state, active)], dim=1))[:, None])
        if near is not None:
            hidden += self.far(near.sums(self.spread(active)))
        x = self.second(silu(hidden, inplace=True)).add_(x)
        update = self.last(silu(self.third(x), inplace=True))
        return rms_norm(update.add_(x[..., : update.shape[2]]), update.shape[2:], eps=1e-6)

    def _summary(self, state: State, x: Tensor) -> Tensor:
        """The mean of all atoms, and two means of those that the network picks."""
        scores = state.masked(self.weigh(x), -1e9).mT
        return torch.cat([state.mean_of_atoms(x), (scores.softmax(2) @ x).flatten(1)], dim=1)


def _total(terms: list[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])
