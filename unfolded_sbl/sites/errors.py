"""An array's errors, as parameters that gradients can train."""

import math
from dataclasses import replace

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from .._base.errors import InputError
from ..arrays import SPEED_OF_LIGHT, Array
from ..model.remembered import RememberedPaths
from .real_array import RealArray
from .remembering import mirrored
from .site import Site, orientation

NANOSECOND = 1e-9
_CLOSEST = 0.1  # wavelengths; all closer pairs share their coupling
_SAME_DISTANCE = 1.2  # pairs within this ratio share their coupling: less follows it more closely, from more captures


class ArrayErrors(nn.Module):
    """What sets a real array apart from its drawing. Give it as the `site` of an estimator, and train both or either.

    The elements lie at p + δ. What they receive passes the matrix G (I + S + F) + S′ G, and then each one's delay. G is
    the gains, and F a coupling of each pair. S and S′ are couplings that depend on the distance d alone, before and
    after the gains: exp(−j 2π d) / d times a factor for each range of d. They show with far fewer captures than F.

    Args:
        array: as it was drawn.
        site: whose errors to start from, and whose paths to keep.
            Without one, all parameters are 0, which is a perfect array.

    Attributes:
        gains: the diagonal of G, less 1. A complex number is a last axis of two.
        offsets: δ along the array's axes, in wavelengths.
        delays: in nanoseconds.
        coupling: F. Its diagonal has no effect.
        coupling_by_distance: the factors of S, and of S′.
        remoteness: d of each pair in half wavelengths; at least 1.

    Example:
        errors = ArrayErrors(array)
        model, optimiser = load_estimator("learned_prior", site=errors), torch.optim.Adam(errors.parameters(), 0.01)
        nmse(model(measurement).channel, measurement.h).log().mean().backward()
        optimiser.step()
        errors.site().save("site.npz")
    """

    def __init__(self, array: Array, site: Site | None = None) -> None:
        super().__init__()
        if not isinstance(array, Array) or not array.positions.any():
            raise InputError("the errors of an array need an Array with the positions of several antennas")
        self.array, self.wavelength, count = array, SPEED_OF_LIGHT / array.frequency, array.antennas
        places = array.in_wavelengths().detach()
        distances = (places[:, None] - places).norm(dim=2)
        self.remoteness = (2 * distances).clamp(min=1)
        ranges = (2 * distances.clamp(min=_CLOSEST)).log() / math.log(_SAME_DISTANCE)
        self._ranges = ranges.round().unique(return_inverse=True)[1]
        coupled = distances > 0
        if array.polarisation is not None:
            coupled &= array.polarisation[:, None] == array.polarisation
        self._free_space = torch.polar(coupled / self.remoteness, -2 * math.pi * distances)

        self.gains = nn.Parameter(torch.zeros(count, 2))
        self.offsets = nn.Parameter(torch.zeros(count, array.dimensions))
        self.delays = nn.Parameter(torch.zeros(count, 1))
        self.coupling = nn.Parameter(torch.zeros(count, count, 2))
        self.coupling_by_distance = nn.Parameter(torch.zeros(2, int(self._ranges.max()) + 1, 2))
        self.paths: RememberedPaths | None = None
        if site is not None:
            self.start_from(site)

    @torch.no_grad()
    def start_from(self, site: Site) -> None:
        """Take the errors of `site` for its own."""
        site = site.on(self.array)
        self.paths = site.paths
        for parameter in self.parameters():
            parameter.zero_()
        self.gains.copy_(torch.view_as_real(site.gains / site.gains.abs().square().mean().sqrt() - 1))
        if site.coupling is not None:
            self.coupling.copy_(torch.view_as_real(site.coupling))
        if site.offsets is not None:
            self.offsets.copy_(site.offsets / self.wavelength)
        if site.delays is not None:
            self.delays.copy_(site.delays[:, None] / NANOSECOND)

    def forward(self) -> RealArray:
        """The array with these errors. Offsets and delays that are frozen at 0 are left out, which is faster."""
        offsets, delays = (
            own.double() if own.requires_grad or own.any() else None for own in (self.offsets, self.delays)
        )
        return RealArray(
            self._mixing(),
            None if offsets is None else offsets * self.wavelength,
            None if delays is None else delays[:, 0] * NANOSECOND,
            self.paths,
        )

    def check(self, array: Array) -> None:
        """Raise unless these are the errors of `array`."""
        orientation(self.array, array)

    def real_array(self, array: Array) -> RealArray:
        """As `Site.real_array`."""
        real = self()
        if orientation(self.array, array) > 0:
            return real
        return replace(real, offsets=None if real.offsets is None else -real.offsets, paths=mirrored(real.paths))

    def _mixing(self) -> Complex[Tensor, "N N"]:
        gains, identity = 1 + _complex(self.gains), torch.eye(len(self.gains), device=self.gains.device)
        before, after = _complex(self.coupling_by_distance)[:, self._ranges.to(gains.device)] * self._free_space.to(
            gains
        )
        return gains[:, None] * (identity + before + _complex(self.coupling) * (1 - identity)) + after * gains

    @torch.no_grad()
    def site(self) -> Site:
        """The errors as they are now, to save or to estimate with."""
        real, coupled = self(), bool(self.coupling.any() or self.coupling_by_distance.any())
        gains = real.mixing.diagonal()
        return Site(
            gains,
            self.array,
            offsets=real.offsets if self.offsets.any() else None,
            delays=real.delays if self.delays.any() else None,
            coupling=real.mixing / gains.where(gains != 0, 1)[:, None] if coupled else None,
            paths=self.paths,
        )


def _complex(pairs: Float[Tensor, "*shape 2"]) -> Complex[Tensor, "*shape"]:
    return torch.complex(*pairs.double().unbind(-1))
