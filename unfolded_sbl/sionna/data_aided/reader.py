"""The data symbols as uncertain pilots: from a slot and the estimate that its pilots gave, to a better one."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from ..._base.devices import chunk_entries
from ..._base.linalg import eigh, squared, sum_of_products
from ..._base.records import per_channel
from ...model.noise import Spectrum
from ..band import Band
from ..fitting import Channels
from .alphabets import Alphabet
from .constellations import Sample, sampled
from .em import Decoding, Passes
from .error_model import ErrorModel
from .symbols import Equations

_NEAREST = 4  # symbols show at first how fast a stream turns
_DISTURBED, _FLAT = 3, 1.25  # times the noise beside the pilots; and times that, one symbol further on
_LEAK = 10  # times its share of the power of y, since streams with similar channels amplify it
_ANY_POWER, _RIDGE = 0.01, 0.02  # a precision of the symbols that says next to nothing; a share of the interference
_LEAST_NOISE = 1e-6  # of the power of y, for single precision


class _Noise(NamedTuple):
    """The eigenvectors and eigenvalues of the noise's covariance over the antennas."""

    directions: Complex[Tensor, "B N N"]
    powers: Float[Tensor, "B N"]


class DataReader:
    """For one resource grid.

    Args:
        sent: the pilots.
        carries_data: the resource elements on which all streams send data.
        bins: of the subcarriers in use.
    """

    def __init__(
        self,
        sent: Complex[Tensor, "U symbols K"],
        carries_data: Bool[Tensor, "symbols K"],
        bins: Int[Tensor, " K"],
    ) -> None:
        self._band, self._model = Band(bins, sent), ErrorModel(sent)
        self._data_symbols = carries_data.any(1).nonzero()[:, 0]
        self._carries_data = carries_data[self._data_symbols]
        self._passes = Passes(self._band, self._model, self._data_symbols, self._carries_data)
        self._pilot_symbols = (sent != 0).any(0).any(1).nonzero()[:, 0]
        self._pilot_elements = (sent != 0).any(0).nonzero().unbind(1)
        self._pilots = sent[:, None, self._pilot_elements[0], self._pilot_elements[1]]
        lags = self._model.lags_of_held_streams()[:, self._data_symbols].abs().amax(0)
        self._nearest = lags.argsort()[:_NEAREST] if lags.any() else None
        distances = (self._data_symbols[:, None] - self._pilot_symbols).abs().amin(1)
        self._beside_the_pilots = (distances <= 2).nonzero()[:, 0]
        self._is_nearest = distances[self._beside_the_pilots] <= 1

    def unread(self, channels: Channels) -> Channels:
        """Without the data, a stream that has pilots at one position is taken to move as is typical."""
        power = squared(channels.mean.detach()[:, :, :, 0]).mean((1, 3))[:, None, :, None]
        return Channels(channels.mean, channels.variance + (power * self._model.unseen_motion())[..., None])

    def refined(
        self,
        y: Complex[Tensor, "B N symbols K"],
        noise: Float[Tensor, "B N"],
        channels: Channels,
        alphabets: Sequence[Alphabet],
    ) -> Channels:
        """The channels, less what the data show of their error. No gradient flows through what the data show."""
        if len(self._data_symbols) == 0:
            return self.unread(channels)
        with torch.no_grad():
            size = max(1, chunk_entries(y.device) // (2 * channels.mean[0].numel()))
            by_stream = (values.detach().transpose(1, 2).split(size) for values in channels)
            parts = map(partial(self._read, alphabets), y.split(size), noise.split(size), *by_stream)
            turns, change, variance = (torch.cat(values).transpose(1, 2) for values in zip(*parts, strict=True))
        return Channels(torch.addcmul(change, channels.mean, turns), variance)

    def _read(
        self,
        alphabets: Sequence[Alphabet],
        y: Tensor,
        stated: Tensor,
        first: Complex[Tensor, "B U N symbols K"],
        doubt: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """What to turn the `first` estimate by and what to add then; and what is left of its error variance `doubt`."""
        first, doubt = first.to(y), doubt.to(stated)
        unit = squared(y).mean((1, 2, 3)).sqrt().clamp(min=1e-18)
        at_the_pilots = self._covariance(y, stated.maximum(_LEAST_NOISE * unit.square()[:, None]), first)
        noise, slots = self._before_the_passes(y, first, doubt, unit, at_the_pilots, at_the_pilots)
        more, is_disturbed = self._on_the_data_alone(slots)
        if is_disturbed.any():
            back = noise.directions.to(more) * per_channel(unit, more)
            noise, slots = self._before_the_passes(
                y, first, doubt, unit, at_the_pilots, at_the_pilots + back @ more @ back.mH
            )
            slots = replace(slots, correction=replace(slots.correction, is_capped=is_disturbed))
        correction, rates = self._passes.settled(replace(slots, rates=self._first_rates(slots, alphabets)), alphabets)

        back = noise.directions * per_channel(unit, noise.directions)
        turns = self._passes.turns(rates, slice(None))
        change = self._passes.on_the_grid(_mixed(back[:, None], correction.coefficients), slots.basis, slice(None))
        along_the_band = doubt.mean((2, 3), keepdim=True)
        along_the_band = (along_the_band / along_the_band.mean(4, keepdim=True)).nan_to_num(1)
        return turns, change, (squared(back)[:, None] @ correction.variance)[..., None] * along_the_band

    def _before_the_passes(
        self, y: Tensor, first: Tensor, doubt: Tensor, unit: Tensor, at_the_pilots: Tensor, at_the_data: Tensor
    ) -> tuple[_Noise, Decoding]:
        """In units of the power of y, and along the eigenvectors of the noise's covariance `at_the_data`."""
        powers, directions = eigh(at_the_data)
        noise, scale = _Noise(directions.to(y), powers.to(unit)), unit.square()[:, None]
        forth = noise.directions.mH / per_channel(unit, noise.directions)
        y, first = _mixed(forth, y[:, :, self._data_symbols]), _mixed(forth[:, None], first)
        basis = self._band.basis(first[:, :, :, self._pilot_symbols].flatten(2, 3))
        pilots_noise = (directions.mH @ at_the_pilots @ directions).diagonal(dim1=1, dim2=2).real.to(unit)
        prior = self._model.prior(first, doubt.mean((2, 4)) / scale[..., None], pilots_noise / scale, basis)
        itself = self._band.analysed(basis, self._model.fitted(first).flatten(2, 3)).view_as(prior.coefficients)
        return noise, Decoding.of(y, noise.powers / scale, first[:, :, :, self._data_symbols], itself, basis, prior)

    def _on_the_data_alone(self, slots: Decoding) -> tuple[Complex[Tensor, "B N N"], Bool[Tensor, " B"]]:
        """The covariance of interference that spares the pilots, as a neighbour on another comb does; and who has any.

        It shows in what the streams' channels leave of y beside the pilots. The rest of it is what follows that in y.
        """
        nearest, near = self._beside_the_pilots, self._is_nearest
        y, channel, counts = (sampled(values)[..., nearest, :] for values in (slots.y, slots.first, self._carries_data))
        weights = (1 / slots.noise)[..., None]
        symbols = Equations.of(y, channel, weights).solved(torch.full_like(channel[:, :, 0, :, :1].real, _ANY_POWER))[0]
        outside = (y - sum_of_products(channel, symbols.mean[:, :, None], 1)) * counts
        excess = (squared(outside) * weights[..., None]).sum((1, 3)) / counts.sum(1).clamp(min=1)
        beside, further = ((excess * chosen).sum(1) / chosen.sum().clamp(min=1) for chosen in (near, ~near))
        spare = y.shape[1] - channel.shape[1]
        # What motion leaves grows with the distance from the pilots, and interference does not.
        is_disturbed = (beside > _DISTURBED * spare) & (further < _FLAT * beside) & (spare > 0)
        # An error of the channels follows the symbols. So does strong interference, since it leaks into them.
        leak = _LEAK * squared(outside).mean((1, 2, 3)) * y.shape[1] / max(spare, 1)
        is_disturbed &= _share_that_follows(outside, symbols.mean) < 0.5 + leak
        count = counts.sum()
        y, outside = (values.flatten(2).to(torch.complex128) for values in (y, outside))
        cross, own = y @ outside.mH / count, outside @ outside.mH / count
        ridge = _RIDGE * own.diagonal(dim1=1, dim2=2).real.sum(1, keepdim=True) + slots.noise
        more = cross @ torch.linalg.solve(own + torch.diag_embed(ridge), cross.mH)
        return more * per_channel(is_disturbed, more), is_disturbed

    def _first_rates(self, slots: Decoding, alphabets: Sequence[Alphabet]) -> Float[Tensor, "B U"]:
        """A carrier offset can turn even the symbols beside a lone pilot out of the reach of the passes."""
        if (nearest := self._nearest) is None:
            return slots.rates
        y, channel, counts = (sampled(values)[..., nearest, :] for values in (slots.y, slots.first, self._carries_data))
        equations = Equations.of(y, channel, slots.weights(self._data_symbols)[..., nearest])
        lags = self._model.lags_of_held_streams()[:, self._data_symbols[nearest]]
        return Sample(equations, counts, alphabets, None).rates(lags)

    def _covariance(self, y: Tensor, stated: Float[Tensor, "B N"], first: Tensor) -> Complex[Tensor, "B N N"]:
        """The stated noise, or more if the estimate leaves more of the pilots: as it does under a neighbouring cell."""
        symbols, tones = self._pilot_elements
        residual = y[:, :, symbols, tones] - (first[..., symbols, tones] * self._pilots).sum(1)
        roots = stated.double().sqrt()[..., None]
        spectrum = Spectrum.of(residual / roots)
        floor = spectrum.floor.clamp(min=1)
        excess = torch.where(spectrum.powers > spectrum.threshold, spectrum.powers - floor, 0).clamp(min=0)
        directions = spectrum.directions * roots
        return torch.diag_embed(stated * floor) + (directions * excess[:, None]) @ directions.mH


def _share_that_follows(
    outside: Complex[Tensor, "B N S K"], symbols: Complex[Tensor, "B U S K"]
) -> Float[Tensor, " B"]:
    """Of the power of `outside`, what the streams' `symbols` explain."""
    products = outside[:, None] * symbols.conj()[:, :, None]
    apart = squared(products).sum((1, 2, 3, 4))
    together = squared(products.sum(3)).sum((1, 2, 3))
    return (together - apart) / apart.clamp(min=1e-30) * (symbols.shape[1] / max(1, symbols.shape[2] - 1))


def _mixed(matrix: Complex[Tensor, "... N N"], values: Complex[Tensor, "... N S K"]) -> Tensor:
    return (matrix @ values.flatten(-2)).unflatten(-1, values.shape[-2:])
