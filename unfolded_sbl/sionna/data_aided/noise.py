"""The noise over the antennas, with a neighbouring cell in it."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from ..._base.linalg import eigh, squared, sum_of_products
from ...model.noise import Spectrum
from .symbols import Equations

_ANY_POWER = 0.01  # a precision of the symbols that says next to nothing
_RIDGE = 0.02  # of the interference, so that its weak directions are not amplified


def noise_at_the_pilots(residual: Complex[Tensor, "B N P"], stated: Float[Tensor, "B N"]) -> Complex[Tensor, "B N N"]:
    """The covariance of the stated noise, or more if the estimate leaves more of the pilots."""
    roots = stated.double().sqrt()[..., None]
    spectrum = Spectrum.of(residual / roots)
    floor = spectrum.floor.clamp(min=1)
    excess = torch.where(spectrum.powers > spectrum.threshold, spectrum.powers - floor, 0).clamp(min=0)
    directions = spectrum.directions * roots
    return torch.diag_embed(stated * floor) + (directions * excess[:, None]) @ directions.mH


class Directions:
    """The eigenvectors of the noise's `covariance` in place of the antennas, and a `unit` for y.

    Attributes:
        noise: its power along each, in that unit.
    """

    def __init__(self, covariance: Complex[Tensor, "B N N"], unit: Float[Tensor, " B"]) -> None:
        powers, vectors = eigh(covariance)
        self._back, self._forth = vectors * unit[:, None, None], vectors.mH / unit[:, None, None]
        self.noise = (powers / unit.square()[:, None]).to(unit)

    def forth(self, values: Complex[Tensor, "B ... N S K"]) -> Tensor:
        """From the antennas."""
        return _mixed(self._forth, values)

    def back(self, values: Complex[Tensor, "B ... N S K"]) -> Tensor:
        """To the antennas."""
        return _mixed(self._back, values)

    def powers_of(self, covariance: Complex[Tensor, "B N N"]) -> Float[Tensor, "B N"]:
        """Of another noise at the antennas, along the directions."""
        return (self._forth @ covariance @ self._forth.mH).diagonal(dim1=1, dim2=2).real.to(self.noise)

    def covariance_back(self, covariance: Complex[Tensor, "B N N"]) -> Complex[Tensor, "B N N"]:
        """At the antennas."""
        return self._back @ covariance @ self._back.mH

    def variance_back(self, variance: Float[Tensor, "B U N S"]) -> Float[Tensor, "B U N S"]:
        """At the antennas, of errors that are uncorrelated along the directions."""
        return squared(self._back).to(variance)[:, None] @ variance


def _mixed(matrix: Complex[Tensor, "B N N"], values: Complex[Tensor, "B ... N S K"]) -> Tensor:
    matrix = matrix.to(values).reshape(len(matrix), *[1] * (values.ndim - 4), *matrix.shape[1:])
    return (matrix @ values.flatten(-2)).unflatten(-1, values.shape[-2:])


class Leftover(NamedTuple):
    """What no symbols through the streams' channels can explain of y. A neighbour on another comb shows only there."""

    y: Complex[Tensor, "B N S K"]
    outside: Complex[Tensor, "B N S K"]
    counts: Bool[Tensor, "S K"]
    noise: Float[Tensor, "B N"]

    @classmethod
    def of(cls, y: Tensor, channel: Complex[Tensor, "B U N S K"], counts: Tensor, noise: Tensor) -> "Leftover":
        """On the resource elements that `counts` marks."""
        equations = Equations.of(y, channel, (1 / noise)[..., None])
        symbols = equations.solved(torch.full_like(channel[:, :, 0, :, :1].real, _ANY_POWER))[0]
        return cls(y, (y - sum_of_products(channel, symbols.mean[:, :, None], 1)) * counts, counts, noise)

    def level(self) -> Float[Tensor, " B"]:
        """Over the noise, summed over the antennas."""
        return (squared(self.outside) / self.noise[..., None, None]).sum((1, 2, 3)) / self.counts.sum().clamp(min=1)

    def covariance(self) -> Complex[Tensor, "B N N"]:
        """Of the interference. Its part along the channels is what follows the leftover in y."""
        y, outside = (values.flatten(2).to(torch.complex128) for values in (self.y, self.outside))
        cross, own = (values @ outside.mH / self.counts.sum().clamp(min=1) for values in (y, outside))
        ridge = _RIDGE * own.diagonal(dim1=1, dim2=2).real.sum(1, keepdim=True) + self.noise
        return cross @ torch.linalg.solve(own + torch.diag_embed(ridge), cross.mH)
