"""A neighbouring cell whose pilots lie on another comb. It shows only in what is left of the data."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from ..._base.linalg import squared, sum_of_products
from .symbols import Equations

_ANY_POWER = 0.01  # a precision of the symbols that says next to nothing
_RIDGE = 0.02  # of the interference, so that its weak directions are not amplified


class Leftover(NamedTuple):
    """What no symbols through the streams' channels can explain of y."""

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
