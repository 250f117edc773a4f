"""The blocks of `learned_prior`: each is a classical fixed-point or Newton step, corrected from the memory."""

from typing import cast

import torch
from jaxtyping import Float
from torch import Tensor, nn

from ...errors import InputError, check_count
from ..inference.state import State
from .features import newton_step, views


class _Head(nn.Module):
    """A linear map from the memory for each geometry, and for each link or axis. It starts at zero."""

    def __init__(self, width: int, outputs: int) -> None:
        super().__init__()
        check_count("width", width, 1024)
        self.width = width
        self.by_geometry = nn.ModuleList(nn.ModuleList(nn.Linear(width, outputs) for _ in range(2)) for _ in range(2))
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def read(self, state: State, index: int, pooled: bool = False) -> tuple[Tensor, ...]:
        memory = _memory(state)
        head = cast(nn.ModuleList, self.by_geometry[state.grid.dimensions - 1])[index]
        return head(memory.mean(1) if pooled else memory).unbind(-1)


def _memory(state: State) -> Tensor:
    if state.memory is None:
        raise InputError("a learned update reads the state's memory: set memory_update, for example to LatticeMemory")
    return state.memory


class LearnedNoiseUpdate(_Head):
    """σ² ← σ² · (‖r‖² / tr C⁻¹)^(1/2 + p) · exp c, with p and c from the mean of the memory."""

    def __init__(self, width: int = 32) -> None:
        super().__init__(width, 2)

    def forward(self, state: State, link: int) -> Float[Tensor, " B"]:
        view = views(state)[link]
        power, correction = self.read(state, link, pooled=True)
        factor = ((0.5 + power) * view.noise_surprise + correction).clamp(-5, 5).exp()
        return (view.noise_variance * factor).clamp(1e-9 * view.signal_power, 10 * view.signal_power)


class LearnedPrecisionUpdate(_Head):
    """v ← v · (q / s)^(1/2 + p) · exp c, with p and c from the atom's memory.

    With an uplink, a third output draws each link's variance toward the other's.
    """

    def __init__(self, width: int = 32) -> None:
        super().__init__(width, 3)

    def forward(self, state: State, link: int) -> Float[Tensor, "B L"]:
        links = views(state)
        view, (power, correction, attraction) = links[link], self.read(state, link)
        change = (0.5 + 0.5 * power) * view.surprise + correction
        if len(links) > 1:
            change = change + 0.5 * attraction * (links[1 - link].variances / view.variances).log()
        # The floor is far below the noise, but near enough that an atom can come back in a layer or two.
        variances = view.variances * change.clamp(-10, 10).exp() + 1e-4 / view.idle_sparsity
        return variances.clamp(max=10.0 * state.downlink.link.antennas)


class LearnedShift(_Head):
    """A grid step for the lattice: a Newton step with a learned gain, plus a push that fades for strong atoms."""

    def __init__(self, width: int = 32) -> None:
        super().__init__(width, 2)

    def forward(self, state: State, axis: int) -> Float[Tensor, "B L"]:
        gain, push = self.read(state, axis)
        freedom = (1 + views(state)[0].prior_snr) ** -0.25
        step = 0.5 * gain.clamp(max=4).exp() * newton_step(state)[..., axis] + 0.5 * push * freedom
        return step.tanh() / state.downlink.link.sharpness[axis]


class LearnedErrorForecast(nn.Module):
    """Forecasts each channel's NMSE from the last memory. Training it leaves the estimate untouched."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        check_count("width", width, 1024)
        self.width = width
        self.by_geometry = nn.ModuleList(
            nn.Sequential(nn.Linear(2 * width + 4, width), nn.SiLU(), nn.Linear(width, 1)) for _ in range(2)
        )

    def forward(self, state: State) -> Float[Tensor, " B"]:
        with torch.no_grad():
            memory, posterior = _memory(state), state.downlink
            antennas = posterior.link.antennas
            share = posterior.variances / posterior.variances.sum(1, keepdim=True)
            # The share of the T observations that the atoms leave over; the error grows as it runs out.
            spare = (posterior.loading * posterior.inverse_trace / posterior.length).clamp(1e-3, 1 - 1e-3)
            rough = (posterior.loading / antennas * (1 - spare) / spare).log()
            columns = [
                0.25 * rough + 1.5,
                spare.log(),
                (1 - spare).log(),
                posterior.variances.sum(1).div(antennas).log(),
            ]
            features = torch.cat([memory.mean(1), (share[:, None] @ memory)[:, 0], torch.stack(columns, -1)], dim=-1)
        correction = self.by_geometry[state.grid.dimensions - 1](features)[:, 0]
        return 2 * (rough + 2 * correction).clamp(min=-30).sigmoid()
