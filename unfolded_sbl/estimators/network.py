"""The stack of layers, as an estimator."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..base.errors import MAX_LAYERS, InputError, check_choice, check_count, check_grid_size
from ..base.inputs import as_positive
from ..base.precision import full_precision
from ..blocks.classical.exchange import EvidenceExchange
from ..blocks.classical.steps import FixedSignStep
from ..blocks.classical.updates import ExactNoiseUpdate, ExactPrecisionUpdate
from ..problem import timing
from ..problem.estimate import Estimate, Trace, path_fields
from ..problem.measurement import Measurement
from ..problem.noise import warn_if_too_short
from ..solver import readout
from ..solver.grids import GRIDS, affordable, make_grid
from ..solver.layer import Layer
from ..solver.links import make_links
from ..solver.protocols import Closes, ForecastsEntries, Shrinks
from ..solver.starts import STARTS, first_state, uplink_power
from ..solver.state import State, widened
from ..solver.stopping import StillRising, still_changing
from ..solver.support import Support, WorkingSet
from ..solver.uncertainty import uncertainty
from . import printed
from .estimator import Estimator
from .fallbacks import past_rounding, with_fallbacks
from .restarts import with_restarts

_LAYER_BLOCKS = ("noise_update", "precision_update", "grid_step", "memory_update", "exchange")
_OWN_BLOCKS = ("error_forecast", "gain_forecast")
_MOST_LAYERS = 133
_CHUNK_ENTRIES = 2**19  # of Φ: enough to hide the cost of each call, few enough to stay in a CPU's cache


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
            whether another start finds better paths, and for a raw estimate, whether the positions are to be believed.
            docs/algorithm.md has the rules.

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
        layers = getattr(gain_forecast, "most_layers", _MOST_LAYERS) if layers is None else layers
        _check_options(layers, grid_points, grid, oversampling, readout, tolerance, start)
        blocks = (noise_update, precision_update, grid_step, memory_update, exchange, error_forecast, gain_forecast)
        for name, block in zip(_LAYER_BLOCKS + _OWN_BLOCKS, blocks, strict=True):
            if not isinstance(block, nn.Module | None):
                raise InputError(f"{name} must be a module, or a mapping whose _target_ names one, not {block!r}")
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
        layer = {name: getattr(self.layers[0], name) for name in _LAYER_BLOCKS}
        sizes = {"layers": None if self.settles else self.depth, "tied": len(self.layers) == 1}
        return (
            vars(self)
            | layer
            | sizes
            | {"uplink": bool(self.needs)}
            | {name: getattr(self, name) for name in _OWN_BLOCKS}
        )

    def with_depth(self, layers: int) -> "UnfoldedSBL":
        """The same parameters, run for exactly `layers` layers."""
        other = copy.copy(self)
        other.depth, other.settles, other.tolerance = layers, False, None
        return other

    def forward(self, measurement: Measurement, trace: bool = False) -> Estimate:
        """Estimate every channel of `measurement`; with `trace`, keep each layer's estimate too."""
        estimate = self._run(partial(self._estimate_part, trace=trace), measurement)
        if self.as_printed:
            printed.check_estimate(estimate, measurement)
        return estimate

    def _estimate_part(self, measurement: Measurement, trace: bool) -> Estimate:
        # Inference mode takes a fifth off the cost of each of a layer's many small calls.
        with nullcontext() if self._records(measurement) else torch.inference_mode():
            if (shifts := timing.delay_shifts(measurement)) is None:
                return self.estimate(measurement, trace)
            return timing.restored(self.estimate(timing.advanced(measurement, shifts), trace), measurement, shifts)

    def _check_input(self, measurement: Measurement) -> None:
        super()._check_input(measurement)
        if self.as_printed:
            printed.check_input(measurement)
        elif not (self.training and self._records(measurement)):
            warn_if_too_short(measurement)

    def chunk_size(self, measurement: Measurement) -> int:
        grid = self._grid(measurement)
        sensing = measurement.sensing(grid.aperture)
        pilots = math.prod(map(sensing.rows, sensing.factors))
        if isinstance(grid, WorkingSet):
            sizes = math.prod(grid.shape), math.prod(measurement.channel_shape[1:]) // 2, 32 * pilots
            return max(1, 2 * _CHUNK_ENTRIES // max(*sizes, sensing.entries * sensing.observations))
        points, entries = len(grid.start), sensing.entries
        check_grid_size(points, max(pilots, entries))
        on_cpu = measurement.y.device.type == "cpu" and not (self.training and torch.is_grad_enabled())
        budget = _CHUNK_ENTRIES if on_cpu else 16 * _CHUNK_ENTRIES
        return max(1, budget // (points * max(pilots, entries if self.needs else entries // 4)))

    def _grid(self, measurement: Measurement) -> Support:
        return make_grid(self.grid, measurement.aperture(bool(self.needs)), self.grid_points, self.oversampling)

    def initial_state(self, measurement: Measurement) -> State:
        """The state before the first layer."""
        grid, dtype = self._grid(measurement), torch.complex128 if self.as_printed else self.dtype
        uplink = uplink_power(self.start, grid) if self.needs else None
        links = make_links(measurement, grid, uplink, dtype, self.as_printed)
        if self.grid_points is None:
            grid = affordable(grid, links[0].dictionary.gains)
        return first_state(self.start, grid, links, self.depth)

    def iterate(self, state: State) -> Iterator[tuple[State, Tensor]]:
        """The state after each layer, and which channels that layer worked on."""
        running, channels = state, torch.arange(len(state.points), device=state.points.device)
        still_rising = StillRising(state, partial(self._call, lambda state: state.log_evidence))
        for index in range(self.depth):
            start, running = running, self._call(self.layers[index % len(self.layers)], running)
            state = running if len(channels) == len(state.points) else state.merged(channels, running)
            yield state, channels
            verdicts = [] if self.tolerance is None else [still_changing(self.tolerance, start, running)]
            if self.settles:
                forecast = self.gain_forecast
                verdicts.append(still_rising(start, channels) if forecast is None else forecast.worthwhile(running))
            if verdicts and not (moving := torch.stack(verdicts).all(0)).all():
                if not moving.any():
                    return
                running, channels = running.select(moving), channels[moving]

    def _call(self, function: Callable[[State], Any], state: State) -> Any:
        if not (self.checkpointing and torch.is_grad_enabled()):
            return function(state)

        def in_isolation(state: State) -> Any:  # a cached product would outlive the checkpoint
            with full_precision(state.points.device):  # the backward pass runs this again, outside `forward`
                result = function(state.recomputed())
            return result.recomputed() if isinstance(result, State) else result

        return checkpoint(in_isolation, state, use_reentrant=False, preserve_rng_state=False)

    def _observe(self, state: State) -> tuple[Tensor, ...]:
        """The fields of a `Trace`."""
        answer = self._closed(state)
        channel = answer.downlink.link.outputs.shaped(readout.channel(answer, self.readout)[0]).to(self.dtype)
        directions = readout.paths(answer)[0].get("directions", answer.points[..., :0])
        gain = [] if self.gain_forecast is None else [self.gain_forecast(state)]
        return channel, state.log_evidence, directions, readout.noise_variance(state), *gain

    def _closed(self, state: State) -> State:
        exchange = self.layers[-1].exchange
        return exchange.close(state) if state.grid.exchanges and isinstance(exchange, Closes) else state

    def _trace(self, records: list[tuple[Tensor, ...]]) -> Trace:
        records = records + records[-1:] * (self.depth - len(records))
        places = max(record[2].shape[1] for record in records)
        records = [(h, evidence, widened(u, places), *rest) for h, evidence, u, *rest in records]
        return Trace(*(torch.stack(column, dim=1) for column in zip(*records, strict=True)))

    def estimate(self, measurement: Measurement, trace: bool = False) -> Estimate:
        run = partial(self._fit, trace=trace)
        if self.as_printed or not self.fallbacks or (self.training and self._records(measurement)):
            return run(self.initial_state(measurement))[0]
        estimate = with_fallbacks(lambda part: with_restarts(run, self.initial_state(part)), measurement)
        if self.dtype == torch.complex128 or not self._grid(measurement).exchanges or self._records(measurement):
            return estimate  # a copy of the weights would cut their gradient
        return past_rounding(lambda part: copy.deepcopy(self).double().estimate(part, trace), measurement, estimate)

    def _fit(self, state: State, trace: bool) -> tuple[Estimate, State]:
        layers, records = torch.zeros(len(state.points), dtype=torch.long, device=state.points.device), []
        for latest, channels in self.iterate(state):
            state = latest
            layers[channels] += 1
            if trace:
                records.append(self._call(self._observe, state))
        state, forecast = self._closed(state), self.error_forecast
        (channel, weights), link = readout.channel(state, self.readout), state.downlink.link
        if isinstance(forecast, Shrinks):
            whole, by_element = forecast.trust(state)
            channel, weights = channel * (whole[:, None] * by_element)[..., None], weights * whole[:, None, None]
        variances = forecast.variances(state).expand_as(channel) if isinstance(forecast, ForecastsEntries) else None
        (values, phases), own = readout.paths(state), uncertainty(state) if forecast is None else None
        estimate = Estimate(
            link.outputs.shaped(channel).to(self.dtype),
            **path_fields(values, readout.gains(link, weights, phases), self.dtype),
            noise_variance=readout.noise_variance(state),
            expected_nmse=None if forecast is None else forecast(state),
            layers=layers,
            trace=self._trace(records) if trace else None,
            posterior_nmse=None if own is None else own.nmse.maximum(own.least_nmse),
            error_variance=None if variances is None else link.outputs.shaped(variances),
        )
        return estimate, state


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
