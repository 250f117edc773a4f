"""The other models and starts that the driver tries. docs/algorithm.md explains each."""

from ..driver import Candidate
from .interferer import Interferer
from .positions import NoPositions
from .precision import DoublePrecision
from .ranges import MovedRange, OtherLobes
from .restart import restarts
from .uplink import NoUplink


def in_order() -> list[Candidate]:
    """The noise comes first, since every later comparison rests on it. Removing an interferer may expose rounding."""
    noise = [DoublePrecision(), Interferer(), Interferer()]
    return [*noise, MovedRange(), OtherLobes(), OtherLobes(), NoUplink(), NoPositions(), DoublePrecision(), *restarts()]
