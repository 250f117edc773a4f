"""Which atoms a working set holds: those that raise the log evidence by more than it costs to say where they are."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn

from ...._base.linalg import eigh, energy
from ....algebra.posteriors.posterior import Posterior
from ...state import State
from ...supports.search import path_penalty, search, worth
from ...supports.support import VACANT

_CANDIDATES = 8  # peaks of the scan that a layer tests exactly: more fill the set sooner, and each costs a test
_SURE = 1e-6  # the least doubt in an atom that rounding can show
_RIVAL = 0.3  # a newcomer is worth at least this share of the best one; less may be only its leakage


class EvidenceExchange(nn.Module):
    """Drops the atoms that are not worth their penalty, and admits the peaks of the residual that are."""

    def forward(self, start: State, state: State) -> State:
        """`state`, with its atoms exchanged on the evidence at the layer's `start`."""
        offer, steps = search(start, _CANDIDATES, _presence(start)), state.points - start.points
        # While an atom is still on its way, the residual holds its misfit, which is no new path.
        slopes = torch.stack([start.gradient(axis) for axis in range(steps.shape[2])], dim=2)
        pending = (slopes * steps).abs().sum(2).amax(1, keepdim=True)
        least = path_penalty(start, _presence(start), offer.points) + 0.5 * pending
        admitted = offer.found & (offer.worth > least) & (offer.worth >= _RIVAL * offer.worth.amax(1, keepdim=True))
        return state.exchanged(_kept(start), offer.points, [torch.where(admitted, v, VACANT) for v in offer.variances])

    def close(self, state: State) -> State:
        """The state to answer from. Peaks that fell short of their penalty may still be paths, and count a little."""
        offer = search(state, _CANDIDATES, _presence(state))
        variances = offer.hedged(path_penalty(state, _presence(state), offer.points))
        return state.exchanged(_presence(state) > 0, offer.points, variances)

    def reopen(self, state: State) -> State:
        """Without the peaks that `close` added. Free to move, they would soon fit enough noise to be kept."""
        posterior = state.downlink
        strength = posterior.draws * posterior.variances * posterior.norms / posterior.loading[:, None]
        return state.keeping(strength > state.grid.path_penalty)


def _presence(state: State) -> Float[Tensor, "B L"]:
    return state.held.to(state.points)


def _worth_of_atoms(posterior: Posterior) -> Float[Tensor, "B L"]:
    """What the log evidence would lose without each."""
    doubt = (1 - posterior.variances * posterior.sparsity).clamp(min=_SURE)  # takes the atom's own part out of q / s
    if_alike = worth(posterior.quality / (posterior.sparsity * doubt).clamp(min=1e-30), posterior.draws)
    if posterior.gains == 1:
        return if_alike
    # Pilots may see some of an atom's gains far better than others. Its worth is at least that at its present variance.
    gains = posterior.gains
    overlap = posterior.overlap(posterior.atoms.columns).unflatten(2, (-1, gains)).unflatten(1, (-1, gains))
    sparsities, bases = eigh(overlap.diagonal(dim1=1, dim2=3).movedim(3, 1).detach().nan_to_num())
    variances = posterior.variances[..., None]
    doubts = (1 - variances * sparsities).clamp(min=_SURE)
    qualities = energy(bases.mH @ posterior.correlation.unflatten(2, (gains, -1)))
    return if_alike.maximum((variances * qualities / doubts + posterior.observations * doubts.log()).sum(2))


def _kept(state: State) -> Bool[Tensor, "B L"]:
    value = strength = torch.zeros_like(state.downlink.variances)
    for posterior in state.posteriors:
        value = value + _worth_of_atoms(posterior)
        strength = strength + energy(posterior.mean) * posterior.norms / posterior.loading[:, None]
    cost, occupied = path_penalty(state, _presence(state)), _presence(state) > 0
    poor = occupied & (value < cost)
    # Strong atoms that are worth little stand in for each other, so only one of them may go at a time.
    covered = poor & (strength > 4 * cost)
    first = torch.where(covered, value, torch.inf).argmin(1, keepdim=True)
    return (occupied & ~poor) | covered.scatter(1, first, False)
