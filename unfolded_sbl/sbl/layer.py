"""One iteration of the block MM algorithm."""

from dataclasses import replace

from torch import nn

from .state import State


class Layer(nn.Module):
    """Sections III-D, IV and V-D: update α, then γ and τ, then β and φ.

    Args:
        noise_update: (state, link) → 1 / α, [B].
        precision_update: (state, link) → prior variances, [B, L].
        grid_step: (state, axis) → change of β or φ, [B, L]. None holds the grid still.
        memory_update: state → `State.memory`, for learned blocks to read.
        exchange: (state at the layer's start, state now) → the latter, with atoms of a working set dropped and added.
        refreshing: in this many first layers, each block sees the posterior that the blocks before it left, as in the
            paper. Later, and in a working set, all see the one at the layer's start, and a layer factors C once.
            None leaves the number to the support.
    """

    def __init__(
        self,
        noise_update: nn.Module,
        precision_update: nn.Module,
        grid_step: nn.Module | None,
        memory_update: nn.Module | None,
        exchange: nn.Module,
        refreshing: int | None,
    ) -> None:
        super().__init__()
        self.memory_update, self.noise_update = memory_update, noise_update
        self.precision_update, self.grid_step, self.refreshing = precision_update, grid_step, refreshing
        self.exchange = exchange

    def forward(self, state: State) -> State:
        if self.memory_update is not None:
            state = state.with_memory(self.memory_update(state))
        start, links = state, range(len(state.posteriors))
        refresh = state.grid.refreshes(state.layer, self.refreshing)

        state = state.with_noise([self.noise_update(state, link) for link in links])  # α and ᾱ
        if not state.is_empty:
            state = self._with_atoms_updated(start, state, refresh)
        state = state.grid.renewed(self.exchange, start, state)
        return replace(state, layer=state.layer + 1)

    def _with_atoms_updated(self, start: State, state: State, refresh: bool) -> State:
        for link in range(len(state.posteriors)):  # γ, then τ
            state = state.with_variances(link, self.precision_update(state if refresh else start, link))
        if self.grid_step is not None:
            for axis in range(state.grid.dimensions):  # β, then φ, then any further coordinates
                state = state.moved(axis, self.grid_step(state if refresh else start, axis))
        return state
