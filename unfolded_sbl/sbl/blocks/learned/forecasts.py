"""Small networks that judge an estimate from the memory. In training they read it as a constant."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn
from torch.nn.functional import softplus

from ...._base.constants import constant
from ...._base.errors import MAX_LAYERS, check_count
from ...._base.inputs import as_positive
from ....algebra.link import Link
from ...readout.posterior_error import Uncertainty, beyond_the_pilots, uncertainty, within_the_pilots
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


class _Verdict(NamedTuple):
    """The posterior's `own` uncertainty, and the network's corrections to it."""

    own: Uncertainty
    of_nmse: Tensor
    of_variance: Tensor
    evenness: Tensor
    of_paths: Tensor
    of_unheard: Tensor
    of_aliases: Tensor

    @property
    def expected(self) -> Float[Tensor, " B"]:
        return (self.own.nmse.log() + 2 * self.of_nmse).clamp(-30, 4).exp()


class ErrorForecast(_Judge):
    """Each channel's NMSE, and the error variance of each entry: the posterior's own, corrected.

    The entries among the pilots are judged by themselves, so they do not suffer for those that are wanted far beyond.
    """

    def __init__(self, width: int = 32) -> None:
        super().__init__(width, LINK_INPUTS + 2, 6)

    def forward(self, state: State) -> Float[Tensor, " B"]:
        """At most 1 outside training: where more is expected, `trust` shrinks the answer towards zero."""
        verdict = _verdicts(state, self).whole
        own = verdict.own
        least = own.least_nmse if self.training else own.least_nmse.maximum(_SUREST * own.nmse)
        return verdict.expected.maximum(least).clamp(max=math.inf if self.training else 1)

    def variances(self, state: State) -> Float[Tensor, "B N #K"]:
        """E|ĥ − h|², in the input's units. Paths that the posterior misses add to all entries alike."""
        (whole, within, beyond), link = _verdicts(state, self), state.downlink.link
        variances = self._variances(whole, link)
        if beyond is not None:
            variances = variances.where(beyond, self._variances(within, link))
        if not self.training:  # every entry is about as strong as those that y shows, so even a guess misses by 2
            variances = variances.clamp(max=2)
        return variances * link.channel_unit.square()[:, None, None]

    def _variances(self, verdict: _Verdict, link: Link) -> Float[Tensor, "B N #K"]:
        own = verdict.own
        level = own.variance * (2 * verdict.of_variance).clamp(-20, 20).exp()
        profile = own.profile.lerp(level.new_ones(()), verdict.evenness.sigmoid()[:, None, None])
        variances = (level[:, None, None] * profile).maximum(own.least)
        if link.unheard is None:
            return variances
        aliased = self._doubt(verdict, verdict.of_unheard).detach() * verdict.of_aliases.clamp(max=4).exp()
        return variances + (link.unheard * aliased[:, None])[..., None]

    def trust(self, state: State) -> tuple[Float[Tensor, " B"], Float[Tensor, "B #N #K"]]:
        """What to scale the paths by, and what to scale each entry of their sum by: nearly 1, unless y could be noise.

        Where the pilots skip elements, other paths might fit as well, and would differ on just those.
        """
        (whole, within, beyond), unheard = _verdicts(state, self), state.downlink.link.unheard
        paths = 1 - self._doubt(within, within.of_paths)
        entries = paths[:, None, None]
        if beyond is not None:
            entries = torch.where(beyond, 1 - self._doubt(whole, whole.of_paths)[:, None, None], entries)
        if unheard is not None:
            entries = entries * (1 - unheard * self._doubt(within, within.of_unheard)[:, None])[..., None]
        return paths, entries

    def _doubt(self, verdict: _Verdict, correction: Tensor) -> Float[Tensor, " B"]:
        expected = verdict.expected.detach() if self.training else verdict.expected
        return (expected.log() + 4 * correction - 3).sigmoid()


class _Verdicts(NamedTuple):
    """On the `whole` estimate, and on its entries `within` the pilots. They are one unless some lie `beyond`."""

    whole: _Verdict
    within: _Verdict
    beyond: Bool[Tensor, "N K"] | None


@shared
def _verdicts(state: State, forecast: ErrorForecast) -> _Verdicts:
    with forecast.reading():
        own, beyond = uncertainty(state), beyond_the_pilots(state.downlink.link)
        near = None if beyond is None else within_the_pilots(state, own, beyond)
        link = link_inputs(replace(state, layer=_TYPICAL_LAYER), 0, forecast.training)

    def verdict_on(own: Uncertainty) -> _Verdict:
        inputs = torch.cat([link, 0.25 * own.nmse.log()[:, None] + 1, 3 * own.nmse[:, None]], dim=1)
        return _Verdict(own, *forecast.judge(state, inputs))

    whole = verdict_on(own)
    return _Verdicts(whole, whole if near is None else verdict_on(near), beyond)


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
