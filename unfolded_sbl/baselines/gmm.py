"""A mixture of zero-mean Gaussians that is fitted to one site's channels (Koller, Fesl, Turan and Utschick, 2022)."""

from typing import Any

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from .._base.constants import identity
from .._base.devices import chunk_entries
from .._base.errors import InputError, check_count
from .._base.inputs import as_positive, as_tensor
from .._base.linalg import energy
from ..arrays import Array
from ..axes.frequency import as_offsets, implied_carrier
from ..model.estimate import Estimate
from ..model.measurement import Measurement
from .base import FittedBaseline

_ROUNDS = 12  # of EM; in so many dimensions, few channels change their component after these
_FEWEST = 8  # training channels for each component
_SAME = 10.0  # Hz


class GMM(FittedBaseline):
    """ĥ is the mean of each component's LMMSE estimate, weighted by how well that component explains y.

    A covariance is W Wᴴ plus a white part, across all antennas and subcarriers together. A full one would take far more
    channels to learn.

    Args:
        components: the most; there are fewer if each would get under 8 training channels.
        rank: of W.
        floor: the least share of a component's power that is white.
    """

    def __init__(self, components: int = 128, rank: int = 16, floor: float = 0.01) -> None:
        super().__init__()
        self.components, self.rank = check_count("components", components), check_count("rank", rank)
        self.floor = as_positive("floor", floor)

    @torch.no_grad()
    def fit(self, channels: Any, array: Array | None = None, subcarriers: Any = None, times: Any = None) -> "GMM":
        """Learn from `channels` [B, N], or [B, N, K] at the `subcarriers` of the pilots and of the estimate."""
        channels, shape = as_tensor("training channels", channels), ["B", "N", *["K"] * (subcarriers is not None)]
        if times is not None or channels.ndim != len(shape):
            raise InputError(
                f"gmm takes training channels of shape [{', '.join(shape)}], and no times; lmmse takes any"
            )
        self.check_training(channels)
        self._subcarriers = None
        if subcarriers is not None:
            carrier = implied_carrier(subcarriers) if array is None else array.frequency
            self._subcarriers = as_offsets("subcarriers", subcarriers, carrier, channels.shape[2])
        rows = channels[channels.flatten(1).any(1)].flatten(1).to(torch.complex128)
        rows = (rows / rows.norm(dim=1, keepdim=True)).to(torch.complex64)
        labels = _first_labels(rows, max(1, min(self.components, len(rows) // _FEWEST)))
        for _ in range(_ROUNDS):
            factors, self._white, self._log_weights = self._components(rows, labels)
            labels = (_likelihoods(rows, factors, self._white / rows.shape[1]) + self._log_weights).argmax(1)
        self._factors = factors.unflatten(2, (channels.shape[1], -1)) * channels[0, 0].numel() ** 0.5
        self._fitted_antennas = channels.shape[1]
        return self

    def _components(self, rows: Complex[Tensor, "B E"], labels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Wᵀ of each, its share of white power, and the log of its weight."""
        groups = [rows[labels == label] for label in labels.unique()]
        factors = rows.new_zeros(len(groups), self.rank, rows.shape[1])
        for factor, group in zip(factors, groups, strict=True):
            strongest = torch.linalg.eigh(group @ group.mH).eigenvectors[:, -self.rank :]
            factor[: strongest.shape[1]] = strongest.mH @ group / len(group) ** 0.5
        white = (1 - energy(factors.flatten(1))).clamp(min=self.floor)
        return factors, white, white.new_tensor([len(group) for group in groups]).log()

    def chunk_size(self, measurement: Measurement) -> int:
        entries = self._factors.shape[:2].numel() * max(measurement.y[0].numel(), measurement.antennas)
        return max(1, 4 * chunk_entries(measurement.y.device) // entries)

    def solve(self, y: Tensor, X: Tensor, noise_variance: Tensor | None, measurement: Measurement) -> Estimate:
        if self._subcarriers is not None:
            raise InputError("this gmm was fitted to subcarriers, and the measurement has none")
        assert noise_variance is not None
        return Estimate(self._mean(y[..., None], X[:, None], noise_variance, [0], [0])[..., 0])

    def solve_axes(self, scaled: Measurement) -> Tensor:
        if self._subcarriers is None or scaled.y.ndim != 3 or scaled.subcarriers is None:
            raise InputError("gmm takes the subcarriers that it was fitted to, and no other axes; lmmse takes any")
        assert scaled.noise_variance is not None and scaled.channel_subcarriers is not None
        sounded, wanted = (self._among_fitted(own) for own in (scaled.subcarriers, scaled.channel_subcarriers))
        X = scaled.X if scaled.X.ndim == 4 else scaled.X[:, None]
        return self._mean(scaled.y, X, scaled.noise_variance, sounded, wanted)

    def _among_fitted(self, subcarriers: Tensor) -> list[int]:
        assert self._subcarriers is not None
        gaps, nearest = (subcarriers[:, None] - self._subcarriers).abs().min(1)
        if gaps.max() > _SAME:
            raise InputError(f"the training channels of gmm lack {float(subcarriers[gaps.argmax()]):g} Hz")
        return nearest.tolist()

    def _mean(
        self,
        y: Complex[Tensor, "B T K"],
        X: Complex[Tensor, "#B #K T N"],
        noise: Float[Tensor, " B"],
        sounded: list[int],
        wanted: list[int],
    ) -> Complex[Tensor, "B N wanted"]:
        """The white part counts as noise in y, as is exact for orthogonal pilots. It is then filtered from the rest."""
        factors, power = self._factors.to(y), (1 - noise).clamp(min=0.01)[:, None]
        X, white = X.expand(len(y), y.shape[2], -1, -1), power * self._white.to(noise)
        seen = torch.einsum("bktn,crnk->bcrtk", X, factors[..., sounded]).flatten(3)
        loading, products = white + noise[:, None], seen.conj() @ y.flatten(1)[:, None, :, None]
        gram = seen.conj() @ seen.mT * (power / loading)[..., None, None] + identity(self.rank, seen)
        root = torch.linalg.cholesky(gram)
        gains = torch.cholesky_solve(products, root)[..., 0] * (power / loading)[..., None]
        misfit = energy(y.flatten(1))[:, None] - torch.linalg.vecdot(products[..., 0], gains).real
        volume = 2 * root.diagonal(dim1=2, dim2=3).real.log().sum(2) + y[0].numel() * loading.log()
        weights = (self._log_weights.to(noise) - misfit / loading - volume).softmax(1)

        channel = torch.einsum("bcr,crnk->bnk", gains * weights[..., None], factors)
        residuals = y.flatten(1)[:, None] - (gains[:, :, None] @ seen)[:, :, 0]
        rest = (residuals * (weights * white / loading)[..., None]).sum(1).reshape(y.shape)
        channel[..., sounded] += torch.einsum("bktn,btk->bnk", X.conj(), rest) / max(X.shape[2:])
        return channel[..., wanted]


def _first_labels(rows: Complex[Tensor, "B E"], count: int) -> Tensor:
    """Each channel joins the most similar of `count` random ones."""
    chosen = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0), device="cpu")[:count]
    return (rows @ rows[chosen].mH).abs().argmax(1)


def _likelihoods(
    rows: Complex[Tensor, "B E"], factors: Complex[Tensor, "C R E"], white: Float[Tensor, " C"]
) -> Float[Tensor, "B C"]:
    """Of rows of unit norm. The rows of each factor are orthogonal, and `white` is a variance."""
    powers = energy(factors) + white[:, None]
    along = (rows @ factors.flatten(0, 1).mH).abs().square().unflatten(1, powers.shape)
    volume = (powers / white[:, None]).log().sum(1) + rows.shape[1] * white.log()
    return ((along / powers).sum(2) - 1) / white - volume
