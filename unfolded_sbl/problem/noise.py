"""Rewriting a measurement so that each row of y carries independent noise of one variance, as estimators assume."""

import copy
import warnings
from collections.abc import Callable, Iterator
from typing import cast

import torch
from jaxtyping import Bool, Complex, Int
from torch import Tensor

from ..base.errors import InputError
from .measurement import Measurement
from .pilots import as_columns

_FEW_NUMBERS = 16  # in a y this short, a few paths fit noise as well as they fit a channel
TOO_SHORT = "y is too short to tell the noise from the channel"
_NULL = 1e-10  # of the largest eigenvalue; single precision leaves about 1e-14 where there should be nothing

Part = tuple[Int[Tensor, " rows"], Measurement]
_Split = Callable[[Measurement], Iterator[Part]]


def warn_if_too_short(measurement: Measurement) -> None:
    """For an estimator that would have to find the noise level itself."""
    known, count = measurement.known_noise, measurement.y[0].numel()
    if count <= _FEW_NUMBERS and (known is None or not known.all()):
        warnings.warn(f"{TOO_SHORT}: it has {count} numbers. Give noise_variance (--noise-variance)", stacklevel=2)


def white_parts(measurement: Measurement) -> Iterator[Part]:
    """Equivalent measurements with white noise, and the channels that each holds.

    Channels part ways only where they are left with different numbers of rows. One that needs nothing is
    returned as it is.
    """
    whiten = _by_subcarrier if measurement.X.ndim == 4 else _white
    return _in_turn(measurement, _without_empty_subcarriers, _without_empty_soundings, whiten)


def _in_turn(measurement: Measurement, first: _Split, *others: _Split) -> Iterator[Part]:
    for channels, part in first(measurement):
        for inner, last in _in_turn(part, *others) if others else [_everything(part)]:
            yield channels[inner], last


def _white(measurement: Measurement) -> Iterator[Part]:
    return _in_turn(measurement, _without_copies, _whitened)


def _without_empty_subcarriers(measurement: Measurement) -> Iterator[Part]:
    """Subcarriers where y or X is all zero carried no pilot. The channel is still wanted there."""
    if not measurement.wideband:
        return iter([_everything(measurement)])
    sent = measurement.X.any((2, 3)) if measurement.X.ndim == 4 else None
    return _without_empty(measurement, -1, sent, "subcarriers", Measurement.on_subcarriers)


def _without_empty_soundings(measurement: Measurement) -> Iterator[Part]:
    if not measurement.moving:
        return iter([_everything(measurement)])
    return _without_empty(measurement, measurement.time_axis, None, "soundings", Measurement.on_soundings)


def _without_empty(
    measurement: Measurement,
    axis: int,
    sent: Tensor | None,
    what: str,
    thinned: Callable[[Measurement, Tensor], Measurement],
) -> Iterator[Part]:
    def heard(values: Tensor) -> Bool[Tensor, "B samples"]:
        """Everywhere, in a channel that is silent throughout."""
        found = values.movedim(axis, -1).flatten(1, -2).any(1)
        return found | ~found.any(1, keepdim=True)

    used = heard(measurement.y) if sent is None else heard(measurement.y) & sent
    if measurement.h_uplink is not None and (used & ~heard(measurement.h_uplink)).any():
        raise InputError(f"h_uplink is zero on {what} that carry pilots in y; both must cover the same {what}")
    if used.all():
        yield _everything(measurement)
        return
    patterns, kinds = used.unique(dim=0, return_inverse=True)
    for channels, part, kind in _by_count(measurement, kinds):
        yield channels, thinned(part, patterns[kind])


