"""The blocks of `learned_prior`: each is a classical fixed-point or Newton step, corrected from the memory."""

import math
from typing import cast

import torch
from jaxtyping import Float
from torch import Tensor, nn

from ...._base.constants import scalar
from ...._base.errors import InputError, check_count
from ...._base.inputs import as_positive
from ...state import State
from .features import views


class Head(nn.Module):
    """Linear maps from the memory, one for each link or axis. They start at zero.

    There are two sets. If `shared` between geometries, they are for a lattice and for a working set; otherwise for
    lines and for planes.
    """

    def __init__(self, width: int, outputs: int, shared: bool = False) -> None:
        super().__init__()
        check_count("width", width, 1024)
        self.width, self.shared = width, shared
        self.by_geometry = nn.ModuleList(nn.ModuleList(nn.Linear(width, outputs) for _ in range(2)) for _ in range(2))
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def read(self, state: State, index: int, pooled: bool = False) -> tuple[Tensor, ...]:
        """`outputs`, one by one."""
        return self.outputs(state, index, pooled).unbind(-1)

    def outputs(self, state: State, index: int, pooled: bool = False) -> Float[Tensor, "B *L outputs"]:
        """Of map `index`, for each atom or for their mean."""
        memory = memory_of(state)
        heads = self.by_geometry[state.grid.weight_set if self.shared else state.grid.dimensions - 1]
        return cast(nn.ModuleList, heads)[index](state.mean_of_atoms(memory) if pooled else memory)


def memory_of(state: State) -> Float[Tensor, "B L width"]:
    """`State.memory`, for a block that cannot do without."""
    if state.memory is None:
        raise InputError("a learned update reads the state's memory: set memory_update, for example to AtomMemory")
    return state.memory


class LearnedNoiseUpdate(Head):
    """σ² ← σ² · (‖r‖² / tr C⁻¹)^(1/2 + p) · exp c, with p and c from the mean of the memory.

    Of a known noise level, only the excess changes: what the atoms do not yet explain.

    Scaling σ² and all v alike leaves the estimate as it is, so the loss does not hold σ² to the truth. A working set
    needs it true to judge peaks. There the step is MacKay's, and departs from it only as far as the atoms use up y.

    Args:
        fall_db: the most that a set's noise falls in a layer. If it falls before the atoms have reached their paths,
            the set fills with others that mimic them.
    """

    def __init__(self, width: int = 32, shared: bool = False, fall_db: float | None = None) -> None:
        super().__init__(width, 2, shared)
        self.fall_db = None if fall_db is None else as_positive("fall_db", fall_db)

    def forward(self, state: State, link: int) -> Float[Tensor, " B"]:
        view = views(state)[link]
        power, correction = self.read(state, link, pooled=True)
        if not state.grid.exchanges:
            change = (0.5 + power) * view.noise_surprise + correction
        else:
            departure = (3 * correction.tanh()).addcmul(view.noise_surprise, power.sigmoid(), value=-1)
            share_of_each = state.posteriors[link].gains / view.length
            change = view.noise_surprise.addcmul(view.degrees_of_freedom, departure, value=share_of_each)
            change = change if self.fall_db is None else change.clamp(min=-0.1 * math.log(10) * self.fall_db)
        factor = change.clamp(-5, 5).exp()
        excess = torch.maximum(view.noise_variance - view.known_noise, 0.01 * view.known_noise)
        return view.known_noise + (excess * factor).clamp(1e-9 * view.signal_power, 10 * view.signal_power)


class LearnedPrecisionUpdate(Head):
    """v ← v · (q / s)^(1/2 + p) · exp c, with p and c from the atom's memory.

    With an uplink, a third output draws each link's variance toward the other's.
    """

    def __init__(self, width: int = 32, shared: bool = False) -> None:
        super().__init__(width, 3, shared)

    def forward(self, state: State, link: int) -> Float[Tensor, "B L"]:
        links = views(state)
        view, (power, correction, attraction) = links[link], self.read(state, link)
        change = correction.addcmul(1 + power, view.surprise, value=0.5)
        if len(links) > 1:
            change = change + 0.5 * attraction * (links[1 - link].variances / view.variances).log()
        # The floor is far below the noise, but near enough that an atom can come back in a layer or two.
        floor = scalar(1e-4, change) / view.idle_sparsity
        variances = floor.addcmul(view.variances, change.clamp(-10, 10).exp())
        return variances.clamp(max=10.0 * state.downlink.link.antennas)
