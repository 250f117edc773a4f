"""LMMSE with the true paths."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from jaxtyping import Complex
from torch import Tensor

from .._base.devices import chunk_entries
from .._base.errors import InputError
from .._base.linalg import inverse_factor
from .._base.records import attributes
from ..algebra.dictionary import Dictionary
from ..algebra.sensing import Sensing
from ..arrays import ula
from ..channels.waves import link_waves, turns
from ..model.estimate import Estimate
from ..model.estimator import Estimator
from ..model.measurement import Measurement


class Oracle(Estimator):
    """LMMSE with R = Σ power · a aᴴ over the true paths: the floor for any method that must find them.

    It knows of the antennas what the measurement does, so without positions each has gains of its own.
    """

    takes_shared_pilots = True
    needs = ("noise level", "true paths")

    def chunk_size(self, measurement: Measurement) -> int:
        assert measurement.rays is not None
        paths = measurement.rays.powers.shape[1]
        entries = paths * max(paths, measurement.y[0].numel(), measurement.antennas)
        return max(1, 4 * chunk_entries(measurement.y.device) // entries)

    @torch.no_grad()
    def estimate(self, measurement: Measurement) -> Estimate:
        assert measurement.noise_variance is not None and measurement.rays is not None
        if measurement.extra_axes:
            raise InputError("the true paths have no coordinates on extra_axes, so the oracle cannot serve them")
        if measurement.sounded is not None or measurement.varies_by_sounding:
            return Estimate(_on_any_pattern(measurement).to(self.dtype))
        sensing = measurement.sensing(measurement.aperture())
        # From here on y is [B, K, T, U, S], and the repeats become its columns.
        y, repeats = _in_five_axes(measurement.y.to(torch.complex128), measurement), [2] * (0 in sensing.repeats)
        repeats += [3] * (measurement.has_user_axis and 1 in sensing.repeats)
        ends = [-2, -1][2 - len(repeats) :]
        y = y.movedim(repeats, ends)
        counts, y = y.shape[5 - len(repeats) :], y.reshape(len(y), -1, sensing.observations)
        atoms = torch.cat(
            [self._sensed(*block, measurement, sensing) for block in _blocks(measurement, sensing, False)], 1
        )
        scale = torch.as_tensor(sensing.scale, device=y.device).reshape(-1)
        y, noise = y / scale[:, None, None], measurement.noise_variance / scale.square()
        gains = _gains(atoms.flatten(1, 3), _turns(measurement, measurement.times, atoms), y, noise)
        weights = _turns(measurement, measurement.channel_times, atoms).mT[..., None] * gains[:, :, None]
        parts = [block.flatten(1, 3) @ weights.flatten(2) for _, block in _blocks(measurement, sensing, True)]
        shape = list(_in_five_axes(y.new_empty(1).expand(measurement.channel_shape), measurement).shape)
        channel = torch.cat(parts, dim=1).reshape(*(n for dim, n in enumerate(shape) if dim not in repeats), *counts)
        channel = channel.movedim(ends, repeats).movedim(1, -1).reshape(measurement.channel_shape)
        return Estimate(channel.to(self.dtype))

    @staticmethod
    def _sensed(tones: slice, block: Tensor, measurement: Measurement, sensing: Sensing) -> Tensor:
        X, beams = measurement.X.to(block), measurement.user_beams
        if 0 not in sensing.repeats:
            X = X[:, tones] if X.ndim == 4 else X.reshape(-1, 1, *X.shape[-2:])
            block = (X @ block.flatten(3)).unflatten(3, block.shape[3:])
        return block if beams is None else beams.to(block).reshape(-1, 1, 1, *beams.shape[-2:]) @ block


def _on_any_pattern(measurement: Measurement) -> Tensor:
    """Through the solver's dictionary, whose near field on a line is Fresnel's and not exact."""
    rays, noise, aperture = measurement.rays, measurement.noise_variance, measurement.aperture()
    assert rays is not None and noise is not None
    points = aperture.locate({name: values.double() for name, values in attributes(rays).items() if values is not None})
    y = measurement.pattern().listed(measurement.y).to(torch.complex128)
    sensing = measurement.sensing(aperture).to(y)
    outputs, scale = sensing.bare(aperture.wanted()), torch.as_tensor(sensing.scale, device=y.device).reshape(-1)
    seen = Dictionary.of(aperture, sensing, y)
    roots = (rays.powers.double() * seen.antennas).sqrt().repeat_interleave(seen.gains, 1)[..., None]
    columns = seen.at(points).columns
    gram = roots * columns.gram * roots.mT
    floor = 1e-12 * gram.diagonal(dim1=1, dim2=2).real.sum(1)
    whitener = inverse_factor(gram, torch.maximum(noise / scale.square(), floor))
    drive = roots * columns.products(sensing.flattened(y) / scale[:, None, None])
    wanted = Dictionary.of(aperture.wanted(), outputs, y).at(points).columns
    return outputs.shaped(wanted.combine(roots * (whitener.mH @ (whitener @ drive))))


def _in_five_axes(values: Tensor, measurement: Measurement) -> Tensor:
    """[B, K, N, U, S], with 1 for each axis that is not there."""
    users, tones = values.shape[2] if measurement.has_user_axis else 1, values.shape[-1] if measurement.wideband else 1
    return values.reshape(*values.shape[:2], users, -1, tones).movedim(-1, 1)


def _blocks(measurement: Measurement, sensing: Sensing, wanted: bool) -> Iterator[tuple[slice, Tensor]]:
    """The response to each ray and each of its gains, times its amplitude, [B, K, N, U, columns]: a few K at a time."""
    rays, axes, start = measurement.rays, measurement.aperture().axes, 0
    assert rays is not None
    arrays = measurement.array, measurement.user_array
    offsets = measurement.channel_subcarriers if wanted else measurement.subcarriers
    if arrays[0] is None:
        rays = replace(rays, directions=torch.zeros_like(rays.directions[..., :1]), distances=None)
    for station, user in link_waves(arrays[0] or ula(1), arrays[1], rays, offsets, measurement.squint):
        ends = []
        for index, end in enumerate((station * rays.powers.sqrt()[:, None, :, None], user)):
            mixed = index <= measurement.has_user_axis and index not in sensing.repeats
            masks = axes[index].masks(end.device) if mixed else None
            end = end.mT[..., None, :] if mixed else end.mT[..., :1, None, :]
            ends.append((end if masks is None else end * masks.T[..., None]).to(torch.complex128))
        block = ends[0][:, :, :, None, :, None] * ends[1][:, :, None, :, None]
        yield slice(start, start := start + block.shape[1]), block.flatten(4)


def _turns(measurement: Measurement, times: Tensor | None, atoms: Tensor) -> Complex[Tensor, "B S columns"]:
    assert measurement.rays is not None
    own = turns(measurement.rays, times).to(atoms).mT
    return own.repeat(1, 1, atoms.shape[-1] // own.shape[2])


def _gains(atoms: Tensor, turned: Tensor, y: Tensor, noise: Tensor) -> Complex[Tensor, "B columns M"]:
    """Their posterior mean, for atoms that are the outer products of `atoms` and `turned`."""
    few = atoms.shape[2] < y.shape[1]
    if few:
        gram = (atoms.mH @ atoms) * (turned.mH @ turned)
        drive = (atoms.mH @ y.reshape(*atoms.shape[:2], -1)).unflatten(2, (turned.shape[1], -1))
        y = (drive * turned.mH[..., None]).sum(2)
    else:
        atoms = (atoms[:, :, None] * turned[:, None]).flatten(1, 2)
        gram = atoms @ atoms.mH
    diagonal = gram.diagonal(dim1=1, dim2=2)
    diagonal += torch.maximum(noise, 1e-12 * diagonal.real.sum(1))[:, None]
    return torch.linalg.solve(gram, y) if few else atoms.mH @ torch.linalg.solve(gram, y)
