"""The other models and starts that the driver tries. docs/algorithm.md explains each."""

from .challenge import Candidate
from .interferer import interferers
from .positions import NoPositions
from .precision import DoublePrecision
from .ranges import MovedRange, OtherLobes
from .restart import restarts
from .still import rehearsal_then_still
from .unsynchronised import Unsynchronised
from .uplink import NoUplink


def in_order() -> list[Candidate]:
    """The soundings' offsets and the noise come first, since every later comparison rests on them.

    Removing an interferer may expose rounding.
    """
    noise = [DoublePrecision(), Unsynchronised(), *interferers()]
    model = [MovedRange(), OtherLobes(), OtherLobes(), NoUplink(), NoPositions(), *rehearsal_then_still()]
    return [*noise, *model, DoublePrecision(), *restarts()]
