"""On which subcarriers each stream sends data."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from ..._base.linalg import squared
from .symbols import Equations

_QUIET = 0.05  # of a stream's power may seem to be left where it is silent, since the others leak into it
_EDGE = 8  # of log likelihood, for each place where a stream starts or stops; less would take fades for silence


def sending(equations: Equations, counts: Bool[Tensor, "B U S K"]) -> Bool[Tensor, "B U K"]:
    """Where a stream's looks are likelier to hold its power than next to none, in stretches along the band."""
    look = equations.solved(equations.gram.real.new_ones(*counts.shape[:2], 1, 1))[1]
    energies, noise = squared(look.value), 1 / look.precision

    def power_on(is_sent: Bool[Tensor, "B U K"]) -> Float[Tensor, "B U 1 1"]:
        trust = (counts & is_sent[:, :, None]) / (1 + noise).square()
        total = trust.sum((2, 3), keepdim=True).clamp(min=1e-30)
        return ((trust * (energies - noise)).sum((2, 3), keepdim=True) / total).clamp(min=1e-9)

    def sent_at(power: Float[Tensor, "B U 1 1"]) -> Bool[Tensor, "B U K"]:
        loud, quiet = power + noise, _QUIET * power + noise
        ratios = (quiet / loud).log() + energies * (1 / quiet - 1 / loud)
        return counts.any(2) & _in_stretches((ratios * counts).sum(2))

    # The mean power of a stream that is partly silent is too low, so Sionna's usual power of 1 is tried first.
    is_sent = sent_at(power_on(counts.any(2)).clamp(min=1))
    return sent_at(power_on(is_sent | ~is_sent.any(2, keepdim=True)))


def _in_stretches(ratios: Float[Tensor, "B U K"]) -> Bool[Tensor, "B U K"]:
    """The likeliest states of a Markov chain that starts and ends as sending, from each one's log likelihood ratio."""
    sums = ratios.double().cumsum(2)
    if (sums.cummax(2).values.clamp(min=0) - sums).amax() <= 2 * _EDGE:  # no stretch pays for its two edges
        return torch.ones_like(ratios, dtype=torch.bool)
    both_ways = torch.stack([ratios, ratios.flip(2)])
    messages = [torch.full_like(both_ways[..., 0], _EDGE)]
    for own in both_ways.unbind(3)[:-1]:
        messages.append((messages[-1] + own).clamp(-_EDGE, _EDGE))
    forward, backward = torch.stack(messages, dim=3)
    return forward + ratios + backward.flip(2) >= 0
