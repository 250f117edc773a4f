"""Rewriting a measurement so that each row of y carries independent noise of one variance, as estimators assume."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import cast

import torch
from jaxtyping import Bool, Complex, Int
from torch import Tensor

from .._base.errors import InputError
from .._base.linalg import eigh
from .measurement import Measurement
from .pilots import as_columns, through_pilots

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
    whiten = _by_element if measurement.X.ndim > 3 else _white
    return _in_turn(measurement, _without_empty, whiten)


def _in_turn(measurement: Measurement, first: _Split, *others: _Split) -> Iterator[Part]:
    for channels, part in first(measurement):
        for inner, last in _in_turn(part, *others) if others else [_everything(part)]:
            yield channels[inner], last


def _white(measurement: Measurement) -> Iterator[Part]:
    return _in_turn(measurement, _without_copies, _whitened)


def _without_empty(measurement: Measurement) -> Iterator[Part]:
    """Resource elements where y or X is all zero carried no pilot. The channel is still wanted there."""
    if not (measurement.wideband or measurement.moving):
        yield _everything(measurement)
        return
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
    if used.all():
        yield _everything(measurement)
        return
    used = used.cpu()
    if (used == used[:1]).all():
        yield _everything(_sounded_at(measurement, used[0]))
        return
    patterns, kinds = used.unique(dim=0, return_inverse=True)
    for channels, part, kind in _by_count(measurement, kinds.to(measurement.y.device)):
        yield channels, _sounded_at(part, patterns[kind])


def _heard(values: Tensor, resources: tuple[int, ...]) -> Bool[Tensor, "B *resources"]:
    """Where `values` are not all zero; everywhere, in a channel that is silent throughout."""
    found = values.detach().reshape(len(values), -1, math.prod(resources)).any(1)
    return (found | ~found.any(1, keepdim=True)).reshape(-1, *resources)


def _sounded_at(measurement: Measurement, used: Bool[Tensor, "*resources"]) -> Measurement:
    """Without the subcarriers and soundings that are never `used`. Any other gaps are left in `sounded`."""
    if used.all():
        return measurement
    part = measurement.changed(sounded=used)
    if measurement.wideband and not (tones := used.reshape(-1, used.shape[-1]).any(0)).all():
        part = part.on_subcarriers(tones)
    if measurement.moving and not (soundings := used.reshape(len(used), -1).any(1)).all():
        part = part.on_soundings(soundings)
    assert part.sounded is not None
    return part.changed(sounded=None) if part.sounded.all() else part


def _by_element(measurement: Measurement) -> Iterator[Part]:
    """Whiten the pilots of each resource element, as if it were a channel."""
    single, listed = _elements_as_channels(measurement)
    y, X = torch.zeros_like(single.y), torch.zeros_like(single.X)
    noise = torch.ones(len(y), dtype=torch.float64, device=y.device)
    counts = torch.zeros_like(noise, dtype=torch.long)
    for rows, part in _white(single):
        if part is single:
            yield _everything(measurement)
            return
        count = part.y.shape[1]
        y[rows, :count], X[rows, :count] = part.y.to(y), part.X.to(X)
        counts[rows], noise[rows] = count, cast(Tensor, part.noise_variance)
    counts = counts.reshape(len(measurement), -1)
    if (counts != counts[:, :1]).any():
        raise InputError(
            f"subcarriers have from {int(counts.min())} to {int(counts.max())} independent pilots, the rest being zero "
            "or repeated; each must have the same number, or none"
        )

    def in_place(values: Tensor) -> Tensor:
        whole = values.new_zeros(len(counts), *listed.shape, *values.shape[1:])
        whole[:, listed] = values.unflatten(0, counts.shape)
        return whole

    y = in_place(y).flatten(1, listed.ndim).movedim(1, -1).unflatten(-1, listed.shape)
    X, noise = in_place(X), noise.reshape(counts.shape).mean(1)
    for channels, part, count in _by_count(measurement, counts[:, 0]):
        level = None if part.noise_variance is None else part.noise_variance * noise[channels]
        white = {"y": y[channels, :count], "X": X[channels, ..., :count, :], "noise_variance": level}
        yield channels, part.changed(**white, combiner=False, noise_covariance=None)


def _elements_as_channels(measurement: Measurement) -> tuple[Measurement, Bool[Tensor, "*varied"]]:
    """A channel for each sounded element along the axes on which X varies, and which elements those are."""
    y, X, covariance = measurement.y, measurement.X, measurement.noise_covariance
    varied = y.shape[y.ndim - (X.ndim - 3) :]
    listed = torch.ones(varied, dtype=torch.bool, device=y.device)
    if measurement.sounded is not None:
        listed = measurement.sounded.to(y.device).expand(measurement.resource_shape).reshape(-1, *varied).any(0)
    y = y[..., listed].movedim(-1, 1).flatten(0, 1)
    if covariance is not None and len(covariance) > 1:
        covariance = covariance.repeat_interleave(len(y) // len(measurement), 0)
    single = measurement.changed(
        y=y,
        X=X.expand(len(measurement), *varied, -1, -1)[:, listed].flatten(0, 1),
        noise_variance=torch.ones(len(y), dtype=torch.float64, device=y.device),
        noise_covariance=covariance,
        **dict.fromkeys(("h", "h_uplink", "rays", "user_beams")),
    )
    return single, listed


def _by_count(measurement: Measurement, counts: Int[Tensor, " B"]) -> Iterator[tuple[Tensor, Measurement, int]]:
    for count in counts.unique().tolist():
        channels = (counts == count).nonzero()[:, 0]
        yield channels, measurement[channels], count


def _everything(measurement: Measurement) -> Part:
    return torch.arange(len(measurement), device=measurement.y.device), measurement


def _seen_through(measurement: Measurement, rows: Complex[Tensor, "#B R T"]) -> Measurement:
    """y and X after mixing their rows. Pilots that the channels share stay shared if the mixing is."""
    y, X = measurement.y, measurement.X
    dtype = torch.promote_types(y.dtype, X.dtype)
    shared = len(rows) == 1 and X.ndim == 2
    mixed = (rows[0] if shared else rows) @ X.to(rows)
    return measurement.changed(y=through_pilots(rows, y.to(rows)).to(dtype), X=mixed.to(dtype))


def _without_copies(measurement: Measurement) -> Iterator[Part]:
    """Leave out rows of padding, and rows that repeat an earlier one in both y and X."""
    own = _own_rows(as_columns(measurement.y.detach()), measurement.X.detach())
    if own is None or own.all():
        yield _everything(measurement)
        return
    identity = torch.eye(own.shape[1], dtype=torch.complex128, device=own.device)
    for channels, part, count in _by_count(measurement, own.sum(1)):
        kept = own[channels].nonzero()[:, 1].reshape(-1, count)
        rows = identity[kept[:1] if (kept == kept[0]).all() else kept]
        part = _seen_through(part, rows)
        if part.noise_covariance is not None and not part.combiner:
            part = part.changed(noise_covariance=rows @ part.noise_covariance.to(rows) @ rows.mH)
        yield channels, part


def _own_rows(y: Complex[Tensor, "B T M"], X: Complex[Tensor, "*B T N"]) -> Bool[Tensor, "B T"] | None:
    """None if all plainly are."""
    own = torch.ones_like(y[..., 0], dtype=torch.bool)
    marks = (y.real + 0.618 * y.imag).sum(2)  # equal rows have equal marks, and nearly all others differ
    suspects = (marks == 0).any(1) | (marks.sort().values.diff() == 0).any(1)
    if not suspects.any():
        return None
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
    if combined is None or not combined.any():
        yield _everything(measurement)
        return
    for channels, part, is_combined in _by_count(measurement, combined.long()):
        part = part.changed(combiner=bool(is_combined))
        if is_combined and part.noise_variance is not None:  # it was stated for an entry of y
            power = part.X.detach().abs().square().sum(-1).mean(-1)
            part = part.changed(noise_variance=part.noise_variance / power)
        for inner, white in _decorrelated(part) if is_combined else [_everything(part)]:
            yield channels[inner], white


def _noise_passed_through_pilots(measurement: Measurement) -> Bool[Tensor, " B"] | None:
    """Where the rows of X depend on each other and y follows suit, the noise cannot have been added after X."""
    X, y = measurement.X.detach(), as_columns(measurement.y.detach())
    if X.shape[-2] <= X.shape[-1]:
        pairs = torch.view_as_real(X.resolve_conj())
        scaled = torch.view_as_complex(pairs / pairs.abs().amax((-3, -2, -1), keepdim=True))
        factor, failed = torch.linalg.cholesky_ex(scaled @ scaled.mH)
        pivots = factor.diagonal(dim1=-2, dim2=-1).real
        if ((failed == 0) & (pivots.amin(-1) > 0.01 * pivots.amax(-1))).all():
            return None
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
    values, vectors = eigh(covariance.detach())
    noisy = values > _NULL * values[:, -1:]
    if (((vectors * ~noisy[:, None]).mH @ X).norm(dim=(1, 2)) > 1e-3 * X.norm(dim=(1, 2))).any():
        raise InputError("noise_covariance is singular: it leaves part of X h without noise; add to its diagonal")
    for channels, part, rank in _by_count(measurement, noisy.sum(1).expand(len(measurement))):
        own = channels if len(covariance) > 1 else slice(None)
        # The factor, unlike the eigenvectors, has a gradient where eigenvalues repeat.
        basis = vectors[own, :, -rank:].mH
        factor = torch.linalg.cholesky(basis @ covariance[own] @ basis.mH)
        part = _seen_through(part, torch.linalg.solve_triangular(factor, basis, upper=False))
        yield channels, part.changed(combiner=False, noise_covariance=None)
