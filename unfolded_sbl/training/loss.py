"""What training minimises."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._base.linalg import mean_power
from ..checks.holdout import hold_out
from ..feedback.estimates import estimate_sgcs, estimate_sum_rate
from ..model.estimate import Estimate, layer_errors, nmse
from ..model.measurement import Measurement
from ..model.prepare import white_parts

_FLOOR = 1e-7  # so that near-perfect channels do not draw the effort away from hard ones
_HORIZON = 4  # layers over which a gain is forecast
_SLACK = 0.3  # dB: gains vary by about this from chance alone


def decibels(ratio: Tensor) -> Tensor:
    """10 log₁₀."""
    return 10 * ratio.log10()


def _trained_forecast(estimate: Estimate) -> Tensor | None:
    """`expected_nmse`, unless it comes of the posterior alone."""
    return estimate.expected_nmse if estimate.posterior_nmse is None else None


def nmse_loss(estimate: Estimate, true: Tensor, inner_weight: float, caution: float = 0) -> Tensor:
    """Mean NMSE in dB. `inner_weight` of it is taken over all layers, the later ones weighing more.

    A mean of decibels rewards a gamble that is mostly very good and sometimes far worse than answering zero, and the
    mean NMSE does not. With `caution`, errors below the forecast count less, and those near 1 or above it more.
    """
    errors = nmse(estimate.channel, true)[:, None]
    if inner_weight > 0:
        errors = torch.cat([layer_errors(estimate, true)[:, :-1], errors], dim=1)
    expected = _trained_forecast(estimate)
    floor = _FLOOR if expected is None else _FLOOR + 0.5 * caution * expected.detach()[:, None]
    harm = 3 * errors.clamp(max=1) + 15 * _tempered((errors - 1).clamp(min=0), 10)
    levels = (decibels(errors + floor) + caution * harm).mean(0)
    ramp = torch.arange(1, len(levels) + 1).to(levels)
    return (1 - inner_weight) * levels[-1] + inner_weight * (levels @ ramp) / ramp.sum()


def linear_loss(estimate: Estimate, measurement: Measurement) -> Tensor:
    """The NMSE itself, as it is reported. It is least where a doubtful estimate is shrunk by just as much as pays."""
    return 10 * _tempered(nmse(estimate.channel, measurement.h), 10)


def sgcs_loss(estimate: Estimate, measurement: Measurement) -> Tensor:
    """1 − SGCS in dB: the NMSE that is left once each subcarrier has its best scale and phase."""
    return decibels((1 - estimate_sgcs(estimate, measurement)).clamp(min=0) + _FLOOR)


def sum_rate_loss(estimate: Estimate, measurement: Measurement, users: int = 2) -> Tensor:
    """Minus the sum rate of each group of `users` consecutive channels, when they are precoded from the estimate."""
    return -estimate_sum_rate(estimate, measurement, users)


def noise_loss(estimate: Estimate, true: Tensor | None) -> Tensor | float:
    """The distance of the estimated noise variance from the true one: about |ln| of their ratio, smoothed near 1.

    The NMSE alone leaves the level free, since scaling the noise and the prior alike gives the same estimate.
    """
    if true is None or estimate.noise_variance is None:
        return 0.0
    return ((estimate.noise_variance / true).log().square() + 1).sqrt().mean() - 1


def forecast_loss(estimate: Estimate, true: Tensor) -> Tensor:
    """For each forecast that the estimate holds, a deviance that is least at the mean of what it forecasts."""
    loss, channel = true.real.new_zeros(()), estimate.channel.detach()
    if (expected := _trained_forecast(estimate)) is not None:
        loss = loss + _deviance(nmse(channel, true), expected)
    if estimate.error_variance is not None:
        loss = loss + _deviance((channel - true).abs().square(), estimate.error_variance)
    if estimate.trace is not None and (gains := estimate.trace.expected_gain_db) is not None:
        with torch.no_grad():
            levels = decibels(layer_errors(estimate, true) + _FLOOR)
        gained, gains = (levels[:, :-_HORIZON] - levels[:, _HORIZON:]).clamp(-2, 3), gains[:, :-_HORIZON]
        if gains.numel():
            loss = loss + ((gained + _SLACK) / (gains + _SLACK) + (gains + _SLACK).log()).mean()
    return loss


def _deviance(errors: Tensor, expected: Tensor) -> Tensor:
    """The gamma deviance, up to a constant. Tempered, or a few unforeseeable failures would raise every forecast."""
    return (_tempered(errors / expected, 6) + expected.log()).mean()


def _tempered(values: Tensor, limit: float) -> Tensor:
    """Past `limit` they grow as a logarithm, so that one channel cannot swamp a batch's gradient."""
    return values.clamp(max=limit) + limit * (values / limit).clamp(min=1).log()


def held_out_errors(
    estimator: Callable[[Measurement], Estimate], batch: Measurement, generator: torch.Generator
) -> Tensor:
    """In place of the NMSE where h is unknown: how far each capture's estimate misses pilots that it did not see."""
    errors = []
    for _, part in white_parts(batch):
        held = hold_out(part, generator)
        errors.append(held.misses(estimator(held.seen).channel) / mean_power(part.y))
    return torch.cat(errors)
