"""Channel simulators, and turning channels into measurements."""

from ..measurement import Rays
from .clustered import Clustered, FixedPaths
from .scm import UrbanMicro
from .sounding import Uplink, simulate
from .source import Channels, ChannelSource, RaySource
from .stored import RayTable, StoredChannels
from .uma import UrbanMacro
from .varied import RandomArray, VariedClusters

__all__ = [
    "ChannelSource",
    "Channels",
    "Clustered",
    "FixedPaths",
    "RandomArray",
    "RaySource",
    "RayTable",
    "Rays",
    "StoredChannels",
    "Uplink",
    "UrbanMacro",
    "UrbanMicro",
    "VariedClusters",
    "simulate",
]
