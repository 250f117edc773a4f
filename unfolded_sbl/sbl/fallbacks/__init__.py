"""The policy around the stack: other models of the data and other starts. The paper has none of this.

`challenge.py` is the loop, and each other file is one fallback. docs/algorithm.md explains them.
"""

from ..readout.read import Reader
from .challenge import Fallback
from .interferer import interferers
from .moved_range import MovedRange
from .near_aliases import NearAliases
from .positions import NoPositions
from .precision import DoublePrecision
from .restart import Restarts
from .still import Still
from .unsynchronised import Unsynchronised
from .uplink import NoUplink


def in_order(synchronised: bool | None, read: Reader) -> list[Fallback]:
    """The soundings' offsets and the noise come first, since every later comparison rests on them.

    Precision is checked again after those, since removing an interferer may expose rounding.
    """
    offsets = [Unsynchronised()] if synchronised is None else []
    noise = [DoublePrecision(), *offsets, *interferers()]
    model = [MovedRange(), NearAliases(), NearAliases(), NoUplink(), NoPositions(read), Still()]
    return [*noise, *model, DoublePrecision(), Restarts()]
