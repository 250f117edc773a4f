"""What is trained: a network, with the pilots before it and a site's gains around it."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..problem.estimate import Estimate
from ..problem.measurement import Measurement
from ..sbl import UnfoldedSBL
from ..sites.estimator import through_gains
from ..sites.site import Site
from .loss import decibels, forecast_loss, held_out_errors, nmse_loss, noise_loss
from .pilots import LearnedPilots, turned


@dataclass(frozen=True)
class Task:
    """The other fields go to `nmse_loss`, `noise_loss` (its weight, in dB) and `turned`."""

    model: UnfoldedSBL
    pilots: LearnedPilots | None = None
    site: Site | None = None
    inner_weight: float = 0
    caution: float = 0
    noise_weight: float = 0
    jitter: float = 0

    def estimate(self, batch: Measurement, layers: int | None = None, trace: bool = False) -> Estimate:
        """At a depth of `layers`, or at the model's own."""
        model = partial(self.model if layers is None else self.model.with_depth(layers), trace=trace)
        batch = batch if self.pilots is None else self.pilots(batch)
        if self.site is None:
            return model(batch)
        self.site.check(batch.geometry)
        return through_gains(model, batch, self.site.gains)

    def losses(self, batch: Measurement, layers: int | None, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Of the estimate, in dB, and of its forecasts. Those need h."""
        if batch.h is None:
            loss = decibels(held_out_errors(partial(self.estimate, layers=layers), batch, generator) + 1e-7).mean()
            return loss, torch.zeros_like(loss)
        if self.pilots is not None and self.jitter:
            batch = turned(batch, self.jitter, generator)
        assert batch.h is not None
        estimate = self.estimate(batch, layers, self.inner_weight > 0 or self.model.gain_forecast is not None)
        loss = nmse_loss(estimate, batch.h, self.inner_weight, self.caution)
        if self.noise_weight:
            loss = loss + self.noise_weight * noise_loss(estimate, batch.noise_variance)
        return loss, forecast_loss(estimate, batch.h)
