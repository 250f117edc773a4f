"""How large each kind of error is taken to be. The evidence sets that, and so drops a kind that does not show."""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool
from torch import Tensor, nn

from ..model.measurement import Measurement
from .errors import NANOSECOND, ArrayErrors

_ODDS = 5.0  # the log of the prior odds against an error: more leaves a perfect array alone more often
_FACTORS = torch.logspace(-6, 1.5, 31)  # on the first variance. The least stands for no error, and lets one return


@dataclass
class Prior:
    """A `parameter` is Gaussian. The variance is the `first`, times a factor for each of the `groups` of entries.

    One that is `on_trial` keeps the first variance for a fit. Other errors may stand in for it until it has been tried.
    """

    parameter: nn.Parameter
    first: Tensor
    groups: Tensor
    factors: Tensor
    on_trial: bool = True

    @classmethod
    def of(cls, parameter: nn.Parameter, deviation: Tensor | float, groups: Tensor | int = 0) -> "Prior":
        """`deviation` and `groups` go without the parameter's last axis."""
        ones = torch.ones_like(parameter[..., 0])
        first, labels = ((values * ones)[..., None].expand_as(parameter) for values in (deviation**2, groups))
        return cls(parameter, first, labels.long(), ones.new_ones(int(labels.max()) + 1))

    @property
    def variance(self) -> Tensor:
        """Of each entry."""
        return self.first * self.factors[self.groups]

    @property
    def unsupported(self) -> Bool[Tensor, "*entries"]:
        """The entries that are best taken for 0."""
        return self.factors[self.groups] <= _FACTORS[0].item()

    def update(self, slope: Tensor, information: Tensor) -> None:
        """Choose the factors of most evidence, from the `slope` of the log likelihood and the Fisher `information`."""
        if self.on_trial:
            self.on_trial = False
            return
        pull = slope + information * self.parameter.detach()  # the slope at 0
        tried = _FACTORS.to(pull)
        variances = self.first.flatten()[:, None] * tried
        ratios = information.flatten()[:, None] * variances
        rises = (pull.flatten()[:, None].square() * variances / (1 + ratios) - ratios.log1p()) / 2
        best = rises.new_zeros(len(self.factors), len(tried)).index_add(0, self.groups.flatten(), rises).max(1)
        self.factors = tried[best.indices * (best.values > _ODDS)]


def of_the_receivers(errors: ArrayErrors, captures: Measurement) -> list[Prior]:
    """The gains; and the delays, if there is a band to show them."""
    if captures.subcarriers is None or not captures.wideband:
        return [Prior.of(errors.gains, 1.0)]
    return [Prior.of(errors.gains, 1.0), Prior.of(errors.delays, 0.1 / float(captures.subcarriers.std()) / NANOSECOND)]


def of_the_geometry(errors: ArrayErrors) -> list[Prior]:
    """The offsets, and the coupling by distance, before and after the gains."""
    sides = torch.arange(2, device=errors.gains.device)[:, None]
    return [Prior.of(errors.offsets, 0.1), Prior.of(errors.coupling_by_distance, 0.1, sides)]


def of_the_pairs(errors: ArrayErrors) -> list[Prior]:
    """The coupling that distance does not explain, with a variance for each octave of distance.

    It has no trial, since its N² numbers would fit the noise.
    """
    remoteness = errors.remoteness.to(errors.coupling)
    return [replace(Prior.of(errors.coupling, 0.02 / remoteness, (remoteness.log2() + 0.4).floor()), on_trial=False)]