def _by_subcarrier(measurement: Measurement) -> Iterator[Part]:
    """Whiten each subcarrier's own pilots, as if it were a channel."""
    (batch, *_, subcarriers), single = measurement.y.shape, copy.copy(measurement)
    single.y = measurement.y.movedim(-1, 1).flatten(0, 1)
    single.X = measurement.X.expand(batch, -1, -1, -1).flatten(0, 1)
    single.h = single.h_uplink = single.rays = single.user_beams = None
    single.noise_variance = torch.ones(len(single.y), dtype=torch.float64, device=single.y.device)
    if single.noise_covariance is not None and len(single.noise_covariance) > 1:
        single.noise_covariance = single.noise_covariance.repeat_interleave(subcarriers, 0)
    y, X, noise = torch.zeros_like(single.y), torch.zeros_like(single.X), single.noise_variance.clone()
    counts = torch.zeros_like(noise, dtype=torch.long)
    for rows, part in _white(single):
        if part is single:
            yield _everything(measurement)
            return
        count = part.y.shape[1]
        y[rows, :count], X[rows, :count], counts[rows] = part.y.to(y), part.X.to(X), count
        noise[rows] = cast(Tensor, part.noise_variance)
    counts = counts.reshape(batch, subcarriers)
    if (counts != counts[:, :1]).any():
        raise InputError(
            f"subcarriers have from {int(counts.min())} to {int(counts.max())} independent pilots, the rest being zero "
            "or repeated; each must have the same number, or none"
        )
    for channels, part, count in _by_count(measurement, counts[:, 0]):
        part.y = y.unflatten(0, counts.shape)[channels, :, :count].movedim(1, -1)
        part.X = X.unflatten(0, counts.shape)[channels, :, :count]
        part.combiner, part.noise_covariance = False, None
        if part.noise_variance is not None:
            part.noise_variance = part.noise_variance * noise.reshape(counts.shape)[channels].mean(1)
        yield channels, part


def _by_count(measurement: Measurement, counts: Int[Tensor, " B"]) -> Iterator[tuple[Tensor, Measurement, int]]:
    for count in counts.unique().tolist():
        channels = (counts == count).nonzero()[:, 0]
        yield channels, measurement[channels], count


def _everything(measurement: Measurement) -> Part:
    return torch.arange(len(measurement), device=measurement.y.device), measurement


def _seen_through(measurement: Measurement, rows: Complex[Tensor, "#B R T"]) -> Measurement:
    """y and X after mixing their rows. Pilots that the channels share stay shared if the mixing is."""
    result = copy.copy(measurement)
    y, X = measurement.y, measurement.X
    dtype = torch.promote_types(y.dtype, X.dtype)
    result.y = (rows @ as_columns(y).to(rows)).reshape(len(y), -1, *y.shape[2:]).to(dtype)
    result.X = ((rows[0] if len(rows) == 1 and X.ndim == 2 else rows) @ X.to(rows)).to(dtype)
    return result


def _without_copies(measurement: Measurement) -> Iterator[Part]:
    """Leave out rows of padding, and rows that repeat an earlier one in both y and X."""
    own = _own_rows(as_columns(measurement.y.detach()), measurement.X.detach())
    if own.all():
        yield _everything(measurement)
        return
    identity = torch.eye(own.shape[1], dtype=torch.complex128, device=own.device)
    for channels, part, count in _by_count(measurement, own.sum(1)):
        kept = own[channels].nonzero()[:, 1].reshape(-1, count)
        rows = identity[kept[:1] if (kept == kept[0]).all() else kept]
        part = _seen_through(part, rows)
        if part.noise_covariance is not None and not part.combiner:
            part.noise_covariance = rows @ part.noise_covariance.to(rows) @ rows.mH
        yield channels, part


