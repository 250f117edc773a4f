"""Blocks with one set of weights for lines and one for planes, in the far field and without subcarriers.

Model files name them. `AtomMemory`, `NeighbourShift` and `ErrorForecast` serve every aperture.
"""

import math
from functools import lru_cache

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import rms_norm, silu

from ...._base.errors import InputError, check_count
from ...state import State
from ...supports.whole_grid import Lattice
from ..learned.features import (
    ATOM_FEATURES,
    DEPTH_FEATURES,
    LINK_FEATURES,
    LinkView,
    depth_features,
    newton_step,
    views,
)
from ..learned.updates import Head, memory_of

_SMOOTHED = 12  # channels that are blurred, over 1.5 to 24 lattice points


class LatticeMemory(nn.Module):
    """Updates `State.memory` from each atom's features, its neighbours' and the whole channel's.

    Paths come in clusters, so an atom's surroundings say whether it is a path or noise. Linear and planar
    arrays each have their own weights. The lattice wraps around, as the response of a uniform array does.

    Args:
        width: numbers kept for each atom. The blocks that read the memory take the same `width`.
        neighbours: look at nearby atoms; otherwise at each atom alone.
        remember: start from the previous layer's memory; otherwise from zero.
    """

    def __init__(self, width: int = 32, neighbours: bool = True, remember: bool = True) -> None:
        super().__init__()
        check_count("width", width, 1024, least=_SMOOTHED)
        self.width, self.neighbours, self.remember = width, neighbours, remember
        self.by_geometry = nn.ModuleList(_Mixer(dimensions, width, neighbours) for dimensions in (1, 2))

    def forward(self, state: State) -> Float[Tensor, "B L width"]:
        grid, links = state.grid, views(state)
        check_paper_aperture(state)
        if not isinstance(grid, Lattice):
            raise InputError("LatticeMemory needs grid='lattice'")
        offsets = (state.points - grid.start) / grid.cell
        place = [2 * offsets, (5 * newton_step(state)).asinh()]
        if grid.dimensions == 2:
            place.append((4 * (state.points.square().sum(-1, keepdim=True) - 1)).sigmoid())
        memory = state.memory if self.remember else None
        return self.by_geometry[grid.dimensions - 1](
            [torch.cat([view.atom_features, *_slope_features(view), *place], dim=-1) for view in links],
            [torch.cat([view.link_features, depth_features(state).expand(len(offsets), -1)], -1) for view in links],
            memory,
            grid.shape,
        )


def _slope_features(view: LinkView) -> list[Tensor]:
    """Significance of the pull on each atom, and of the part that no move explains: a sign of a second path."""
    scale = ((view.quality + 0.1 * view.sparsity) * view.idle_sparsity).rsqrt()[..., None]
    pull, twist = view.slopes
    return [(2 * pull * scale).asinh(), (2 * twist * scale).square().log1p()]


class _Mixer(nn.Module):
    def __init__(self, dimensions: int, width: int, neighbours: bool) -> None:
        super().__init__()
        self.neighbours, hidden = neighbours, 3 * width // 2
        taps = 2 * dimensions + 1 if neighbours else 1
        self.atom_inputs = nn.ModuleList(nn.Linear(ATOM_FEATURES + 5 * dimensions - 1, width) for _ in range(2))
        self.link_inputs = nn.ModuleList(nn.Linear(LINK_FEATURES + DEPTH_FEATURES, width) for _ in range(2))
        for uplink in (self.atom_inputs[1], self.link_inputs[1]):  # so that downlink weights are a valid start
            for parameter in uplink.parameters():
                nn.init.zeros_(parameter)
        self.near_in, self.near_out = nn.Linear(taps * width, hidden), nn.Linear(hidden, width)
        self.far_in, self.far_out = (nn.Linear(taps * width + neighbours * _SMOOTHED, hidden), nn.Linear(hidden, width))
        self.pooled = nn.Linear(width, hidden)
        self.keep = nn.Parameter(torch.full((width,), 0.5))

    def forward(
        self, atoms: list[Tensor], links: list[Tensor], memory: Tensor | None, shape: tuple[int, ...]
    ) -> Tensor:
        terms = [
            self.atom_inputs[link](atoms[link]) + self.link_inputs[link](links[link])[:, None]
            for link in range(len(atoms))
        ]
        x = sum(terms[1:], terms[0])
        if memory is not None:
            x = torch.addcmul(x, memory, self.keep)
        x = x.unflatten(1, shape)
        x = x + self.near_out(silu(self.near_in(torch.cat(self._stencil(x, 1), dim=-1))))
        context = self._stencil(x, 2 if len(shape) == 1 else 1) + [_blur(x[..., :_SMOOTHED])] * self.neighbours
        x = x.flatten(1, -2)
        hidden = self.far_in(torch.cat(context, dim=-1).flatten(1, -2)) + self.pooled(x.mean(1, keepdim=True))
        return rms_norm(x + self.far_out(silu(hidden)), x.shape[-1:], eps=1e-6)

    def _stencil(self, x: Tensor, distance: int) -> list[Tensor]:
        axes = range(1, x.ndim - 1) if self.neighbours else ()
        return [x, *(x.roll(shift, axis) for axis in axes for shift in (distance, -distance))]


def _blur(x: Tensor) -> Tensor:
    """Circular Gaussian means over the lattice axes of [B, ..., channels], of another width in each channel."""
    shape, axes = tuple(x.shape[1:-1]), tuple(range(-x.ndim + 2, 0))
    spectrum = torch.fft.rfftn(x.movedim(-1, 1), dim=axes) * _blur_response(shape, x.dtype, x.device)
    return torch.fft.irfftn(spectrum, s=shape, dim=axes).movedim(1, -1)


@lru_cache(maxsize=8)
@torch.inference_mode(False)  # the cached tensor may later be needed for a gradient
def _blur_response(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    squares = [torch.fft.fftfreq(size, dtype=dtype, device=device).square() for size in shape]
    squares[-1] = squares[-1][: shape[-1] // 2 + 1]
    radius = squares[0] if len(shape) == 1 else squares[0][:, None] + squares[1]
    widths = torch.logspace(math.log10(1.5), math.log10(24), _SMOOTHED, dtype=dtype, device=device)
    return (-2 * math.pi**2 * radius[..., None] * widths ** (2 / len(shape))).clamp(min=-30).exp().movedim(-1, 0)


class LearnedShift(Head):
    """A grid step for the lattice: a Newton step with a learned gain, plus a push that fades for strong atoms."""

    def __init__(self, width: int = 32) -> None:
        super().__init__(width, 2)

    def forward(self, state: State, axis: int) -> Float[Tensor, "B L"]:
        gain, push = self.read(state, axis)
        freedom = views(state)[0].freedom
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
            memory, posterior = memory_of(state), state.downlink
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


def check_paper_aperture(state: State) -> None:
    """Raise unless paths have only a direction, on a whole grid."""
    if not state.grid.aperture.directional or state.downlink.gains > 1 or state.grid.exchanges:
        raise InputError(
            "this network serves one polarisation in the far field, on a whole grid and without subcarriers; "
            "use learned_prior or offgrid"
        )
