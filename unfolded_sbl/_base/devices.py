"""All that differs between a CPU and an accelerator: the sizes of chunks, their shapes, and how often a value is read.

A CPU pays for each operation, and wants its data in the cache. An accelerator pays for each new shape, since it plans
its transforms and its memory by shape, and it idles while Python waits for a value.
"""

import math

import torch

_CACHED_ENTRIES = 2**19  # of Φ: enough to hide the cost of each call, few enough to stay in a CPU's cache
_IN_TRAINING = 16  # times as many, since what is kept for the gradient leaves the cache anyway
_BYTES_PER_ENTRY = 512  # that a fit may hold at once for each entry of its Φ; on a CPU, fits hold 50 to 610
_SHARE_OF_MEMORY = 0.5
_PLACES = 16  # a working set on an accelerator has a multiple of this
_FIRST_LAYERS = 16  # most fits end within these, where a needless layer would cost more than the waits
_BETWEEN_READS = 4


def chunk_entries(device: torch.device, training: bool = False) -> int:
    """How many entries of Φ a chunk of channels may have.

    On an accelerator that follows from its whole memory and not from what is free, so that results repeat.
    """
    if device.type == "cpu":
        return _CACHED_ENTRIES * (_IN_TRAINING if training else 1)
    memory = torch.get_device_module(device).get_device_properties(device).total_memory
    return max(_CACHED_ENTRIES, int(_SHARE_OF_MEMORY * memory / _BYTES_PER_ENTRY))


def places_for(atoms: int, device: torch.device) -> int:
    """How many a working set keeps for so many `atoms`."""
    return max(1, atoms) if device.type == "cpu" else _PLACES * max(1, math.ceil(atoms / _PLACES))


def rows_for(channels: int, device: torch.device) -> int:
    """How many a batch keeps for so many unfinished `channels`: on an accelerator, a power of 2."""
    return channels if device.type == "cpu" else 1 << (channels - 1).bit_length()


def is_time_to_ask(layers: int, device: torch.device) -> bool:
    """Whether to read, after so many `layers`, how many channels and atoms remain."""
    return device.type == "cpu" or layers <= _FIRST_LAYERS or layers % _BETWEEN_READS == 0
