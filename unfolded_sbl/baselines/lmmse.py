"""LMMSE with a sample covariance."""

import math
from functools import reduce
from typing import Any

import torch
from jaxtyping import Complex, Int
from torch import Tensor

from .._base.devices import chunk_entries
from .._base.errors import MAX_PILOTS, InputError
from .._base.inputs import as_tensor
from .._base.linalg import eigh
from ..arrays import Array
from ..axes.frequency import as_offsets, implied_carrier
from ..axes.sampling import as_samples
from ..model.estimate import Estimate
from ..model.measurement import Measurement
from .base import FittedBaseline, linear_estimate

_SAME = {"subcarriers": 10.0, "times": 1e-9}  # Hz and seconds


class LMMSE(FittedBaseline):
    """ĥ = R Xᴴ (X R Xᴴ + σ²I)⁻¹ y, with R the covariance of the training channels at the power that y shows.

    With several axes, R is the Kronecker product of a covariance along each. Along time it is Wiener's predictor.
    """

    @torch.no_grad()
    def fit(self, channels: Any, array: Array | None = None, subcarriers: Any = None, times: Any = None) -> "LMMSE":
        """Learn from `channels` [B, N, U, S, K], at `times` and `subcarriers`: those of the pilots and of the estimate.

        They go without the axes that the measurements lack.
        """
        channels, named = as_tensor("training channels", channels), (times is not None) + (subcarriers is not None)
        if channels.ndim < 2 + named or (array is not None and channels.shape[1] != array.antennas):
            shape = [
                "B",
                array.antennas if array else "N",
                *["S"] * (times is not None),
                *["K"] * (subcarriers is not None),
            ]
            raise InputError(
                f"training channels must have shape [{', '.join(map(str, shape))}], not {list(channels.shape)}"
            )
        self._samples: dict[str, Tensor] = {}
        if subcarriers is not None:
            carrier = implied_carrier(subcarriers) if array is None else array.frequency
            self._samples["subcarriers"] = as_offsets("subcarriers", subcarriers, carrier, channels.shape[-1])
        if times is not None:
            self._samples["times"] = as_samples("times", times, "seconds")[0]
            if len(self._samples["times"]) != channels.shape[-named]:
                raise InputError(f"times must hold the {channels.shape[-named]} times of the training channels")
        self.check_training(channels)
        sums: list[Any] = [0] * (channels.ndim - 1)
        for part in channels[channels.flatten(1).any(1)].split(max(1, 2**20 // channels[0].numel())):
            part = part.to(torch.complex128)
            part = (part.flatten(1) / part.flatten(1).norm(dim=1, keepdim=True)).reshape(part.shape)
            for axis in range(len(sums)):
                rows = part.movedim(axis + 1, 0).flatten(1)
                sums[axis] = sums[axis] + rows @ rows.mH
        # The antennas' has unit trace, as X has entries of unit power, and the others a unit mean diagonal.
        self._covariances = [own * ((len(own) if axis else 1) / own.trace()) for axis, own in enumerate(sums)]
        self._fitted_antennas = channels.shape[1]
        return self

    def chunk_size(self, measurement: Measurement) -> int:
        rows = math.prod(measurement.X.shape[1:3]) if measurement.X.ndim == 4 else 1
        if rows > MAX_PILOTS:
            raise InputError(f"lmmse takes at most {MAX_PILOTS} pilots that differ by subcarrier, not {rows}")
        return min(super().chunk_size(measurement), max(1, 8 * chunk_entries(measurement.y.device) // rows**2))

    def solve(self, y: Tensor, X: Tensor, noise_variance: Tensor | None, measurement: Measurement) -> Estimate:
        assert noise_variance is not None
        power = (1 - noise_variance).clamp(min=0.01)[:, None, None]
        return Estimate(linear_estimate(y, X, power * self._covariances[0].to(X) @ X.mH, noise_variance))

    def solve_axes(self, scaled: Measurement) -> Tensor:
        assert scaled.noise_variance is not None
        sounded, cross = self._along_each_axis(scaled)
        sensing = scaled.sensing(scaled.aperture(), repeats=False)
        factors = [
            reduce(torch.mul, (_seen(sounded[axis], sensing.maps[axis]) for axis in own)) for own in sensing.factors
        ]
        # What the user's beams do to the power of y is no part of the channel's.
        gain = (
            1
            if scaled.user_beams is None
            else factors[sensing.factors.index((1,))].diagonal(dim1=1, dim2=2).real.mean(1)
        )
        noise = gain * scaled.noise_variance / (1 - scaled.noise_variance).clamp(min=0.01)
        channel = sensing.adjoint(_solved(factors, noise, sensing.flattened(scaled.y)))
        for dim, matrix in enumerate(cross, 1):
            channel = (channel.movedim(dim, -1) @ matrix.T).movedim(-1, dim)
        return channel

    def _along_each_axis(self, measurement: Measurement) -> tuple[list[Tensor], list[Tensor]]:
        """The covariance among the sounded entries, and that of the wanted ones with those."""
        pairs = (
            {measurement.time_axis: "times", -1: "subcarriers"}
            if measurement.subcarriers is not None
            else {-1: "times"}
        )
        entries: list[Any] = [(slice(None), slice(None))] * len(self._covariances)
        named = {dim: name for dim, name in pairs.items() if getattr(measurement, name) is not None}
        if missing := set(named.values()) - self._samples.keys():
            raise InputError(
                f"this lmmse was fitted to no {missing.pop()}: call fit(channels, array, subcarriers, times)"
            )
        for dim, name in named.items():
            entries[dim] = [self._among_fitted(name, getattr(measurement, key)) for key in (name, f"channel_{name}")]
        columns = [own.to(measurement.y)[:, pair[0]] for own, pair in zip(self._covariances, entries, strict=True)]
        if (fitted := [own.shape[1] for own in columns]) != list(measurement.sizes):
            raise InputError(f"this lmmse was fitted to channels of shape {fitted}, not {list(measurement.sizes)}")
        sounded, cross = ([own[pair[end]] for own, pair in zip(columns, entries, strict=True)] for end in (0, 1))
        return sounded, cross

    def _among_fitted(self, name: str, samples: Tensor) -> Int[Tensor, " K"]:
        known, order = self._samples[name].sort()
        nearest = torch.searchsorted(known, samples - _SAME[name]).clamp(max=len(known) - 1)
        if (missing := (known[nearest] - samples).abs() > _SAME[name]).any():
            raise InputError(f"the training channels of lmmse lack {float(samples[missing][0]):g} among their {name}")
        return order[nearest]


def _seen(covariance: Tensor, rows: Tensor | None) -> Complex[Tensor, "#B rows rows"]:
    if rows is not None and rows.is_complex():
        return rows.to(covariance) @ covariance @ rows.to(covariance).mH
    return (covariance if rows is None else covariance[rows][:, rows])[None]


def _solved(factors: list[Tensor], noise: Tensor, y: Complex[Tensor, "B T 1"]) -> Complex[Tensor, "B T 1"]:
    """(⊗ `factors` + noise · I)⁻¹ y. That matrix has the eigenvectors of its factors."""
    if len(factors) == 1:
        return torch.linalg.solve(factors[0] + torch.diag_embed(noise[:, None].expand(y.shape[:2])), y)
    powers, bases = zip(*map(eigh, factors), strict=True)
    power = reduce(
        lambda first, second: (first[..., None] * second[:, None]).flatten(1), (own.clamp(min=0) for own in powers)
    )

    def turned(values: Tensor, matrices: list[Tensor]) -> Tensor:
        for matrix in matrices:  # each takes the first axis, and puts it last
            values = (matrix @ values.reshape(len(y), matrix.shape[1], -1)).mT
        return values.reshape(y.shape)

    return turned(turned(y, [basis.mH for basis in bases]) / (power + noise[:, None])[..., None], list(bases))
