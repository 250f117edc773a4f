"""An interferer: power that has a direction along the rows of y, but no delay, Doppler shift or pilots of its own."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import NormalDist

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from ..._base.linalg import mean_power, squared
from ...algebra.link import Link
from ...axes.sampling import Sampled
from ...model.noise import Noise, Spectrum
from ..fit import Fit, residual_by_row
from ..state import State, shared
from .challenge import Contender, OneTry, Proposal
from .noise_samples import PATHS, can_sample, is_crowded, most_paths, noise_samples

_DIRECTIONS = (0, 1, 2, 8)  # the most of the first fit, and of each try
_LOST = 4  # times the power that an interferer shows in the samples, at the most
_ALIKE = 0.25  # a correlation: the paths that are missed beside a true interferer may give one that is less
_CHANCE = 3  # of log likelihood against a correlation at the first lag; later lags are more, and so less likely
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
        if not can_sample(fit.problem) or (doubted := _doubted(fit.state, most_paths(fit.problem))) is None:
            return None
        samples, noise = _interference(fit, self.most)
        # Where the noise is still white, the last try has failed, and is not repeated.
        has_failed = self.before if fit.problem.noise.is_white else 0
        return doubted & (noise.direction_count > has_failed) & _is_likelier(noise, fit.problem.noise, samples)

    def propose(self, fit: Fit) -> Proposal:
        return Proposal(replace(fit.problem, noise=_interference(fit, self.most)[1]))

    def wins(self, old: Fit, new: Fit) -> Bool[Tensor, " B"]:
        return (new.evidence_against_crowds() > old.evidence_against_crowds()) & ~_follows_the_channel(new)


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
    lags = beam.shape[2] - pairs
    by_chance = ((_CHANCE + lags.log()) / pairs).sqrt()
    return (alike > by_chance.clamp(min=_ALIKE)).any(1)


def _correlations(rows: Complex[Tensor, "B T n"]) -> tuple[Complex[Tensor, "B lags"], Float[Tensor, " lags"]]:
    """Between the entries of a row, at each lag up to half its length; and how many pairs lie at that lag."""
    count = rows.shape[2]
    sums = torch.fft.ifft(squared(torch.fft.fft(rows, 2 * count)).sum(1))[:, : count // 2 + 1]
    pairs = count - torch.arange(1, sums.shape[1], device=rows.device).to(rows.real)
    return sums[:, 1:] * count / (pairs * sums[:, :1].real.clamp(min=1e-30)), pairs


@shared
def _doubted(state: State, most: int) -> Bool[Tensor, " B"] | None:
    """An interferer is either left in the residual, or mimicked by a crowd of atoms. None if no channel shows one."""
    doubted = is_crowded(state, most) | (Spectrum.of(residual_by_row(state)).noise().direction_count > 0)
    return doubted if doubted.any() else None


def _interference(fit: Fit, directions: int) -> tuple[Complex[Tensor, "B T n"], Noise]:
    """Samples of the noise, and its model."""
    samples, link = noise_samples(fit)
    if link is None:
        return samples, Spectrum.of(samples).noise()
    spectrum = Spectrum.of(samples, spent=int(PATHS * samples.shape[2]))
    count = min(int((spectrum.powers > spectrum.threshold).sum(1).max()), directions)
    quiet, tapered = torch.zeros_like(spectrum.powers), link.observations * _taper(link)[:, None]
    for index in range(count):
        quiet[:, index] = _quiet_power(link, tapered, spectrum.directions[..., index])
    powers = spectrum.powers.minimum(quiet)
    # Where atoms mimic the strongest interferer, the samples have lost its loudest part. All of y has that.
    whole = mean_power(spectrum.directions[..., :1].mH @ link.sensing.by_row(link.observations))[:, None]
    strongest = whole.minimum(_LOST * powers[:, :1]) * (powers[:, :1] > spectrum.threshold)
    return samples, spectrum.noise(torch.cat([strongest, powers[:, 1:]], dim=1))


def _quiet_power(
    link: Link, y: Complex[Tensor, "B length M"], direction: Complex[Tensor, "B T"]
) -> Float[Tensor, " B"]:
    """The power of a beam of y where it is weak, as noise would show it there. Paths leave room between them."""
    assert link.scan is not None
    beam = torch.einsum("bt,betm->bem", direction.conj(), y.unflatten(2, (direction.shape[1], -1)))
    as_first_row = torch.nn.functional.pad(beam, [0, y.shape[2] - beam.shape[2]])
    power = link.scan(as_first_row).power.flatten(1)
    quiet = power.kthvalue(max(1, int(_QUIET * power.shape[1])), dim=1).values
    return quiet / _quantile_of_noise(beam.shape[2] * link.dictionary.gains)


def _taper(link: Link) -> Float[Tensor, " T"]:
    """For the rows of y, at unit mean power. Without it, the sidelobes of strong paths would fill the room."""
    sensing, like = link.sensing, link.observations.real
    taper = like.new_ones(())
    for factor in sensing.factors:
        rows = like.new_ones(sensing.rows(factor))
        for index in factor:
            axis, taken = link.aperture.axes[index], sensing.maps[index]
            if isinstance(axis, Sampled) and sensing.matrix(index) is None:
                hann = _hann(axis.samples).to(like)
                rows = rows * (hann if taken is None else hann[taken])
        taper = (taper[..., None] * rows).flatten()
    return taper / taper.square().mean().sqrt()


def _hann(samples: Float[Tensor, " K"]) -> Float[Tensor, " K"]:
    """The window whose zeros lie one mean spacing beyond the ends."""
    places = (samples - samples.min()) / (samples.max() - samples.min()) * (len(samples) - 1)
    return (math.pi * (places + 1) / (len(samples) + 1)).sin().square()


def _quantile_of_noise(draws: int) -> float:
    """The `_QUIET` quantile of a sum of so many unit powers, by Wilson and Hilferty's rule."""
    normal = NormalDist().inv_cdf(_QUIET)
    return draws * (1 - 1 / (9 * draws) + normal / (3 * draws**0.5)) ** 3


def _is_likelier(new: Noise, old: Noise, samples: Complex[Tensor, "B T n"]) -> Bool[Tensor, " B"]:
    """Whether `new` fits the `samples` better by more than its parameters would by chance."""
    return new.log_likelihood(samples) > old.log_likelihood(samples) + new.cost
