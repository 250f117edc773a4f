"""The data symbols as uncertain pilots: from a slot and the estimate that its pilots gave, to a better one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from ..base.linalg import squared
from ..base.records import per_channel
from ..problem.noise import Spectrum
from .alphabets import Alphabet
from .band import Band
from .beliefs import Sample, sampled
from .correction import ErrorModel
from .fitting import Channels
from .passes import Passes, Slots
from .symbols import Equations

_NEAREST = 4  # symbols show at first how fast a stream turns
_LEAST_NOISE = 1e-6  # of the power of y, for single precision
_CHUNK = 2**18  # entries of the channels: more leave a CPU's cache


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
        alphabets: Sequence[Alphabet],
    ) -> None:
        self._alphabets, self._band, self._model = alphabets, Band(bins, sent), ErrorModel(sent)
        self._data_symbols = carries_data.any(1).nonzero()[:, 0]
        self._carries_data = carries_data[self._data_symbols]
        self._passes = Passes(self._band, self._model, self._data_symbols, self._carries_data, alphabets)
        self._pilot_symbols = (sent != 0).any(0).any(1).nonzero()[:, 0]
        self._pilot_elements = (sent != 0).any(0).nonzero().unbind(1)
        self._pilots = sent[:, None, self._pilot_elements[0], self._pilot_elements[1]]
        lags = self._model.lags_of_held_streams()[:, self._data_symbols].abs().amax(0)
        self._nearest = lags.argsort()[:_NEAREST] if lags.any() else None

    def unread(self, channels: Channels) -> Channels:
        """Without the data, a stream that has pilots at one position is taken to move as is typical."""
        power = squared(channels.mean.detach()[:, :, :, 0]).mean((1, 3))[:, None, :, None]
        return Channels(channels.mean, channels.variance + (power * self._model.unseen_motion())[..., None])

    def refined(self, y: Complex[Tensor, "B N symbols K"], noise: Float[Tensor, "B N"], channels: Channels) -> Channels:
        """The channels, less what the data show of their error. No gradient flows through what the data show."""
        if len(self._data_symbols) == 0:
            return self.unread(channels)
        with torch.no_grad():
            size = max(1, (_CHUNK if y.is_cpu else 256 * _CHUNK) // channels.mean[0].numel())
            by_stream = (values.detach().transpose(1, 2).split(size) for values in channels)
            parts = map(self._read, y.split(size), noise.split(size), *by_stream)
            turns, change, variance = (torch.cat(values).transpose(1, 2) for values in zip(*parts, strict=True))
        return Channels(torch.addcmul(change, channels.mean, turns), variance)

    def _read(
        self, y: Tensor, stated: Tensor, first: Complex[Tensor, "B U N symbols K"], doubt: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """What to turn the `first` estimate by and what to add then; and what is left of its error variance `doubt`."""
        first, doubt = first.to(y), doubt.to(stated)
        unit = squared(y).mean((1, 2, 3)).sqrt().clamp(min=1e-18)
        noise = self._noise(y, stated.maximum(_LEAST_NOISE * unit.square()[:, None]), first)
        forth = noise.directions.mH / per_channel(unit, noise.directions)
        y, first = _mixed(forth, y[:, :, self._data_symbols]), _mixed(forth[:, None], first)
        powers = noise.powers / unit.square()[:, None]
        basis = self._band.basis(first[:, :, :, self._pilot_symbols].flatten(2, 3))
        prior = self._model.prior(first, doubt.mean((2, 4)) / unit.square()[:, None, None], powers, basis)
        itself = self._band.analysed(basis, self._model.fitted(first).flatten(2, 3)).view_as(prior.coefficients)
        slots = Slots.of(y, powers, first[:, :, :, self._data_symbols], itself, basis, prior)
        correction, rates = self._passes.settled(replace(slots, rates=self._first_rates(slots)))

        back = noise.directions * per_channel(unit, noise.directions)
        turns = self._passes.turns(rates, slice(None))
        change = self._passes.on_the_grid(_mixed(back[:, None], correction.coefficients), basis, slice(None))
        along_the_band = doubt.mean((2, 3), keepdim=True)
        along_the_band = (along_the_band / along_the_band.mean(4, keepdim=True)).nan_to_num(1)
        return turns, change, (squared(back)[:, None] @ correction.variance)[..., None] * along_the_band

    def _first_rates(self, slots: Slots) -> Float[Tensor, "B U"]:
        """A carrier offset can turn even the symbols beside a lone pilot out of the reach of the passes."""
        if (nearest := self._nearest) is None:
            return slots.rates
        y, channel, counts = (sampled(values)[..., nearest, :] for values in (slots.y, slots.first, self._carries_data))
        equations = Equations.of(y, channel, slots.weights(self._data_symbols)[..., nearest])
        lags = self._model.lags_of_held_streams()[:, self._data_symbols[nearest]]
        return Sample(equations, counts, self._alphabets, None).rates(lags)

    def _noise(self, y: Tensor, stated: Float[Tensor, "B N"], first: Tensor) -> _Noise:
        """The stated noise, or more if the estimate leaves more of the pilots: as it does under a neighbouring cell."""
        symbols, tones = self._pilot_elements
        residual = y[:, :, symbols, tones] - (first[..., symbols, tones] * self._pilots).sum(1)
        roots = stated.double().sqrt()[..., None]
        spectrum = Spectrum.of(residual / roots)
        floor = spectrum.floor.clamp(min=1)
        excess = torch.where(spectrum.powers > spectrum.threshold, spectrum.powers - floor, 0).clamp(min=0)
        directions = spectrum.directions * roots
        covariance = torch.diag_embed(stated * floor) + (directions * excess[:, None]) @ directions.mH
        powers, directions = torch.linalg.eigh(covariance)
        return _Noise(directions.to(y), powers.to(stated))


def _mixed(matrix: Complex[Tensor, "... N N"], values: Complex[Tensor, "... N S K"]) -> Tensor:
    return (matrix @ values.flatten(-2)).unflatten(-1, values.shape[-2:])
