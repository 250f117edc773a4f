"""Scores of each channel, and their summary."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..problem.pilots import as_columns


def beamforming_gain(estimated: Tensor, true: Tensor) -> Tensor:
    """|ĥᴴh|² / (‖ĥ‖²‖h‖²): the share of the best array gain that a beam along ĥ achieves."""
    estimated, true = (as_columns(values).to(torch.complex128) for values in (estimated, true))
    norms = estimated.norm(dim=1) * true.norm(dim=1)
    return (torch.linalg.vecdot(estimated, true, dim=1).abs() / norms.clamp(min=1e-300)).square().mean(1)


def summarise(errors: Sequence[float]) -> dict[str, float]:
    """The mean NMSE, the median, and a 95% bootstrap interval of the mean: errors are far from Gaussian."""
    values, generator = np.asarray(errors), np.random.default_rng(0)
    low, high = np.quantile([generator.choice(values, len(values)).mean() for _ in range(1000)], [0.025, 0.975])
    return {
        "nmse": float(values.mean()),
        "nmse_median": float(np.median(values)),
        "nmse_low": float(low),
        "nmse_high": float(high),
    }
