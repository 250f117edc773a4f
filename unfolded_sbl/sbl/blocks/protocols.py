"""What a block may offer beyond its `forward`."""

from typing import Protocol, runtime_checkable

from jaxtyping import Float
from torch import Tensor

from ..state import State


@runtime_checkable
class Closes(Protocol):
    """An exchange that has a last word."""

    def close(self, state: State) -> State:
        """The state to answer from."""


@runtime_checkable
class Reopens(Protocol):
    """An exchange that sifts the atoms of an earlier estimate."""

    def reopen(self, state: State) -> State:
        """The state to continue from."""


@runtime_checkable
class ForecastsEntries(Protocol):
    """An error forecast that also tells where the error lies."""

    def variances(self, state: State) -> Float[Tensor, "B N #K"]:
        """E|ĥ − h|², in the input's units. K stands for all further axes of h."""


@runtime_checkable
class Shrinks(Protocol):
    """An error forecast that scales a doubtful estimate down."""

    def trust(self, state: State) -> tuple[Float[Tensor, " B"], Float[Tensor, "B #N #K"]]:
        """What to scale the paths by, and what to scale each entry of their sum by."""


@runtime_checkable
class Limits(Protocol):
    """A gain forecast that also bounds the depth."""

    most_layers: int
