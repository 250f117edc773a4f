"""A site, and its file."""

import os
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from .._base.errors import InputError
from .._base.inputs import as_complex, as_positive, as_tensor, check_finite
from .._base.records import altered
from ..arrays import SPEED_OF_LIGHT, Array
from ..channels import RayTable
from ..io.stamped import read_arrays, write_arrays
from ..model.remembered import RememberedPaths
from .real_array import RealArray
from .remembering import mirrored, path_variables, paths_from_variables, paths_of_rays

_ADVICE = "; a site belongs to one array, so run sbl-calibrate on this one's captures"
_USUAL_NOISE = 0.01
_SAME_PLACE = 0.02  # wavelengths
_SAME_CARRIER = 0.01  # within which the electronics answer alike
_NEAR_CARRIER = 0.1  # within which the paths are the same; a tenth of either carrier
_LONGEST = 1e-4  # seconds; a longer delay is in another unit
_FARTHEST = 20  # wavelengths; likewise for an offset


class Site:
    """An array as it was built, in the place where it stands. `calibrate` learns one.

    Args:
        gains: the complex gain of each element, [N]: the hardware sees `gains` times the ideal array's channel.
        array: the array that they belong to. With it, any other is refused.
        covariance, weight, noise: for the linear estimate of versions 1 and 2. They are kept, and not used.
        delays: of each element in seconds, [N], as from its cable. `gains` are those at the carrier.
        offsets: of each element from its place in `array`, in metres along that array's D axes, [N, D].
        coupling: C, [N, N]: the hardware sees diag(`gains`) C times the channel at the elements. I is no coupling.
        paths: those of another site at this place, such as `Site.from_rays(...).paths`.
    """

    def __init__(
        self,
        gains: Any,
        array: Array | None = None,
        covariance: Any = None,
        weight: float = 0,
        noise: float = _USUAL_NOISE,
        delays: Any = None,
        offsets: Any = None,
        coupling: Any = None,
        paths: RememberedPaths | None = None,
    ) -> None:
        self.noise = as_positive("noise", noise)
        self.gains, self.array = as_complex("gains", gains).detach().cpu().to(torch.complex128), array
        if self.gains.numel() not in self.gains.shape or (array is not None and self.gains.numel() != array.antennas):
            count = "" if array is None else f"{array.antennas} "
            raise InputError(f"gains has shape {list(self.gains.shape)}; give one for each of the {count}elements")
        self.gains = self.gains.flatten()
        check_finite("gains", self.gains)
        if not self.gains.any():
            raise InputError("gains is all zero")
        share = as_tensor("weight", weight)
        if share.numel() != 1 or share.is_complex() or not 0 <= share.item() <= (covariance is not None):
            raise InputError(f"weight must be from 0 to 1, and 0 without a covariance, not {share.tolist()}")
        self.weight, self.covariance = share.item(), None if covariance is None else self._covariance(covariance)
        self.delays = None if delays is None else self._delays(delays)
        self.offsets = None if offsets is None else self._offsets(offsets)
        self.coupling = None if coupling is None else self._matrix("coupling", coupling)
        if self.coupling is not None and not self.coupling.diagonal().any():
            raise InputError("coupling has zeros on its diagonal; add the identity, which stands for no coupling")
        self.paths = None if paths is None else self._paths(paths)

    @classmethod
    def from_rays(cls, rays: RayTable | str | os.PathLike[str], array: Array, phase_sign: int = -1) -> "Site":
        """A perfect, upright `array` that remembers each user of a ray tracer's model of the place.

        Args:
            rays: a file that `channels.RayTable` reads; or such a table, which can say where the array faces.
            phase_sign: the paper's is −1. Give +1 for channels from Sionna or 3GPP.
        """
        return cls(torch.ones(array.antennas), array, paths=paths_of_rays(rays, array, phase_sign))

    def _paths(self, paths: RememberedPaths) -> RememberedPaths:
        if not isinstance(paths, RememberedPaths):
            raise InputError(f"paths must be those of another site, not a {type(paths).__name__}")
        if self.array is None or paths.directions.shape[2] != self.array.dimensions:
            raise InputError(f"these paths need the array whose {paths.directions.shape[2]} axes they are given on")
        return paths

    def _delays(self, value: Any) -> Float[Tensor, " N"]:
        delays = as_tensor("delays", value).detach().cpu().flatten()
        check_finite("delays", delays)
        if delays.is_complex() or len(delays) != len(self.gains) or delays.abs().max() > _LONGEST:
            raise InputError(f"delays must be one real number of seconds for each of the {len(self.gains)} gains")
        return delays.double()

    def _offsets(self, value: Any) -> Float[Tensor, "N D"]:
        if self.array is None:
            raise InputError("offsets need the array whose positions they correct")
        offsets, shape = as_tensor("offsets", value).detach().cpu(), self.array.positions.shape
        if offsets.is_complex() or offsets.squeeze().shape != self.array.positions.squeeze().shape:
            raise InputError(f"offsets must be real, of shape {list(shape)}, not {list(offsets.shape)}")
        check_finite("offsets", offsets)
        if (farthest := float(offsets.abs().max()) * self.array.frequency / SPEED_OF_LIGHT) > _FARTHEST:
            raise InputError(f"offsets reach {farthest:.3g} wavelengths; give them in metres")
        return offsets.double().reshape(shape)

    def _matrix(self, name: str, value: Any) -> Complex[Tensor, "N N"]:
        matrix = as_complex(name, value).detach().cpu().to(torch.complex128)
        if matrix.shape != (len(self.gains),) * 2:
            raise InputError(f"{name} has shape {list(matrix.shape)}, but there are {len(self.gains)} gains")
        check_finite(name, matrix)
        return matrix

    def _covariance(self, value: Any) -> Complex[Tensor, "N N"]:
        covariance = self._matrix("covariance", value)
        values = torch.linalg.eigvalsh(covariance)
        if not max(-values[0], (covariance - covariance.mH).abs().max()) < 1e-5 * values[-1]:
            raise InputError("covariance must be Hermitian and positive semidefinite, and not zero")
        return covariance

    def check(self, array: Array) -> None:
        """Raise unless this is the site of `array`, up to its origin. Warn of any part that goes unused."""
        own = self.on(array)
        unused = ["gains"] * (not torch.equal(own.gains, self.gains))
        unused += [name for name in ("delays", "coupling") if vars(own)[name] is None and vars(self)[name] is not None]
        if unused and self.array is not None:
            warnings.warn(
                f"the site was learned at {self.array.frequency:g} Hz. At {array.frequency:g} Hz its paths and offsets "
                f"still apply, but not its {' or '.join(unused)}; the electronics are taken to be perfect",
                stacklevel=2,
            )
        if self.weight > 0:
            warnings.warn(
                "this site relies on a covariance, which is no longer used; calibrate again to learn its offsets, "
                "coupling and paths",
                stacklevel=2,
            )

    def on(self, array: Array) -> "Site":
        """As far as it applies to `array`, which may be mirrored or on another carrier. It raises as `check` does."""
        if array.antennas != len(self.gains):
            raise InputError(
                f"the site has {len(self.gains)} elements, but the measurement has {array.antennas}{_ADVICE}"
            )
        if self.array is None:
            return self
        site = altered(self, array=array)
        if orientation(self.array, array, _NEAR_CARRIER) < 0:
            site = altered(site, offsets=None if self.offsets is None else -self.offsets, paths=mirrored(self.paths))
        if _apart(self.array, array) > _SAME_CARRIER:
            site = altered(site, gains=torch.ones_like(self.gains), delays=None, coupling=None)
        return site

    def real_array(self, array: Array) -> RealArray:
        """`array` with these errors, and at this place."""
        own = self.on(array)
        mixing = own.gains.diag() if own.coupling is None else own.gains[:, None] * own.coupling
        return RealArray(mixing, own.offsets, own.delays, own.paths)

    @property
    def is_perfect(self) -> bool:
        """Whether the array has no errors at all."""
        return bool((self.gains == 1).all()) and all(
            part is None for part in (self.delays, self.offsets, self.coupling)
        )

    def variables(self) -> dict[str, Any]:
        """What a file holds of it: tensors and numbers by name."""
        values: dict[str, Any] = {"gains": self.gains, "weight": self.weight, "noise": self.noise}
        values |= {"covariance": self.covariance, "delays": self.delays}
        values |= {"offsets": self.offsets, "coupling": self.coupling} | path_variables(self.paths)
        if (array := self.array) is not None:
            values |= {"positions": array.positions.detach(), "frequency": array.frequency}
            values |= {"polarisation": array.polarisation}
        return {name: value for name, value in values.items() if value is not None}

    def save(self, path: str | os.PathLike[str], mat_version: str = "5") -> None:
        """Write a .npz, .mat or .h5 file of plain arrays."""
        write_arrays("site", Path(path), self.variables(), mat_version)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Site":
        """Read what `save` wrote; or measured gains, from a .npy file or the variable `gains` of any other."""
        values, stamped = read_arrays("site", Path(path), "gains")
        return cls.of(values if stamped else {"weight": 0, "noise": _USUAL_NOISE} | values, path)

    @classmethod
    def of(cls, values: Any, path: str | os.PathLike[str]) -> "Site":
        """From the `variables` that were read from `path`."""
        try:
            parts = {name: values[name] for name in ("gains", "weight", "noise")}
            parts |= {name: values.get(name) for name in ("covariance", "delays", "offsets", "coupling")}
            if "positions" in values:
                parts["array"] = Array(values["positions"], values["frequency"], values.get("polarisation"))
            return cls(**parts, paths=paths_from_variables(values))
        except (InputError, KeyError, TypeError) as error:
            raise InputError(f"{path}: {'it lacks ' * isinstance(error, KeyError)}{error}") from None

    def __repr__(self) -> str:
        return f"Site({len(self.gains)} elements, {len(self.paths or ())} captures remembered)"


