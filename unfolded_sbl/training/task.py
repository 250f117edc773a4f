"""What is trained: a network, with the pilots before it and a real array around it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._base.errors import InputError
from ..model.estimate import Estimate
from ..model.estimator import run_without_truth
from ..model.measurement import Measurement
from ..sbl import UnfoldedSBL
from ..sites.errors import ArrayErrors
from ..sites.site import Site
from .loss import decibels, forecast_loss, held_out_errors, nmse_loss, noise_loss
from .pilots import LearnedPilots, turned


@dataclass(frozen=True)
class Task:
    """Any module from `Measurement` to `Estimate`, and its `loss` if that is not `nmse_loss`.

    The other fields go to `nmse_loss`, `noise_loss` (its weight, in dB) and `turned`.
    """

    model: Any
    pilots: LearnedPilots | None = None
    site: Site | ArrayErrors | None = None
    inner_weight: float = 0
    caution: float = 0
    noise_weight: float = 0
    jitter: float = 0
    loss: Callable[[Estimate, Measurement], Tensor] | None = None
    batch_size: int = 1  # in training; a `loss` that groups its channels takes any multiple of it

    @property
    def layered(self) -> bool:
        """Whether the model can change its depth, and show each layer's estimate."""
        return isinstance(self.model, UnfoldedSBL)

    @property
    def array(self) -> ArrayErrors | None:
        """The site, if it is trained."""
        return self.site if isinstance(self.site, ArrayErrors) else None

    def estimate(self, batch: Measurement, layers: int | None = None, trace: bool = False) -> Estimate:
        """At a depth of `layers`, or at the model's own."""
        options: dict[str, Any] = {"trace": trace} if self.layered else {}
        model: Any = partial(
            run_without_truth, self.model if layers is None else self.model.with_depth(layers), **options
        )
        batch = batch if self.pilots is None else self.pilots(batch)
        if self.site is None:
            return model(batch)
        array = self.site.real_array(batch.geometry)
        return array.estimate(partial(model, **array.options_for(self.model)), batch)

    def own_loss(self, estimate: Estimate, batch: Measurement) -> Tensor:
        """The mean of `loss`."""
        assert self.loss is not None
        if not isinstance(loss := self.loss(estimate, batch), Tensor) or loss.is_complex():
            raise InputError("loss must give a real tensor: one number, or one for each channel or group of users")
        return loss.mean()

    def losses(self, batch: Measurement, layers: int | None, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Of the estimate, in dB, and of its forecasts. Those need h."""
        if batch.h is None:
            loss = decibels(held_out_errors(partial(self.estimate, layers=layers), batch, generator) + 1e-7).mean()
            return loss, torch.zeros_like(loss)
        if self.pilots is not None and self.jitter:
            batch = turned(batch, self.jitter, generator)
        assert batch.h is not None
        estimate = self.estimate(
            batch, layers, self.inner_weight > 0 or (self.layered and bool(self.model.gain_forecast))
        )
        if self.loss is None:
            loss = nmse_loss(estimate, batch.h, self.inner_weight, self.caution)
        else:
            loss = self.own_loss(estimate, batch)
        if self.noise_weight:
            loss = loss + self.noise_weight * noise_loss(estimate, batch.noise_variance)
        return loss, forecast_loss(estimate, batch.h)
