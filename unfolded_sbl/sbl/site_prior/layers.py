"""Layers under a site's prior. `State.memory` holds each atom's remembered point, and then its variance.

Under the paper's flat priors, a few pilots would soon fit these away. Here they stay as far as y allows.
"""

from typing import cast

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import pad

from ..blocks.classical.updates import ExactNoiseUpdate
from ..stack import Layer
from ..state import State, shared

_PRIOR_DRAWS = 2  # that a remembered variance counts as: more holds it more firmly
_JITTER = 0.1  # how far a neighbour's path lies from the user's, in widths of a path
_MOVED = 16  # of the strongest atoms; a step's time grows as their cube


def site_layer() -> Layer:
    """It needs no training."""
    return Layer(ExactNoiseUpdate(), RememberedVariances(), RememberedPoints(), None, KeepAll())


class RememberedVariances(nn.Module):
    """Lemma 4, γ = (a + 1) / (b + Ξ), with a hyperprior for each atom: b / a is its remembered variance."""

    def forward(self, state: State, link: int) -> Float[Tensor, "B L"]:
        posterior, remembered = state.downlink, cast(Tensor, state.memory)[..., -1]
        moments = _PRIOR_DRAWS * remembered + posterior.draws * posterior.second_moment
        return moments / (_PRIOR_DRAWS + posterior.draws)


class RememberedPoints(nn.Module):
    """A Gauss-Newton step, under a Gaussian prior around each remembered point."""

    def forward(self, state: State, axis: int) -> Float[Tensor, "B L"]:
        return _step(state)[..., axis]


class KeepAll(nn.Module):
    """An exchange that drops no atom, since a faint remembered path is still likelier than none."""

    def forward(self, start: State, state: State) -> State:
        return state


@shared
def _step(state: State) -> Float[Tensor, "B L D"]:
    """It is solved for in standard deviations of the prior."""
    batch, atoms, axes = state.points.shape
    count = min(atoms, _MOVED)
    units = (_JITTER / state.downlink.link.sharpness).repeat_interleave(count)
    curvature = state.curvature(count) * units * units[:, None] + torch.diag(torch.ones_like(units))
    gradient = torch.cat([state.gradient(axis)[:, :count] for axis in range(axes)], dim=1)
    moved = (state.points - cast(Tensor, state.memory)[..., :-1])[:, :count].mT.flatten(1) / units
    step = torch.linalg.solve_ex(curvature, gradient * units - moved).result
    return pad((step.clamp(-2, 2) * units).reshape(batch, axes, count), [0, atoms - count]).mT
