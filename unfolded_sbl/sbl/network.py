"""The stack of layers, as an estimator."""

import copy
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from itertools import cycle, islice
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from .._base.errors import MAX_LAYERS, InputError, check_choice, check_count, check_grid_size
from .._base.inputs import as_positive
from .._base.precision import full_precision
from .._base.promotion import InDoublePrecision
from .._base.records import altered, attributes, rows_of
from ..axes.aperture import Aperture
from ..model.aligning import as_received, as_stated
from ..model.estimate import Estimate, Trace, assemble
from ..model.estimator import Estimator
from ..model.measurement import Measurement
from ..model.problem import Problem
from ..model.whitening import warn_if_too_short
from . import fallbacks as candidates
from . import paper_checks as printed
from . import rescaling as links
from .blocks.classical.exchange import EvidenceExchange
from .blocks.classical.steps import FixedSignStep
from .blocks.classical.updates import ExactNoiseUpdate, ExactPrecisionUpdate
from .blocks.protocols import Limits
from .fallbacks.challenge import Proposal, drive
from .fallbacks.precision import needs_double
from .fallbacks.prediction_limit import no_larger_than_sounded
from .fallbacks.raw_estimate import no_worse_than_raw
from .fit import Fit
from .layer import Layer
from .readout import channel as readout
from .readout.read import Reader, with_paths_of
from .state import State, widened
from .stopping import Rule, StillChanging, StillRising, still_catching_up, through_layers
from .supports.choosing import GRIDS, make_grid
from .supports.support import STARTS, Support
from .warm_start import Seed, check_start, resumed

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
            costs 40% as much. With None it holds if a number of `layers` is given, and otherwise in the first
            layers on a plane.
        error_forecast: state → expected NMSE, [B]. Without one there is no forecast. It may also have
            the methods `variances` and `trust` of `ErrorForecast`.
        gain_forecast: a `GainForecast`.
        tied: all layers share one set of parameters.
        as_printed: take the measurement as the paper does: in its own units, which must make ‖h‖² about N, with the
            noise level unknown, and with directions alone. It computes in double precision, whatever it returns.
        fallbacks: outside training, let the evidence choose for each channel whether its noise holds an interferer,
            whether the uplink and the positions are to be believed, and whether another start finds better paths.
            docs/algorithm.md describes these candidates.

    Attributes:
        checkpointing: keep only each layer's state for the backward pass, and recompute the rest.

    Example:
        model = UnfoldedSBL.paper(layers=50)
        model(measurement, trace=True).trace.log_evidence
    """

    as_printed, fallbacks, takes_shared_pilots = False, True, True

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
        refresh: bool | None = None,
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
        self.checkpointing, self.refresh, self.as_printed, self.fallbacks = False, refresh, as_printed, fallbacks
        updates = noise_update or ExactNoiseUpdate(), precision_update or ExactPrecisionUpdate()
        refreshing = None if refresh is None and self.settles else MAX_LAYERS * (refresh is not False)
        layer = Layer(*updates, grid_step, memory_update, exchange or EvidenceExchange(), refreshing)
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
        return altered(self, depth=layers, settles=False, tolerance=None)

    def forward(self, measurement: Measurement, trace: bool = False, *, start: Estimate | None = None) -> Estimate:
        """Estimate every channel of `measurement`.

        Args:
            trace: keep each layer's estimate too.
            start: an earlier estimate of the same channels, such as that of the previous window of soundings. The
                layers continue from its paths.
        """

        def estimate_part(part: Measurement, rows: Tensor) -> Estimate:
            earlier = () if start is None else (rows_of(start, rows.to(start.channel.device)),)
            # Inference mode takes a fifth off the cost of each of a layer's many small calls.
            with nullcontext() if self._records(part) else torch.inference_mode():
                return self.estimate(part, trace, *earlier)

        if start is not None:
            check_start(start, measurement)
        estimate = self._run(estimate_part, measurement)
        if self.as_printed:
            printed.check_estimate(estimate, measurement)
        return estimate

    def _check_input(self, measurement: Measurement) -> None:
        super()._check_input(measurement)
        if self.as_printed:
            printed.check_input(measurement)
        elif not self._is_training_on(measurement):
            warn_if_too_short(measurement)

    def _is_training_on(self, measurement: Measurement) -> bool:
        return self.training and self._records(measurement)

    def chunk_size(self, measurement: Measurement) -> int:
        grid = self._support(measurement.aperture(bool(self.needs)))
        training = self.training and torch.is_grad_enabled()
        return grid.chunk_size(measurement.sensing(grid.aperture), bool(self.needs), measurement.y.device, training)

    def estimate(self, measurement: Measurement, trace: bool = False, start: Estimate | None = None) -> Estimate:
        problem = self._problem(measurement)
        challenges = self.fallbacks and not (self.as_printed or self._is_training_on(measurement))
        firsts = self._first_proposals(problem, choose_precision=challenges)
        if start is not None:
            firsts = [(rows, first._replace(paths=Seed.of(rows_of(start, rows)))) for rows, first in firsts]
        solve = partial(self._solve, trace=trace)
        fits = [replace(solve(first), channels=rows) for rows, first in firsts]
        outcome = drive(solve, fits, candidates.in_order() if challenges else [])
        parts = [(fit.channels, as_received(fit.problem, self._answer(fit, challenges))) for fit in outcome.winners]
        estimate = parts[0][1] if len(parts) == 1 else assemble(parts, len(problem))
        return replace(estimate, layers=outcome.layers, fits=outcome.fits)

    def _problem(self, measurement: Measurement) -> Problem:
        dtype = torch.complex128 if self.as_printed else self.dtype
        return as_stated(Problem.of(measurement, dtype, bool(self.needs)))

    def _first_proposals(self, problem: Problem, choose_precision: bool) -> list[tuple[Tensor, Proposal]]:
        """The channels in single precision, and those whose stated noise is too weak for it."""
        first = self._first_state(problem)
        channels = torch.arange(len(problem), device=problem.y.device)
        finer = needs_double(first) if choose_precision else None
        if finer is None or not finer.any():
            return [(channels, Proposal(problem, first))]
        groups = {problem.dtype: channels[~finer], torch.complex128: channels[finer]}
        return [
            (rows, Proposal(replace(problem.select(rows), dtype=dtype))) for dtype, rows in groups.items() if len(rows)
        ]

    def _support(self, aperture: Aperture) -> Support:
        return make_grid(self.grid, aperture, self.grid_points, self.oversampling)

    def initial_state(self, measurement: Measurement) -> State:
        """The state before the first layer."""
        return self._first_state(self._problem(measurement))

    def _first_state(self, problem: Problem) -> State:
        grid = self._support(problem.aperture)
        found = [links.downlink(problem, grid, self.as_printed)]
        if problem.uplink is not None:
            power = None if self.as_printed else grid.uplink_power(self.start)
            found.append(links.uplink(problem, grid, found[0].sensing, power))
        if self.grid_points is None:
            grid = grid.affordable(found[0].dictionary.gains)
        return State.initial(grid, found, self.depth, self.start)

    def iterate(self, state: State) -> Iterator[tuple[State, Tensor]]:
        """The state after each layer, and which channels that layer worked on."""
        rules: list[Rule] = [] if self.tolerance is None else [StillChanging(self.tolerance)]
        if self.settles and self.gain_forecast is None:
            rules.append(StillRising(state, partial(self._call, lambda state: state.log_evidence)))
        elif self.settles:
            rules.append(partial(self._is_worthwhile, is_resumed=state.layer > 0))
        layers = (partial(self._call, layer) for layer in islice(cycle(self.layers), self.depth))
        return through_layers(state, layers, rules)

    def _is_worthwhile(self, start: State, state: State, channels: Tensor, is_resumed: bool) -> Tensor:
        """The forecast takes a late layer for a settled one, which a fit that has resumed need not be."""
        worthwhile = self._call(self.gain_forecast.worthwhile, state)
        return worthwhile | still_catching_up(start, state, channels) if is_resumed else worthwhile

    def _solve(self, proposal: Proposal, trace: bool) -> Fit:
        state = proposal.start or self._first_state(proposal.problem)
        if proposal.paths is not None:
            state = resumed(state, proposal.problem, proposal.paths)
            state = state.grid.reopened(cast(Layer, self.layers[0]).exchange, state)
        channels = torch.arange(len(state.points), device=state.points.device)
        layers, records = torch.zeros_like(channels), []
        for latest, worked_on in self.iterate(state):
            state = latest
            layers += worked_on
            if trace:
                records.append(self._call(self._observe, state))
        with self._precision_of(state):
            state = self._closed(state)
        unconfirmed = torch.zeros_like(channels, dtype=torch.bool)
        return Fit(proposal.problem, state, channels, layers, unconfirmed, self._trace(records) if trace else None)

    def _precision_of(self, state: State) -> AbstractContextManager[Any]:
        """Within this, the weights are as precise as the `state`."""
        is_finer = state.points.dtype == torch.float64 and self.dtype == torch.complex64
        return InDoublePrecision(self) if is_finer and any(True for _ in self.parameters()) else nullcontext()

    def _call(self, function: Callable[[State], Any], state: State) -> Any:
        if not (self.checkpointing and torch.is_grad_enabled()):
            with self._precision_of(state):
                return function(state)

        def in_isolation(state: State) -> Any:  # a cached product would outlive the checkpoint
            # The backward pass runs this again, outside `forward`.
            with full_precision(state.points.device), self._precision_of(state):
                result = function(state.recomputed())
            return result.recomputed() if isinstance(result, State) else result

        return checkpoint(in_isolation, state, use_reentrant=False, preserve_rng_state=False)

    def _closed(self, state: State) -> State:
        return state.grid.closed(cast(Layer, self.layers[-1]).exchange, state)

    def _observe(self, state: State) -> tuple[Tensor, ...]:
        """The fields of a `Trace`."""
        answer = self._closed(state)
        channel = answer.downlink.link.outputs.shaped(readout.channel(answer, self.readout)[0]).to(self.dtype)
        directions = readout.paths(answer)[0].get("directions", answer.points[..., :0])
        gain = [] if self.gain_forecast is None else [self.gain_forecast(state)]
        return channel, state.log_evidence, directions, readout.noise_variance(state), *gain

    def _trace(self, records: list[tuple[Tensor, ...]]) -> Trace:
        records = records + records[-1:] * (self.depth - len(records))
        places = max(record[2].shape[1] for record in records)
        records = [(h, evidence, widened(u, places), *rest) for h, evidence, u, *rest in records]
        return Trace(*(torch.stack(column, dim=1) for column in zip(*records, strict=True)))

    def _answer(self, fit: Fit, may_blend: bool) -> Estimate:
        with self._precision_of(fit.state):
            estimate = Reader(self.readout, self.error_forecast, self.dtype).estimate(fit)
        if fit.located is not None:
            estimate = with_paths_of(self._answer(fit.located, may_blend=False), estimate)
        if self.needs and fit.problem.uplink is None:
            estimate = replace(estimate, without_uplink=torch.ones_like(fit.confirmed))
        return no_worse_than_raw(fit.problem, no_larger_than_sounded(fit, estimate)) if may_blend else estimate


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
    check_choice("readout", name, readout.READOUTS)
    check_choice("start", start, STARTS)
    for option, value in (("oversampling", oversampling), ("tolerance", 1 if tolerance is None else tolerance)):
        as_positive(option, value)
