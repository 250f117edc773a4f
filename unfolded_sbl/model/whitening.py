"""The mixing of the rows of y that leaves independent noise of one variance in each."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from .._base.errors import InputError
from .._base.linalg import eigh
from .measurement import Measurement
from .pilots import as_columns

_NULL = 1e-10  # of the largest eigenvalue; single precision leaves about 1e-14 where there should be nothing


class Whitening(NamedTuple):
    """`mixing` y has white noise in its first `ranks` rows, and is zero in the rest.

    Attributes:
        mixing: for each resource element along the axes on which X varies.
        noise_scale: the variance of that noise, over the stated one.
    """

    mixing: Complex[Tensor, "B *varied T T"]
    ranks: Int[Tensor, " B"]
    noise_scale: Float[Tensor, " B"]


def whitening_of(measurement: Measurement) -> Whitening | None:
    """None if the noise is white as it is."""
    if measurement.X.ndim > 3:
        return _by_element(measurement)
    X = measurement.X.reshape(-1, *measurement.X.shape[-2:])
    return _of_rows(as_columns(measurement.y), X, measurement.noise_covariance, measurement.combiner)


def _by_element(measurement: Measurement) -> Whitening | None:
    """Where the pilots vary, each resource element is whitened as if it were a channel."""
    y, X, covariance, batch = measurement.y, measurement.X, measurement.noise_covariance, len(measurement)
    varied = y.shape[y.ndim - (X.ndim - 3) :]
    listed = torch.ones(varied, dtype=torch.bool, device=y.device)
    if measurement.sounded is not None:
        listed = measurement.sounded.to(y.device).expand(measurement.resource_shape).reshape(-1, *varied).any(0)
    y = y[..., listed].movedim(-1, 1).flatten(0, 1)
    X = X.expand(batch, *varied, -1, -1)[:, listed].flatten(0, 1)
    if covariance is not None and len(covariance) > 1:
        covariance = covariance.repeat_interleave(len(y) // batch, 0)
    found = _of_rows(as_columns(y), X, covariance, measurement.combiner)
    if found is None:
        return None
    ranks = found.ranks.reshape(batch, -1)
    if (ranks != ranks[:, :1]).any():
        raise InputError(
            f"subcarriers have from {int(ranks.min())} to {int(ranks.max())} independent pilots, the rest being zero "
            "or repeated; each must have the same number, or none"
        )
    mixing = found.mixing.new_zeros(batch, *varied, *found.mixing.shape[1:])
    mixing[:, listed] = found.mixing.unflatten(0, ranks.shape)
    return Whitening(mixing, ranks[:, 0], found.noise_scale.reshape(batch, -1).mean(1))


def _of_rows(
    y: Complex[Tensor, "B T M"], X: Complex[Tensor, "#B T N"], covariance: Tensor | None, combiner: bool
) -> Whitening | None:
    own, is_stated = _own_rows(y.detach(), X.detach()), combiner or covariance is not None
    coloured = own.new_ones(1) if is_stated else _noise_passed_through_pilots(y.detach(), X.detach(), own)
    if (own & ~coloured[:, None]).all():
        return None
    order = own.argsort(dim=1, descending=True, stable=True)
    mixing = torch.eye(y.shape[1], dtype=torch.complex128, device=y.device)[order] * own.gather(1, order)[..., None]
    ranks, noise_scale = own.sum(1), torch.ones(1, dtype=torch.float64, device=y.device)

    if coloured.any():
        X = mixing @ X.to(mixing)
        whitener, noisy_rows = _decorrelating(_noise_shape(X, mixing, covariance, combiner), X)
        if not is_stated:  # the variance was stated for an entry of y, and not for an antenna
            noise_scale = (ranks / X.detach().abs().square().sum((1, 2))).where(coloured, 1)
        mixing, ranks = (whitener @ mixing).where(coloured[:, None, None], mixing), noisy_rows.where(coloured, ranks)
    return Whitening(mixing.expand(len(y), -1, -1), ranks.expand(len(y)), noise_scale.expand(len(y)))


def _own_rows(y: Complex[Tensor, "B T M"], X: Complex[Tensor, "#B T N"]) -> Bool[Tensor, "#B T"]:
    """All but rows of padding, and rows that repeat an earlier one in both y and X."""
    own = torch.ones_like(y[..., 0], dtype=torch.bool)
    marks = (y.real + 0.618 * y.imag).sum(2)  # equal rows have equal marks, and nearly all others differ
    suspects = (marks == 0).any(1) | (marks.sort().values.diff() == 0).any(1)
    if not suspects.any():
        return own[:1]
    for channel in suspects.nonzero()[:, 0].tolist():
        rows = torch.view_as_real(torch.cat([y[channel], X[channel % len(X)]], dim=1)).flatten(1)
        order, kinds = torch.arange(len(rows), device=y.device), rows.unique(dim=0, return_inverse=True)[1]
        first = torch.full_like(order, len(rows)).scatter_reduce(0, kinds, order, "amin")
        own[channel] = (first[kinds] == order) & rows.any(1)
    return own[:1] if (own == own[0]).all() else own


def _noise_passed_through_pilots(
    y: Complex[Tensor, "B T M"], X: Complex[Tensor, "#B T N"], own: Bool[Tensor, "#B T"]
) -> Bool[Tensor, " #B"]:
    """Where the `own` rows of X depend on each other and y follows suit, the noise cannot have been added after X."""
    if X.shape[1] <= X.shape[2]:  # most pilots are plainly independent, which is cheaper to show
        pairs = torch.view_as_real(X.resolve_conj())
        scaled = torch.view_as_complex(pairs / pairs.abs().amax((1, 2, 3), keepdim=True))
        factor, failed = torch.linalg.cholesky_ex(scaled @ scaled.mH)
        pivots = factor.diagonal(dim1=1, dim2=2).real
        if ((failed == 0) & (pivots.amin(1) > 0.01 * pivots.amax(1))).all():
            return own.new_zeros(1)
    basis, values, _ = torch.linalg.svd(X.to(torch.complex128) * own[..., None], full_matrices=False)
    seen = values.square() > _NULL * values[:, :1].square()
    basis, y = basis * seen[:, None], y.to(basis) * own[..., None]
    outside, size = (part.flatten(1).norm(dim=1) for part in (y - basis @ (basis.mH @ y), y))
    return (seen.sum(1) < own.sum(1)) & (outside.square() < 0.1 * _NULL * size.square())


def _noise_shape(
    X: Complex[Tensor, "#B T N"], selection: Complex[Tensor, "#B T T"], stated: Tensor | None, combiner: bool
) -> Complex[Tensor, "#B T T"]:
    """The covariance of the noise in the selected rows, over its variance where it arises."""
    if stated is None:
        return X @ X.mH
    stated = stated.to(X) / stated.diagonal(dim1=1, dim2=2).real.mean(1)[:, None, None]
    through = X if combiner else selection
    return through @ stated @ through.mH


def _decorrelating(
    covariance: Complex[Tensor, "#B T T"], X: Complex[Tensor, "#B T N"]
) -> tuple[Complex[Tensor, "#B T T"], Int[Tensor, " #B"]]:
    """The matrix that whitens noise of this `covariance`, and how many of its rows are not zero."""
    values, vectors = eigh(covariance.detach())
    values, vectors = values.flip(1), vectors.flip(2)
    noisy = values > _NULL * values[:, :1]
    if (((vectors * ~noisy[:, None]).mH @ X).norm(dim=(1, 2)) > 1e-3 * X.norm(dim=(1, 2))).any():
        raise InputError("noise_covariance is singular: it leaves part of X h without noise; add to its diagonal")
    # The factor, unlike the eigenvectors, has a gradient where eigenvalues repeat.
    basis = (vectors * noisy[:, None]).mH
    factor = torch.linalg.cholesky(basis @ covariance @ basis.mH + torch.diag_embed(~noisy))
    return torch.linalg.solve_triangular(factor, basis, upper=False), noisy.sum(1)
