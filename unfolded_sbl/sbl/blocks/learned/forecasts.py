"""Small networks that judge an estimate from the memory. In training they read it as a constant."""

import math
from dataclasses import replace
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn
from torch.nn.functional import softplus

from ...._base.constants import constant
from ...._base.errors import MAX_LAYERS, check_count
from ...._base.inputs import as_positive
from ...readout.posterior_error import Uncertainty, uncertainty
from ...state import State, shared
from .inputs import LINK_INPUTS, link_inputs
from .updates import memory_of

_TYPICAL_LAYER = 10  # the state's own count is that of the batch's slowest channel
_SUREST = 0.25  # of the posterior's own error: a lower forecast comes of a problem unlike those of the training
_COSTLY_LENGTH = 64  # of y


class _Judge(nn.Module):
    def __init__(self, width: int, inputs: int, outputs: int) -> None:
        super().__init__()
        check_count("width", width, 1024)
        self.width = width
        sizes = 3 * width + inputs, 2 * width, width
        self.by_grid = nn.ModuleList(
            nn.Sequential(nn.Linear(*sizes[:2]), nn.SiLU(), nn.Linear(*sizes[1:]), nn.SiLU(), nn.Linear(width, outputs))
            for _ in range(2)
        )

    def reading(self) -> Any:
        """Within this, the state is read."""
        return torch.set_grad_enabled(torch.is_grad_enabled() and not self.training)

    def judge(self, state: State, inputs: Float[Tensor, "B inputs"]) -> tuple[Tensor, ...]:
        """From `inputs`, and the memory's mean over all atoms, over the strong ones and over the strongest."""
        with self.reading():
            memory, variances = memory_of(state), state.downlink.variances
            shares = torch.stack([variances.sqrt(), variances], dim=1)
            strong = (shares @ memory) / shares.sum(2, keepdim=True)
            features = torch.cat([state.mean_of_atoms(memory), strong.flatten(1), inputs], dim=1)
        return self.by_grid[state.grid.weight_set](features).unbind(1)


class ErrorForecast(_Judge):
    """Each channel's NMSE, and the error variance of each entry: the posterior's own, corrected."""

    def __init__(self, width: int = 32) -> None:
        super().__init__(width, LINK_INPUTS + 2, 6)

    def forward(self, state: State) -> Float[Tensor, " B"]:
        """At most 1 outside training: where more is expected, `trust` shrinks the answer towards zero."""
        own = _judged(state, self)[0]
        least = own.least_nmse if self.training else own.least_nmse.maximum(_SUREST * own.nmse)
        return self._expected(state).maximum(least).clamp(max=math.inf if self.training else 1)

    def _expected(self, state: State) -> Float[Tensor, " B"]:
        own, (correction, *_) = _judged(state, self)
        return (own.nmse.log() + 2 * correction).clamp(-30, 4).exp()

    def variances(self, state: State) -> Float[Tensor, "B N #K"]:
        """E|ĥ − h|², in the input's units. Paths that the posterior misses add to all entries alike."""
        own, (_, correction, evenness, _, _, unheard) = _judged(state, self)
        level = own.variance * (2 * correction).clamp(-20, 20).exp()
        variances = level[:, None, None] * own.profile.lerp(level.new_ones(()), evenness.sigmoid()[:, None, None])
        variances = variances.maximum(own.least)
        if (link := state.downlink.link).unheard is not None:
            aliased = self._doubt(state, 4).detach() * unheard.clamp(max=4).exp()
            variances = variances + (link.unheard * aliased[:, None])[..., None]
        if not self.training:  # every entry is about as strong as those that y shows, so even a guess misses by 2
            variances = variances.clamp(max=2)
        return variances * link.channel_unit.square()[:, None, None]

    def trust(self, state: State) -> tuple[Float[Tensor, " B"], Float[Tensor, "B #N"]]:
        """What to scale the paths by, and then each element: nearly 1, unless y could as well be noise.

        Where the pilots skip elements, other paths might fit as well, and would differ on just those.
        """
        whole, unheard = 1 - self._doubt(state, 3), state.downlink.link.unheard
        if unheard is None:
            return whole, torch.ones_like(whole)[:, None]
        return whole, 1 - unheard * self._doubt(state, 4)[:, None]

    def _doubt(self, state: State, output: int) -> Float[Tensor, " B"]:
        expected = self._expected(state).detach() if self.training else self._expected(state)
        return (expected.log() + 4 * _judged(state, self)[1][output] - 3).sigmoid()


@shared
def _judged(state: State, forecast: ErrorForecast) -> tuple[Uncertainty, tuple[Tensor, ...]]:
    with forecast.reading():
        own = uncertainty(state)
        link = link_inputs(replace(state, layer=_TYPICAL_LAYER), 0, forecast.training)
        inputs = torch.cat([link, 0.25 * own.nmse.log()[:, None] + 1, 3 * own.nmse[:, None]], dim=1)
    return own, forecast.judge(state, inputs)


class GainForecast(_Judge):
    """How many dB a channel would gain from further layers. It reads no posterior, so it costs next to nothing.

    Args:
        least_db: a channel stops once it expects less. Layers are cheap where y has fewer than 64 entries, and
            the threshold falls in proportion.
        most_layers: and after this many at the latest.
    """

    def __init__(self, width: int = 32, least_db: float = 0.2, most_layers: int = 16) -> None:
        super().__init__(width, 3, 1)
        self.least_db = as_positive("least_db", least_db)
        self.most_layers = check_count("most_layers", most_layers, MAX_LAYERS)

    def forward(self, state: State) -> Float[Tensor, " B"]:
        with torch.no_grad():
            posterior, unseen = state.downlink, ~memory_of(state).any(2)  # newcomers to a working set
            promise = (posterior.variances * unseen).amax(1) * posterior.length / posterior.noise_variance
            depth = constant([2 * math.exp(-state.layer / span) for span in (2, 5)], promise)
            inputs = torch.cat([0.3 * promise[:, None].log1p(), depth.expand(len(promise), -1)], dim=1)
        return softplus(2 * self.judge(state, inputs)[0]) + 0.005

    def worthwhile(self, state: State) -> Bool[Tensor, " B"]:
        """Which channels should go on."""
        return self(state) > self.least_db * min(1, state.downlink.length / _COSTLY_LENGTH)