def _own_rows(y: Complex[Tensor, "B T M"], X: Complex[Tensor, "*B T N"]) -> Bool[Tensor, "B T"]:
    own = torch.ones_like(y[..., 0], dtype=torch.bool)
    marks = (y.real + 0.618 * y.imag).sum(2)  # equal rows have equal marks, and nearly all others differ
    suspects = (marks == 0).any(1) | (marks.sort().values.diff() == 0).any(1)
    for channel in suspects.nonzero()[:, 0].tolist():
        rows = torch.view_as_real(torch.cat([y[channel], X if X.ndim == 2 else X[channel]], dim=1)).flatten(1)
        order, kinds = torch.arange(len(rows), device=y.device), rows.unique(dim=0, return_inverse=True)[1]
        first = torch.full_like(order, len(rows)).scatter_reduce(0, kinds, order, "amin")
        own[channel] = (first[kinds] == order) & rows.any(1)
    return own


def _whitened(measurement: Measurement) -> Iterator[Part]:
    if measurement.combiner or measurement.noise_covariance is not None:
        yield from _decorrelated(measurement)
        return
    combined = _noise_passed_through_pilots(measurement)
    if not combined.any():
        yield _everything(measurement)
        return
    for channels, part, is_combined in _by_count(measurement, combined.long()):
        part.combiner = bool(is_combined)
        if is_combined and part.noise_variance is not None:  # it was stated for an entry of y
            power = part.X.detach().abs().square().sum(-1).mean(-1)
            part.noise_variance = part.noise_variance / power
        for inner, white in _decorrelated(part) if is_combined else [_everything(part)]:
            yield channels[inner], white


def _noise_passed_through_pilots(measurement: Measurement) -> Bool[Tensor, " B"]:
    """Where the rows of X depend on each other and y follows suit, the noise cannot have been added after X."""
    X, y = measurement.X.detach(), as_columns(measurement.y.detach())
    if X.shape[-2] <= X.shape[-1]:
        pairs = torch.view_as_real(X.resolve_conj())
        scaled = torch.view_as_complex(pairs / pairs.abs().amax((-3, -2, -1), keepdim=True))
        factor, failed = torch.linalg.cholesky_ex(scaled @ scaled.mH)
        pivots = factor.diagonal(dim1=-2, dim2=-1).real
        if not failed.any() and (pivots.amin(-1) > 0.01 * pivots.amax(-1)).all():
            return torch.zeros_like(y[:, 0, 0], dtype=torch.bool)
    basis, values, _ = torch.linalg.svd(X.to(torch.complex128), full_matrices=False)
    seen = values.square() > _NULL * values[..., :1].square()
    basis, y = basis * seen[..., None, :], y.to(basis)
    outside, size = (part.flatten(1).norm(dim=1) for part in (y - basis @ (basis.mH @ y), y))
    return (seen.sum(-1) < X.shape[-2]) & (outside.square() < 0.1 * _NULL * size.square())


def _decorrelated(measurement: Measurement) -> Iterator[Part]:
    X = measurement.X.to(torch.complex128).reshape(-1, *measurement.X.shape[-2:])
    given = measurement.noise_covariance
    if given is None:
        covariance = X @ X.mH
    else:
        given = given.to(X) / given.diagonal(dim1=1, dim2=2).real.mean(1)[:, None, None]
        covariance = X @ given @ X.mH if measurement.combiner else given
    values, vectors = torch.linalg.eigh(covariance.detach())
    noisy = values > _NULL * values[:, -1:]
    if (((vectors * ~noisy[:, None]).mH @ X).norm(dim=(1, 2)) > 1e-3 * X.norm(dim=(1, 2))).any():
        raise InputError("noise_covariance is singular: it leaves part of X h without noise; add to its diagonal")
    for channels, part, rank in _by_count(measurement, noisy.sum(1).expand(len(measurement))):
        own = channels if len(covariance) > 1 else slice(None)
        # The factor, unlike the eigenvectors, has a gradient where eigenvalues repeat.
        basis = vectors[own, :, -rank:].mH
        factor = torch.linalg.cholesky(basis @ covariance[own] @ basis.mH)
        part = _seen_through(part, torch.linalg.solve_triangular(factor, basis, upper=False))
        part.combiner, part.noise_covariance = False, None
        yield channels, part
