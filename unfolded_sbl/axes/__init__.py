"""The axes of a channel, one kind in each file. A path's response is the outer product of those on each axis."""

from .axis import Axis, Coordinate, Meaning
from .streams import Streams

__all__ = ["Axis", "Coordinate", "Meaning", "Streams"]
