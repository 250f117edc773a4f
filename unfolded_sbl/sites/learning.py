"""From captures to an array's errors, in rounds: find each capture's strongest paths, then fit both together.

Many paths could explain y under any errors, and many errors under any paths. So both start few.
"""

from collections.abc import Callable, Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from .._base.linalg import mean_power
from .._base.records import per_channel
from ..model.measurement import Measurement
from . import priors
from .errors import ArrayErrors
from .first_guess import first_guesses, turned_to_face_the_users
from .fitted_paths import FittedPaths
from .joint_fit import fit_jointly
from .site import Site

# The most paths in each round: with gains and delays alone, then with the geometry too, and then with any coupling.
_RECEIVERS, _GEOMETRY, _PAIRS = (1, 1, 1), (1, 2, 4), (4, 8, 16, 16, 16, 16)
_SETTLED = 0.1  # of log evidence for each capture: a round that adds less is the last
ROUNDS = 1 + len(_GEOMETRY) + len(_PAIRS)


@torch.no_grad()
def learn_errors(parts: Sequence[Measurement], tick: Callable[[], object]) -> Site:
    """From captures with white noise. It calls `tick` at most `ROUNDS` times."""
    parts = list(map(_prepared, parts))
    tried = [_with_receivers(parts, guess) for guess in first_guesses(parts)]
    errors = max(tried, key=lambda own: _evidence(_paths(parts, own, 1)))
    tick()

    known = priors.of_the_receivers(errors, parts[0]) + priors.of_the_geometry(errors)
    for most in _GEOMETRY:
        fit_jointly(errors, known, _paths(parts, errors, most))
        tick()

    known += priors.of_the_pairs(errors)
    evidence = -torch.inf
    for most in _PAIRS:
        paths = _paths(parts, errors, most)
        fit_jointly(errors, known, paths)
        tick()
        if _evidence(paths) < evidence + _SETTLED * sum(map(len, parts)):
            break
        evidence = _evidence(paths)

    for prior in known:
        prior.parameter[prior.unsupported] = 0
    return errors.site()


def strongest_directions(parts: Sequence[Measurement], site: Site) -> Float[Tensor, "captures D"]:
    """Of each capture that shows a path."""
    array = site.real_array(parts[0].geometry)
    return torch.cat([FittedPaths.of(_prepared(part), array, 1).directions for part in parts])


def _prepared(part: Measurement) -> Measurement:
    """At unit power and in single precision. The noise is unknown: until the errors are right, they are noise too."""
    if part.synchronised is False and part.moving:  # each sounding has a phase of its own, which no path foretells
        first = torch.zeros(1, dtype=torch.long)
        part = part.on_entries(part.time_axis, first).changed(times=part.geometry.positions.new_zeros(1))
    y, X = (values.detach().to(torch.complex128) for values in (part.y, part.X))
    y, X = y / per_channel(mean_power(y).sqrt(), y), X / per_channel(mean_power(X if X.ndim > 2 else X[None]).sqrt(), X)
    beams = None if part.user_beams is None else part.user_beams.detach()
    y, X = y.to(torch.complex64), X.to(torch.complex64)
    return part.at_the_pilots().changed(y=y, X=X, user_beams=beams, noise_variance=None, h_uplink=None)


def _with_receivers(parts: Sequence[Measurement], guess: Site) -> ArrayErrors:
    errors = ArrayErrors(parts[0].geometry, guess).to(parts[0].y.device).requires_grad_(False)
    for most in _RECEIVERS:
        paths = _paths(parts, errors, most)
        fit_jointly(errors, priors.of_the_receivers(errors, parts[0]), paths)
        errors.start_from(turned_to_face_the_users(errors.site(), torch.cat([own.directions for own in paths])))
    return errors


def _paths(parts: Sequence[Measurement], errors: ArrayErrors, most: int) -> list[FittedPaths]:
    return [FittedPaths.of(part, errors(), most) for part in parts]


def _evidence(paths: Sequence[FittedPaths]) -> float:
    return sum(own.evidence for own in paths)
