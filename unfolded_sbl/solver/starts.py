"""The state before the first layer."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from ..algebra.link import Link
from ..algebra.posteriors.posterior import Posterior
from ..base.linalg import energy
from .state import State
from .support import HYPERPRIOR, VACANT, Support

STARTS = ("flat", "matched_filter")


def uplink_power(start: str, grid: Support) -> float:
    """The mean |h̄|² that a start suits.

    Once τ has settled the uplink no longer informs γ, so a flat grid begins far above the uplink's level: τ then takes
    more layers to settle, and the uplink helps for longer.
    """
    return 0.01 if start == "flat" and not grid.exchanges else 1.0


def first_state(start: str, grid: Support, links: Sequence[Link], depth: int) -> State:
    """ "flat" is α = γ = τ = 1, or the known α. A support that starts empty takes all of y for noise."""
    state = State.initial(grid, links, depth, VACANT if grid.exchanges else 1)
    if grid.exchanges:
        state = state.with_noise(
            [energy(y.flatten(1)) / y[0].numel() + HYPERPRIOR for y in (link.observations for link in links)]
        )
    elif start == "matched_filter":
        state = replace(state, posteriors=tuple(map(_matched_filter, state.posteriors)))
    flat = start == "flat" and not grid.exchanges
    return state.with_noise([p.link.noise(p.noise_variance) for p in state.posteriors]) if flat else state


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
