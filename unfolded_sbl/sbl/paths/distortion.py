"""No array is exactly as it is described, and what it distorts of a strong path must not be taken for further paths.

So y = (I + Δ) ŷ + n across the antennas, where ŷ is the paths' sum and Δ has independent entries. That covers errors
of gain, phase, position and coupling alike. Their size s, the root of the share of ŷ that Δ scatters, is unknown.

Unlike noise, Δ ŷ does not average out over snapshots or subcarriers: it varies along them as ŷ does. So it adds to the
variance of the residual in only a few components, those of ŷ's singular vectors.
"""

import math
from dataclasses import dataclass, replace

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ..._base.linalg import energy, squared, total_energy
from ...algebra.likelihood import Likelihood, Placed
from ...algebra.link import Link
from ...axes.antennas import Antennas

# The values of s, all equally likely; 0.08 is 0.5 dB and 3°. Larger ones would hide echoes from a small array.
_SIZES = (0, 0.002, 0.005, 0.01, 0.02, 0.035, 0.06, 0.1, 0.15, 0.22)
_CLEAR = 10  # times the noise: a source is not whitened to less, or the likelihood would doubt that it is there
_NOISE_STEPS = 8


@dataclass(frozen=True)
class Distortion:
    """What the residual of some paths says of Δ.

    Attributes:
        signatures, sizes: ŷ's right singular vectors, and its energy along each for one row of Δ.
        power, noise: the posterior means of s², and of what `Likelihood.noise` is beside Δ.
        evidence: what `Likelihood.evidence` is, over all s.
    """

    signatures: Complex[Tensor, "B others rank"] | None
    sizes: Float[Tensor, "B rank"]
    power: Float[Tensor, " B"]
    noise: Float[Tensor, " B"]
    evidence: Float[Tensor, " B"]

    @classmethod
    def of(cls, likelihood: Likelihood, paths: Placed) -> "Distortion":
        """It is none if there are no paths, or if the antennas have no positions that could be wrong."""
        link, noise = likelihood.link, likelihood.noise(paths)
        if paths.points.shape[1] == 0 or not isinstance(link.aperture.axes[0], Antennas):
            return cls(None, noise[:, None], torch.zeros_like(noise), noise, likelihood.evidence(paths))
        fitted = _fitted_by_antenna(link, paths)
        _, roots, right = torch.linalg.svd(fitted, full_matrices=False)
        rank = min(roots.shape[1], paths.weights.shape[1])
        sizes, right = roots[:, :rank].square() / fitted.shape[1], right[:, :rank].mH
        components = _Components.of(likelihood, paths, _by_antenna(link, paths.residual) @ right)

        powers = noise.new_tensor(_SIZES).square()
        added = powers[:, None] * sizes[:, None]
        noises = components.noise(added, noise, likelihood)
        misfits, spreads = components.costs(added, noises)
        scores = -misfits - spreads - components.free[:, None] * noises.log()
        best = scores.argmax(1, keepdim=True)
        noise, misfit, spread = (values.gather(1, best)[:, 0] for values in (noises, misfits, spreads))
        unlikeliness = scores.amax(1) - scores.logsumexp(1) + math.log(len(_SIZES))
        evidence = likelihood.evidence(paths, noise, misfit) - spread - unlikeliness
        odds = scores.softmax(1)
        return cls(right, sizes, odds @ powers, (odds * noises).sum(1), evidence)

    def whitened(self, likelihood: Likelihood) -> Likelihood:
        """With the snapshots mixed so that Δ ŷ + n is about white. That changes the paths' gains alone.

        Without it, a strong source's distortion would pull a weak one aside. Other axes keep the two apart anyway.
        """
        if self.signatures is None or not _has_snapshots_alone(likelihood.link):
            return likelihood
        y, shrinking = likelihood.link.observations, 1 - self._kept(likelihood).sqrt()
        y = y - (y @ self.signatures * shrinking[:, None]) @ self.signatures.mH
        return replace(likelihood, link=replace(likelihood.link, observations=y))

    def _kept(self, likelihood: Likelihood) -> Float[Tensor, "B rank"]:
        """The share of the energy along each signature that whitening leaves."""
        if not _has_snapshots_alone(likelihood.link):
            return torch.ones_like(self.sizes)
        _, rows, snapshots = likelihood.link.observations.shape
        least = _CLEAR * snapshots * (self.noise / likelihood.dependence)[:, None] / (rows * self.sizes)
        return (1 / (1 + (self.power / self.noise)[:, None] * self.sizes)).maximum(least).clamp(max=1)

    def covariance(self, likelihood: Likelihood, points: Float[Tensor, "B L D"]) -> Float[Tensor, "B DL DL"]:
        """Of the `points`: that from the noise, and that from the part of Δ ŷ which looks like a move of a path."""
        link, white, (_, count, dimensions) = likelihood.link, self.whitened(likelihood), points.shape
        paths = white.place(points)
        curvature = white.curvature(paths, self.noise)
        of_noise = curvature.covariance()
        if (signatures := self.signatures) is None:
            return of_noise
        noise, atoms = self.noise[:, None], link.dictionary.at(points)
        kept, scattered = self._kept(likelihood), self.power[:, None] * self.sizes
        unevenness = _unevenness(_by_antenna(link, paths.residual) @ signatures, kept * scattered)
        excess = ((kept * noise - noise)[:, None] + (kept * scattered)[:, None] * unevenness).clamp(min=0)
        weights = paths.weights.repeat(1, dimensions, 1)
        owners = torch.arange(dimensions * count, device=weights.device).repeat_interleave(link.dictionary.gains)

        def exposure(coordinate: int) -> Tensor:
            own = weights * (owners == coordinate)[:, None]
            slope = atoms.derivatives.combine(own) - atoms.columns.combine(curvature.following @ own)
            return (_by_antenna(link, slope) @ signatures * excess.sqrt()).flatten(1)

        exposures = torch.stack([exposure(coordinate) for coordinate in range(dimensions * count)], dim=1)
        return of_noise + of_noise @ ((exposures @ exposures.mH).real * 2 / noise[..., None].square()) @ of_noise


