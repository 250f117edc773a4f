"""Measurements in which y is itself an estimate of the channel."""

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from ..._base.linalg import mean_power
from ..._base.records import per_channel
from ...model.estimate import Answer
from ...model.problem import Problem


def no_worse_than_raw(problem: Problem, answer: Answer) -> Answer:
    """If the paths miss more of y than the stated noise again, y itself is nearer the truth. It is then blended in.

    A model with an interferer has no stated noise, so this never puts the interferer back.
    """
    if problem.noise.level is None or problem.pattern.elements or len(problem.pattern.matrices) > 1:
        return answer
    tones = _where_sounded(problem)
    raw = None if tones is None else problem.as_raw()
    if tones is None or raw is None:
        return answer
    fitted = answer["channel"][..., tones]
    scale = raw.pattern.X[:, 0, 0, 0].real
    missed = raw.y / per_channel(scale, fitted) - fitted
    noise = problem.noise.level / scale.square()
    excess = mean_power(missed.detach()) / noise
    chance = 4 / raw.y[0].numel() ** 0.5  # of a few numbers, noise alone can be several times its variance
    poor = (noise > 0) & (excess > 2 + chance)

    weight = torch.where(poor, 1 - 1 / excess, 0)
    channel = answer["channel"].clone()
    channel[..., tones] = fitted + (per_channel(weight, fitted) * missed).to(fitted)
    raw_nmse = noise / mean_power(channel.detach())

    def where_good(nmse: Tensor | None) -> Tensor | None:
        return None if nmse is None else nmse.where(~poor, raw_nmse.to(nmse))

    variance = answer.get("error_variance")
    if variance is not None:
        variance = variance.clone()
        variance[..., tones] = variance[..., tones].where(
            ~per_channel(poor, fitted), per_channel(noise, fitted).to(variance)
        )
    errors = {name: where_good(answer.get(name)) for name in ("expected_nmse", "posterior_nmse")}
    return answer | errors | {"channel": channel, "error_variance": variance}


def _where_sounded(problem: Problem) -> Int[Tensor, " K"] | slice | None:
    """The entries of the estimate's last axis that y has too. None if the estimate is not wanted at all of y's."""
    band = problem.band
    others = problem.aperture.axes[: -1 if band is not None else None]
    if not all(axis.where_wanted().places.equal(axis.places) for axis in others):
        return None
    if band is None or band.outputs is band.samples:
        return slice(None)
    wanted, order = band.outputs.sort()
    tones = order[torch.searchsorted(wanted, band.samples.contiguous()).clamp(max=len(wanted) - 1)]
    return tones if np.array_equal(band.outputs[tones], band.samples) else None
