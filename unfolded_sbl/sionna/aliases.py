"""Paths at the far end of the range of delays, which may be the aliases of early ones.

Without guard carriers, the taps of a time-domain channel trail off on both sides of its paths. They then fill the
range, and the two ends stand in for each other. Delays count from the strongest path here.
"""

from collections.abc import Callable

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn

from ..axes.frequency import delayed
from ..problem.estimate import Estimate, path_powers
from ..problem.measurement import Measurement

_KEPT = 0.78  # of the range; with more, its ends mimic each other again
_TAPS = 7  # samples before the strongest path: those of Sionna's time-domain channel start at −6
_CLEAR = 4  # times what noise gives one path; less would often fit twice for nothing


def narrower(length: float, sample: float) -> tuple[float, float]:
    """The ends of the part of a range of this `length` that is beyond doubt. A `sample` is 1 over the bandwidth."""
    lead = min(max(_TAPS * sample, 0.2 * length), 0.4 * length)
    return -lead, _KEPT * length - lead


def without_aliases(
    model: nn.Module,
    measurement: Measurement,
    estimate: Estimate,
    ends: tuple[float, float],
    noise: Float[Tensor, " B"],
    explains: Callable[[Tensor, Tensor], Bool[Tensor, " rows"]],
) -> tuple[Tensor, Tensor]:
    """The channels, and what to add to their error variance.

    Those with more than `noise` beyond the `ends` are fitted again within them. The new fit stands where it still
    `explains` the pilots of those rows; either way, what the two disagree on is in doubt.
    """
    assert estimate.delays is not None
    channel, powers, delays = estimate.channel, path_powers(estimate), estimate.delays.detach().double()
    strongest = delays.gather(1, powers.argmax(1, keepdim=True))
    beyond = (delays - strongest < ends[0]) | (delays - strongest > ends[1])
    rows = ((powers * beyond).sum(1) > _CLEAR * noise).nonzero()[:, 0]
    if len(rows) == 0:
        return channel, channel.real.new_zeros(())
    part = measurement[rows]
    assert part.subcarriers is not None and part.channel_subcarriers is not None
    early = part.changed(y=delayed(part.y, part.subcarriers, -strongest[rows, 0]), delay_range=ends)
    other = delayed(model(early).channel, part.channel_subcarriers, strongest[rows, 0])
    doubt = torch.zeros_like(channel.real).index_add(0, rows, (other - channel[rows]).detach().abs().square() / 2)
    stands = explains(other.detach(), rows)
    return channel.index_copy(0, rows[stands], other[stands]), doubt
