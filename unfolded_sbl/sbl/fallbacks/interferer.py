"""An interferer: power that has a direction along the rows of y, but no delay, Doppler shift or pilots of its own."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import NormalDist

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from ..._base.linalg import energy, inverse_factor, mean_power, squared
from ...algebra.link import Link
from ...axes.aperture import Aperture
from ...axes.axis import own_gains
from ...model.noise import Noise, Spectrum
from ...model.problem import Problem
from ..fit import Fit, presence, residual_by_row
from ..rescaling import downlink
from ..state import State, shared
from ..supports.choosing import working_set
from .challenge import Contender, OneTry, Proposal

_FEWEST = 12  # columns of y; fewer show no covariance
_PATHS = 0.25  # of a row's degrees of freedom go to the strongest atoms. Any further ones may be mimicking noise
_DIRECTIONS = (0, 1, 2, 8)  # the most of the first fit, and of each try
_ALIKE, _CHANCE = 0.25, 3  # a correlation, and its standard errors; less would turn away true interferers
_LOST = 4  # times the power that an interferer shows in the samples, at the most
_QUIET = 0.2  # of all delays and Doppler shifts are taken to hold no path from any one direction


def interferers() -> list["Interferer"]:
    """A fit that interference has misled leaves paths in y too. So each try adds directions, from a better fit."""
    return [Interferer(before, most) for before, most in pairwise(_DIRECTIONS)]


@dataclass(frozen=True)
class Interferer(OneTry):
    """Noise that is white but for a few directions, which come from what the fit's strongest paths leave of y.

    Its level is estimated, since a stated one may or may not count the interference.

    Attributes:
        before, most: how many directions the last try could take, and how many this one may.
    """

    before: int
    most: int

    def suspects(self, best: Contender) -> Bool[Tensor, " B"] | None:
        fit = best.fit
        y, state = fit.problem.y, fit.state
        others = fit.problem.aperture.axes[1:]
        if y.shape[1] < 2 or y[0, 0].numel() < _FEWEST or not any(axis.ranges for axis in others):
            return None
        doubted = _doubted(state, _most_paths(fit.problem, state))
        if doubted is None:
            return None
        samples, noise = _interference(fit, self.most)
        # Where the noise is still white, the last try has failed, and is not repeated.
        has_failed = self.before if fit.problem.noise.is_white else 0
        return doubted & (noise.direction_count > has_failed) & _is_likelier(noise, fit.problem.noise, samples)

    def propose(self, fit: Fit) -> Proposal:
        return Proposal(replace(fit.problem, noise=_interference(fit, self.most)[1]))

    def wins(self, old: Fit, new: Fit) -> Bool[Tensor, " B"]:
        return (new.evidence_against_crowds(0.5) > old.evidence_against_crowds(0.5)) & ~_follows_the_channel(new)


def _follows_the_channel(fit: Fit) -> Bool[Tensor, " B"]:
    """Whether what was taken for interference repeats as the channel does, as on the next subcarrier or sounding.

    It is then the channel's dense part, which has a direction too if it comes of a jump along the band.
    """
    link, directions = fit.state.downlink.link, fit.problem.noise.directions
    assert directions is not None
    residual = residual_by_row(fit.state).detach()
    beam = directions[..., :1].detach().mH.to(residual) @ residual
    (own, pairs), (of_paths, _) = map(_correlations, (beam, link.sensing.by_row(link.observations.detach()) - residual))
    alike = (own * of_paths.conj()).real
    return (alike > (_CHANCE / (2 * pairs).sqrt()).clamp(min=_ALIKE)).any(1)


def _correlations(rows: Complex[Tensor, "B T n"]) -> tuple[Complex[Tensor, "B lags"], Float[Tensor, " lags"]]:
    """Between the entries of a row, at each lag up to half its length; and how many pairs lie at that lag."""
    count = rows.shape[2]
    sums = torch.fft.ifft(squared(torch.fft.fft(rows, 2 * count)).sum(1))[:, : count // 2 + 1]
    pairs = count - torch.arange(1, sums.shape[1], device=rows.device).to(rows.real)
    return sums[:, 1:] * count / (pairs * sums[:, :1].real.clamp(min=1e-30)), pairs


@shared
def _doubted(state: State, most_paths: int) -> Bool[Tensor, " B"] | None:
    """An interferer is either left in the residual, or mimicked by a crowd of atoms. None if no channel shows one."""
    crowded = presence(state.downlink).sum(1) > most_paths
    doubted = crowded | (Spectrum.of(residual_by_row(state)).noise().direction_count > 0)
    return doubted if doubted.any() else None


def _most_paths(problem: Problem, state: State) -> int:
    gains = math.prod(axis.gains for axis in problem.aperture.axes[1:])
    return max(1, int(_PATHS * problem.y[0, 0].numel() / gains))


def _interference(fit: Fit, directions: int) -> tuple[Complex[Tensor, "B T n"], Noise]:
    """Samples of the noise, and its model."""
    problem = fit.problem
    if problem.pattern.X.shape[1] > 1:  # no atom can mimic noise that has not passed through these pilots
        samples = residual_by_row(fit.state).to(torch.complex128)
        samples = samples if problem.noise.is_white else torch.linalg.solve(problem.noise.whitener(), samples)
        return samples, Spectrum.of(samples).noise()
    link = _link_of_rows(problem)
    samples = _without_strongest_paths(link, fit)
    spectrum = Spectrum.of(samples, spent=int(_PATHS * samples.shape[2]))
    count = min(int((spectrum.powers > spectrum.threshold).sum(1).max()), directions)
    quiet = torch.zeros_like(spectrum.powers)
    for index in range(count):
        quiet[:, index] = _quiet_power(link, spectrum.directions[..., index])
    # Where atoms mimic the interferer, the samples have lost its loudest part. All of y has that, and the paths too.
    whole = mean_power((spectrum.directions.mH @ link.sensing.by_row(link.observations)).flatten(0, 1))
    powers = whole.reshape_as(quiet).minimum(_LOST * spectrum.powers.minimum(quiet))
    return samples, spectrum.noise(powers * (spectrum.powers.minimum(quiet) > spectrum.threshold))


def _link_of_rows(problem: Problem) -> Link:
    """That in which each row of y is an antenna with gains of its own."""
    rows = problem.y.shape[1]
    identity = torch.eye(rows, dtype=torch.complex128, device=problem.y.device)[None, None]
    aperture = Aperture((own_gains(rows), *problem.aperture.axes[1:]))
    bare = Problem(problem.y, aperture, problem.pattern.with_X(identity), Noise(), torch.complex128)
    return downlink(bare, working_set(aperture, None, 1))


def _without_strongest_paths(link: Link, fit: Fit) -> Complex[Tensor, "B T n"]:
    """y less all that could come at the delays of the strongest atoms, from any direction."""
    state, y = fit.state, link.observations
    count = min(_most_paths(fit.problem, state), state.points.shape[1])
    strongest = energy(state.downlink.mean).topk(count).indices[..., None]
    points = state.directions[..., -len(link.aperture.coordinates) :].take_along_dim(strongest, 1)
    columns = link.dictionary.at(points.double()).columns
    held = state.held.gather(1, strongest[..., 0]).repeat_interleave(link.dictionary.gains, 1)[..., None]
    gram = columns.gram * (held & held.mT)
    whitener = inverse_factor(gram, 1e-9 * gram.diagonal(dim1=1, dim2=2).real.sum(1) + 1e-30)
    gains = whitener.mH @ (whitener @ (columns.products(y) * held))
    return link.sensing.by_row(y - columns.combine(gains))


def _quiet_power(link: Link, direction: Complex[Tensor, "B T"]) -> Float[Tensor, " B"]:
    """The power of a beam of y where it is weak, as noise would show it there. Paths leave room between them."""
    assert link.scan is not None
    y = link.observations
    beam = torch.einsum("bt,betm->bem", direction.conj(), y.unflatten(2, (direction.shape[1], -1)))
    as_first_row = torch.nn.functional.pad(beam, [0, y.shape[2] - beam.shape[2]])
    power = link.scan(as_first_row).power.flatten(1)
    quiet = power.kthvalue(max(1, int(_QUIET * power.shape[1])), dim=1).values
    return quiet / _quantile_of_noise(beam.shape[2] * link.dictionary.gains)


def _quantile_of_noise(draws: int) -> float:
    """The `_QUIET` quantile of a sum of so many unit powers, by Wilson and Hilferty's rule."""
    normal = NormalDist().inv_cdf(_QUIET)
    return draws * (1 - 1 / (9 * draws) + normal / (3 * draws**0.5)) ** 3


def _is_likelier(new: Noise, old: Noise, samples: Complex[Tensor, "B T n"]) -> Bool[Tensor, " B"]:
    """Whether `new` fits the `samples` better by more than its parameters would by chance."""
    return new.log_likelihood(samples) > old.log_likelihood(samples) + new.cost
