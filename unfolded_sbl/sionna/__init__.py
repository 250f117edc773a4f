"""The estimators inside a Sionna link. It needs the `sionna` extra."""

from importlib.util import find_spec

if find_spec("sionna") is None:
    raise ImportError("unfolded_sbl.sionna needs Sionna: pip install 'sionna-no-rt>=2.2,<3'")

from .estimator import ChannelEstimator

__all__ = ["ChannelEstimator"]
