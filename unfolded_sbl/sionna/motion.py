"""Motion that pilots at one or two positions in the slot leave open, and what the data symbols show of it."""

import math

import torch
from jaxtyping import Float, Int
from torch import Tensor

from ..base.linalg import energy
from .data import Channels, Received, equalised, outside, thinned

_TYPICAL = 0.003  # rms Doppler shift over the subcarrier spacing, where nothing shows it: 90 Hz at 30 kHz
_SURE = 12  # log likelihood by which the data must prefer a turning channel to one that stands still


def positions(symbols: Int[Tensor, " pilots"]) -> list[Tensor]:
    """Runs of neighbouring pilot symbols."""
    return list(symbols.tensor_split(((symbols.diff() > 1).nonzero()[:, 0] + 1).tolist()))


def followed(
    y: Received, noise: Float[Tensor, " B"], channel: Channels, variance: Tensor, symbols: Tensor, located: bool
) -> tuple[Channels, Tensor]:
    """The channels of all streams and their error variance. They are `located` if their paths have directions."""
    runs, (_, antennas, streams, count, _) = positions(symbols), channel.shape
    if len(symbols) < 3 and len(runs) == 1 and count > len(symbols):
        lags = (torch.arange(count) - symbols.double().mean()).to(y.device)
        data = torch.ones_like(lags, dtype=torch.bool).index_fill(0, symbols.to(y.device), False)
        if antennas >= streams:
            turns = _turn(y[:, :, data], noise, channel[..., data, :], lags[data])[..., None] * lags
            channel = channel * torch.polar(torch.ones_like(turns), turns).to(channel)[:, None, ..., None]
        return channel, variance + _drift(y, noise, channel, variance, lags.square() * data).to(variance)
    if len(runs) != 2 or len(symbols) > 4:
        return channel, variance
    smooth, its = _between(channel, variance, runs)
    if not located or antennas <= streams:
        return smooth, its
    better = (outside(y, smooth).sum(1) < outside(y, channel).sum(1)).view(-1, 1, 1, 1, 1)
    return smooth.where(better, channel), its.where(better, variance)


def _between(channel: Channels, variance: Tensor, runs: list[Tensor]) -> tuple[Channels, Tensor]:
    """Anew, from the values at two positions.

    Where one atom stands for many paths, two positions show only the mean and the spread of their Doppler shifts. The
    best interpolation is then that of a spectrum with just those.
    """
    ends, doubts = (torch.stack([own[..., run, :].mean(3) for run in runs], dim=3) for own in (channel, variance))
    first, last = (float(run.double().mean()) for run in runs)
    start, stop = (own.detach().transpose(1, 2).flatten(2).to(torch.complex128) for own in ends.unbind(3))
    power = (energy(start) + energy(stop)) / 2
    likeness = torch.linalg.vecdot(start, stop) / power.clamp(min=1e-300)
    turn, spread = likeness.angle()[..., None, None], (2 * (1 - likeness.abs()).clamp(min=1e-6)).sqrt()[..., None, None]

    def correlation(lags: Tensor) -> Tensor:
        return torch.sinc(3**0.5 / math.pi * spread * lags) * torch.polar(torch.ones_like(turn), turn * lags)

    times = (torch.arange(channel.shape[3]).to(spread)[:, None] - first) / (last - first)
    known = times.new_tensor([0, 1])
    towards = correlation(times - known)
    weights = torch.linalg.solve(correlation(known[:, None] - known), towards, left=False)
    missed = (1 - torch.linalg.vecdot(towards, weights).real).clamp(min=0) * power[..., None] / start.shape[2]
    shares = (weights.abs() + weights.abs().square())[:, None] / 2  # the errors at the two ends are half alike
    return weights[:, None].to(ends) @ ends, shares.to(doubts) @ doubts + missed[:, None, ..., None].to(doubts)


def _turn(y: Received, noise: Tensor, channel: Channels, lags: Tensor) -> Float[Tensor, "B U"]:
    """Radians a symbol, as from a carrier offset. The fourth power of QAM data turns four times as fast."""
    symbols, shares, _ = equalised(thinned(y), thinned(channel), noise.view(-1, 1, 1, 1, 1))
    powers, rates = (symbols * shares) ** 4, torch.linspace(-math.pi / 4, math.pi / 4, 1025).to(lags)
    phases = -4 * lags[:, None] * rates
    sums = powers.sum(2).mT @ torch.polar(torch.ones_like(phases), phases)
    likelihood = sums.abs().square() / powers.abs().square().sum((1, 2)).clamp(min=1e-300)[..., None]
    best, where = likelihood.max(2)
    return rates[where] * (best > 2 * likelihood[..., len(rates) // 2] + _SURE)


@torch.no_grad()
def _drift(y: Received, noise: Tensor, channel: Channels, variance: Tensor, lags: Tensor) -> Float[Tensor, "B 1 U S 1"]:
    """How far the channels have strayed from their estimates, in proportion to these squared `lags`."""
    power = channel.to(torch.complex128).abs().square().mean((1, 3, 4))
    rate = power.new_full((len(y),), (2 * math.pi * _TYPICAL) ** 2)
    if channel.shape[1] > channel.shape[2]:
        excess = outside(y, channel) - (noise + variance.mean((1, 3, 4)).sum(1))[:, None]
        rate = (excess @ lags).clamp(min=0) / (lags.square().sum() * power.sum(1) + 1e-300)
    return ((rate[:, None] * lags).clamp(max=2)[:, None] * power[..., None])[:, None, ..., None]
