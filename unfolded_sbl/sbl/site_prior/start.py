"""The state that the layers start from on a site: what it remembers, and what a fit without it has found."""

import math
from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from ...axes.aperture import Aperture
from ..fit import Fit
from ..rescaling import downlink
from ..state import State
from ..supports.choosing import working_set
from ..supports.support import VACANT, Support
from .captures import Captures
from .recall import Atoms, recall
from .shortlist import Levels

_NEWCOMERS = 12  # of the user's own atoms: one that needs more has no use for the site
_NEW_SHARE = 0.05  # of its own variance, that a plain newcomer starts with: more lets in more of the noise
_PLAIN = 100  # the SNR of a newcomer, over all of y, at which it gets half of that. A faint one may be noise
_SCANNED = 2**16  # places: a finer scan finds better neighbours, and takes longer
_FINEST = 6  # places for each beamwidth


def start_on_site(alone: Fit, depth: int) -> tuple[State, Float[Tensor, " B"]]:
    """For `depth` layers on the problem that was fitted `alone`, without its site; and `Recalled.evidence`."""
    grid = _support(alone.problem.aperture)
    link = downlink(alone.problem, grid)
    first = State.initial(grid, [link], depth)
    noise = link.noise(alone.state.downlink.noise_variance)
    signal = (link.power - noise).maximum(noise / math.sqrt(link.observations[0].numel()))
    own = _strongest(alone.state, grid.aperture)
    recalled = recall(Captures.of(alone.problem, first.grid), first.grid, link, Levels(signal, noise), own)

    snr = own.shares * (signal * link.observations[0].numel() / noise)[:, None]
    shares = torch.cat([recalled.atoms.shares, own.shares * _NEW_SHARE * snr / (snr + _PLAIN)], dim=1)
    shares, order = shares.sort(dim=1, descending=True, stable=True)
    points = torch.cat([recalled.atoms.points, own.points], dim=1).take_along_dim(order[..., None], 1)
    variances = (shares * (signal * first.downlink.length / link.mean_norm)[:, None]).clamp(min=VACANT)
    state = first.with_noise([noise]).rebuilt(points, [variances], last_steps=torch.zeros_like(points))
    return replace(state, memory=torch.cat([points, variances[..., None]], dim=2), is_empty=False), recalled.evidence


def _support(aperture: Aperture) -> Support:
    cells = [max(1, own.cells) for own in aperture.coordinates]
    return working_set(aperture, None, min(_FINEST, (_SCANNED / math.prod(cells)) ** (1 / len(cells))))


def _strongest(state: State, aperture: Aperture) -> Atoms:
    """Of the atoms of any support, in the coordinates of `aperture`."""
    variances = state.downlink.variances
    strongest, order = variances.topk(min(_NEWCOMERS, variances.shape[1]))
    values = state.grid.aperture.meaning(state.directions.take_along_dim(order[..., None], 1))[0]
    return Atoms(aperture.locate(values), state.masked(variances).gather(1, order) / strongest.sum(1, keepdim=True))
