"""Any estimator, on a site."""

import copy
import os
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor, nn

from .._base.errors import InputError
from .._base.records import rows_of
from ..model.estimate import Estimate, forecast
from ..model.estimator import Estimator
from ..model.measurement import Measurement
from ..sbl.warm_start import check_start
from .covariance import has_linear_estimate, linear_estimate
from .delays import through_delays
from .site import Site


class OnSite(Estimator):
    """Finds the paths through X diag(gains), and returns the channel that the hardware sees.

    `Estimate.directions` and `gains` describe the ideal array's channel. An uplink is taken to share the gains.
    """

    def __init__(self, estimator: nn.Module, site: Site | str | os.PathLike[str]) -> None:
        super().__init__()
        if not isinstance(site, Site | str | os.PathLike):
            raise InputError(f"site must be a Site or a file, not a {type(site).__name__}; for gains, give Site(gains)")
        self.estimator: Any = estimator
        self.site, self.needs = site if isinstance(site, Site) else Site.load(site), getattr(estimator, "needs", ())
        self.takes_shared_pilots = getattr(estimator, "takes_shared_pilots", False)
        if {"training data", "true paths"} & set(self.needs):
            raise InputError("a site has no use for an estimator that needs training data or the true paths")

    def chunk_size(self, measurement: Measurement) -> int:
        return getattr(self.estimator, "chunk_size", super().chunk_size)(measurement)

    def _check_input(self, measurement: Measurement) -> None:
        super()._check_input(measurement)
        self.site.check(measurement.geometry)

    def forward(self, measurement: Measurement, *, start: Estimate | None = None) -> Estimate:
        """Estimate every channel of `measurement`; from the paths of `start`, if the estimator takes one."""
        if start is None:
            return super().forward(measurement)
        check_start(start, measurement)
        return self._run(lambda part, rows: self.estimate(part, rows_of(start, rows)), measurement)

    def estimate(self, measurement: Measurement, start: Estimate | None = None) -> Estimate:
        estimator = self.estimator if start is None else partial(self.estimator, start=start)
        return through_delays(partial(self._estimate, estimator), measurement, self.site.delays)

    def _estimate(self, estimator: Any, measurement: Measurement) -> Estimate:
        paths, weight = through_gains(estimator, measurement, self.site.gains), self.site.weight
        if self.site.covariance is None or weight == 0 or not has_linear_estimate(measurement):
            return paths
        channel, variance = linear_estimate(measurement, self.site.covariance, self.site.noise)
        blended = replace(paths, channel=paths.channel.lerp(channel.to(paths.channel), weight))
        if paths.error_variance is None or (expected := forecast(paths)) is None:
            return blended
        # The covariance was learned on this hardware, and the network's forecast was not.
        trust, error = weight**0.5, variance.flatten(1).mean(1)
        own = error / (error + channel.abs().square().flatten(1).mean(1)).clamp(min=1e-300)
        return replace(
            blended,
            expected_nmse=expected.lerp(own.to(expected), trust),
            error_variance=paths.error_variance.lerp(variance.to(paths.error_variance), trust),
        )


def through_gains(estimator: Any, measurement: Measurement, gains: Tensor) -> Estimate:
    """The estimate of `gains` times an ideal array's channel."""
    ideal = copy.copy(measurement)
    gains = (gains / gains.abs().square().mean().sqrt()).to(measurement.X)
    ideal.X = measurement.X * gains
    if (uplink := measurement.h_uplink) is not None:  # a dead element has only noise to divide
        ideal.h_uplink = uplink * _along(gains.conj() / (gains.abs().square() + 0.003), uplink)
    estimate = estimator(ideal)
    variance, trace = estimate.error_variance, estimate.trace
    by_antenna = _along(gains, estimate.channel)
    return replace(
        estimate,
        channel=estimate.channel * by_antenna,
        error_variance=None if variance is None else variance * _along(gains.abs().square(), variance),
        trace=None if trace is None else replace(trace, channel=trace.channel * by_antenna),
    )


def _along(values: Tensor, like: Tensor) -> Tensor:
    """One value for each element, to multiply channels by."""
    return values.to(like).reshape(-1, *[1] * (like.ndim - 2))
