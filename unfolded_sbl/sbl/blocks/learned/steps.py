"""Learned β and φ steps. Untrained, each is exactly the fixed-sign step."""

import copy

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d

from ...._base.errors import check_count
from ...state import State
from ...supports.support import VACANT
from ..classical.steps import FixedSignStep
from .features import ATOM_FEATURES, DEPTH_FEATURES, LINK_FEATURES, depth_features, total_curvature, views

_SPANS = (1, 3, 9, 27)  # an atom is told the mean variance of this many points around it in azimuth


class ScaledSignStep(FixedSignStep):
    """The fixed-sign step times a learned factor: one number for β, and one for φ and any further coordinates."""

    def __init__(self, fraction: float = 0.01, decay: float = 0.95) -> None:
        super().__init__(fraction, decay)
        self.log_scale = nn.Parameter(torch.zeros(2))

    def forward(self, state: State, axis: int) -> Float[Tensor, "B L"]:
        return self.log_scale[min(axis, 1)].exp() * super().forward(state, axis)


class NetworkStep(FixedSignStep):
    """A small network, applied to each atom alone, blends the fixed-sign step with a Newton step.

    The network is the difference of two equal copies. So it starts at exactly zero, and yet, unlike a zeroed
    last layer, passes gradient to every weight from the first update.
    """

    def __init__(self, width: int = 32, fraction: float = 0.01, decay: float = 0.95) -> None:
        super().__init__(fraction, decay)
        check_count("width", width, 1024)
        self.width = width
        inputs = ATOM_FEATURES + LINK_FEATURES + DEPTH_FEATURES + 8 + len(_SPANS)
        self.plus = nn.Sequential(
            nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 3)
        )
        self.minus = copy.deepcopy(self.plus)

    def forward(self, state: State, axis: int) -> Float[Tensor, "B L"]:
        features, newton, rate = self._inputs(state, axis)
        shrink, gain, push = (self.plus(features) - self.minus(features)).unbind(-1)
        learned = (gain * (3 * newton).tanh() + 0.1 * push * newton.sign()).tanh() / rate
        return self.size(state, axis) * newton.sign() * (1 - shrink.tanh()) + learned

    def _inputs(self, state: State, axis: int) -> tuple[Tensor, Tensor, Tensor]:
        """Each atom's features, its Newton step in natural units, and natural units per radian."""
        gradient, (downlink, *uplinks) = state.gradient(axis), views(state)
        link, tangent = state.downlink.link, state.grid.tangent(state.points.detach(), axis)
        # Near endfire an angle hardly moves the atom; the floor keeps the step finite there.
        sharpest = link.sharpness.amax() if state.grid.aperture.directional else link.sharpness[axis]
        rate = torch.linalg.vecdot(tangent @ link.spread, tangent).clamp(min=0).sqrt() + 0.1 * sharpest
        curvature, ones = total_curvature(state), torch.ones_like(gradient)
        newton = gradient / (2 * downlink.draws * rate * curvature).detach()
        columns = [
            (10 * newton).abs().asinh(),
            (3 * newton * curvature.sqrt()).abs().asinh(),
            0.25 * curvature.log(),
            *(0.5 * share.log() for share in _shares_around(state)),
            0.5 * (self.size(state, axis) * rate + 1e-12).log() + 1.5,
            rate / sharpest,
            ones * min(state.grid.dimensions - 1, 1),
            ones * min(axis, 1),
            0.25 * (uplinks[0].prior_snr + 1).log() + 1 if uplinks else 0 * ones,
        ]
        shared = torch.cat([downlink.link_features, depth_features(state).expand(len(ones), -1)], dim=1)
        parts = [downlink.atom_features, torch.stack(columns, dim=-1), shared[:, None].expand(-1, ones.shape[1], -1)]
        # Differentiating the features too makes the gradient chaotic: its norm then ranges over five decades.
        return torch.cat(parts, dim=-1).detach(), newton, rate


def _shares_around(state: State) -> list[Float[Tensor, "B L"]]:
    """For each span, the mean variance of the atoms around each one, over that of all. Vacant places do not count."""
    variances = state.downlink.variances.detach()
    usual = state.mean_of_atoms(variances[..., None]).clamp(min=VACANT)  # a set may hold no atom
    shares = (variances / usual).clamp(min=1e-9)
    weights = state.masked(torch.ones_like(shares), 1e-20)
    weighted = torch.stack([weights * shares, weights], dim=1)
    pooled = (avg_pool1d(weighted, span, 1, span // 2) for span in _SPANS)
    return [sums[:, 0] / sums[:, 1] for sums in pooled]
