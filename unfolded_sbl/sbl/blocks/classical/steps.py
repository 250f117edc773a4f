"""The grid steps that need no training. A grid step maps (state, axis) to the change of that coordinate, [B, L]."""

import torch
from jaxtyping import Float
from torch import Tensor, nn

from ...._base.errors import InputError, check_count
from ...state import State, shared

_FIXED_LAYERS = 20, 60  # on a line and on a plane: by then most points have reached their paths
_FINEST = 0.1  # of the fixed step. Finer gains 0.2 dB more, and takes 10 layers longer to settle


class FixedSignStep(nn.Module):
    """Eq. (41): β += r_θ / 100 · sign ζ_β, and φ += π / 36 · max(ρⁱ, 0.001) · sign ζ_φ in layer i.

    The atoms of a working set come at any layer, and have few layers to settle in. There each starts with a quarter of
    the interval along every coordinate, and shortens its step whenever the sign changes.

    Args:
        fraction: the β step as a share of the grid interval r_θ.
        decay: ρ.
    """

    def __init__(self, fraction: float = 0.01, decay: float = 0.95) -> None:
        super().__init__()
        if not (0 < fraction < float("inf") and 0 < decay <= 1):
            raise InputError(f"fraction must be positive and decay in (0, 1], not {fraction} and {decay}")
        self.fraction, self.decay = fraction, decay

    def size(self, state: State, axis: int) -> Float[Tensor, "B L"] | float:
        """How far each point moves."""
        return self._size_in_a_set(state, axis) if state.grid.exchanges else self._size_on_a_grid(state, axis)

    def _size_on_a_grid(self, state: State, axis: int) -> float:
        share = self.fraction if axis == 0 else max(self.decay**state.layer, 0.001)
        return share * state.grid.interval[axis]

    def _size_in_a_set(self, state: State, axis: int) -> Float[Tensor, "B L"]:
        assert state.last_steps is not None
        last, most = state.last_steps[..., axis].detach(), state.grid.interval[axis] / 4
        going_on = last * state.gradient(axis).detach() > 0
        return torch.where(last == 0, most, last.abs() * torch.where(going_on, 1.2, 0.4)).clamp(max=most)

    def forward(self, state: State, axis: int) -> Float[Tensor, "B L"]:
        gradient = state.gradient(axis).detach()
        # The sign of NaN is 0, which would hide a failed factorisation.
        return self.size(state, axis) * gradient.sign() + 0 * gradient


class SignOrNewtonStep(FixedSignStep):
    """The fixed-sign step on a whole grid, and a Gauss-Newton step on a working set.

    A fixed step never comes to rest: each point hops around its path, which costs about 1 dB. So in later layers a
    point that turns back halves its step. A set's few atoms are each strong, and must come nearer still, and sooner.
    """

    def forward(self, state: State, axis: int) -> Float[Tensor, "B L"]:
        assert state.last_steps is not None
        return (self._newton if state.grid.exchanges else self._sign)(state, axis, state.last_steps[..., axis])

    def _sign(self, state: State, axis: int, last: Tensor) -> Float[Tensor, "B L"]:
        step, full = super().forward(state, axis), self.size(state, axis)
        if state.layer < _FIXED_LAYERS[state.grid.dimensions > 1]:
            return step
        return step * (last.abs() / full * torch.where(last * step < 0, 0.5, 1.2)).clamp(_FINEST, 1)

    def _newton(self, state: State, axis: int, last: Tensor) -> Float[Tensor, "B L"]:
        step, cell = _gauss_newton(state)[..., axis], state.grid.interval[axis]
        # A step that turns back overshot last time, so it may be half as long; one that goes on, twice.
        most = torch.where(last * step < 0, last.abs() / 2, 2 * last.abs() + cell / 50)
        most = torch.where(last == 0, cell / 2, most.clamp(max=cell / 2))
        return step.clamp(-most, most)


@shared
def _gauss_newton(state: State) -> Float[Tensor, "B L D"]:
    """All coordinates of all points at once, since close paths can only move together."""
    batch, points, axes = state.points.shape
    cells = state.grid.cell.repeat_interleave(points)
    curvature = state.curvature(points) * cells * cells[:, None]
    # Damped in proportion, and by a prior that keeps a weak atom within half a cell.
    curvature = curvature + torch.diag_embed(0.01 * curvature.diagonal(dim1=1, dim2=2).abs() + 4)
    gradient = torch.cat([state.gradient(axis) for axis in range(axes)], dim=1)
    step = torch.linalg.solve_ex(curvature, gradient * cells).result
    return (step * cells).reshape(batch, axes, points).mT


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
                if not state.grid.is_planned and accepted.all():
                    break
        return accepted[:, None] * longest
