"""The estimator: its options, and the four steps of a call, which are prepare, stack, challenge and read."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import cycle, islice
from typing import Any, cast

import torch
from torch import nn

from .._base.errors import MAX_LAYERS, InputError, check_choice, check_count, check_grid_size
from .._base.gradients import records_gradient
from .._base.inputs import as_positive
from .._base.records import altered, attributes, rows_of
from ..model.estimate import Answer, Estimate
from ..model.estimator import Estimator
from ..model.measurement import Measurement
from ..model.prepare import Part, by_kind, prepare
from ..model.problem import Problem
from ..model.remembered import RememberedPaths
from . import fallbacks, paper_checks
from .assumptions import warn_of_assumptions
from .blocks.classical.exchange import EvidenceExchange
from .blocks.classical.steps import FixedSignStep
from .blocks.classical.updates import ExactNoiseUpdate, ExactPrecisionUpdate
from .blocks.protocols import Limits
from .fallbacks.challenge import undone
from .fallbacks.precision import is_lost_in_rounding
from .fallbacks.unsynchronised import as_stated
from .plan import Plan
from .readout.read import Reader
from .readout.trace import snapshot
from .readout.weights import READOUTS
from .stack import Layer, Stack
from .state import State
from .stopping import Stopping
from .supports.choosing import GRIDS, GridOptions
from .supports.support import STARTS
from .warm_start import Seed, check_start

_MOST_LAYERS = 133


class UnfoldedSBL(Estimator):
    """Sparse Bayesian learning as a stack of differentiable layers.

    Without a `grid_step` the grid stands still: `UnfoldedSBL(50)` is standard, on-grid SBL. `UnfoldedSBL.paper()` is
    the off-grid algorithm of Dai, Liu and Lau (2018).

    Args:
        layers: the number of iterations; the most, if `tolerance` is set. With None, each channel runs until its
            log evidence has settled, and for at most the 133 of the authors' code;
            or for as long as `gain_forecast` finds it worthwhile.
        grid_points: L. None chooses it from the array and `oversampling`.
        grid: "sine", "angle", "lattice", "working_set" or "auto"; see `make_grid`.
        oversampling: grid points per beamwidth and axis.
        uplink: use `h_uplink` as a second link (Section V).
        readout: "least_squares" on the support, with guards; the paper's bare "pseudo_inverse"; or the "mean".
        tolerance: a channel stops once a layer changes its prior variances by less than this share.
        start: "flat" is γ = 1; "matched_filter" starts 1 / γ from the beam scan of y.
        grid_step: moves the points. The default, None, leaves them on the grid; `FixedSignStep()` is the paper's.
        noise_update, precision_update, memory_update, exchange: see `Layer`. The first two default to the exact
            updates, and `exchange` to `EvidenceExchange`.
        refresh: each block sees the posterior that the one before it left, as in the paper. Otherwise a layer
            costs 40% as much. With "first", only the first layers on a plane do, whose steps are large. None is True
            if a number of `layers` is given, and otherwise "first".
        error_forecast: state → expected NMSE, [B]. Without one there is no forecast. It may also have
            the methods `variances` and `trust` of `ErrorForecast`.
        gain_forecast: a `GainForecast`.
        tied: all layers share one set of parameters.
        as_printed: take the measurement as the paper does: in its own units, which must make ‖h‖² about N, with the
            noise level unknown, and with directions alone. It computes in double precision, whatever it returns.
        fallbacks: let other models of the data challenge the first fit, such as one with an interferer, or without the
            uplink. `fallbacks/` holds them. There are none in training, or with `as_printed`.

    Attributes:
        depth: the number of iterations. The module list `layers` has one entry where they are tied.
        checkpointing: keep only each layer's state for the backward pass, and recompute the rest.

    Example:
        model = UnfoldedSBL.paper(layers=50)
        model(measurement, trace=True).trace.log_evidence
    """

    takes_shared_pilots = True
    _without_autograd = torch.inference_mode  # it takes a fifth off the cost of each of a layer's many small calls

    def __init__(
        self,
        layers: int | None,
        grid_points: int | None = None,
        grid: str = "sine",
        oversampling: float = 4 / 3,
        uplink: bool = False,
        readout: str = "least_squares",
        tolerance: float | None = None,
        start: str = "flat",
        noise_update: nn.Module | None = None,
        precision_update: nn.Module | None = None,
        grid_step: nn.Module | None = None,
        memory_update: nn.Module | None = None,
        refresh: bool | str | None = None,
        error_forecast: nn.Module | None = None,
        tied: bool = True,
        exchange: nn.Module | None = None,
        gain_forecast: Any = None,
        as_printed: bool = False,
        fallbacks: bool = True,
    ) -> None:
        super().__init__()
        self.settles = layers is None
        if layers is None:
            layers = gain_forecast.most_layers if isinstance(gain_forecast, Limits) else _MOST_LAYERS
        _check_options(layers, grid_points, grid, oversampling, readout, tolerance, start)
        check_choice("refresh", refresh, (None, True, False, "first"))
        _check_blocks(
            noise_update=noise_update,
            precision_update=precision_update,
            grid_step=grid_step,
            memory_update=memory_update,
            exchange=exchange,
            error_forecast=error_forecast,
            gain_forecast=gain_forecast,
        )
        self.depth, self.tolerance, self.readout, self.start = layers, tolerance, readout, start
        self.grid, self.grid_points, self.oversampling = grid, grid_points, oversampling
        self.needs = ("uplink",) if uplink else ()
        self.checkpointing, self.as_printed, self.fallbacks = False, as_printed, fallbacks
        self.refresh = refresh if refresh is not None else "first" if self.settles else True
        updates = noise_update or ExactNoiseUpdate(), precision_update or ExactPrecisionUpdate()
        layer = Layer(*updates, grid_step, memory_update, exchange or EvidenceExchange())
        self.layers = nn.ModuleList([layer] if tied else [copy.deepcopy(layer) for _ in range(layers)])
        self.error_forecast, self.gain_forecast = error_forecast, gain_forecast

    @classmethod
    def paper(cls, layers: int = _MOST_LAYERS, **options: Any) -> "UnfoldedSBL":
        """The paper's equations as printed, which `load_estimator("paper")` gives too. `options` are the class's."""
        own: dict[str, Any] = {"grid_step": FixedSignStep(), "readout": "pseudo_inverse", "as_printed": True}
        return cls(layers, **own | options)

    def arguments(self) -> dict[str, Any]:
        """What would build this model again."""
        blocks = dict.fromkeys(("grid_step", "memory_update", "error_forecast", "gain_forecast"))
        blocks |= self._modules | self.layers[0]._modules
        sizes = {"layers": None if self.settles else self.depth, "tied": len(self.layers) == 1}
        return attributes(self) | blocks | sizes | {"uplink": bool(self.needs)}

    def with_depth(self, layers: int) -> "UnfoldedSBL":
        """The same parameters, run for exactly `layers` layers."""
        modules = dict(self._modules)
        if len(self.layers) > 1:
            modules["layers"] = nn.ModuleList(islice(cycle(self.layers), layers))
        return altered(self, depth=layers, settles=False, tolerance=None, _modules=modules)

    def forward(
        self,
        measurement: Measurement,
        trace: bool = False,
        *,
        start: Estimate | None = None,
        remembered: RememberedPaths | None = None,
    ) -> Estimate:
        """Estimate every channel of `measurement`.

        Args:
            trace: keep each layer's estimate too.
            start: an earlier estimate of the same channels, such as that of the previous window of soundings. The
                layers continue from its paths.
            remembered: the paths of a site, which `load_estimator(name, site=site)` passes.
        """
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(self.forward)(measurement, trace, start=start, remembered=remembered)
        if start is not None:
            check_start(start, measurement)
        predicts = not (self.as_printed or self._is_training_on(measurement))
        read = Reader(self.readout, self.error_forecast, self.dtype, predicts, dense=predicts and self.fallbacks)
        answer = partial(self._answer_by, self._stack(trace), read, start, None if self.as_printed else remembered)
        estimate = self._in_parts(answer, measurement)
        if self.as_printed:
            paper_checks.check_estimate(estimate, measurement)
        elif predicts:
            warn_of_assumptions(measurement, estimate)
        return estimate

    def _answer_by(
        self, stack: Stack, read: Reader, earlier: Estimate | None, remembered: RememberedPaths | None, part: Part
    ) -> Answer:
        """From y to ĥ, for one of the parts that `prepare` has made."""
        measurement, robust = part.measurement, read.dense
        problem = self._problem(measurement, finer=robust and all(self._needs_double(measurement)))
        problem, alignment = as_stated(problem, measurement.synchronised)  # unchanged, unless that is False
        paths = None if earlier is None else Seed.of(rows_of(earlier, part.rows.to(earlier.channel.device)))

        fit = stack.fit(replace(problem, remembered=remembered), paths)

        if not robust and remembered is None:  # as in the paper
            return undone(alignment, read(fit))
        return fallbacks.best_answer(stack, fit, alignment, measurement.synchronised, read)

    def plan(self, measurement: Measurement) -> Plan:
        """A module from y to ĥ, for the array, the pilots and the noise of this `measurement`.

        It runs all `depth` layers, with no fallbacks. For another depth, call `with_depth` first. Unlike the estimator,
        it works under `torch.export`, `torch.compile(fullgraph=True)`, `torch.func.grad` and `vmap`.
        """
        self._check_input(measurement)
        stack = self.with_depth(self.depth)._stack(is_planned=True)
        return Plan(stack, Reader(self.readout, self.error_forecast, self.dtype), self._problem, measurement)

    def initial_state(self, measurement: Measurement) -> State:
        """The state before the first layer."""
        return self._stack().first_state(self._problem(measurement))

    def iterate(self, state: State) -> Iterator[State]:
        """The state after each of the `depth` layers. No channel stops early."""
        stack = self._stack()
        for layer in stack.layers:
            yield (state := layer(state, stack.refreshes(state)).trimmed())

    def chunk_size(self, measurement: Measurement) -> int:
        grid = self._stack().grid.support(measurement.aperture(bool(self.needs)))
        training = self.training and torch.is_grad_enabled()
        return grid.chunk_size(measurement.sensing(grid.aperture), bool(self.needs), measurement.y.device, training)

    def _stack(self, trace: bool = False, is_planned: bool = False) -> Stack:
        checkpointing = self.checkpointing and torch.is_grad_enabled() and not is_planned
        return Stack(
            layers=cast(list[Layer], list(islice(cycle(self.layers), self.depth))),
            grid=GridOptions(self.grid, self.grid_points, self.oversampling, is_planned),
            start=self.start,
            as_printed=self.as_printed,
            refresh=self.refresh,
            stopping=Stopping(self.tolerance, self.settles, self.gain_forecast, checkpointing),
            checkpointing=checkpointing,
            snapshot=partial(snapshot, self.readout, self.gain_forecast, self.dtype) if trace else None,
        )

    def _problem(self, measurement: Measurement, finer: bool = False) -> Problem:
        dtype = torch.complex128 if self.as_printed or finer else self.dtype
        return Problem.of(measurement, dtype, uplink=bool(self.needs))

    def _prepare(self, measurement: Measurement, size: int) -> list[Part]:
        parts = prepare(measurement, size)
        return [own for part in parts for own in by_kind(part, self._needs_double(part.measurement))]

    def _needs_double(self, measurement: Measurement) -> list[bool]:
        """For each channel, whether its stated noise is too weak for a working set in single precision."""
        noise = measurement.known_noise
        faint = [] if noise is None else is_lost_in_rounding(measurement.y, noise).tolist()
        is_lost = any(faint) and self._stack().grid.support(measurement.aperture()).exchanges
        return faint if is_lost else [False] * len(measurement)

    def _check_input(self, measurement: Measurement) -> None:
        super()._check_input(measurement)
        if self.as_printed:
            paper_checks.check_input(measurement)

    def _is_training_on(self, measurement: Measurement) -> bool:
        return self.training and records_gradient(self, measurement)


def _check_blocks(**blocks: Any) -> None:
    for name, block in blocks.items():
        if not isinstance(block, nn.Module | None):
            raise InputError(f"{name} must be a module, or a mapping whose _target_ names one, not {block!r}")


def _check_options(
    layers: Any, grid_points: Any, grid: Any, oversampling: Any, name: Any, tolerance: Any, start: Any
) -> None:
    check_count("layers", layers, MAX_LAYERS)
    if grid_points is not None:
        check_grid_size(grid_points, 1)
    check_choice("grid", grid, GRIDS)
    check_choice("readout", name, READOUTS)
    check_choice("start", start, STARTS)
    for option, value in (("oversampling", oversampling), ("tolerance", 1 if tolerance is None else tolerance)):
        as_positive(option, value)