def orientation(own: Array, array: Array, carriers_apart: float = _SAME_CARRIER) -> int:
    """1 if `array` is a site's `own`, and −1 if it is that mirrored, as under the other phase sign. Else it raises."""
    if _apart(own, array) > carriers_apart:
        raise InputError(f"the site is for {own.frequency:g} Hz, not {array.frequency:g} Hz{_ADVICE}")
    first, second = (places - places.mean(0) for places in (own.in_wavelengths(), array.in_wavelengths()))
    # The same in metres, or in wavelengths, as when a simulation draws its array for each carrier.
    for sign, scale in product((1, -1), (own.frequency / array.frequency, 1)):
        if first.shape == second.shape and (first - sign * scale * second).abs().max() <= _SAME_PLACE:
            if not torch.equal(_labels(own), _labels(array)):
                raise InputError(f"the site's elements have other polarisations{_ADVICE}")
            return sign
    raise InputError(f"the site's elements are at other positions, or in another order{_ADVICE}")


def _apart(own: Array, array: Array) -> float:
    return abs(own.frequency - array.frequency) / max(own.frequency, array.frequency) - 1e-9


def _labels(array: Array) -> Tensor:
    return torch.zeros(array.antennas, dtype=torch.long) if array.polarisation is None else array.polarisation
