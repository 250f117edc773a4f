"""What a row says of a method: its size, and its errors over many channels."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.stats import bootstrap


def parameter_count(model: torch.nn.Module) -> int:
    """In real numbers."""
    return sum(weight.numel() * (1 + weight.is_complex()) for weight in model.parameters())


def summarise(errors: Sequence[float]) -> dict[str, float]:
    """The mean NMSE, the median, and a 95% bootstrap interval of the mean: errors are far from Gaussian."""
    values = np.asarray(errors)
    low = high = values[0]
    if len(values) > 1:
        low, high = bootstrap((values,), np.mean, n_resamples=1000, method="percentile", rng=0).confidence_interval
    return {
        "nmse": float(values.mean()),
        "nmse_median": float(np.median(values)),
        "nmse_low": float(low),
        "nmse_high": float(high),
    }
