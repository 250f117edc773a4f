"""The Cramér-Rao bound, for paths of fixed gains whose number is known."""

from dataclasses import dataclass

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from .._base.devices import chunk_entries
from .._base.errors import InputError
from .._base.linalg import energy
from ..algebra.dictionary import Atoms, Dictionary
from ..axes.aperture import Aperture
from ..model.estimate import Estimate
from ..model.estimator import Estimator
from ..model.measurement import Measurement

_RIDGE = 1e-11  # of the information's diagonal, so that paths which cannot be told apart give a large bound, not inf


@dataclass(frozen=True, repr=False)
class Bound(Estimate):
    """`expected_nmse` is the bound. `variances` are those on each true path's coordinates, by their names."""

    variances: dict[str, Tensor] | None = None


class CramerRao(Estimator):
    """The least error of an unbiased estimator. Its ĥ attains that, by one Newton step from the truth.

    It says little where paths are not resolved: a biased estimator then does better. The bound on NMSE stops at 1.
    """

    takes_shared_pilots = True
    needs = ("noise level", "true paths", "true channel")

    def chunk_size(self, measurement: Measurement) -> int:
        assert measurement.rays is not None and measurement.h is not None
        entries = measurement.rays.powers.shape[1] * max(measurement.y[0].numel(), measurement.h[0].numel())
        return max(1, chunk_entries(measurement.y.device) // entries)

    @torch.no_grad()
    def estimate(self, measurement: Measurement) -> Estimate:
        assert measurement.rays is not None and measurement.h is not None and measurement.noise_variance is not None
        aperture, present = measurement.aperture(), measurement.rays.powers > 0
        try:
            points = aperture.locate(
                {key: own.double() for key, own in vars(measurement.rays).items() if own is not None}
            )
        except KeyError as name:
            raise InputError(f"the true paths have no {name}, so there is no bound") from None
        y, sensing = measurement.y.to(torch.complex128), measurement.sensing(aperture, repeats=False)
        sensing, outputs = sensing.to(y), sensing.bare(aperture.wanted())
        seen, wanted = (
            Dictionary.of(*own, y).at(points) for own in ((aperture, sensing), (aperture.wanted(), outputs))
        )
        h, columns = (
            outputs.flattened(measurement.h.to(y)),
            present.repeat_interleave(seen.rows.shape[1] // points.shape[1], 1),
        )
        weights = torch.linalg.pinv((wanted.rows * columns[..., None]).mH, rtol=1e-7) @ h
        slopes, responses = (_jacobian(own, weights, columns) for own in (seen, wanted))
        scale = (energy(slopes) + 1e-300).rsqrt()[..., None] * slopes.any(2, keepdim=True)
        slopes, responses = slopes * scale, responses * scale
        inverse = torch.linalg.inv((slopes @ slopes.mH).real + _RIDGE * torch.eye(slopes.shape[1], device=y.device))
        step = (
            inverse
            @ (slopes @ (sensing.flattened(measurement.pattern().listed(y)) - seen.columns.combine(weights))).real
        )
        covariance = inverse * measurement.noise_variance[:, None, None] / 2
        bound = (covariance * (responses @ responses.mH).real).sum((1, 2)) / energy(h.flatten(1))
        return Bound(
            outputs.shaped(h + responses.mH @ step.to(h)).to(self.dtype),
            expected_nmse=bound.clamp(max=1),
            variances=_variances(aperture, points, covariance * scale * scale.mT),
        )


def _jacobian(atoms: Atoms, weights: Complex[Tensor, "B LP 1"], columns: Tensor) -> Complex[Tensor, "B parameters T"]:
    """The conjugates of the derivatives: by each coordinate of the paths in turn, and by both parts of the gains."""
    (batch, paths, axes), rows = atoms.directions.shape, atoms.rows * columns[..., None]
    moves = atoms.derivatives.rows.unflatten(1, (axes, -1)) * weights[:, None].conj()
    return torch.cat([moves.reshape(batch, axes * paths, -1, rows.shape[2]).sum(2), rows, -1j * rows], dim=1)


def _variances(aperture: Aperture, points: Float[Tensor, "B L D"], covariance: Tensor) -> dict[str, Tensor]:
    (batch, paths, axes), small = points.shape, 1e-6
    own = (
        covariance[:, : axes * paths, : axes * paths].reshape(batch, axes, paths, axes, paths).diagonal(dim1=2, dim2=4)
    )
    start, *moved = (aperture.meaning(points + step)[0] for step in (0, *(small * torch.eye(axes).to(points))))
    variances = {}
    for name in start.keys() - {"distances"}:
        rates = torch.stack([(values[name] - start[name]).reshape(batch, paths, -1) / small for values in moved], dim=1)
        variances[name] = torch.einsum("bilc,bijl,bjlc->bl", rates, own, rates)
    return variances
