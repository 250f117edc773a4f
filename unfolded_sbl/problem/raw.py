"""Measurements in which y is itself an estimate of the channel."""

import copy

import torch
from torch import Tensor

from .estimate import Estimate
from .holdout import mean_power
from .measurement import Measurement
from .pilots import through_pilots


def as_raw(measurement: Measurement) -> Measurement | None:
    """The same measurement with a multiple of I for X, if X is one of a unitary matrix."""
    X = measurement.X
    if X.ndim > 3 or X.shape[-1] != X.shape[-2]:
        return None
    X, identity = X.to(torch.complex128), torch.eye(X.shape[-1], device=X.device)
    scale = X.detach().norm(dim=(-2, -1), keepdim=True) / X.shape[-1] ** 0.5
    if ((X / scale).mH @ (X / scale) - identity).abs().max() > 1e-4:
        return None
    raw = copy.copy(measurement)
    raw.X = (scale * identity).to(X)
    if not torch.allclose(X / scale, identity.to(X)):
        raw.y = through_pilots((X / scale).mH, measurement.y.to(X))
    return raw


def no_worse_than_raw(raw: Measurement, estimate: Estimate) -> Estimate:
    """If the paths miss more of y than the stated noise again, y itself is nearer the truth. It is then blended in."""
    noise, wanted = raw.known_noise, raw.channel_subcarriers
    if noise is None or raw.user_beams is not None or raw.joint_maps() or raw.output_times is not None:
        return estimate
    tones: Tensor | slice = slice(None)
    if raw.subcarriers is not None and wanted is not None and raw.wideband:
        tones = wanted.argsort()[
            torch.searchsorted(wanted.sort().values, raw.subcarriers.contiguous()).clamp(max=len(wanted) - 1)
        ]
        if not torch.equal(wanted[tones], raw.subcarriers):
            return estimate
    if (fitted := estimate.channel[..., tones]).shape != raw.y.shape:
        return estimate

    def along(values: Tensor) -> Tensor:
        return values.reshape(-1, *[1] * (fitted.ndim - 1))

    scale = raw.X[..., 0, 0].real
    missed, noise = raw.y / along(scale) - fitted, noise / scale.square()
    # Of a few numbers, noise alone can be several times its variance.
    excess, chance = mean_power(missed.detach()) / noise, 4 / raw.y[0].numel() ** 0.5
    if not (poor := (noise > 0) & (excess > 2 + chance)).any():
        return estimate
    weight, fields = torch.where(poor, 1 - 1 / excess, 0), vars(estimate).copy()
    fields["channel"] = estimate.channel.clone()
    fields["channel"][..., tones] = fitted + (along(weight) * missed).to(fitted)
    for name in ("expected_nmse", "posterior_nmse"):
        if fields[name] is not None:
            fields[name] = fields[name].where(~poor, (noise / mean_power(fields["channel"].detach())).to(fields[name]))
    if (variance := estimate.error_variance) is not None:
        fields["error_variance"] = variance.clone()
        fields["error_variance"][..., tones] = variance[..., tones].where(~along(poor), along(noise).to(variance))
    return Estimate(**fields)
