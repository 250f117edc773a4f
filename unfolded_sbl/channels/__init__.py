"""Channel simulators, and turning channels into measurements."""

from ..problem.measurement import Rays
from .clustered import Clustered, FixedPaths
from .hardware import Hardware, OnHardware
from .published import LaplacianClusters, SphericalWaves
from .scenes import VariedScenes
from .scm import UrbanMicro
from .sounding import Uplink, simulate
from .source import Channels, ChannelSource, RaySource
from .stored import RayTable, StoredChannels
from .urban import StreetCanyon, UrbanMacro
from .varied import RandomArray, VariedClusters
from .waves import Ofdm

__all__ = [
    "ChannelSource",
    "Channels",
    "Clustered",
    "FixedPaths",
    "Hardware",
    "LaplacianClusters",
    "Ofdm",
    "OnHardware",
    "RandomArray",
    "RaySource",
    "RayTable",
    "Rays",
    "SphericalWaves",
    "StoredChannels",
    "StreetCanyon",
    "Uplink",
    "UrbanMacro",
    "UrbanMicro",
    "VariedClusters",
    "VariedScenes",
    "simulate",
]
