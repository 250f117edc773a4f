"""The first step of every estimator: a batch becomes parts, each with white noise and with pilots of one kind.

Whatever an estimator decides for a whole part, such as the range of delays, holds for each of its channels alone. So no
channel's answer depends on its neighbours in the batch.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import torch
from jaxtyping import Bool, Complex, Int
from torch import Tensor

from .._base.errors import InputError
from ..algebra.sensing import is_multiple_of_identity
from .measurement import Measurement
from .pilots import is_unitary, through_pilots
from .whitening import whitening_of


@dataclass(frozen=True)
class Part:
    """Some channels of a batch.

    Attributes:
        rows: which they are.
        measurement: theirs, with white noise, and without any subcarrier or sounding that carried no pilot.
        kept: the entries that are left of those last axes of y which have lost some.
        mixing: what has whitened the rows of y, if they needed that.
    """

    rows: Int[Tensor, " B"]
    measurement: Measurement
    kept: dict[int, Int[Tensor, " entries"]] = field(default_factory=dict)
    mixing: Complex[Tensor, "#B *varied R T"] | None = None

    def select(self, channels: Int[Tensor, " some"]) -> "Part":
        """Some of its channels, given in rising order."""
        if len(channels) == len(self.rows):
            return self
        mixing = self.mixing if self.mixing is None or len(self.mixing) == 1 else self.mixing[channels]
        return Part(self.rows[channels], self.measurement[channels], self.kept, mixing)

    def entries_of(self, values: Tensor) -> Tensor:
        """Its share of `values` that have the batch's channels, soundings and subcarriers."""
        values = values.index_select(0, self.rows)
        for axis, entries in self.kept.items():
            values = values.index_select(axis, entries)
        return values

    def whitened(self, y: Tensor) -> Tensor:
        """What it makes of its `entries_of` any y."""
        return y if self.mixing is None else through_pilots(self.mixing, y.to(self.mixing)).to(y.dtype)


def prepare(measurement: Measurement, size: int | None = None, by_pilots: bool = True) -> list[Part]:
    """Parts of at most `size` channels, which hold each channel once. Only `by_pilots` are theirs of one kind."""
    rows, size = torch.arange(len(measurement), device=measurement.y.device), size or len(measurement)
    parts = [Part(rows[first : first + size], measurement[first : first + size]) for first in range(0, len(rows), size)]
    for split in (_by_sounded_entries, _with_white_noise, *[_by_kind_of_pilots] * by_pilots):
        parts = [smaller for part in parts for smaller in split(part)]
    return parts


def white_parts(measurement: Measurement) -> list[tuple[Int[Tensor, " rows"], Measurement]]:
    """The rows and the measurement of each part, for a caller that needs no more of it."""
    return [(part.rows, part.measurement) for part in prepare(measurement)]


def by_kind(part: Part, kinds: Sequence[Hashable]) -> Iterator[Part]:
    """A part for each of the `kinds` that its channels have."""
    return map(part.select, _groups(part, kinds))


def _groups(part: Part, kinds: Sequence[Hashable]) -> Iterator[Int[Tensor, " some"]]:
    """The channels of each kind."""
    channels: dict[Hashable, list[int]] = {}
    for channel, kind in enumerate(kinds):
        channels.setdefault(kind, []).append(channel)
    return (part.rows.new_tensor(own) for own in channels.values())


def _by_sounded_entries(part: Part) -> Iterator[Part]:
    """Resource elements where y or X is all zero carried no pilot. The channel is still wanted there."""
    used = _used_entries(part.measurement)
    if used is None or used.all():
        yield part
        return
    used = used.cpu()
    for channels in _groups(part, [mask.tobytes() for mask in used.numpy()]):
        yield _sounded_at(part.select(channels), used[int(channels[0])])


def _used_entries(measurement: Measurement) -> Bool[Tensor, "B *resources"] | None:
    if not (measurement.wideband or measurement.moving):
        return None
    resources = measurement.resource_shape
    used = _heard(measurement.y, resources)
    for matrix in measurement.matrices().values():
        if matrix.ndim > 3:
            sent = matrix.detach().flatten(-2).any(-1)
            used = used & sent.reshape(len(sent), *(1, *sent.shape[1:])[-len(resources) :])
    if measurement.sounded is not None:
        used = used & measurement.sounded.to(used.device)
    if measurement.h_uplink is not None and (used & ~_heard(measurement.h_uplink, resources)).any():
        what = "subcarriers" if measurement.wideband else "soundings"
        raise InputError(f"h_uplink is zero on {what} that carry pilots in y; both must cover the same {what}")
    return used


def _heard(values: Tensor, resources: tuple[int, ...]) -> Bool[Tensor, "B *resources"]:
    """Where `values` are not all zero; everywhere, in a channel that is silent throughout."""
    found = values.detach().reshape(len(values), -1, math.prod(resources)).any(1)
    return (found | ~found.any(1, keepdim=True)).reshape(-1, *resources)


def _sounded_at(part: Part, used: Bool[Tensor, "*resources"]) -> Part:
    """Without the subcarriers and soundings that are never `used`. Any other gaps are left in `sounded`."""
    measurement, kept = part.measurement.changed(sounded=used), {}
    if measurement.wideband and not (tones := used.reshape(-1, used.shape[-1]).any(0)).all():
        measurement, kept[-1] = measurement.on_subcarriers(tones), tones
    if measurement.moving and not (soundings := used.reshape(len(used), -1).any(1)).all():
        measurement, kept[measurement.time_axis] = measurement.on_soundings(soundings), soundings
    if measurement.sounded is not None and measurement.sounded.all():
        measurement = measurement.changed(sounded=None)
    return Part(part.rows, measurement, {axis: mask.nonzero()[:, 0].to(part.rows) for axis, mask in kept.items()})


def _with_white_noise(part: Part) -> Iterator[Part]:
    """Channels part ways where they are left with different numbers of rows."""
    whitening = whitening_of(part.measurement)
    if whitening is None:
        yield part
        return
    ranks = whitening.ranks.tolist()
    for channels in _groups(part, ranks):
        mixing = whitening.mixing[channels, ..., : ranks[int(channels[0])], :]
        some = part.select(channels)
        given, noise = some.measurement, some.measurement.noise_variance
        is_shared = given.X.ndim == 2 and bool((mixing == mixing[0]).all())  # pilots that the channels share stay so
        some = replace(some, mixing=mixing[:1] if is_shared else mixing)
        dtype = torch.promote_types(given.y.dtype, given.X.dtype)
        white = given.changed(
            y=some.whitened(given.y.to(dtype)),
            X=((mixing[0] if is_shared else mixing) @ given.X.to(mixing)).to(dtype),
            noise_variance=None if noise is None else noise * whitening.noise_scale[channels],
            combiner=False,
            noise_covariance=None,
        )
        yield replace(some, measurement=white)


def _by_kind_of_pilots(part: Part) -> Iterator[Part]:
    """Some pilots make y a raw estimate, and some mistake one delay or Doppler shift for another."""
    measurement = part.measurement
    X = measurement.X.detach()
    if X.ndim == 2 or len(X) == 1:
        yield part
        return
    kinds: list[Hashable]
    if X.ndim == 3:
        kinds = list(zip(is_unitary(X).tolist(), is_multiple_of_identity(X).tolist(), strict=True))
    else:
        axes = measurement.aperture().axes
        kinds = [measurement[row].shares_of_ranges(axes) for row in range(len(X))]
    yield from by_kind(part, kinds)
