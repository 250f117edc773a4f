"""Channel simulators, and turning channels into measurements."""

from .clustered import Clustered, FixedPaths
from .scm import UrbanMicro
from .sounding import Uplink, simulate
from .source import Channels, ChannelSource, RaySource
from .uma import UrbanMacro
from .varied import RandomArray, VariedClusters
from .stored import RayTable, StoredChannels

__all__ = [
    "ChannelSource",
    "Channels",
    "Clustered",
    "FixedPaths",
    "RandomArray",
    "RaySource",
    "RayTable",
    "StoredChannels",
    "Uplink",
    "UrbanMacro",
    "UrbanMicro",
    "VariedClusters",
    "simulate",
]
