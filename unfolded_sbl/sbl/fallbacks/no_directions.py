"""Paths without directions: at each delay or Doppler shift, Gaussian power that is dense across the array.

That is the truth where more rays share a delay than the pilots resolve, or where the positions are wrong.
Atoms with directions can still fit y there, but they invent what the pilots do not see.
"""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from ..._base.constants import identity
from ..._base.linalg import energy, mean_power
from ..._base.records import per_channel
from ...axes.aperture import Aperture
from ...axes.axis import own_gains
from ...model.estimate import Answer
from ...model.noise import Noise
from ...model.pilots import through_pilots
from ...model.problem import Problem
from ..fit import Fit, crowd, presence
from ..readout.read import Reader
from ..readout.unseen_part import few_beams, unseen_part
from ..rescaling import downlink
from ..state import State
from ..supports.choosing import working_set
from ..supports.support import VACANT
from ..warm_start import holding, residual_noise
from .challenge import AGAINST_CROWDS, Budget, Change, Contender, Fallback, Proposal, marks

_OF_THE_CHANNEL = ("channel", "noise_variance", "expected_nmse", "posterior_nmse", "error_variance")
_FINE_PLACE = 0.25  # less than Laplace's, which would count close paths as independent
_MARGIN, _RAW_MARGIN = 3, 10  # of log evidence. Where the pilots see everything, wrong directions do little harm
_LEAST_CROWD = 0.25  # of the rows of X: fewer atoms at one delay are plainly told apart
_SHARPNESS = 2  # of the weights of the two models: less gains where directions fail, and loses where they hold
_FAINT = -8  # of log evidence for each path: a rival that is further behind leaves no doubt


@dataclass(frozen=True)
class NoDirections(Fallback):
    """Each path has a gain for every row of y. The paths reported stay those with directions.

    Attributes:
        whitens: it also goes back to white noise, in a raw estimate. Wrong positions can pass for an interferer.
    """

    read: Reader
    whitens: bool

    def suspects(self, best: Contender) -> Bool[Tensor, " B"] | None:
        problem = best.fit.problem
        if not _is_served(problem) or (self.whitens and (problem.noise.is_white or problem.as_raw() is None)):
            return None
        load = crowd(best.fit.state)
        return torch.ones_like(best.rows, dtype=torch.bool) if load is None else load > _LEAST_CROWD

    def challenge(self, best: Contender, budget: Budget) -> list[Contender | None]:
        """A fit is tried where the present paths would win with free gains, if those cost nothing."""
        free, X = self._by_rows(best)
        is_raw = X is None
        margin = _RAW_MARGIN if is_raw else _MARGIN
        hoped = Fit(free, _with_free_gains(free, best.fit.state), best.fit.layers)
        lead = hoped.evidence(0) - _evidence(best.fit, is_raw) - margin
        hopeful, winner = lead > 0, None
        if self.whitens:  # the paths lack what was taken for noise, so their number must show it
            hopeful = hopeful | (presence(best.fit.state.downlink).sum(1) > best.fit.problem.y[0, 0].numel())
        if (tried := best.where(hopeful)) is not None:
            free, X = self._by_rows(tried)
            rival = budget.refit(tried, Proposal(free))
            found = _evidence(rival.fit, is_raw) - _evidence(tried.fit, is_raw) - margin
            change = _ByRows(_each(X, tried), self.read(tried.fit), _odds(found, tried.fit))
            winner = replace(rival, changes=(*rival.changes, change)).where(found > 0)
            lead = lead.masked_scatter(hopeful, found)
        if (X := few_beams(best.fit.problem)) is None:
            return [winner]
        odds = _odds(lead, best.fit)
        doubted = replace(best, changes=(*best.changes, _Doubt(X.expand(len(odds), -1, -1), odds)))
        return [doubted.where((lead <= 0) & (odds > _FAINT)), winner]

    def _by_rows(self, best: Contender) -> tuple[Problem, Complex[Tensor, "#B T N"] | None]:
        problem = best.fit.problem
        return _by_rows(replace(problem, noise=Noise(problem.noise.level)) if self.whitens else problem)


def _odds(lead: Float[Tensor, " B"], located: Fit) -> Float[Tensor, " B"]:
    """In log, that a direction is wrong. A narrow `lead`, for each of many paths, says that some of them are."""
    return lead / (1 + presence(located.state.downlink).sum(1))


def _belief(odds: Float[Tensor, " B"], channel: Tensor) -> Tensor:
    """The weight of the model with directions, in the mean of the two."""
    return per_channel((-_SHARPNESS * odds).sigmoid(), channel).to(channel.real)


def _each(X: Tensor | None, tried: Contender) -> Tensor | None:
    return None if X is None else X.expand(len(tried.rows), -1, -1)


