"""The working set of a learned network, which holds doubtful atoms too and lets the network weigh them."""

from functools import reduce

import torch
from torch import Tensor, nn

from ...._base.constants import indices, scalar
from ...state import State
from ...supports.search import path_penalty, search
from ...supports.support import VACANT

_IDLE = 0.04  # an atom of which the data determine less than this, v s, gives up its place
_MOST = 40  # newcomers in a layer
_TEMPER = 2  # the prior counts this many times beside the scan: the rest of a cluster is faint, but near its atoms
_DOUBT = 2.5  # a newcomer starts small unless it is worth this many times its penalty; the network can raise it


class OpenExchange(nn.Module):
    """Drops the atoms that the network has switched off, and admits the peaks of the residual, each with its doubt."""

    def forward(self, start: State, state: State) -> State:
        """`state`, with its atoms exchanged."""
        with torch.no_grad():
            now = state.recomputed()
            presence = reduce(torch.maximum, (link.variances * link.sparsity for link in now.posteriors))
            used = presence.sum(1, keepdim=True)  # the more degrees of freedom, the more places and newcomers
            kept = (presence > _IDLE) & (presence.argsort(1, descending=True).argsort(1) < 12 + 2 * used)
            offer = search(now, min(int(10 + 0.4 * presence.shape[1]), _MOST), presence, _TEMPER)
            variances = offer.hedged(_DOUBT * path_penalty(now, presence, offer.points), least=2 * _IDLE)
            admitted = indices(offer.found.shape[1], used.device) < (10 + 0.4 * used).floor()
            variances = [_rounded(values).where(admitted, scalar(VACANT, values)) for values in variances]
        return state.exchanged(kept, offer.points, variances)


def _rounded(variances: Tensor) -> Tensor:
    """To a power of 2. A newcomer's variance is then a discrete choice, as its place is, and no gradient is lost."""
    return variances.log2().round().exp2()
