"""Where paths at the given positions in white noise do not describe y: other models, and the evidence to choose."""

from collections.abc import Callable

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from ..base.linalg import real_dot
from ..problem.estimate import Estimate, assemble, rows_of
from ..problem.holdout import mean_power
from ..problem.measurement import Measurement
from ..problem.pilots import through_pilots
from ..problem.quiet import interference, quiet_samples
from ..problem.raw import as_raw, no_worse_than_raw
from ..solver.grids import working_set
from ..solver.links import make_links
from ..solver.search import price
from ..solver.state import State

_MARGIN = 10  # of log evidence, which another model must gain: with a few antennas, both are about as good
_DEARER = 1.5  # paths count so many times their price here, since those that crowd to mimic free gains come cheap
_UNEXPLAINED = 0.1  # of its power, which paths must leave of an interferer; they leave far less of a rich channel
ROUNDING = 3e-7  # of the signal's energy: with more noise than this, double precision gains about 0.5 dB at most
_OF_THE_CHANNEL = ("channel", "noise_variance", "expected_nmse", "posterior_nmse", "error_variance")

Fit = Callable[[Measurement], tuple[Estimate, State]]


def with_fallbacks(fit: Fit, measurement: Measurement) -> Estimate:
    """The estimate of `fit`, or for each channel that of a likelier model."""
    (estimate, state), raw = fit(measurement), as_raw(measurement)
    if state.grid.exchanges:
        estimate, white = _under_interference(fit, measurement, estimate, state)
        if raw is not None:
            estimate = _without_positions(fit, raw, estimate, state, white)
    return estimate if raw is None else no_worse_than_raw(raw, estimate)


def past_rounding(finely: Callable[[Measurement], Estimate], measurement: Measurement, estimate: Estimate) -> Estimate:
    """`estimate`, or that of `finely` for each channel whose noise is lost in single precision.

    A working set's Gram matrix is rounded by ε times the energy of the signal in y, and its layers chase that error.
    """
    assert estimate.noise_variance is not None
    energy = (mean_power(measurement.y) - estimate.noise_variance) * measurement.y[0].numel()
    lost = estimate.noise_variance < ROUNDING * energy
    if not lost.any():
        return estimate
    rows, kept = lost.nonzero()[:, 0], (~lost).nonzero()[:, 0]
    return assemble([(kept, rows_of(estimate, kept)), (rows, finely(measurement[rows]))], len(lost))


@torch.no_grad()
def evidence(state: State, dearer: float = 1) -> Float[Tensor, " B"]:
    """ln p(y) in the input's units, less what it costs to say where the paths are.

    It is taken at the best common scale of the noise and the prior, which changes no estimate, so no network learns it.
    """
    own, y = state.downlink, state.downlink.link.observations
    scale = (real_dot(y.flatten(1), own.residual.flatten(1)) / y[0].numel()).clamp(min=1e-3)
    likelihood = own.log_likelihood + y[0].numel() * (scale - 1 - scale.log())
    presence = (own.variances * own.sparsity).clamp(0, 1)
    units = 2 * own.length * own.observations * own.link.observation_unit.log()
    return likelihood - units - dearer * (price(state, presence) * presence).sum(1)


def _under_interference(
    fit: Fit, measurement: Measurement, estimate: Estimate, state: State
) -> tuple[Estimate, Bool[Tensor, " B"]]:
    """An interferer has a direction but no delay. Also returns the channels whose noise is white after all."""
    white = torch.ones(len(measurement), dtype=torch.bool, device=state.points.device)
    if (found := interference(measurement)) is None:
        return estimate, white
    vectors, powers = found
    powers = powers.where(_not_paths(fit, measurement, vectors, powers > 1), 1)
    if len(rows := (powers > 1).any(1).nonzero()[:, 0]) == 0:
        return estimate, white
    part, vectors, powers = measurement[rows], vectors[rows], powers[rows]
    whitener = (vectors * (powers.rsqrt() - 1)[:, None]) @ vectors.mH + torch.eye(part.y.shape[1]).to(vectors)
    part.y, part.X = through_pilots(whitener, part.y.to(whitener)), whitener @ part.X.to(whitener)
    part.blind = True  # a stated level may or may not count the interference
    other, its = fit(part)
    # The direction is not charged for: a path at every delay would fit as well, and is less plausible.
    white[rows] = ~(evidence(its) - powers.log().sum(1) * part.y[0, 0].numel() > evidence(state)[rows])
    fields = vars(other).copy()
    fields["noise_variance"] = fields["noise_variance"] * (1 + (powers - 1).sum(1) / part.y.shape[1])
    kept = white.nonzero()[:, 0]
    return assemble([(rows, Estimate(**fields)), (kept, rows_of(estimate, kept))], len(white)), white


@torch.no_grad()
def _not_paths(
    fit: Fit, measurement: Measurement, vectors: Complex[Tensor, "B T R"], suspects: Bool[Tensor, "B R"]
) -> Bool[Tensor, "B R"]:
    """The `suspects` whose beam, fitted alone as one antenna, is left as noise.

    The evidence cannot decide that: without positions, the noise is all that can model a strong direction of h.
    """
    rows, columns = suspects.nonzero().unbind(1)
    beam, weights = measurement[rows].without_positions().at_the_pilots(), vectors[rows, :, columns][:, None].conj()
    quiet = quiet_samples(beam)
    assert quiet is not None
    beam.y, beam.X, beam.blind = through_pilots(weights, beam.y.to(weights)), weights.new_ones(1, 1), True
    beam.h_uplink = None if beam.h_uplink is None else beam.h_uplink[:, :1]
    noise = fit(beam)[0].noise_variance
    assert noise is not None
    return suspects.index_put((rows, columns), noise > _UNEXPLAINED * mean_power(weights @ quiet))


def _without_positions(
    fit: Fit, raw: Measurement, estimate: Estimate, state: State, allowed: Bool[Tensor, " B"]
) -> Estimate:
    """The paths stay those that the positions gave."""
    free = raw.without_positions()
    if not 0 < len(free.aperture().coordinates) < state.grid.dimensions:
        return estimate
    bar = evidence(state, _DEARER) + _MARGIN
    rows = (allowed & (evidence(_freed(free, state), 0) > bar)).nonzero()[:, 0]
    if len(rows) == 0:
        return estimate
    other, its = fit(free[rows])
    wins = evidence(its, _DEARER) > bar[rows]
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
