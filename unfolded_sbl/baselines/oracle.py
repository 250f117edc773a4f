"""LMMSE with the true paths."""

from collections.abc import Iterator

import torch
from jaxtyping import Complex
from torch import Tensor

from ..channels.waves import waves
from ..estimators.estimator import Estimator
from ..problem.estimate import Estimate
from ..problem.measurement import Measurement


class Oracle(Estimator):
    """LMMSE with R = Σ power · a aᴴ over the true paths: the floor for any method that must find them."""

    needs = ("noise level", "true paths")

    def chunk_size(self, measurement: Measurement) -> int:
        assert measurement.rays is not None
        paths = measurement.rays.powers.shape[1]
        return max(1, 2**21 // (paths * max(paths, measurement.y[0].numel(), measurement.array.antennas)))

    @torch.no_grad()
    def estimate(self, measurement: Measurement) -> Estimate:
        assert measurement.noise_variance is not None
        y, X = torch.atleast_3d(measurement.y).to(torch.complex128), measurement.X.to(torch.complex128)
        X, blocks, start = X if X.ndim == 4 else X.reshape(-1, 1, *X.shape[-2:]), [], 0
        for block in _responses(measurement, measurement.subcarriers):
            pilots = X if X.shape[1] == 1 else X[:, start : start + block.shape[1]]
            blocks.append((pilots @ block.to(X)).flatten(1, 2))
            start += block.shape[1]
        atoms = torch.cat(blocks, dim=1)
        y = y.mT.reshape(len(y), -1, 1) if measurement.wideband else y
        few = atoms.shape[2] < atoms.shape[1]
        gram = atoms.mH @ atoms if few else atoms @ atoms.mH
        diagonal = gram.diagonal(dim1=1, dim2=2)
        diagonal += torch.maximum(measurement.noise_variance, 1e-12 * diagonal.real.sum(1))[:, None]
        gains = torch.linalg.solve(gram, atoms.mH @ y) if few else atoms.mH @ torch.linalg.solve(gram, y)
        parts = [block.to(X) @ gains[:, None] for block in _responses(measurement, measurement.channel_subcarriers)]
        return Estimate(torch.cat(parts, dim=1).transpose(1, 2).reshape(measurement.channel_shape).to(self.dtype))


def _responses(measurement: Measurement, offsets: Tensor | None) -> Iterator[Complex[Tensor, "B K N paths"]]:
    """The response to each ray and polarisation, times its amplitude."""
    rays, polarisation = measurement.rays, measurement.array.polarisation
    assert rays is not None
    for block in waves(measurement.array, rays, offsets, measurement.squint):
        block = block.mT * rays.powers.sqrt()[:, None, None]
        if polarisation is not None:
            second = polarisation.to(block.device)[:, None]
            block = torch.cat([block * (1 - second), block * second], dim=3)
        yield block
