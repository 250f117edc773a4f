"""The truth behind a simulated channel."""

from dataclasses import dataclass

from jaxtyping import Float
from torch import Tensor

from .._base.records import ByChannel


@dataclass(frozen=True)
class Rays(ByChannel):
    """The true paths of each channel: direction cosines, each gain's mean power and, if it is fixed, its phase.

    Delays (seconds) and the distances of spherical waves (metres) count from the array's centre. `arrivals` are unit
    vectors at the user, with z up. From them follow the direction cosines at its array and the Doppler shifts (Hz),
    unless a source gives those itself.
    """

    directions: Float[Tensor, "B P D"]
    powers: Float[Tensor, "B P"]
    phases: Float[Tensor, "B P"] | None = None
    delays: Float[Tensor, "B P"] | None = None
    distances: Float[Tensor, "B P"] | None = None
    arrivals: Float[Tensor, "B P 3"] | None = None
    user_directions: Float[Tensor, "B P user"] | None = None
    dopplers: Float[Tensor, "B P"] | None = None
