"""Where paths at the given positions in white noise do not describe y: other models, and the evidence to choose."""

import copy
from collections.abc import Callable

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from ..problem.estimate import Estimate, assemble, rows_of
from ..problem.holdout import mean_power
from ..problem.measurement import Measurement
from ..problem.pilots import through_pilots
from ..problem.quiet import interference
from .grids import working_set
from .link import make_links
from .search import price
from .state import State

_MARGIN = 10  # of log evidence, which another model must gain: with a few antennas, both are about as good
_HOPE = 1.3  # a fit without positions is tried where it would win, were the directions so many times as dear
_OF_THE_CHANNEL = ("channel", "noise_variance", "expected_nmse", "posterior_nmse", "error_variance")

Fit = Callable[[Measurement], tuple[Estimate, State]]


def with_fallbacks(fit: Fit, measurement: Measurement) -> Estimate:
    """The estimate of `fit`, or for each channel that of a likelier model."""
    (estimate, state), raw = fit(measurement), _as_raw(measurement)
    if state.grid.exchanges:
        estimate, white = _under_interference(fit, measurement, estimate, state)
        if raw is not None:
            estimate = _without_positions(fit, raw, estimate, state, white)
    return estimate if raw is None else _no_worse_than_raw(raw, estimate)


@torch.no_grad()
def _evidence(state: State, dearer: float = 1) -> Float[Tensor, " B"]:
    """ln p(y) in the input's units, less what it costs to say where the paths are."""
    own = state.downlink
    presence = (own.variances * own.sparsity).clamp(0, 1)
    units = 2 * own.length * own.observations * own.link.observation_unit.log()
    return own.log_likelihood - units - dearer * (price(state, presence) * presence).sum(1)


def _under_interference(
    fit: Fit, measurement: Measurement, estimate: Estimate, state: State
) -> tuple[Estimate, Bool[Tensor, " B"]]:
    """An interferer has a direction but no delay. Also returns the channels whose noise is white after all."""
    white = torch.ones(len(measurement), dtype=torch.bool, device=state.points.device)
    if (found := interference(measurement)) is None:
        return estimate, white
    rows = (found[1] > 1).any(1).nonzero()[:, 0]
    part, (vectors, powers) = measurement[rows], (own[rows] for own in found)
    whitener = (vectors * (powers.rsqrt() - 1)[:, None]) @ vectors.mH + torch.eye(part.y.shape[1]).to(vectors)
    part.y, part.X = through_pilots(whitener, part.y.to(whitener)), whitener @ part.X.to(whitener)
    part.blind = True  # a stated level may or may not count the interference
    other, its = fit(part)
    # The direction is not charged for: a path at every delay would fit as well, and is less plausible.
    white[rows] = ~(_evidence(its) - powers.log().sum(1) * part.y[0, 0].numel() > _evidence(state)[rows])
    fields = vars(other).copy()
    fields["noise_variance"] = fields["noise_variance"] * (1 + (powers - 1).sum(1) / part.y.shape[1])
    kept = white.nonzero()[:, 0]
    return assemble([(rows, Estimate(**fields)), (kept, rows_of(estimate, kept))], len(white)), white


def _without_positions(
    fit: Fit, raw: Measurement, estimate: Estimate, state: State, allowed: Bool[Tensor, " B"]
) -> Estimate:
    """The paths stay those that the positions gave."""
    free = raw.without_positions()
    if not 0 < len(free.aperture().coordinates) < state.grid.dimensions:
        return estimate
    rows = (allowed & (_evidence(_freed(free, state), 0) > _evidence(state, _HOPE))).nonzero()[:, 0]
    if len(rows) == 0:
        return estimate
    other, its = fit(free[rows])
    wins = _evidence(its) > _evidence(state)[rows] + _MARGIN
    if not wins.any():
        return estimate
    fields = vars(estimate).copy()
    fields["without_positions"] = torch.zeros_like(allowed).index_fill(0, rows[wins], True)
    for name in _OF_THE_CHANNEL:
        if fields[name] is not None:
            fields[name] = fields[name].index_copy(0, rows[wins], vars(other)[name][wins].to(fields[name]))
    return Estimate(**fields)


@torch.no_grad()
def _freed(free: Measurement, state: State) -> State:
    """The same paths, each with a gain for every antenna in place of its direction."""
    own, grid = state.downlink, working_set(free.aperture(), None, 1)
    start = State.initial(grid, make_links(free, grid, None, own.link.observations.dtype), 1)
    start = start.with_noise([own.noise_variance / own.link.antennas])
    kept = torch.zeros_like(start.downlink.variances, dtype=torch.bool)
    return start.exchanged(kept, state.points[..., -grid.dimensions :], [own.variances / own.link.antennas])


def _as_raw(measurement: Measurement) -> Measurement | None:
    """The same measurement with a multiple of I for X, if X is one of a unitary matrix."""
    X = measurement.X
    if X.ndim > 3 or X.shape[-1] != X.shape[-2]:
        return None
    X, identity = X.to(torch.complex128), torch.eye(X.shape[-1], device=X.device)
    scale = X.detach().norm(dim=(-2, -1), keepdim=True) / X.shape[-1] ** 0.5
    if ((X / scale).mH @ (X / scale) - identity).abs().max() > 1e-4:
        return None
    raw = copy.copy(measurement)
    raw.X = (scale * identity).to(X)
    if not torch.allclose(X / scale, identity.to(X)):
        raw.y = through_pilots((X / scale).mH, measurement.y.to(X))
    return raw


def _no_worse_than_raw(raw: Measurement, estimate: Estimate) -> Estimate:
    """If the paths miss more of y than the stated noise again, y itself is nearer the truth. It is then blended in."""
    noise, wanted = raw.known_noise, raw.channel_subcarriers
    if noise is None or raw.user_beams is not None or raw.joint_maps() or raw.output_times is not None:
        return estimate
    tones: Tensor | slice = slice(None)
    if raw.subcarriers is not None and wanted is not None and raw.wideband:
        tones = wanted.argsort()[torch.searchsorted(wanted.sort().values, raw.subcarriers).clamp(max=len(wanted) - 1)]
        if not torch.equal(wanted[tones], raw.subcarriers):
            return estimate
    if (fitted := estimate.channel[..., tones]).shape != raw.y.shape:
        return estimate

    def along(values: Tensor) -> Tensor:
        return values.reshape(-1, *[1] * (fitted.ndim - 1))

    scale = raw.X[..., 0, 0].real
    missed, noise = raw.y / along(scale) - fitted, noise / scale.square()
    # Of a few numbers, noise alone can be several times its variance.
    excess, chance = mean_power(missed.detach()) / noise, 4 / raw.y[0].numel() ** 0.5
    if not (poor := (noise > 0) & (excess > 2 + chance)).any():
        return estimate
    weight, fields = torch.where(poor, 1 - 1 / excess, 0), vars(estimate).copy()
    fields["channel"] = estimate.channel.clone()
    fields["channel"][..., tones] = fitted + (along(weight) * missed).to(fitted)
    for name in ("expected_nmse", "posterior_nmse"):
        if fields[name] is not None:
            fields[name] = fields[name].where(~poor, (noise / mean_power(fields["channel"].detach())).to(fields[name]))
    if (variance := estimate.error_variance) is not None:
        fields["error_variance"] = variance.clone()
        fields["error_variance"][..., tones] = variance[..., tones].where(~along(poor), along(noise).to(variance))
    return Estimate(**fields)
