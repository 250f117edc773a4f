"""Channel simulators, and turning channels into measurements."""

from ..measurement import Rays
from ..moved import keep_old_names
from .clustered import Clustered, FixedPaths
from .published import LaplacianClusters, SphericalWaves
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
    "LaplacianClusters",
    "Ofdm",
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
    "simulate",
]

keep_old_names(__name__, uma=("urban",))
