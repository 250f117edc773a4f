"""What a call would cost on a GPU, counted on the CPU: its kernels, and the values that it waits for."""

import traceback
from collections import Counter
from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

_READS = {
    "_local_scalar_dense",
    "nonzero",
    "equal",
    "allclose",
    "masked_select",
    "_unique2",
    "unique_dim",
    "is_nonzero",
}


@contextmanager
def heeding_conjugates():
    """Below a mode or a subclass, torch would take a lazy conjugate for the tensor itself."""
    keys, guard = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with guard(keys.Conjugate, False), guard(keys.Negative, False):
        yield


def _caller():
    frames = [frame for frame in traceback.extract_stack() if "unfolded_sbl/" in frame.filename]
    return f"{frames[-1].filename.rpartition('unfolded_sbl/')[2]}:{frames[-1].name}" if frames else "elsewhere"


class _Kernels(TorchDispatchMode):
    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        with self, heeding_conjugates():  # in inference mode a composite arrives whole, and its parts are the kernels
            result = func.decompose(*args, **kwargs or {})
        if result is not NotImplemented:
            return result
        name = func.overloadpacket.__name__
        indices = args[1] if name.startswith("index") and isinstance(args[1], list | tuple) else ()
        is_masked = any(index is not None and index.dtype == torch.bool for index in indices)
        if name in _READS or is_masked:
            self.counts.reads[self.counts.where()] += 1
        if not func.is_view and name != "_unsafe_view":
            self.counts.calls[self.counts.where()] += 1
        return func(*args, **kwargs or {})


class _Lists(TorchFunctionMode):
    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func is torch.Tensor.tolist:
            self.counts.reads[self.counts.where()] += 1
        return func(*args, **kwargs or {})


class Counts:
    """The tensor `calls` of a `function`, views aside, and its `reads`; by their callers if `located`."""

    def __init__(self, function, located=False):
        self.calls, self.reads = Counter(), Counter()
        self.where = _caller if located else str
        with _Lists(self), _Kernels(self):
            self.result = function()
