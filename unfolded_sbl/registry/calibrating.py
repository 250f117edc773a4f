"""Calibration for an estimator that may be given by its name or its file."""

import os

from torch import nn

from .._base.errors import InputError
from ..model.measurement import Measurement
from ..sites.calibration import Calibration, learn_site
from ..sites.estimator import OnSite
from .loading import load_estimator


def calibrate(
    captures: Measurement, model: str | os.PathLike[str] | nn.Module = "learned_prior", progress: bool = False
) -> Calibration:
    """Learn the elements' gains, delays, offsets and coupling, and the channels' covariance, from y and X alone.

    A fifth of the captures is held out. If the site does not predict their pilots better than none, it is that
    of a perfect array.

    Args:
        captures: of users all over the site; some hundreds are plenty, and at most 2,000 are used.
        model: the estimator that the site is for: a name, a file, or a module. Any site that it has is set aside.
        progress: show a bar.

    Example:
        site = calibrate(read_measurement("captures.npz")).site
        load_estimator("learned_prior", site=site)(measurement)
    """
    if not isinstance(captures, Measurement):
        raise InputError(f"calibrate takes a Measurement, not a {type(captures).__name__}")
    estimator = model if isinstance(model, nn.Module) else load_estimator(model).to(captures.y.device)
    return learn_site(captures, estimator.estimator if isinstance(estimator, OnSite) else estimator, progress)
