"""The stack of layers, as an estimator."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..errors import MAX_LAYERS, InputError, check_choice, check_count, check_grid_size
from ..estimate import Estimate, Trace, shaped_gains
from ..estimator import Estimator
from ..inputs import as_positive
from ..measurement import Measurement
from ..precision import full_precision
from .classical.exchange import EvidenceExchange
from .classical.updates import ExactNoiseUpdate, ExactPrecisionUpdate
from .geometry.aperture import Aperture
from .geometry.grid import GRIDS, Grid, WorkingSet, make_grid
from .inference import readout
from .inference.link import make_links
from .inference.posterior import Posterior
from .inference.state import State, widened
from .layer import Layer
from .linalg import energy

_LAYER_BLOCKS = ("noise_update", "precision_update", "grid_step", "memory_update", "exchange")
_OWN_BLOCKS = ("error_forecast", "gain_forecast")
_MOST_LAYERS, _SETTLING_LAYERS, _EXACT_LAYERS = 133, 10, 5
_CHUNK_ENTRIES = 2**19  # of Φ: enough to hide the cost of each call, few enough to stay in a CPU's cache
# The mean |h̄|² that each start suits. Once τ has settled the uplink no longer informs γ, so the flat start
# begins far above the uplink's level: τ then takes more layers to settle, and the uplink helps for longer.
_UPLINK_POWER = {"flat": 0.01, "matched_filter": 1.0}


class UnfoldedSBL(Estimator):
    """Off-grid sparse Bayesian learning (Dai, Liu and Lau, 2018) as a stack of differentiable layers.

    Args:
        layers: the number of iterations; the most, if `tolerance` is set. With None, each channel runs until its
            log evidence has risen by less than 1 in 10 layers, and for at most the 133 of the authors' code;
            or for as long as `gain_forecast` finds it worthwhile.
        grid_points: L. None chooses it from the array and `oversampling`.
        grid: "sine", "angle", "lattice", "working_set" or "auto"; see `make_grid`.
        oversampling: grid points per beamwidth and axis.
        uplink: use `h_uplink` as a second link (Section V).
        readout: "least_squares" on the support, or the posterior "mean".
        tolerance: a channel stops once a layer changes its prior variances by less than this share.
        start: "flat" is γ = 1; "matched_filter" starts 1 / γ from the beam scan of y.
        noise_update, precision_update, grid_step, memory_update, exchange: see `Layer`. The first two
            default to the exact updates, and `exchange` to `EvidenceExchange`.
        refresh: each block sees the posterior that the one before it left, as in the paper. With None that holds in
            all of a given number of `layers`, and otherwise in the first 5: later ones change too little to need it.
        error_forecast: state → expected NMSE, [B]. Without one there is no forecast. It may also have
            the methods `variances` and `trust` of `ErrorForecast`.
        gain_forecast: a `GainForecast`.
        tied: all layers share one set of parameters.

    Attributes:
        checkpointing: keep only each layer's state for the backward pass, and recompute the rest.

    Example:
        model = UnfoldedSBL(layers=50, grid_step=FixedSignStep())
        model(measurement, trace=True).trace.log_evidence
    """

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
        self.checkpointing = False
        noise_update = noise_update or ExactNoiseUpdate()
        precision_update = precision_update or ExactPrecisionUpdate()
        self.refresh = refresh
        refreshing = MAX_LAYERS * refresh if refresh is not None else _EXACT_LAYERS if self.settles else MAX_LAYERS
        layer = Layer(
            noise_update, precision_update, grid_step, memory_update, exchange or EvidenceExchange(), refreshing
        )
        self.layers = nn.ModuleList([layer] if tied else [copy.deepcopy(layer) for _ in range(layers)])
        self.error_forecast, self.gain_forecast = error_forecast, gain_forecast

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
        return self._run(partial(self._estimate_part, trace=trace), measurement)

    def _estimate_part(self, measurement: Measurement, trace: bool) -> Estimate:
        # Inference mode takes a fifth off the cost of each of a layer's many small calls.
        with nullcontext() if self._records(measurement) else torch.inference_mode():
            return self.estimate(measurement, trace)

    def chunk_size(self, measurement: Measurement) -> int:
        grid, subcarriers = self._grid(measurement), measurement.y.shape[2] if measurement.wideband else 1
        pilots, antennas = (size * subcarriers for size in measurement.X.shape[-2:])
        if isinstance(grid, WorkingSet):
            outputs = 2 * math.prod(measurement.channel_shape[1:])  # ĥ and its variance
            entries = max(math.prod(map(len, grid.lines)), outputs, 32 * pilots)
            return max(1, 2 * _CHUNK_ENTRIES // entries)
        points = len(grid.start)
        check_grid_size(points, max(pilots, antennas))
        on_cpu = measurement.y.device.type == "cpu" and not (self.training and torch.is_grad_enabled())
        budget = _CHUNK_ENTRIES if on_cpu else 16 * _CHUNK_ENTRIES
        return max(1, budget // (points * max(pilots, antennas if self.needs else antennas // 4)))

    def _grid(self, measurement: Measurement) -> Grid:
        aperture = Aperture.of(measurement)
        return make_grid(self.grid, aperture, self.grid_points, self.oversampling, all_visible=bool(self.needs))

    def initial_state(self, measurement: Measurement) -> State:
        """The state before the first layer."""
        grid = self._grid(measurement)
        start = "empty" if isinstance(grid, WorkingSet) else self.start
        links = make_links(measurement, grid, _UPLINK_POWER.get(start, 1.0) if self.needs else None, self.dtype)
        state = State.initial(grid, links, self.depth)
        if start == "matched_filter":
            return replace(state, posteriors=tuple(map(_matched_filter, state.posteriors)))
        if self.start == "flat":
            state = state.with_noise([p.link.noise(p.noise_variance) for p in state.posteriors])
        return state

    def iterate(self, state: State) -> Iterator[tuple[State, Tensor]]:
        """The state after each layer, and which channels that layer worked on."""
        running, channels = state, torch.arange(len(state.points), device=state.points.device)
        # A working set moves in larger steps: it settles sooner, and may fall back for a while.
        window, setback = (_SETTLING_LAYERS, math.inf) if state.occupied is None else (_SETTLING_LAYERS // 3, 20)
        evidence = state.points.new_full((len(channels), window), -math.inf)  # of the latest layers
        for index in range(self.depth):
            start, running = running, self._call(self.layers[index % len(self.layers)], running)
            state = running if len(channels) == len(state.points) else state.merged(channels, running)
            yield state, channels
            if self.tolerance is None and not self.settles:
                continue
            moving = torch.ones_like(channels, dtype=torch.bool)
            if self.tolerance is not None:
                before = start.downlink.variances
                places = max(before.shape[1], running.points.shape[1])
                change = widened(running.downlink.variances, places) - widened(before, places)
                moving &= change.norm(dim=1) > self.tolerance * before.norm(dim=1)
            if self.settles and self.gain_forecast is not None:
                moving &= self.gain_forecast.worthwhile(running)
            elif self.settles:  # on the layer's start, whose posterior is at hand
                latest, slot = self._call(_evidence, start).detach(), index % window
                change = latest - evidence[channels, slot]
                moving &= (change > 1) | (change < -setback)
                evidence[channels, slot] = latest
            if not moving.any():
                return
            if not moving.all():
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
        answer = self._closed(state)
        channel, _ = readout.channel(answer, self.readout)
        gain = [] if self.gain_forecast is None else [self.gain_forecast(state)]
        return channel, state.log_evidence, readout.paths(answer).directions, readout.noise_variance(state), *gain

    def _closed(self, state: State) -> State:
        close = getattr(self.layers[-1].exchange, "close", None)
        return state if close is None or state.occupied is None else close(state)

    def estimate(self, measurement: Measurement, trace: bool = False) -> Estimate:
        state, records = self.initial_state(measurement), []
        layers = torch.zeros(len(measurement), dtype=torch.long, device=state.points.device)
        for latest, channels in self.iterate(state):
            state = latest
            layers[channels] += 1
            if trace:
                records.append(self._call(self._observe, state))

        def like_y(values: Tensor) -> Tensor:
            return values if measurement.y.ndim == 3 else values.squeeze(-1)

        history = None
        if trace:
            records += records[-1:] * (self.depth - len(records))
            places = max(record[2].shape[1] for record in records)
            records = [(h, evidence, widened(u, places), *rest) for h, evidence, u, *rest in records]
            channel, *others = (torch.stack(column, dim=1) for column in zip(*records, strict=True))
            history = Trace(like_y(channel), *others)
        state = self._closed(state)
        (channel, weights), paths = readout.channel(state, self.readout), readout.paths(state)
        variances, trust = (getattr(self.error_forecast, name, None) for name in ("variances", "trust"))
        if trust is not None:
            whole, by_element = trust(state)
            channel, weights = channel * (whole[:, None] * by_element)[..., None], weights * whole[:, None, None]
        return Estimate(
            channel=like_y(channel),
            directions=paths.directions,
            gains=shaped_gains((weights * paths.factors[..., None]).to(weights), measurement),
            delays=paths.delays,
            distances=paths.distances,
            noise_variance=readout.noise_variance(state),
            expected_nmse=None if self.error_forecast is None else self.error_forecast(state),
            layers=layers,
            trace=history,
            posterior_nmse=readout.uncertainty(state).nmse if self.error_forecast is None else None,
            error_variance=None if variances is None else like_y(variances(state).expand_as(channel)),
        )


def _evidence(state: State) -> Tensor:
    return state.log_evidence


def _matched_filter(posterior: Posterior) -> Posterior:
    """Variances in proportion to the squared beam scan, summing to the channel's energy N."""
    rows, antennas = posterior.atoms.rows, posterior.link.antennas
    norms, power = energy(posterior.by_point(rows)), energy(posterior.by_point(rows @ posterior.link.observations))
    # The mean keeps atoms that the pilots barely see from being blown up.
    scan = (power / (norms + 0.1 * norms.mean(1, keepdim=True))).square()
    scan = scan + 0.01 * scan.mean(1, keepdim=True) + 1e-12
    variances = antennas * scan / scan.sum(1, keepdim=True)
    noise = 0.05 * (variances * norms).sum(1) / posterior.length
    noise = torch.maximum(noise, posterior.link.noise(noise))
    return type(posterior)(posterior.link, posterior.atoms, variances, noise)


def _check_options(
    layers: Any, grid_points: Any, grid: Any, oversampling: Any, name: Any, tolerance: Any, start: Any
) -> None:
    check_count("layers", layers, MAX_LAYERS)
    if grid_points is not None:
        check_grid_size(grid_points, 1)
    check_choice("grid", grid, GRIDS)
    check_choice("readout", name, readout.READOUTS)
    check_choice("start", start, _UPLINK_POWER)
    for option, value in (("oversampling", oversampling), ("tolerance", 1 if tolerance is None else tolerance)):
        as_positive(option, value)
