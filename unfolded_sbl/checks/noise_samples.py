"""What y holds at the delays where a channel has the least power. That is noise, and it shows interference."""

import math

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from .._base.linalg import energy
from ..axes.sampling import longest_range
from ..model.measurement import Measurement

_BLOCK, _BLOCKS = 64, 3  # neighbouring subcarriers are filtered together, in at most so many blocks
_WIDTH, _PLACES = 0.4, 5  # the quiet part is this share of the period, and is sought at so many places
_LEAK = 1e-7  # of the power at other delays passes the filter
_MOST = 256  # samples; more would cost time and tell little more
_CLEAR = 3  # an interferer is so many times the largest eigenvalue that white noise would give


@torch.no_grad()
def quiet_samples(measurement: Measurement) -> Complex[Tensor, "B T n"] | None:
    """Independent draws of the noise along T. None if the subcarriers are too few, or the pilots vary."""
    y, offsets = measurement.y, measurement.subcarriers
    if offsets is None or y.shape[-1] < 16 or measurement.pattern().elements:
        return None
    size, cycles = min(_BLOCK, len(offsets)), offsets * longest_range(offsets)
    lines = y.reshape(*y.shape[:2], -1, len(offsets))[:, :, : _MOST // 16]
    blocks, parts = offsets.argsort().unfold(0, size, size), []
    for tones in blocks[:: math.ceil(len(blocks) / _BLOCKS)]:
        own = cycles[tones]
        values, vectors = torch.linalg.eigh(torch.sinc((own[:, None] - own) * (1 - _WIDTH)))
        turns = 2 * math.pi / _PLACES * torch.arange(_PLACES, device="cpu")[:, None] * own
        filters = torch.polar(torch.ones_like(turns), turns)[..., None] * vectors[:, values < _LEAK]
        parts.append(torch.einsum("btck,pkd->bptcd", lines[..., tones].to(filters.dtype), filters.to(y.device)))
    samples = torch.cat([part.flatten(3) for part in parts], dim=3)
    if samples.shape[3] < 3:
        return None
    return samples[torch.arange(len(y)), energy(samples.flatten(2)).argmin(1), :, :_MOST]


@torch.no_grad()
def interference(measurement: Measurement) -> tuple[Complex[Tensor, "B T R"], Float[Tensor, "B R"]] | None:
    """The noise's eigenvectors, and its power along each over that of the white part. None if it is white in all."""
    if measurement.y.shape[1] < 2 or (samples := quiet_samples(measurement)) is None:
        return None
    vectors, values, _ = torch.linalg.svd(samples, full_matrices=False)
    short, long = sorted(samples.shape[1:])
    powers, whole = values.square() / long, measurement.y.detach().flatten(1).to(samples)
    floor = powers.median(1, keepdim=True).values + _LEAK * energy(whole)[:, None] / whole.shape[1] * samples.shape[1]
    # By Marchenko and Pastur's law, with room for how far a few samples stray from it.
    strong = powers > _CLEAR * (1 + (short / long) ** 0.5) ** 2 * floor * (1 + 12 / long)
    if not strong.any():
        return None
    return vectors, torch.where(strong, powers / floor.clamp(min=1e-300) * (long / samples.shape[2]), 1)