def _is_served(problem: Problem) -> bool:
    """Paths must have a direction and something more, and X must be the same throughout."""
    has_both = 0 < len(problem.aperture.axes[0].ranges) < len(problem.aperture.coordinates)
    _, kinds, rows, antennas = problem.pattern.X.shape
    is_fixed = kinds == 1 and rows <= antennas  # rows to spare are not independent, as this model takes them to be
    return has_both and is_fixed and (problem.uplink is None or problem.as_raw() is not None)


def _by_rows(problem: Problem) -> tuple[Problem, Complex[Tensor, "#B T N"] | None]:
    """The problem whose antennas are the rows of y, and the X that leads back; None if they are the antennas."""
    X, rows = problem.pattern.X[:, 0].to(torch.complex128), problem.y.shape[1]
    raw = problem.as_raw()
    bare = raw or replace(problem, pattern=problem.pattern.with_X(identity(rows, X)[None, None]))
    return replace(bare, aperture=Aperture((own_gains(rows), *problem.aperture.axes[1:]))), X if raw is None else None


def _evidence(fit: Fit, is_raw: bool) -> Float[Tensor, " B"]:
    return fit.evidence(AGAINST_CROWDS) if is_raw else fit.evidence_against_crowds(_FINE_PLACE)


def _with_free_gains(free: Problem, state: State) -> State:
    """The paths of `state`, each with a gain for every row."""
    grid, posterior = working_set(free.aperture, None, 1), state.downlink
    link = downlink(free, grid)
    share = link.antennas / posterior.link.antennas  # y is scaled to the power of as many antennas as X mixes
    first = State.initial(grid.affordable(link.dictionary.gains), [link], 1)
    first = first.with_noise([posterior.noise_variance * share])
    points = state.points[..., -grid.dimensions :]
    held = holding(first, points, [posterior.variances * share])
    # Free gains leave less of y, and need other variances. One of MacKay's steps finds most of that.
    freed = held.downlink
    variances = freed.variances * freed.quality / freed.sparsity.clamp(min=1e-30)
    return held.with_variances(0, variances.clamp(min=4 * VACANT)).with_noise([residual_noise(held, 0)])


@dataclass(frozen=True)
class _ByRows(Change):
    """X h was estimated in place of h, unless `X` is None. `located` is the answer that the directions gave."""

    X: Complex[Tensor, "B T N"] | None
    located: Answer
    odds: Float[Tensor, " B"]

    def undo(self, answer: Answer) -> Answer:
        paths = {name: value for name, value in self.located.items() if name not in _OF_THE_CHANNEL}
        if self.X is not None:
            answer = answer | _at_the_antennas(self.X, answer)
            unseen = unseen_part(self.X, self.located["channel"])
            answer["channel"] = answer["channel"] + unseen * _belief(self.odds, unseen)
        return answer | paths | {"without_positions": marks(answer)}


def _at_the_antennas(X: Complex[Tensor, "B T N"], answer: Answer) -> Answer:
    """The Wiener filter from an estimate of X h to a white h. What X does not see counts as error."""
    rows, antennas = X.shape[1:]
    of_rows, estimate = answer["expected_nmse"].double().clamp(1e-9, 0.9), answer["channel"]
    gain = mean_power(X) * max(rows, antennas)  # the mean eigenvalue of X Xᴴ that is not zero
    ridge = (of_rows * gain / 2)[:, None, None]
    back = torch.linalg.solve(X @ X.mH + ridge * identity(rows, X), X).mH * (1 + of_rows / 2)[:, None, None]
    power = mean_power(X) * antennas  # of a row, for a channel of unit power
    shares = energy(identity(antennas, X) - back @ X) + (of_rows * power)[:, None] * energy(back)
    channel = through_pilots(back, estimate.to(back)).to(estimate.dtype)
    nmse = shares.mean(1).clamp(max=1).to(answer["expected_nmse"])
    fields = {"channel": channel, "expected_nmse": nmse}
    if (variance := answer.get("error_variance")) is not None:
        level = (mean_power(estimate) + variance.flatten(1).mean(1)) / power
        by_antenna = (shares * level[:, None]).reshape(*shares.shape, *[1] * (channel.ndim - 2))
        fields["error_variance"] = by_antenna.to(variance).expand(channel.shape)
    return fields | ({"posterior_nmse": nmse} if "posterior_nmse" in answer else {})


@dataclass(frozen=True)
class _Doubt(Change):
    """The directions stand, but with these `odds` against them. Without them, ĥ is 0 where `X` does not look."""

    X: Complex[Tensor, "B T N"]
    odds: Float[Tensor, " B"]

    def undo(self, answer: Answer) -> Answer:
        channel, before = answer["channel"], answer["expected_nmse"]
        nmse = self.odds.sigmoid() * (1 - self.X.shape[1] / self.X.shape[2])
        channel = channel - unseen_part(self.X, channel) * (1 - _belief(self.odds, channel))
        fields = {"channel": channel, "expected_nmse": before.maximum(nmse.to(before))}
        if (variance := answer.get("error_variance")) is not None:
            fields["error_variance"] = variance * per_channel(fields["expected_nmse"] / before, variance)
        return answer | fields
