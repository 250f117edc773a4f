"""The error that the posterior does not show, since it takes the fitted paths for the true ones."""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from ..._base.linalg import energy, squared, total_energy
from ...axes.axis import lattice
from ..fit import presence
from ..state import State
from .posterior_error import Uncertainty
from .weights import channel_energy, energy_cap, mean

_SELECTION = 1.5  # the error of fitted atoms over that of known ones, since the noise has had a say in choosing them
_CHOICE = 0.3  # numbers of y that choosing an atom uses up: less is too sure with few pilots, and more doubts good fits
_STRONGEST = 8  # atoms, whose aliases are sought
_BEAMS = 16  # of the pilots are enough: an exact alias stays one under any mixing, and no chance alias is left
_OVERSAMPLING = 6  # of the lattice on which aliases are sought
_SHARPEST = 40  # the most SNR that counts against an alias; more would hold the lattice's own rounding against it
_APART = 0.3  # a direction whose response correlates less with a path's, in power, is another one
_MOST_ENTRIES = 2**23  # of that lattice's responses


def untrained_nmse(state: State, own: Uncertainty) -> Float[Tensor, " B"]:
    """The posterior's `own` error, plus that of its coordinates and of the paths that it may have missed."""
    posterior, link = state.downlink, state.downlink.link
    weights = posterior.draws * len(state.posteriors)  # that share an atom, and so the cost of placing it
    numbers = 1 + _coordinates_fitted(state) / (2 * weights)  # complex ones that are fitted for each weight
    # Where the pilots see everything and the noise is known, even false paths give the true channel.
    unseen = 1 if link.aperture.drifts else 1 - link.sensing.seen_share
    exposed = torch.where(link.knows_noise, unseen, 1)
    missed = exposed * _miss_at_a_new_pilot(state, numbers + _CHOICE / weights)
    capped = (1 - energy_cap(channel_energy(state, mean(state)) / link.antennas / link.headroom)).square()
    return (_SELECTION * numbers * own.nmse.maximum(own.least_nmse) + missed).maximum(capped).clamp(max=1)


def _coordinates_fitted(state: State) -> Float[Tensor, " B"]:
    """Of each atom. A whole grid that stands still has none."""
    assert state.last_steps is not None
    has_moved = (state.last_steps != 0).flatten(1).any(1) | state.grid.exchanges
    return state.grid.dimensions * has_moved.to(state.points)


def _miss_at_a_new_pilot(state: State, numbers: Float[Tensor, " B"]) -> Float[Tensor, " B"]:
    """As a share of the signal, by generalised cross-validation.

    A fit with as many numbers as y has leaves no residual to judge by. So only the strongest atoms count as paths, as
    many as predict best, and the others as what those miss.
    """
    posterior, y = state.downlink, state.downlink.link.observations
    count = y[0].numel()
    shown, order = state.masked(energy(posterior.mean) * posterior.norms).sort(1, descending=True)
    used = (numbers[:, None] * posterior.draws * state.masked(presence(posterior)).gather(1, order)).cumsum(1) / count
    left = shown.flip(1).cumsum(1).flip(1).roll(-1, 1).index_fill(1, order.new_full((1,), shown.shape[1] - 1), 0)
    residual = posterior.residual_energy * posterior.loading.square()
    miss = ((left + residual[:, None]) / (1 - used).clamp(min=1e-3).square()).amin(1) / count
    signal = (total_energy(y) / count - posterior.loading).clamp(min=1e-12)
    stated = posterior.link.noise(posterior.loading).minimum(posterior.loading)
    return ((miss - posterior.loading).clamp(min=0) + (posterior.loading - 2 * stated).clamp(min=0)) / signal


def aliased_nmse(state: State) -> Float[Tensor, "2 B"]:
    """What is lost where the pilots do not look, if some paths are aliases of the true ones: now, and at any SNR."""
    unseen = 1 - state.downlink.link.sensing.seen_share
    is_all_seen = not (unseen.any() if isinstance(unseen, Tensor) else unseen)
    return state.points.new_zeros(2, len(state.points)) if is_all_seen else _aliased_share(state) * unseen


def _aliased_share(state: State) -> Float[Tensor, "2 B"]:
    """The share of the power that could as well come from a direction which the pilots cannot tell from its own."""
    posterior, link = state.downlink, state.downlink.link
    antennas, X, none = link.aperture.axes[0], link.sensing.matrix(0), state.points.new_zeros(2, len(state.points))
    if X is None or not antennas.directional or antennas.gains > 1:
        return none
    sizes = [math.ceil(_OVERSAMPLING * own.cells) + 1 for own in antennas.coordinates]
    if math.prod(sizes) * antennas.size > _MOST_ENTRIES or (0,) not in link.sensing.factors:
        return none
    lines = [torch.linspace(*ends, size, device=X.device) for ends, size in zip(antennas.ranges, sizes, strict=True)]
    others = lattice(lines).to(X.real)
    X = _few_beams(X)

    powers = state.masked(energy(posterior.mean))
    strongest, atoms = powers.topk(min(_STRONGEST, powers.shape[1]))
    points = link.aperture.split(state.directions)[0].take_along_dim(atoms[..., None], 1)
    ours, theirs = antennas.response(points), antennas.response(others)
    snr = strongest * posterior.norms.gather(1, atoms) / posterior.loading[:, None]
    unlike = 1 - _likeness(ours @ X.mT, theirs @ X.mT)
    both = torch.stack([snr.clamp(max=_SHARPEST), torch.full_like(snr, _SHARPEST)])
    odds = (-both[..., None] * unlike).masked_fill(others.square().sum(1) > 1.001, -math.inf)
    elsewhere = (odds.softmax(3) * (_likeness(ours, theirs) < _APART)).sum(3)
    return (strongest * elsewhere).sum(2) / strongest.sum(1).clamp(min=1e-30)


def _few_beams(X: Tensor) -> Tensor:
    rows = X.shape[1]
    if rows <= _BEAMS:
        return X
    mixing = torch.randn(_BEAMS, rows, dtype=X.dtype, generator=torch.Generator().manual_seed(0), device="cpu")
    return mixing.to(X.device) @ X


def _likeness(first: Tensor, second: Tensor) -> Tensor:
    """The squared correlation of each row with each other."""
    return squared(first @ second.mH) / (energy(first)[..., None] * energy(second)[..., None, :]).clamp(min=1e-30)
