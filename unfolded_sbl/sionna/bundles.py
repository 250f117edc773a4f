"""Whether the channel jumps along the band, as it does where a sender precodes each bundle of resource blocks anew.

Around each place where a bundle could end, the pilots are either one smooth Gaussian process or two independent ones.
Their delays, their power and the noise are the likeliest under each size of bundle.
"""

import math
from functools import reduce
from itertools import product
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from .patterns import BLOCK, Batch

_SIZES = (None, 8 * BLOCK, 4 * BLOCK, 2 * BLOCK, BLOCK)  # that are looked for; 5G has 2 and 4 blocks
_REACH = 2 * BLOCK  # of a window, to either side of its edge
_SPREADS, _CENTRES = (0.001, 0.003, 0.01, 0.03), (-0.03, 0, 0.01, 0.03)  # of the delays, in cycles a subcarrier
_SNRS = (0.1, 1, 10, 100, 1e3, 1e4, 1e5)
_CLEAR = 10  # of log likelihood: bundles that are not there cost a few dB, and faint ones hardly any


class _Windows(NamedTuple):
    """W stretches of P pilots each that have the same code, under F kinds of channel.

    Attributes:
        states: under each size: 1 for the windows that are whole, then cut in two, and then cut into blocks.
        inverses: of the covariances in those three states.
        volumes: the sum of their log determinants over the windows.
    """

    symbols: Int[Tensor, "W 1"]
    subcarriers: Int[Tensor, "W P"]
    descrambler: Complex[Tensor, "W P"]
    states: Complex[Tensor, "3 sizes W"]
    inverses: Complex[Tensor, "3 PP F"]
    volumes: Float[Tensor, "sizes F"]


class BundleFinder:
    """For the `batches` of a whole band."""

    def __init__(self, batches: list[Batch], bins: Int[Tensor, " K"]) -> None:
        groups = (_windows(batch, group, bins) for batch in batches for group in range(len(batch.streams)))
        self._groups = [windows for windows in groups if windows]

    @torch.no_grad()
    def sizes(self, y: Complex[Tensor, "B N symbols K"]) -> list[int | None]:
        """The subcarriers in a bundle of each slot, or None. If the streams differ, it is the least of theirs."""
        if not self._groups:
            return [None] * len(y)
        likelihoods = torch.stack([_likelihoods(y, group) for group in self._groups])
        # Single blocks have the edges of pairs too. Where those do not show, a stray jump has spoken for them.
        likelihoods[..., -1] -= torch.where(likelihoods[..., -2] > likelihoods[..., 0], _CLEAR, math.inf)
        likelihoods[..., 0] += _CLEAR
        return [_SIZES[index] for index in likelihoods.argmax(2).amax(0).tolist()]  # a tie goes to the larger size


def _likelihoods(y: Complex[Tensor, "B N symbols K"], group: list[_Windows]) -> Float[Tensor, "B sizes"]:
    misfits, count = [], 0
    for windows in group:
        pilots = (y[:, :, windows.symbols, windows.subcarriers] * windows.descrambler).transpose(1, 2)
        scatter = (pilots.mH @ pilots).flatten(2)
        misfits.append((windows.states @ scatter[:, None] @ windows.inverses).real.sum(1))
        count += pilots[0].numel()
    misfit, volume = reduce(torch.add, misfits), reduce(torch.add, (windows.volumes for windows in group))
    return (-count * misfit.clamp(min=1e-300).log() - y.shape[1] * volume).amax(2)


def _windows(batch: Batch, group: int, bins: Tensor) -> list[_Windows]:
    subcarriers, code = batch.subcarriers[group], batch.code.detach().cpu().to(torch.complex128)
    code = code / code.abs().square().sum(2).mean().sqrt()
    alike: dict[bytes, tuple[tuple[Tensor, Tensor], list[tuple[int, int, Tensor]]]] = {}
    for edge, symbol in product(range(_REACH, len(bins), _REACH), range(len(code))):
        places = ((subcarriers >= edge - _REACH) & (subcarriers < edge + _REACH) & code[symbol].any(1)).nonzero()[:, 0]
        offsets = bins[subcarriers[places]] - bins[edge]
        if (offsets < 0).any() and (offsets >= 0).any():
            own = code[symbol, places]
            key = offsets.numpy().tobytes() + (1e4 * torch.view_as_real(own)).round().int().numpy().tobytes()
            alike.setdefault(key, ((offsets, own), []))[1].append((edge, symbol, places))
    found, device = [], batch.code.device
    for pattern, members in alike.values():
        edges, symbols, stretches = zip(*members, strict=True)
        rows, columns = torch.tensor(symbols, device="cpu"), torch.stack(stretches)
        numbers = torch.tensor([[_state(edge, size) for edge in edges] for size in _SIZES], device="cpu")
        states = torch.stack([numbers == state for state in range(3)]).double()
        inverses, log_determinants = _covariances(*pattern)
        fields = (
            batch.symbols[rows, None],
            subcarriers[columns],
            batch.sequence[group].detach().cpu()[rows[:, None], columns].to(inverses).conj_physical(),
            states.to(inverses),
            inverses.flatten(2).mT,
            states.sum(2).mT @ log_determinants,
        )
        found.append(_Windows(*(field.to(device) for field in fields)))
    return found


def _state(edge: int, size: int | None) -> int:
    """Of the window around this `edge`, under bundles of this `size`; see `_Windows`."""
    if size is None or edge % size:
        return 0
    return 2 if size < _REACH else 1


def _covariances(offsets: Int[Tensor, " P"], code: Complex[Tensor, "P U"]) -> tuple[Tensor, Tensor]:
    """The inverses and log determinants for pilots at these `offsets` from an edge. The delays are Laplacian."""
    phases = 2 * math.pi * (offsets[:, None] - offsets).double()
    kinds = [
        torch.exp(-1j * centre * phases) / (1 + (spread * phases).square())
        for spread, centre in product(_SPREADS, _CENTRES)
    ]
    whole = torch.stack(kinds) * (code @ code.mH)
    cuts = [whole * (parts[:, None] == parts) for parts in (offsets < 0, offsets // BLOCK)]
    signal = torch.cat([snr * torch.stack([whole, *cuts]) for snr in _SNRS], dim=1)
    factor = torch.linalg.cholesky(signal + torch.eye(len(offsets), device="cpu"))
    return torch.cholesky_inverse(factor), 2 * factor.diagonal(dim1=2, dim2=3).real.log().sum(2)
