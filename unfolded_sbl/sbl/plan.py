"""A call whose preparation is done once, as an FFT's plan is: a module from y to ĥ that is tensor operations alone."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn

from .._base.cuda_graph import Replay
from .._base.errors import InputError
from .._base.gradients import records_gradient
from .._base.opaque import Opaque
from .._base.precision import full_precision
from .._base.promotion import weights_as
from ..model.aligning import must_be_aligned
from ..model.measurement import Measurement
from ..model.prepare import Part, prepare
from ..model.problem import Problem
from .readout.read import Reader
from .rescaling import observing
from .stack import Stack
from .state import State


class Plan(Opaque):
    """What `UnfoldedSBL.plan` returns. It shares the estimator's weights, so training either trains both.

    It stays on the device and in the precision that it was made for. It reads no value, so it cannot raise for one: a
    y that holds NaN, or a factorisation that fails, gives NaN in that channel.
    """

    def __init__(
        self, stack: Stack, read: Reader, problem_of: Callable[[Measurement], Problem], measurement: Measurement
    ) -> None:
        super().__init__()
        if records_gradient(measurement.changed(y=None, h=None, h_uplink=None)):
            raise InputError("a plan passes gradients to y, h_uplink and the weights alone; detach the pilots")
        with torch.no_grad(), full_precision(measurement.y.device):
            parts = [_PlannedPart(stack, read, part, problem_of(part.measurement)) for part in prepare(measurement)]
        self.parts = nn.ModuleList(parts)
        self._order = torch.cat([part.part.rows for part in parts]).argsort()
        self._channel_shape, self._dtype = list(measurement.channel_shape), read.dtype
        self._shapes = {"y": list(measurement.y.shape)}
        if parts[0].problem.uplink is not None and measurement.h_uplink is not None:
            self._shapes["h_uplink"] = list(measurement.h_uplink.shape)

    def forward(self, y: Tensor, h_uplink: Tensor | None = None) -> Tensor:
        """ĥ, for a `y` of the planned shape. An estimator that uses the uplink takes `h_uplink` too."""
        inputs = self._checked(y, h_uplink)
        if torch.compiler.is_dynamo_compiling():
            return self.as_one_operation(inputs, self._channel_shape, self._dtype)
        with full_precision(y.device):
            return torch.cat([part(*inputs) for part in self.parts])[self._order]

    def captured(self, y: Tensor, h_uplink: Tensor | None = None) -> Callable[..., Tensor]:
        """The plan as a CUDA graph, for inputs like these. It passes no gradients, and serves one call at a time."""
        inputs = self._checked(y, h_uplink)
        if not y.is_cuda:
            raise InputError(f"a CUDA graph needs the plan and y on a CUDA device, not on {y.device}")
        return Replay(self, inputs)

    def _checked(self, y: Tensor, h_uplink: Tensor | None) -> list[Tensor]:
        inputs = [y] if h_uplink is None else [y, h_uplink]
        if len(inputs) != len(self._shapes):
            raise InputError(f"this plan takes {' and '.join(self._shapes)}")
        for (name, shape), value in zip(self._shapes.items(), inputs, strict=True):
            if not isinstance(value, Tensor):
                raise InputError(f"a plan takes {name} as a tensor, not as a {type(value).__name__}")
            if list(value.shape) != shape:
                raise InputError(
                    f"this plan is for {name} of shape {shape}, not {list(value.shape)}; make another plan, or use "
                    "torch.vmap for a further axis in front"
                )
        return inputs


class _PlannedPart(nn.Module):
    """The channels whose pilots are of one kind."""

    def __init__(self, stack: Stack, read: Reader, part: Part, problem: Problem) -> None:
        super().__init__()
        if must_be_aligned(problem, part.measurement.synchronised):
            raise InputError("a plan cannot align soundings; with synchronised=False, call the estimator")
        self.stack, self.read, self.part, self.problem = stack, read, part, problem
        self.layers, self.error_forecast = nn.ModuleList(dict.fromkeys(stack.layers)), read.error_forecast
        first = stack.first_state(problem)
        self.grid, self.links = first.grid, [posterior.link for posterior in first.posteriors]
        # Whatever the geometry keeps once it is first asked for must be computed now, from real values.
        self._channel(replace(stack, layers=stack.layers[:2]), problem)

    def forward(self, y: Tensor, h_uplink: Tensor | None = None) -> Tensor:
        part, problem = self.part, self.problem
        y = part.entries_of(y.to(torch.promote_types(y.dtype, torch.complex64)))
        problem = replace(problem, y=problem.pattern.listed(part.whitened(y)))
        if problem.uplink is not None and h_uplink is not None:
            problem = replace(problem, uplink=problem.uplink._replace(channel=part.entries_of(h_uplink)))
        return self._channel(self.stack, problem)

    def _channel(self, stack: Stack, problem: Problem) -> Tensor:
        links = observing(self.links, problem, self.grid, stack.start, stack.as_printed)
        state = stack.fit(problem, State.initial(self.grid, links, len(stack.layers), stack.start)).state
        with weights_as(problem.dtype, self.error_forecast):
            return self.read.channel(state)[0]
