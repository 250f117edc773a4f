"""Another range of delays, for a channel that the ends of the default one cut in two."""

import math
from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from ..._base.linalg import energy
from ...axes.frequency import Frequency, delayed
from ...axes.sampling import longest_range
from ...model.estimate import Answer
from ...model.problem import Problem
from ..fit import Fit, presence
from ..state import State, shared
from ..warm_start import Seed
from .challenge import Change, Contender, OneTry, Proposal

_FAINT = 1e-3  # of the power: a weaker atom does not say where the channel lies
_EARLIEST = -0.3  # of the range: in a moved range, the strongest path lies from here on, and not a period later
_ODDS = math.e  # in favour of the default range


@dataclass(frozen=True)
class _Earlier(Change):
    """Every path of y was made so many `seconds` earlier. The channels share one range, so y moves in its place."""

    seconds: Float[Tensor, " B"]
    band: Frequency

    def made(self, problem: Problem) -> Problem:
        """The `problem` with this change."""
        tones, uplink = problem.pattern.entries_along(problem.y.ndim - 2, self.band.samples), problem.uplink
        if uplink is not None:
            uplink = uplink._replace(channel=delayed(uplink.channel, self.band.samples, -self.seconds))
        return replace(problem, y=delayed(problem.y, tones, -self.seconds), uplink=uplink)

    def undo(self, answer: Answer) -> Answer:
        delays, trace = answer["delays"], answer["trace"]
        is_path = answer["gains"].reshape(*delays.shape, -1).any(2)
        return answer | {
            "channel": delayed(answer["channel"], self.band.outputs, self.seconds),
            "delays": (delays + self.seconds[:, None]).to(delays).where(is_path, 0),
            "trace": trace and replace(trace, channel=delayed(trace.channel, self.band.outputs, self.seconds)),
        }


class MovedRange(OneTry):
    """The range of delays, moved so that its ends do not cut the channel in two.

    Delay is periodic, and a receiver's timing is arbitrary, so the prior odds that the ends lie in a stretch without
    paths go with the length of that stretch. The move is tried where those odds favour it, and stands unless the
    evidence is clearly against it: where the alias is exact, the two fits differ by chance alone.
    """

    margin = -20

    def suspects(self, best: Contender) -> Bool[Tensor, " B"] | None:
        fit = best.fit
        band = fit.problem.band
        if band is None or band.sought.stated or band.coordinates[0].cells < 6:
            return None
        if band.window < 0.99 * longest_range(band.samples):
            return None  # the pilots have cut this range, so its aliases belong to other ports
        stretch = _widest_stretch(fit.state)
        # A late timing is likelier than a strongest path so far out, where the answer must choose between them.
        is_early = (stretch.strongest > 1 + _EARLIEST) & band.confuses(band.window)
        return (stretch.length > _ODDS * stretch.at_the_ends) | is_early

    def propose(self, fit: Fit) -> Proposal:
        band, state = fit.problem.band, fit.state
        assert band is not None
        # Delays are in periods here. Paths at 0.02, 0.85 and 0.95 leave their widest stretch round 0.43, so the new
        # range is (−0.57, 0.43), and they move to 0.02, −0.15 and −0.05.
        delays, powers = state.directions[..., -1], energy(state.downlink.mean)
        strongest = delays.gather(1, powers.argmax(1, keepdim=True))
        first = strongest - (strongest - _widest_stretch(state).middle) % 1  # the stretch just before the strongest
        first = first - (strongest - _EARLIEST).floor()
        moved = torch.cat([state.directions[..., :-1], (first + (delays - first) % 1)[..., None]], dim=2)
        change = _Earlier((first[:, 0].double() - band.ranges[0][0]) * band.window, band)
        values = state.grid.aperture.meaning(moved)[0]
        values["delays"] = values["delays"].double() - change.seconds[:, None]
        return Proposal(change.made(fit.problem), Seed(values, powers), change)


@dataclass(frozen=True)
class _Stretch:
    """The longest stretch of delays without a path, and the length of the one that holds the range's ends."""

    middle: Float[Tensor, "B 1"]
    length: Float[Tensor, " B"]
    at_the_ends: Float[Tensor, " B"]
    strongest: Float[Tensor, " B"]  # the delay of the strongest path


@shared
def _widest_stretch(state: State) -> _Stretch:
    delays, powers = state.directions[..., -1], energy(state.downlink.mean)
    counts = (powers > _FAINT * powers.sum(1, keepdim=True)) & (presence(state.downlink) > 0.8)
    strongest = delays.gather(1, powers.argmax(1, keepdim=True))
    delays = delays.where(counts, strongest).sort(1).values
    lengths = torch.cat([delays, delays[:, :1] + 1], dim=1).diff(dim=1)
    length, widest = lengths.max(1, keepdim=True)
    cell = 1 / state.grid.aperture.coordinates[-1].cells  # a shorter stretch is not resolved
    return _Stretch(
        delays.gather(1, widest) + length / 2, length[:, 0], lengths[:, -1].clamp(min=0) + 0.1 * cell, strongest[:, 0]
    )
