"""What the data symbols show of the channel, whatever their constellation.

With more antennas than streams, y has directions that no estimate spans. What lies there is noise, and the error of
the estimates times the data.
"""

import math
from typing import Any

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor, nn

from ..base.linalg import energy
from ..problem.measurement import Measurement

_TONES = 288  # are read for a statistic; more would cost time and tell little more
_CHANCE = 4  # deviations of the noise's power; fewer would often fit the data for nothing

Channels = Complex[Tensor, "B N U S K"]
Received = Complex[Tensor, "B N S K"]


def thinned(values: Tensor) -> Tensor:
    """On some of the subcarriers."""
    return values[..., :: math.ceil(values.shape[-1] / _TONES)]


@torch.no_grad()
def equalised(y: Received, channel: Channels, noise: Tensor | float) -> tuple[Tensor, Tensor, Tensor]:
    """The LMMSE symbols [B, S, K, U], the share of each that is signal, and what they leave of y, [B, S, K, N]."""
    H = channel.permute(0, 3, 4, 1, 2).to(torch.complex128)
    vectors, gram = y.permute(0, 2, 3, 1)[..., None].to(H), H.mH @ H
    ridge = noise + 1e-9 * gram.abs().amax((3, 4), keepdim=True) + 1e-100
    inverse = torch.linalg.inv(gram + ridge * torch.eye(H.shape[4], device=H.device))
    symbols = inverse @ (H.mH @ vectors)
    return symbols[..., 0], 1 - (ridge * inverse).diagonal(dim1=3, dim2=4).real, (vectors - H @ symbols)[..., 0]


def outside(y: Received, channel: Channels) -> Float[Tensor, "B S"]:
    """The power of y along one direction that no stream's estimate has: the noise, and the errors of them all."""
    left = equalised(thinned(y), thinned(channel), 0)[2]
    return energy(left).mean(2) / (channel.shape[1] - channel.shape[2])


def corrected(
    model: nn.Module,
    y: Received,
    noise: Float[Tensor, " B"],
    estimate: tuple[Channels, Tensor],
    data: Bool[Tensor, " S"],
    options: dict[str, Any],
) -> tuple[Channels, Tensor]:
    """The channels and their error variance, less the error that the symbols with only `data` show.

    That error is itself a sum of paths, so `model` estimates it, under these `options` of `Measurement`.
    """
    (channel, variance), (_, antennas, streams, _, _) = estimate, estimate[0].shape
    if antennas <= streams or not data.any():
        return estimate
    symbols = data.nonzero()[:, 0].to(y.device)
    y, known = y[:, :, symbols], channel.detach()[..., symbols, :]
    chance = _CHANCE * noise / math.sqrt((antennas - streams) * thinned(y)[0, 0].numel())
    least = variance.detach().mean((1, 4)).amin(2).sum(1)  # as at the pilots
    rows = (outside(y, known).mean(1) > noise + chance + 2 * least).nonzero()[:, 0]
    if len(rows) == 0:
        return estimate
    with torch.no_grad():
        sent = equalised(y[rows], known[rows], noise[rows].view(-1, 1, 1, 1, 1))[0]
        raw = torch.einsum("bskn,bsku->bunsk", equalised(y[rows], known[rows], 0)[2], sent.conj())
        found = model(Measurement(raw.flatten(0, 1), **options)).channel.unflatten(0, raw.shape[:2]).transpose(1, 2)
    change = torch.zeros_like(channel[rows]).index_copy(3, symbols, found.to(channel))
    before = variance[rows].mean((1, 4), keepdim=True).detach().clamp(min=torch.finfo(variance.dtype).tiny)
    # The error within the span of the estimates stays.
    share = (1 - change.abs().square().mean((1, 4), keepdim=True) / before).clamp(min=streams / antennas)
    return channel.index_add(0, rows, change), variance.index_copy(0, rows, variance[rows] * share.to(variance))
