"""What a row says of a method: its size, and its errors over many channels."""

from collections.abc import Sequence

import numpy as np
import torch


def parameter_count(model: torch.nn.Module) -> int:
    """In real numbers."""
    return sum(weight.numel() * (1 + weight.is_complex()) for weight in model.parameters())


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
