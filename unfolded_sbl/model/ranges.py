"""The ranges in which delays and Doppler shifts are sought: as stated, or as far as the pilots tell them apart."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float
from numpy.typing import NDArray
from torch import Tensor

from ..axes.ambiguity import aliases, shares_without_aliases
from ..axes.axis import Axis

_MOST_SOUNDINGS, _MOST_TONES = 24, 192  # a pattern repeats within so many
_PROBES, _ELEMENTS = 12, 4  # test paths along an axis, and single elements of an array

_Packed = tuple[bytes, tuple[int, ...]]


def shares_left_by_pilots(
    matrices: Mapping[int, Tensor],
    axes: Sequence[Axis],
    sounded: Bool[Tensor, "S K"] | None,
    times: Float[Tensor, " S"] | None,
    offsets: Float[Tensor, " K"] | None,
) -> tuple[float, float]:
    """Of the ranges that the `times` and the `offsets` allow by themselves.

    Args:
        matrices: [S or 1, K or 1, rows, size], for those of the `axes` whose pilots vary.
    """
    if not matrices and sounded is None:
        return 1.0, 1.0
    soundings, in_time = _leading(times, _MOST_SOUNDINGS)
    tones, in_band = _leading(offsets, _MOST_TONES)

    def on_those(values: Tensor) -> NDArray[Any]:
        whole = values.detach().expand(_count(times), _count(offsets), *values.shape[2:])
        return whole[soundings[:, None], tones].numpy(force=True)

    mask = np.ones((len(in_time), len(in_band))) if sounded is None else on_those(sounded)
    probed = [on_those(matrix) @ _probes(axes[axis]).T for axis, matrix in matrices.items()] or [np.ones((1, 1, 1, 1))]
    levels = [np.sqrt(np.square(np.abs(seen)).mean((2, 3))) for seen in probed]
    shares = []
    for index, seen in enumerate(probed):
        weights = mask * np.prod(levels[:index] + levels[index + 1 :], axis=0)
        signatures = (seen * weights[..., None, None]).swapaxes(2, 3).astype(np.complex128)
        shares.append(_shares((signatures.tobytes(), signatures.shape), in_time.tobytes(), in_band.tobytes()))
    return min(share[0] for share in shares), min(share[1] for share in shares)


@lru_cache(maxsize=8)
def _shares(signatures: _Packed, times: bytes, offsets: bytes) -> tuple[float, float]:
    values = np.frombuffer(signatures[0], np.complex128).reshape(signatures[1])
    return shares_without_aliases(values, np.frombuffer(times), np.frombuffer(offsets))


def _count(samples: Tensor | None) -> int:
    return 1 if samples is None else len(samples)


def _leading(samples: Tensor | None, most: int) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """The lowest samples: their indices, and their values in units of the range that all of them allow."""
    if samples is None or len(samples) == 1:
        return np.zeros(1, dtype=np.intp), np.zeros(1)
    values = samples.numpy()
    chosen = values.argsort()[:most]
    return chosen, (values[chosen] - values.min()) * aliases(values).length


def _probes(axis: Axis) -> NDArray[np.complex128]:
    """[paths, size]: the responses to some paths across the axis's range, or to some of its free gains."""
    if (masks := axis.masks(torch.device("cpu"))) is not None and not axis.ranges:
        return masks[:_PROBES].numpy().astype(np.complex128)
    count = min(_PROBES, axis.size)
    steps = (np.arange(count)[:, None] + 0.5) / count * np.sqrt([1, 2, 3, 5, 7, 11])[: len(axis.ranges)] ** 3 % 1
    ends = np.array(axis.ranges).reshape(-1, 2)
    points = torch.from_numpy(ends[:, 0] + steps * (ends[:, 1] - ends[:, 0]))
    responses = axis.response(points).numpy(force=True)
    # Cyclic shifts make one element pass for another exactly, while a whole path only nearly passes for itself.
    return np.concatenate([responses, np.eye(axis.size)[:_ELEMENTS]]) if axis.directional else responses