@dataclass(frozen=True)
class _Components:
    """The residual's `energies` along ŷ's singular vectors, each of so many free `numbers`; and the `rest` of it.

    Attributes:
        free: the numbers of the whole residual, of which those of the components are a part.
        echoes: how many paths only repeat the others' signals. Their gains cost the evidence little, so each still pays
            for the number that it takes from a component. Otherwise a strong source's distortion would pass for them.
    """

    energies: Float[Tensor, "B 1 rank"]
    numbers: float
    rest: Float[Tensor, "B 1"]
    free: Float[Tensor, " B"]
    echoes: Float[Tensor, "B 1"]

    @classmethod
    def of(cls, likelihood: Likelihood, paths: Placed, along: Complex[Tensor, "B rows rank"]) -> "_Components":
        (_, rows, rank), (_, columns, observations) = along.shape, paths.weights.shape
        directions = paths.points.shape[1] * len(likelihood.link.aperture.axes[0].ranges)
        # Pilots that differ by subcarrier may hold fewer numbers than the components have entries.
        share = min(1, paths.residual[0].numel() / (rows * rank))
        numbers = max(0.0, share * rows - (columns * min(observations, rank) + directions / 2) / rank)
        energies = share * energy(along.mT) * (numbers > 0)
        rest = (total_energy(paths.residual) - energies.sum(1)).clamp(min=0)
        echoes = torch.zeros_like(rest)
        if _has_snapshots_alone(likelihood.link) and observations >= 2 * columns:
            echoes = likelihood.echoes(paths, likelihood.noise(paths))
        return cls(energies[:, None], numbers, rest[:, None], likelihood.free(paths), echoes[:, None])

    def noise(self, added: Float[Tensor, "B sizes rank"], plain: Float[Tensor, " B"], likelihood: Likelihood) -> Tensor:
        """The likeliest variance beside each of those that are `added`, unless it is stated. [B, sizes]."""
        noise, others = plain[:, None].expand(added.shape[:2]), self.free - self.numbers * added.shape[2]
        for _ in range(_NOISE_STEPS):
            shares = noise[..., None] / (noise[..., None] + added)
            found = self.rest + (self.energies * shares.square()).sum(2)
            noise = found / (others.clamp(min=0)[:, None] + self.numbers * shares.sum(2) + 1e-9)
            noise = noise.minimum(plain[:, None]).clamp(min=likelihood.least_noise)
        return plain[:, None].where(likelihood.link.knows_noise[:, None], noise)

    def costs(self, added: Float[Tensor, "B sizes rank"], noise: Float[Tensor, "B sizes"]) -> tuple[Tensor, Tensor]:
        """The residual's energy in units of its variance, and what the `added` variances cost in log likelihood."""
        misfit = self.rest / noise + (self.energies / (noise[..., None] + added)).sum(2)
        return misfit, (self.numbers + self.echoes) * (added / noise[..., None]).log1p().sum(2)


def _unevenness(residual: Complex[Tensor, "B rows rank"], weights: Tensor) -> Float[Tensor, "B rows 1"]:
    """How far each row's distortion stands out. Coupling distorts the ends of an array, which set a direction most."""
    energies = (squared(residual) * weights[:, None]).sum(2, keepdim=True)
    return (energies / energies.mean(1, keepdim=True).clamp(min=1e-300)).clamp(min=1)


def _has_snapshots_alone(link: Link) -> bool:
    return link.sensing.factors == ((0,),) and link.sensing.observations > 1


def _by_antenna(link: Link, values: Complex[Tensor, "B T M"]) -> Complex[Tensor, "B rows others"]:
    """By the rows of X, if it is the same throughout. Otherwise sent back to the antennas; noise keeps its size."""
    if link.sensing.factors[0] == (0,):
        return link.sensing.by_row(values)
    return link.sensing.adjoint(values).flatten(2) / _passed(link) ** 0.5


def _fitted_by_antenna(link: Link, paths: Placed) -> Complex[Tensor, "B rows others"]:
    """ŷ as `_by_antenna` gives it, but for the leakage between antennas that sending it back would add."""
    if link.sensing.factors[0] == (0,):
        return link.sensing.by_row(link.observations - paths.residual)
    channel = link.outputs.shaped(link.responses.at(paths.points).columns.combine(paths.weights))
    return channel.flatten(2) * _passed(link) ** 0.5


def _passed(link: Link) -> float:
    """The mean energy that an entry of the channel has in y. Rescaling has given each row of y the energy N."""
    return link.sensing.length * link.antennas / link.sensing.entries
