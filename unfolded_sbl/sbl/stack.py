"""The algorithm of Dai, Liu and Lau: a start, and then one layer for each iteration. Sections and lemmas are theirs.

    y = Φ(β) w + n,    w_l ~ CN(0, 1 / γ_l),    n ~ CN(0, I / α)

Column l of Φ is an atom: the path from the grid's point l, moved by β_l, as the pilots show it. A `State` holds α, γ
and β, and computes the posterior of w when a block first asks for it. Each layer raises the evidence p(y, α, γ, β) by
updating one of them after another. `readout/` then turns the last state into ĥ.

    the paper                               the code
    Φ(β) = X A(β), with ‖a‖ = 1             algebra/sensed.py computes it; rescaling.py joins it to y as a `Link`
    α, γ                                    state.downlink.noise_variance and .variances are their inverses
    ϑ + β, and the elevation φ              state.points
    μ and Σ, Eq. (35)                       algebra/posteriors/posterior.py
    Lemmas 3 and 4                          blocks/classical/updates.py
    ζ, and the step along its sign          State.gradient, and blocks/classical/steps.py
    the uplink, with ᾱ and τ (Section V)    a second link, state.posteriors[1]; a block is given the link's number

The paper's grid stays whole. Where paths also have a delay or a Doppler shift, a whole grid would be too large. A
working set takes its place, whose atoms leave and enter at the end of each layer.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from torch import nn

from .._base.promotion import weights_as
from ..model.estimate import Trace
from ..model.problem import Problem
from .blocks.protocols import Closes, Reopens
from .checkpointing import checkpointed
from .fit import Fit
from .readout.trace import joined_trace
from .rescaling import links_of
from .state import State
from .stopping import Progress, Stopping
from .supports.choosing import GridOptions
from .warm_start import Seed, resumed


class Layer(nn.Module):
    """One iteration, Sections III-D, IV and V-D: update α, then γ and τ, then β and φ. Each update is a block.

    Args:
        noise_update: (state, link) → 1 / α, [B].
        precision_update: (state, link) → prior variances, [B, L].
        grid_step: (state, axis) → change of β or φ, [B, L]. None holds the grid still.
        memory_update: state → `State.memory`, for learned blocks to read.
        exchange: (state before the layer, state now) → the latter, with atoms of a working set dropped and added.
    """

    def __init__(
        self,
        noise_update: nn.Module,
        precision_update: nn.Module,
        grid_step: nn.Module | None,
        memory_update: nn.Module | None,
        exchange: nn.Module,
    ) -> None:
        super().__init__()
        self.memory_update, self.noise_update = memory_update, noise_update
        self.precision_update, self.grid_step, self.exchange = precision_update, grid_step, exchange

    def forward(self, state: State, refresh: bool = False) -> State:
        """With `refresh`, each block sees the posterior that the blocks before it left, as in the paper.

        Otherwise all see the one from before the layer, which then takes one factorisation in place of three.
        """
        if self.memory_update is not None:
            state = state.with_memory(self.memory_update(state))
        before, links = state, range(len(state.posteriors))

        state = state.with_noise([self.noise_update(state, link) for link in links])  # α and ᾱ
        if not state.is_empty:
            for link in links:  # γ, then τ
                state = state.with_variances(link, self.precision_update(state if refresh else before, link))
            if self.grid_step is not None:
                for axis in range(state.grid.dimensions):  # β, then φ, then any further coordinates
                    state = state.moved(axis, self.grid_step(state if refresh else before, axis))

        if state.grid.exchanges:
            state = self.exchange(before, state)
        return replace(state, layer=state.layer + 1)


@dataclass(frozen=True)
class Stack:
    """The layers, and how to run them. `UnfoldedSBL` makes one for each call, and describes its options.

    Attributes:
        layers: one for each iteration. Where they are tied, all are the same module.
        stopping: lets a channel leave before the last layer.
        snapshot: from the state after a layer and the one that it would answer from, to that layer's `Trace`.
    """

    layers: Sequence[Layer]
    grid: GridOptions
    start: str
    as_printed: bool
    refresh: bool | str
    stopping: Stopping
    checkpointing: bool = False
    snapshot: Callable[[State, State], Trace] | None = None

    def first_state(self, problem: Problem) -> State:
        """Before the first layer. The paper starts from α = γ = 1 and β = 0."""
        grid = self.grid.support(problem.aperture)
        links = links_of(problem, grid, self.start, self.as_printed)
        if self.grid.points is None:
            grid = grid.affordable(links[0].dictionary.gains)
        return State.initial(grid, links, len(self.layers), self.start)

    def fit(self, problem: Problem, begin: State | Seed | None = None) -> Fit:
        """Run the layers from the first state; or `begin` in another state, or with given paths."""
        state = begin if isinstance(begin, State) else self.first_state(problem)
        with weights_as(problem.dtype, *self.layers, self.stopping.gain_forecast):
            if isinstance(begin, Seed):
                state = self._reopened(resumed(state, begin))
            progress, snapshots = Progress(state, self.stopping), []

            for layer in self.layers:
                step = checkpointed(layer, layer) if self.checkpointing else layer
                progress.advance(step(progress.running, self.refreshes(progress.running)))
                if self.snapshot is not None:
                    observe = checkpointed(self._observed, layer) if self.checkpointing else self._observed
                    snapshots.append(observe(progress.state))
                if progress.is_over:
                    break

            trace = joined_trace(snapshots, len(self.layers))
            return Fit(problem, self._closed(progress.state), progress.layers, trace)

    def refreshes(self, state: State) -> bool:
        """Whether the next layer keeps the paper's order of posteriors. A working set never does."""
        if state.grid.exchanges:
            return False
        return state.layer < state.grid.fresh_layers if self.refresh == "first" else bool(self.refresh)

    def _observed(self, state: State) -> Trace:
        assert self.snapshot is not None
        return self.snapshot(state, self._closed(state))

    def _closed(self, state: State) -> State:
        """The state to answer from. The exchange of a working set may have a last word."""
        exchange = self.layers[-1].exchange
        return exchange.close(state).trimmed() if state.grid.exchanges and isinstance(exchange, Closes) else state

    def _reopened(self, state: State) -> State:
        """The state to continue from, once it holds earlier paths. The exchange may take its last word back."""
        exchange = self.layers[0].exchange
        return exchange.reopen(state).trimmed() if state.grid.exchanges and isinstance(exchange, Reopens) else state
