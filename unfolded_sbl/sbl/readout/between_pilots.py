"""The dense part of the channel between the pilots' subcarriers, where atoms have taken its place.

A jump along the band, as from a precoder, has power at every delay. The pilots fold all of that into their range, and
atoms fit it there. They are right at the pilots, but ring between them. A channel of paths leaves some stretch of the
range empty, so what the quietest stretch holds is the level of the dense part.
"""

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from ..._base.linalg import energy, squared
from ...axes.frequency import Frequency, delayed
from ...model.estimate import Answer
from ..fit import Fit
from ..state import State
from .units import channel_of
from .weights import Weights

_QUIET = 0.25  # of the range of delays: a shorter stretch may be empty by chance, and a longer one may hold paths
_STRETCHES = 16  # that are tried


def without_ringing(fit: Fit, weights: Weights, answer: Answer) -> Answer:
    """The `answer` that these `weights` gave, drawn toward straight lines between the pilots as far as it is dense."""
    band, state, channel = fit.problem.band, fit.state, answer["channel"]
    if band is None or band.sought.stated or band.is_wanted_in_place or (tones := band.among_the_outputs()) is None:
        return answer
    width = min(0.5, max(_QUIET, 1 / band.coordinates[0].cells))
    if not (is_quiet := _in_the_quietest_stretch(state, width)).any():
        return answer
    quiet = weights * state.downlink.for_columns(is_quiet)[..., None]
    is_near, tones = (band.drift() == 0).to(channel.device), tones.to(channel.device)
    power = squared(state.downlink.link.outputs.shaped(channel_of(state, quiet.detach()))).to(channel.real) / width
    error = power * is_near.index_fill(0, tones, False)

    change = (_in_straight_lines(band, channel[..., tones], _middle(state) * band.window) - channel) * is_near
    at_stake, size = (values.sum((1, -1), keepdim=True) for values in (error, squared(change.detach())))
    share = (at_stake / size.clamp(min=1e-30)).clamp(max=1)
    nmse = error.flatten(1).sum(1) / energy(channel.detach().flatten(1)).clamp(min=1e-30)
    fields = {"channel": channel + share * change, "expected_nmse": (answer["expected_nmse"] + nmse).clamp(max=1)}
    if "error_variance" in answer:
        fields["error_variance"] = answer["error_variance"] + error
    return answer | fields


def _delays_and_powers(state: State) -> tuple[Float[Tensor, "B L"], Float[Tensor, "B L"]]:
    """The delays are in lengths of their range, round which they wrap."""
    return state.directions[..., -1].detach(), state.masked(energy(state.downlink.mean.detach()))


def _in_the_quietest_stretch(state: State, width: float) -> Bool[Tensor, "B L"]:
    delays, powers = _delays_and_powers(state)
    starts = torch.arange(_STRETCHES, device=delays.device)[:, None] / _STRETCHES
    inside = ((delays[:, None] - starts) % 1 < width) & state.held[:, None]
    quietest = (inside * powers[:, None]).sum(2).argmin(1)
    return inside.take_along_dim(quietest[:, None, None], 1)[:, 0]


def _middle(state: State) -> Float[Tensor, " B"]:
    """Of the strong paths' delays."""
    delays, powers = _delays_and_powers(state)
    weights = powers.square()  # the faint atoms of the dense part would draw it to the middle of the range
    return (delays * weights).sum(1) / weights.sum(1).clamp(min=1e-30)


def _in_straight_lines(band: Frequency, at_the_pilots: Tensor, seconds: Float[Tensor, " B"]) -> Tensor:
    """They join the pilots once the turn that a delay of so many `seconds` gives is taken out."""
    still = band.carried(delayed(at_the_pilots, band.samples, -seconds)).to(at_the_pilots)
    return delayed(still, band.outputs, seconds)
