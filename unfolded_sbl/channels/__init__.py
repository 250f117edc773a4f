"""Channel simulators, and turning channels into measurements."""

from ..model.rays import Rays
from .clustered import Clustered, FixedPaths
from .delay_lines import CDL, TDL
from .hardware import Hardware, OnHardware
from .published import DiffuseCluster, LaplacianClusters, SphericalWaves
from .ray_source import RaySource
from .scenes import VariedScenes
from .scm import UrbanMicro
from .setup import Motion, Ofdm
from .sounding import Uplink, simulate
from .source import Channels, ChannelSource
from .stored import RayTable, StoredChannels
from .urban import StreetCanyon, UrbanMacro
from .varied import RandomArray, VariedClusters

__all__ = [
    "CDL",
    "TDL",
    "ChannelSource",
    "Channels",
    "Clustered",
    "DiffuseCluster",
    "FixedPaths",
    "Hardware",
    "LaplacianClusters",
    "Motion",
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
