"""Learned β and φ steps. Untrained, each is exactly the fixed-sign step."""

import copy

import torch
from jaxtyping import Float
from torch import Tensor, nn

from ..errors import check_count
from .features import ATOM_FEATURES, DEPTH_FEATURES, LINK_FEATURES, depth_features, total_curvature, views
from .link import rms_wavenumber
from .state import State
from .steps import FixedSignStep


class ScaledSignStep(FixedSignStep):
    """The fixed-sign step times a learned factor: one number for β and one for φ."""

    def __init__(self, fraction: float = 0.01, decay: float = 0.95) -> None:
        super().__init__(fraction, decay)
        self.log_scale = nn.Parameter(torch.zeros(2))

    def forward(self, state: State, axis: int) -> Float[Tensor, "B L"]:
        return self.log_scale[axis].exp() * super().forward(state, axis)


class NetworkStep(FixedSignStep):
    """A small network, applied to each atom alone, blends the fixed-sign step with a Newton step.

    The network is the difference of two equal copies. So it starts at exactly zero, and yet, unlike a zeroed
    last layer, passes gradient to every weight from the first update.
    """

    def __init__(self, width: int = 32, fraction: float = 0.01, decay: float = 0.95) -> None:
        super().__init__(fraction, decay)
        check_count("width", width, 1024)
        inputs = ATOM_FEATURES + LINK_FEATURES + DEPTH_FEATURES + 8
        self.plus = nn.Sequential(
            nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 3)
        )
        self.minus = copy.deepcopy(self.plus)

    def forward(self, state: State, axis: int) -> Float[Tensor, "B L"]:
        gradient, (downlink, *uplinks) = state.gradient(axis), views(state)
        link, size = state.downlink.link, self.size(state, axis)
        # Near endfire an angle hardly moves the atom; the floor keeps the step finite there.
        sharpest = rms_wavenumber(link, torch.eye(state.grid.dimensions).to(gradient)).amax()
        rate = rms_wavenumber(link, state.grid.tangent(state.points, axis)) + 0.1 * sharpest
        curvature = total_curvature(state)
        newton = gradient / (2 * downlink.observations * rate * curvature)
        significance = newton * curvature.sqrt()
        ones = torch.ones_like(gradient)
        columns = [
            (10 * newton).abs().asinh(),
            (3 * significance).abs().asinh(),
            0.25 * curvature.log(),
            0.5 * (size * rate).log() + 1.5,
            rate / sharpest,
            ones * (state.grid.dimensions - 1),
            ones * axis,
            0.25 * (uplinks[0].prior_snr + 1).log() + 1 if uplinks else 0 * ones,
        ]
        shared = torch.cat([downlink.link_features, depth_features(state).expand(len(ones), -1)], dim=1)
        features = torch.cat(
            [
                downlink.atom_features,
                torch.stack(columns, dim=-1),
                shared[:, None].expand(-1, ones.shape[1], -1),
            ],
            -1,
        )
        shrink, gain, push = (self.plus(features) - self.minus(features)).unbind(-1)
        learned = 2 * torch.tanh(2 * gain * newton + 0.3 * push * torch.tanh(5 * significance)) / rate
        return size * gradient.detach().sign() * (1 - shrink.tanh()) + learned
