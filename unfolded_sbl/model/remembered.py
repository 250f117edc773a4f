"""What a site knows of its users: the strongest paths of each capture."""

from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

PATHS = 10  # of each capture: more hold little power, and make each estimate slower


@dataclass(frozen=True)
class RememberedPaths:
    """K paths for each of C captures, the strongest first. They depend on neither the pilots nor the band.

    Attributes:
        directions: direction cosines along the array's D axes.
        shares: of the capture's power. They sum to 1, and are 0 where it has fewer paths.
        delays: in seconds, with the capture's own timing. None if the captures had one frequency.
    """

    directions: Float[Tensor, "C K D"]
    shares: Float[Tensor, "C K"]
    delays: Float[Tensor, "C K"] | None = None

    @classmethod
    def strongest(cls, directions: Tensor, powers: Tensor, delays: Tensor | None) -> "RememberedPaths":
        """Of any number of paths, with `powers` in any unit. A capture without power is left out."""
        heard, missing = powers.sum(1) > 0, max(0, PATHS - powers.shape[1])
        powers, order = pad(powers[heard], [0, missing]).sort(dim=1, descending=True, stable=True)
        powers, order = powers[:, :PATHS], order[:, :PATHS].clamp(max=directions.shape[1] - 1)

        def kept(values: Tensor) -> Tensor:
            return values.detach().to("cpu", torch.float32)

        return cls(
            kept(directions[heard].take_along_dim(order[..., None], 1)),
            kept(powers / powers.sum(1, keepdim=True)),
            None if delays is None else kept(delays[heard].take_along_dim(order, 1)),
        )

    def __len__(self) -> int:
        return len(self.shares)

    def __add__(self, other: "RememberedPaths") -> "RememberedPaths":
        delays = None if self.delays is None or other.delays is None else torch.cat([self.delays, other.delays])
        return RememberedPaths(
            torch.cat([self.directions, other.directions]), torch.cat([self.shares, other.shares]), delays
        )
