"""The paper's grid steps. A grid step maps (state, axis) to the change of that coordinate, [B, L]."""

import torch
from jaxtyping import Float
from torch import Tensor, nn

from ...errors import InputError, check_count
from ..inference.state import State


class FixedSignStep(nn.Module):
    """β += r_θ / 100 · sign ζ_β, and φ += π / 36 · max(ρⁱ, 0.001) · sign ζ_φ in layer i.

    Args:
        fraction: the β step as a share of the grid interval r_θ.
        decay: ρ.
    """

    def __init__(self, fraction: float = 0.01, decay: float = 0.95) -> None:
        super().__init__()
        if not (0 < fraction < float("inf") and 0 < decay <= 1):
            raise InputError(f"fraction must be positive and decay in (0, 1], not {fraction} and {decay}")
        self.fraction, self.decay = fraction, decay

    def size(self, state: State, axis: int) -> float:
        """How far each point moves."""
        share = self.fraction if axis == 0 else max(self.decay**state.layer, 0.001)
        return share * state.grid.interval[axis]

    def forward(self, state: State, axis: int) -> Float[Tensor, "B L"]:
        with torch.no_grad():  # a sign has no derivative to record
            gradient = state.gradient(axis)
            # The sign of NaN is 0, which would hide a failed factorisation.
            return self.size(state, axis) * gradient.sign() + 0 * gradient


class LineSearchStep(nn.Module):
    """β += Δ ζ, with Δ halved for each channel until its evidence rises enough (Armijo's rule).

    The first trial moves the fastest point by half a grid interval. A channel that no trial improves stays
    where it is, so the evidence never falls (Lemma 1).
    """

    def __init__(self, trials: int = 12) -> None:
        super().__init__()
        check_count("trials", trials, 100)
        self.trials = trials

    def forward(self, state: State, axis: int) -> Float[Tensor, "B L"]:
        gradient = state.gradient(axis)
        longest = gradient / gradient.abs().amax(1, keepdim=True).clamp(min=1e-20) * state.grid.interval[axis] / 2
        with torch.no_grad():
            start, slope = state.log_evidence, torch.linalg.vecdot(gradient, longest)
            accepted = torch.zeros_like(start)
            for trial in range(self.trials):
                share = 0.5**trial
                rises = state.moved(axis, share * longest).log_evidence >= start + 1e-4 * share * slope
                accepted = accepted.masked_fill(rises & (accepted == 0), share)
                if accepted.all():
                    break
        return accepted[:, None] * longest
