"""What each layer would have answered."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import nn

from ..._base.records import attributes
from ...model.estimate import Trace
from ..state import State, widened
from .units import channel_of, noise_variance_of, paths_of
from .weights import READOUTS


def snapshot(readout: str, gain_forecast: nn.Module | None, dtype: torch.dtype, state: State, closed: State) -> Trace:
    """Of one layer, without the axis of the layers. It left the `state`, and would answer from the `closed` one."""
    channel = closed.downlink.link.outputs.shaped(channel_of(closed, READOUTS[readout](closed))).to(dtype)
    directions = paths_of(closed)[0].get("directions", closed.points[..., :0])
    gain = None if gain_forecast is None else gain_forecast(state)
    return Trace(channel, state.log_evidence, directions, noise_variance_of(state), gain)


def joined_trace(snapshots: Sequence[Trace], depth: int) -> Trace | None:
    """Of all `depth` layers. Those after the last that ran repeat it."""
    if not snapshots:
        return None
    places = max(own.directions.shape[1] for own in snapshots)
    layers = [attributes(replace(own, directions=widened(own.directions, places))) for own in snapshots]
    layers += layers[-1:] * (depth - len(layers))
    names = [name for name, value in layers[0].items() if value is not None]
    return Trace(**{name: torch.stack([layer[name] for layer in layers], dim=1) for name in names})
