"""A function's kernels, recorded once as a CUDA graph. A replay launches them all without Python."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakTensorKeyDictionary

from .errors import InputError


class Replay:
    """`function`, for inputs of the shapes, types and device of the `examples`. It passes no gradients."""

    def __init__(self, function: Callable[..., Tensor], examples: Sequence[Tensor]) -> None:
        self._device, self._graph = examples[0].device, torch.cuda.CUDAGraph()
        with torch.inference_mode(), torch.cuda.device(self._device):
            self._inputs, stream = [example.clone() for example in examples], torch.cuda.Stream()
            stream.wait_stream(torch.cuda.current_stream())
            with torch.cuda.stream(stream):
                function(*self._inputs)  # so that kernels are compiled and constants uploaded before the recording
                _check_that_it_never_waits(function, self._inputs)
            with torch.cuda.graph(self._graph, stream=stream), _Operands() as operands:
                self._output = function(*self._inputs)
            # The graph knows weights and constants by their addresses alone, so their memory must outlive their owners.
            self._held = [tensor.detach() for tensor in operands.alive]

    def __call__(self, *inputs: Tensor) -> Tensor:
        expected, found = _described(self._inputs), _described(inputs)
        if found != expected:
            raise InputError(f"this graph was captured for {expected}, not for {found}")
        if torch.is_grad_enabled() and any(value.requires_grad for value in inputs):
            raise InputError("a captured graph passes no gradients; detach its input, or call the plan itself")
        with torch.inference_mode(), torch.cuda.device(self._device):
            for place, value in zip(self._inputs, inputs, strict=True):
                place.copy_(value)
            self._graph.replay()
        return self._output.clone()


def _check_that_it_never_waits(function: Callable[..., Tensor], inputs: Sequence[Tensor]) -> None:
    """A recording that fails leaves CUDA's stream and generator unusable, so this is tried first."""
    before = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings(action="ignore"):  # torch calls the mode a prototype
        torch.cuda.set_sync_debug_mode("error")
    try:
        function(*inputs)
    except RuntimeError as error:
        if "synchronizing" not in str(error):
            raise
        raise InputError(
            "this plan waits for the device, which a CUDA graph cannot do. That holds for the readout pseudo_inverse, "
            "for offgrid where the pilots mix several gains of a path, and for a block that reads a value"
        ) from error
    finally:
        torch.cuda.set_sync_debug_mode(before)


def _described(inputs: Sequence[Any]) -> str:
    return " and ".join(
        f"{value.dtype} {list(value.shape)} on {value.device}" if isinstance(value, Tensor) else type(value).__name__
        for value in inputs
    )


class _Operands(TorchFunctionMode):
    """Notes the tensors that torch's functions are given, for as long as something else holds them."""

    def __init__(self) -> None:
        super().__init__()
        self.alive = WeakTensorKeyDictionary()

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Mapping[str, Any] | None = None
    ) -> Any:
        self.alive.update((leaf, None) for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor))
        return func(*args, **kwargs or {})
