"""Calibration for an estimator that may be given by its name or its file."""

import os

from torch import nn

from .._base.errors import InputError
from ..model.measurement import Measurement
from ..sites.calibration import Calibration, learn_site
from ..sites.errors import ArrayErrors
from ..sites.estimator import AnySite, OnSite, as_site
from .loading import load_estimator


def calibrate(
    captures: Measurement,
    model: str | os.PathLike[str] | nn.Module = "learned_prior",
    progress: bool = False,
    site: AnySite | None = None,
) -> Calibration:
    """Learn the elements' gains, delays, offsets and coupling, and remember the captures' paths, from y and X alone.

    Some captures are held out. If the errors do not predict their pilots better than none, the array stays perfect.

    Args:
        captures: of users all over the site. Some hundreds are plenty for the array, and the paths gain from thousands.
        model: the estimator that the site is for: a name, a file, or a module. Any site that it has is set aside.
        progress: show a bar.
        site: to add the captures to. If it has errors already, they stay.

    Example:
        site = calibrate(read_measurement("captures.npz")).site
        load_estimator("learned_prior", site=site)(measurement)
    """
    if not isinstance(captures, Measurement):
        raise InputError(f"calibrate takes a Measurement, not a {type(captures).__name__}")
    estimator = model if isinstance(model, nn.Module) else load_estimator(model).to(captures.y.device)
    earlier = None if site is None else as_site(site)
    earlier = earlier.site() if isinstance(earlier, ArrayErrors) else earlier
    return learn_site(captures, estimator.estimator if isinstance(estimator, OnSite) else estimator, earlier, progress)
