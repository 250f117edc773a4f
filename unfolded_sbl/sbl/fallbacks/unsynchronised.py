"""Radios that are not synchronised: each sounding has a gain, a phase and a timing of its own."""

import math
from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from ..._base.linalg import energy, squared
from ..._base.records import mapped
from ...axes.frequency import Frequency
from ...axes.time import Time
from ...model.aligning import aligned, must_be_aligned, series_of, soundings_of, why_not_alignable
from ...model.estimate import Answer
from ...model.offsets import Offsets, as_series, correlations
from ...model.problem import Problem
from ..fit import Fit
from ..readout.units import noise_variance_of
from .challenge import Change, Contender, OneTry, Proposal, marks

_MORE_ALIKE = 1.2  # offsets must make neighbouring soundings so much more alike, beyond what they do for noise


@dataclass(frozen=True)
class Alignment(Change):
    """These `offsets` were taken out of y. The answer gets those of the latest sounding at each time that is wanted."""

    offsets: Offsets
    soundings: tuple[Time, int]
    band: Frequency | None

    def undo(self, answer: Answer) -> Answer:
        time, place = self.soundings
        offsets = self.offsets.held_at(time.samples, time.outputs)
        factors, trace = offsets.factors(None if self.band is None else self.band.outputs), answer["trace"]

        def times(values: Tensor, factors: Tensor) -> Tensor:
            return (as_series(values, place) * factors.to(values)).reshape(values.shape)

        return answer | {
            "channel": times(answer["channel"], factors),
            "error_variance": mapped(answer.get("error_variance"), lambda variance: times(variance, squared(factors))),
            "trace": trace and replace(trace, channel=times(trace.channel, factors)),
            "unsynchronised": marks(answer),
        }


def with_soundings_aligned(problem: Problem, still: bool = False) -> Proposal:
    """If the channel is `still`, all soundings are matched to their mean."""
    changed, offsets = aligned(problem, still)
    soundings = soundings_of(problem)
    assert soundings is not None
    return Proposal(changed, change=Alignment(offsets, soundings, problem.band))


def as_stated(problem: Problem, synchronised: bool | None) -> tuple[Problem, tuple[Change, ...]]:
    """Before the first fit: aligned, if the caller has said that the radios are not `synchronised`."""
    if not must_be_aligned(problem, synchronised):
        return problem, ()
    changed, _, change = with_soundings_aligned(problem)
    assert change is not None
    return changed, (change,)


class Unsynchronised(OneTry):
    """The soundings, aligned with each other. Their offsets are paid for as any parameters are."""

    def suspects(self, best: Contender) -> Bool[Tensor, " B"] | None:
        """Those in which offsets make neighbours alike, and could pay for themselves if the paths then cost nothing."""
        fit = best.fit
        if why_not_alignable(fit.problem):
            return None
        as_they_are, with_offsets = _differences(fit)
        erratic = as_they_are > _MORE_ALIKE * with_offsets
        if not erratic.any():
            return None
        noise = torch.minimum(with_offsets / 2, noise_variance_of(fit.state))
        hoped = -fit.problem.y[0].numel() * ((math.pi * noise).log() + 1)
        return erratic & (hoped - _cost_of_offsets(fit, noise) > fit.evidence())

    def propose(self, fit: Fit) -> Proposal:
        return with_soundings_aligned(fit.problem)

    def wins(self, old: Fit, new: Fit) -> Bool[Tensor, " B"]:
        return new.evidence() - _cost_of_offsets(new, noise_variance_of(new.state)) > old.evidence()


def _parameters(fit: Fit) -> int:
    """Real numbers, for each sounding."""
    return 2 if fit.problem.band is None else 3


def _cost_of_offsets(fit: Fit, noise: Float[Tensor, " B"]) -> Float[Tensor, " B"]:
    """In log evidence. Each is one of as many values as a phase has that a sounding's SNR tells apart."""
    series = series_of(fit.problem).detach()
    soundings = series.shape[2]
    snr = energy(series.flatten(1).to(torch.complex128)) / (soundings * noise.clamp(min=1e-300))
    return _parameters(fit) * (soundings - 1) / 2 * (4 * math.pi * snr).clamp(min=1).log()


def _differences(fit: Fit) -> tuple[Float[Tensor, " B"], Float[Tensor, " B"]]:
    """The power by which an entry differs from one sounding to the next: at a steady drift, and with free offsets."""
    problem, state, soundings = fit.problem, fit.state, soundings_of(fit.problem)
    assert soundings is not None
    places, order = soundings[0].places[:, 0].sort()
    series = series_of(problem).detach()[:, :, order.to(problem.y.device)].to(torch.complex128)
    sums = correlations((series[:, :, 1:] * series[:, :, :-1].conj()).sum(1), problem.band)[0]

    # The paths' mean Doppler shift turns soundings that are further apart by more.
    powers = energy(state.downlink.mean.detach())
    dopplers = state.directions.detach()[..., -1 if problem.band is None else -2]
    mean = (powers * dopplers).sum(1, keepdim=True) / powers.sum(1, keepdim=True).clamp(min=1e-30)
    turns = torch.exp(2j * math.pi * mean * places.diff().to(mean.device))
    steady = (sums * turns[..., None]).sum(1).abs().amax(1)

    energies, (_, rows, count, tones) = squared(series).sum((1, 3)), series.shape
    as_they_are = (energies[:, 1:] + energies[:, :-1]).sum(1) - 2 * steady
    with_offsets = 2 * ((energies[:, 1:] * energies[:, :-1]).sqrt() - sums.abs().amax(2)).sum(1)
    with_offsets = with_offsets.maximum(1e-10 * energies.sum(1))
    entries = rows * tones
    return as_they_are / ((count - 1) * entries), with_offsets / ((count - 1) * (entries - _parameters(fit) / 2))
