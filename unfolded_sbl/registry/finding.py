"""Paths with their number and their errors, from the default estimator or from a given estimate."""

import torch

from .._base.errors import InputError
from ..model.estimate import Estimate, Paths
from ..model.measurement import Measurement
from ..sbl.paths.finding import refined_paths
from ..sbl.warm_start import check_start
from ..sites.estimator import AnySite, as_site
from .loading import load_estimator


def find_paths(
    measurement: Measurement, count: int | None = None, *, start: Estimate | None = None, site: AnySite | None = None
) -> Paths:
    """The paths of each channel by maximum likelihood on y, in double precision and the strongest first.

    The result also has their `count`, the standard `errors` of each field, and the `noise_variance` that is left.

    Args:
        count: how many paths each channel has. With None, the evidence decides for each channel.
        start: an estimate of this measurement, whose atoms are the first guesses. The default is `learned_prior`'s.
        site: the array's calibration, as for `load_estimator`. The paths are then the waves that reach the array.

    Example:
        paths = find_paths(Measurement(snapshots, None, arrays.ula(16)))
        paths.count, paths.directions, paths.errors["directions"]
    """
    if not isinstance(measurement, Measurement):
        raise InputError(f"find_paths takes a Measurement, not a {type(measurement).__name__}")
    site = None if site is None else as_site(site)
    with torch.no_grad():
        if start is None:
            start = load_estimator("learned_prior", site=site).to(measurement.y.device)(measurement)
        check_start(start, measurement)
        if site is None:
            return refined_paths(measurement, start, count)
        return refined_paths(measurement, start, count, site.real_array(measurement.geometry).of_the_paths)
