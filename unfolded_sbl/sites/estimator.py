"""Any estimator, on a site."""

import os
from functools import partial
from typing import Any, NoReturn

from torch import nn

from .._base.errors import InputError
from .._base.records import rows_of
from ..model.estimate import Estimate
from ..model.estimator import Estimator
from ..model.measurement import Measurement
from ..model.prepare import Part, prepare
from ..sbl.warm_start import check_start
from .errors import ArrayErrors
from .site import Site

AnySite = Site | ArrayErrors | str | os.PathLike[str]


def as_site(site: AnySite) -> Site | ArrayErrors:
    """What a caller gave as `site`, read from its file if it names one."""
    if not isinstance(site, Site | ArrayErrors | str | os.PathLike):
        raise InputError(f"site must be a Site or a file, not a {type(site).__name__}; for gains, give Site(gains)")
    return site if isinstance(site, Site | ArrayErrors) else Site.load(site)


class OnSite(Estimator):
    """Finds the paths through the real array, and returns the channel that the hardware sees.

    `Estimate.directions` and `gains` describe the waves that reach it. An uplink is taken to pass the same hardware.
    """

    def __init__(self, estimator: nn.Module, site: AnySite) -> None:
        super().__init__()
        self.estimator: Any = estimator
        self.site, self.needs = as_site(site), getattr(estimator, "needs", ())
        self.takes_shared_pilots = getattr(estimator, "takes_shared_pilots", False)
        if {"training data", "true paths"} & set(self.needs):
            raise InputError("a site has no use for an estimator that needs training data or the true paths")

    def with_depth(self, layers: int) -> "OnSite":
        """The same site, with the estimator's `with_depth`."""
        return OnSite(self.estimator.with_depth(layers), self.site)

    def plan(self, measurement: Measurement) -> NoReturn:
        """A site's remembered paths are chosen by the values of y, which a plan cannot read."""
        raise InputError("an estimator with a site has no plan; call it, or plan one without the site")

    def chunk_size(self, measurement: Measurement) -> int:
        return getattr(self.estimator, "chunk_size", super().chunk_size)(measurement)

    def _prepare(self, measurement: Measurement, size: int) -> list[Part]:
        # The estimator halves what it is given, and sorts the pilots once the array is part of them.
        return prepare(measurement, 2 * size, by_pilots=False)

    def _check_input(self, measurement: Measurement) -> None:
        super()._check_input(measurement)
        self.site.check(measurement.geometry)

    def forward(self, measurement: Measurement, *, start: Estimate | None = None) -> Estimate:
        """Estimate every channel of `measurement`; from the paths of `start`, if the estimator takes one."""
        if start is None:
            return super().forward(measurement)
        check_start(start, measurement)
        return self._in_parts(lambda part: self.estimate(part.measurement, rows_of(start, part.rows)), measurement)

    def estimate(self, measurement: Measurement, start: Estimate | None = None) -> Estimate:
        array = self.site.real_array(measurement.geometry)
        options = array.options_for(self.estimator) | ({} if start is None else {"start": start})
        return array.estimate(partial(self.estimator, **options), measurement)
