"""The noise in y: white, uneven along the T rows, or with interference from a few directions along them."""

from dataclasses import dataclass

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from .._base.linalg import eigh, total_energy
from .._base.records import ByChannel

_CLEAR = 1.5  # times the largest eigenvalue of white noise: atoms mimic what is missed, and less would fit in vain
_ROUNDING = 1e-9  # of the largest eigenvalue: a direction with less is empty, as where antennas are dead or copies


@dataclass(frozen=True)
class Noise(ByChannel):
    """Each column of y has noise of covariance σ² (I + Σ (power − 1) v vᴴ), summed over orthonormal directions v.

    Attributes:
        level: σ² where it is known, and 0 where it is to be estimated. None if it is known nowhere.
        directions, powers: None if the noise is white. A direction of power 1 has no effect.
        cost: of stating those, in log evidence.
    """

    level: Float[Tensor, " B"] | None = None
    directions: Complex[Tensor, "B T R"] | None = None
    powers: Float[Tensor, "B R"] | None = None
    cost: Float[Tensor, " B"] | float = 0.0

    @classmethod
    def of(cls, covariance: Complex[Tensor, "B T T"]) -> "Noise":
        """With all T eigenvectors of a known `covariance` as its directions."""
        variances, directions = eigh(covariance)
        return cls(variances[:, 0], directions, variances / variances[:, :1])

    @property
    def is_white(self) -> bool:
        """Whether it has no directions."""
        return self.directions is None

    @property
    def direction_count(self) -> Int[Tensor, " B"]:
        """For each channel of a model that is not white."""
        assert self.powers is not None
        return (self.powers > 1).sum(1)

    @property
    def variances(self) -> Float[Tensor, "B R"]:
        """Along each direction, where σ² is known."""
        assert self.level is not None and self.powers is not None
        return self.level[:, None] * self.powers

    def log_likelihood(self, samples: Complex[Tensor, "B T n"]) -> Float[Tensor, " B"]:
        """At the best σ², and up to a constant."""
        white = samples if self.is_white else self.whitener() @ samples
        _, rows, count = samples.shape
        return -count * (rows * total_energy(white).clamp(min=1e-300).log() + self.log_determinant)

    def whitener(self) -> Complex[Tensor, "B T T"]:
        """The matrix that leaves white noise of variance σ²."""
        return self.shape(-0.5)

    def shape(self, exponent: float = 1) -> Complex[Tensor, "B T T"]:
        """The covariance over σ², to some power."""
        assert self.directions is not None and self.powers is not None
        identity = torch.eye(self.directions.shape[1], dtype=self.directions.dtype, device=self.directions.device)
        return identity + (self.directions * (self.powers**exponent - 1)[:, None]) @ self.directions.mH

    @property
    def log_determinant(self) -> Float[Tensor, " B"] | float:
        """Of the covariance over σ²."""
        return 0.0 if self.powers is None else self.powers.log().sum(1)

    @property
    def mean_power(self) -> Float[Tensor, " B"] | float:
        """The variance of an entry, over σ²."""
        if self.directions is None or self.powers is None:
            return 1.0
        return 1 + (self.powers - 1).sum(1) / self.directions.shape[1]


@dataclass(frozen=True)
class Spectrum:
    """The eigenvalues of the covariance of some samples of noise, and which of them white noise explains.

    Attributes:
        powers: the eigenvalues, the largest first.
        floor: the variance of the white part.
        threshold: a power above it is no chance.
    """

    directions: Complex[Tensor, "B T R"]
    powers: Float[Tensor, "B R"]
    floor: Float[Tensor, "B 1"]
    threshold: Float[Tensor, "B 1"]

    @classmethod
    def of(cls, samples: Complex[Tensor, "B T n"], spent: int = 0) -> "Spectrum":
        """Of n `samples`, of whose degrees of freedom a fit has `spent` some."""
        _, rows, draws = samples.shape
        samples = samples.to(torch.complex128)
        if rows <= samples.shape[2]:
            energies, directions = eigh(_without_ties(samples @ samples.mH))
            energies, directions = energies.flip(1), directions.flip(2)
        else:
            directions, roots, _ = torch.linalg.svd(samples, full_matrices=False)
            energies = roots.square()
        rank, longer = min(rows, draws - spent), max(rows, draws)
        filled = (energies[:, :rank] > _ROUNDING * energies[:, :1]).sum(1, keepdim=True)
        energies = energies[:, :rank].maximum(_ROUNDING * energies[:, :1]).clamp(min=1e-300)
        # By Marchenko and Pastur's law, with room for how far a few samples stray from it.
        edge = _CLEAR * (1 + (rank / longer) ** 0.5) ** 2 * (1 + 12 / longer)
        # The white part ends at the last eigenvalue that stands out from the mean of all smaller ones.
        remaining = filled - torch.arange(rank, device=energies.device)
        tails = energies.flip(1).cumsum(1).flip(1) / remaining.clamp(min=1)
        stands_out = (energies[:, :-1] > edge * tails[:, 1:]) & (remaining[:, 1:] > 0)
        strong = (stands_out.flip(1).cumsum(1) > 0).sum(1, keepdim=True)
        floor = tails.gather(1, strong)
        return cls(directions[..., :rank], energies / draws, floor / longer, edge * floor / draws)

    def noise(self, powers: Float[Tensor, "B R"] | None = None) -> Noise:
        """The model that has the directions which stand out: by their own powers, or by better estimates of those."""
        powers = self.powers if powers is None else powers
        stands_out = powers > self.threshold
        cost = 2 * self.directions.shape[1] * stands_out.sum(1).to(powers)  # 1 for each real number in a direction
        return Noise(None, self.directions, torch.where(stands_out, powers / self.floor, 1), cost)


def _without_ties(covariance: Complex[Tensor, "B T T"]) -> Complex[Tensor, "B T T"]:
    """Dead antennas give eigenvalues that are exactly equal, at which the eigenvectors have no gradient."""
    diagonal = covariance.detach().diagonal(dim1=1, dim2=2).real
    steps = torch.linspace(0, 1e-3 * _ROUNDING, diagonal.shape[1], dtype=diagonal.dtype, device=diagonal.device)
    return covariance + torch.diag_embed(steps * diagonal.mean(1, keepdim=True))
