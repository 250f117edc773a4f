"""Atoms across subcarriers: those of one frequency, stretched by the squint, times the tone of their delay."""

import math
from dataclasses import dataclass
from itertools import count

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ...arrays import steering
from ...threads import cached_property
from .aperture import Aperture
from .columns import Columns, Dense, Separable
from .dictionary import Atoms, Dictionary, DirectAtoms

_REACH = 1.2  # of |u| along a spatial axis, with room for points that have left the visible range


@dataclass(frozen=True, kw_only=True)
class BandDictionary(Dictionary):
    """The atoms of an aperture that has subcarriers. An atom's entries run over subcarriers first, then beams.

    Attributes:
        frequencies: `Band.places`.
        stretch, blend: see `squint_nodes`.
        varied: the pilots differ by subcarrier, so that `matrix` has T K columns for each polarisation.
    """

    frequencies: Float[Tensor, " K"]
    stretch: Float[Tensor, " R"]
    blend: Float[Tensor, "R K"]
    varied: bool = False

    @classmethod
    def of(cls, aperture: Aperture, like: Tensor) -> "BandDictionary":
        """The dictionary of the bare array, exact to the precision of `like`, and on its device."""
        assert aperture.band is not None
        # The product of two atoms turns twice as fast with frequency as either.
        stretch, blend = squint_nodes(aperture, 2, torch.finfo(like.dtype).eps)
        frequencies, stretch, blend = (values.to(like.real) for values in (aperture.band.places, stretch, blend))
        return cls(aperture.places.to(like.device), None, frequencies=frequencies, stretch=stretch, blend=blend)

    def at(self, directions: Float[Tensor, "B L D"]) -> "_BandAtoms":
        return _BandAtoms(self, directions)


def squint_nodes(aperture: Aperture, factor: int, tolerance: float) -> tuple[Float[Tensor, " R"], Float[Tensor, "R K"]]:
    """The fewest ratios f / f_c from which a polynomial gives a product of `factor` responses on every subcarrier.

    They are Chebyshev nodes, returned with the weight of each at each subcarrier.
    """
    band = aperture.band
    if band is None or not band.squint:
        ones = aperture.places.new_ones(1, aperture.subcarriers)
        return ones[:, 0], ones
    ratios = 1 + band.offsets / aperture.carrier
    middle, half = float(ratios.max() + ratios.min()) / 2, float(ratios.max() - ratios.min()) / 2
    phase = factor * 2 * math.pi * half * _REACH * float(aperture.places.norm(dim=1).max())
    # Chebyshev interpolation of exp(j phase x) on R nodes errs by at most 2 (phase / 2)^R / R!.
    nodes = next(n for n in count(1) if n * math.log(phase / 2 + 1e-300) - math.lgamma(n + 1) < math.log(tolerance / 2))
    if nodes >= len(ratios):
        return ratios, torch.eye(len(ratios), dtype=ratios.dtype, device=ratios.device)
    orders = torch.arange(nodes, dtype=ratios.dtype, device=ratios.device)
    angles, wanted = (orders + 0.5) * (math.pi / nodes), ((ratios - middle) / half).clamp(-1, 1).acos()
    blend = (2 * (angles[:, None] * orders).cos() @ (orders[:, None] * wanted).cos() - 1) / nodes
    return middle + half * angles.cos(), blend


class _BandAtoms(Atoms[BandDictionary]):
    @cached_property
    def _stretched(self) -> DirectAtoms:
        return DirectAtoms(self._dictionary, self._stretch(self.directions[..., :-1]))

    def _stretch(self, vectors: Float[Tensor, "B L S"]) -> Float[Tensor, "B RL S"]:
        return (vectors[:, None] * self._dictionary.stretch[:, None, None]).flatten(1, 2)

    @cached_property
    def _tones(self) -> Complex[Tensor, "B LP K"]:
        tones = steering(-self._dictionary.frequencies[:, None], self.directions[..., -1:])
        return tones if self._dictionary.polarisations == 1 else tones.repeat_interleave(2, dim=1)

    def _by_node(self, beams: Tensor) -> Tensor:
        return beams.unflatten(1, (len(self._dictionary.stretch), -1))

    def _joined(self, beams: Tensor, tones: Tensor) -> Columns:
        blend = self._dictionary.blend
        if not self._dictionary.varied:
            return Separable(beams, tones, blend)
        blended = (beams.unflatten(3, (-1, blend.shape[1])) * blend[:, None, None]).sum(1)
        return Dense((blended * tones[:, :, None]).flatten(2))

    @cached_property
    def columns(self) -> Columns:
        return self._joined(self._by_node(self._stretched.rows), self._tones)

    @cached_property
    def derivatives(self) -> Columns:
        spatial, tones = self.directions[..., :-1], self._tones
        units = torch.eye(spatial.shape[2], dtype=spatial.dtype, device=spatial.device)
        turned = [self._stretched.slopes(self._stretch(unit.expand_as(spatial))) for unit in units]
        beams = torch.cat([self._by_node(part) for part in (*turned, self._stretched.rows)], dim=2)
        delayed = tones * (2j * math.pi * self._dictionary.frequencies)
        return self._joined(beams, torch.cat([tones] * len(units) + [delayed], dim=1))

    @property
    def rows(self) -> Tensor:
        return self.columns.rows

    def slopes(self, tangent: Tensor) -> Tensor:
        along = tangent.repeat_interleave(self._dictionary.polarisations, dim=1).mT
        return (self.derivatives.rows.unflatten(1, along.shape[1:]) * along[..., None]).sum(1)

    def slope_products(self, columns: Tensor) -> Tensor:
        batch, points, axes = self.directions.shape
        return self.derivatives.products(columns).reshape(batch, axes, points, -1).transpose(1, 2)
