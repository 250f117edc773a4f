"""The first, cheap stage: a rough evidence for each capture, from the power that y shows at its strongest paths.

The list is a sample in proportion to that evidence. With few pilots many captures fit, and the best would all be alike.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from ..._base.records import ByChannel
from ...algebra.link import Link
from ..supports.support import Support
from .captures import Captures
from .power_map import PowerMap

_CANDIDATES = 1024  # that are drawn by their strongest direction alone, so that more captures take little more time
_LOOKED_UP = 3  # paths of each candidate
_LENGTHS = 48, 192  # of the list: a longer one finds better neighbours, and takes longer
_ROWS = 2048  # of y, times the length of the list: what the second stage may cost between those bounds
_MOST_SNR = 24  # of all of y, that the scan is trusted with: more makes the list narrow, and less makes it random
_SAME_TIMING = 0.75  # the prior probability that the user has the timing of the captures
_USUAL_SHIFT = 2  # widths of a path. Other shifts have Cauchy's distribution, so a far one is dear, but possible


class Levels(NamedTuple):
    """The powers in an entry of y."""

    signal: Float[Tensor, " B"]
    noise: Float[Tensor, " B"]


@dataclass(frozen=True)
class Shortlist(ByChannel):
    """Some `captures`, each with its delays later by its `shift`, and the log prior of all that it stands for."""

    captures: Int[Tensor, "B S"]
    shifts: Float[Tensor, "B S"]
    log_priors: Float[Tensor, "B S"]


class Shortlister:
    """For channels that are fitted on this `grid`."""

    def __init__(self, captures: Captures, grid: Support) -> None:
        self._captures, self._step = captures, grid.interval[-1]
        self._sizes = [grid.shape[index] for index in captures.known]
        points, self._shares = captures.points[:, :_LOOKED_UP], captures.shares[:, :_LOOKED_UP]
        firsts = points.new_tensor([float(grid.lines[index][0]) for index in captures.known])
        self._places = (points - firsts) / grid.cell[captures.known]
        # Paths at one place must not each count all its power, so each is judged with the shares of those near it.
        scaled = (points / captures.widths).permute(2, 1, 0).contiguous()
        overlaps = (-(scaled[:, :, None] - scaled[:, None]).square().sum(0)).exp()
        self._crowds = (overlaps * self._shares.T).sum(1).T.clamp(min=1e-9).contiguous()
        # The same draws serve every channel, so that none depends on its place in the batch.
        draws = torch.rand(3, len(points), generator=torch.Generator().manual_seed(0), device="cpu")
        self._gumbel = -(-draws.clamp(min=1e-12).log()).log().to(points)

    @torch.no_grad()
    def __call__(self, link: Link, levels: Levels) -> Shortlist:
        draws = link.dictionary.gains * link.observations.shape[2]
        signal = levels.signal[:, None] * link.observations[0].numel() / draws
        noise, power = levels.noise[:, None] + signal / _MOST_SNR, PowerMap(link, self._captures.known, self._sizes)
        toward = power.at(self._places[None, :, 0, : self._captures.directions])
        candidates, chances = _sampled(toward / (2 * noise), self._gumbel[0], _CANDIDATES)

        places, shares = self._places[candidates], self._shares[candidates]
        crowds = self._crowds[candidates] * (snr := (signal / noise)[..., None])
        weights, price = shares * snr / (1 + crowds), draws * (shares * snr * crowds.log1p() / crowds).sum(2)
        shifts, priors = self._timings(power, places[:, :, 0])
        priors = priors - chances[:, None] - math.log(len(self._shares))
        shifted = places[:, None].repeat(1, shifts.shape[1], 1, 1, 1)
        shifted[..., -1] += shifts[..., None]
        scores = (weights[:, None] * power.at(shifted)).sum(3) / noise[..., None] - price[:, None] + priors

        length = min(max(_ROWS // link.observations.shape[1], _LENGTHS[0]), _LENGTHS[1])
        gumbel = self._gumbel[1 : 1 + shifts.shape[1], candidates].transpose(0, 1)
        chosen, chances = _sampled(scores.flatten(1), gumbel.flatten(1), length)
        return Shortlist(
            candidates.gather(1, chosen % candidates.shape[1]),
            shifts.flatten(1).gather(1, chosen) * self._step,
            priors.flatten(1).gather(1, chosen) - chances,
        )

    def _timings(self, power: PowerMap, strongest: Float[Tensor, "B C known"]) -> tuple[Tensor, Tensor]:
        """Shifts in steps of the lattice, and their log priors, [B, timings, C].

        A capture with delays stands twice: as it was, and shifted so that its `strongest` path meets that of y.
        """
        none, size = torch.zeros_like(strongest[:, None, :, 0]), self._sizes[-1]
        if strongest.shape[2] == self._captures.directions:
            return none, none
        shifts = (power.best_delays(strongest[..., :-1]) - strongest[..., -1] + size / 2)[:, None] % size - size / 2
        usual = _USUAL_SHIFT * self._captures.widths[-1] / self._step
        priors = math.log((1 - _SAME_TIMING) / (math.pi * _USUAL_SHIFT)) - (shifts / usual).square().log1p()
        return torch.cat([none, shifts], dim=1), torch.cat([none + math.log(_SAME_TIMING), priors], dim=1)


def _sampled(scores: Float[Tensor, "B all"], gumbel: Float[Tensor, "*B all"], count: int) -> tuple[Tensor, Tensor]:
    """`count` without replacement, by Gumbel's top-k trick; and the log of the chance that each had to be drawn."""
    if scores.shape[1] <= count:
        return torch.arange(scores.shape[1], device=scores.device).expand(len(scores), -1), torch.zeros_like(scores)
    heights, chosen = (scores + gumbel).topk(count, sorted=False)
    lead = scores.gather(1, chosen) - heights.amin(1, keepdim=True)
    return chosen, (-(-lead.clamp(-30, 30).exp()).expm1()).log()
