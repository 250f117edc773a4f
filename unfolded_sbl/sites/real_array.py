"""An array as it was built: h = diag(exp(−j 2π f τ)) M a(u; p + δ), with delays τ, a matrix M and offsets δ."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from ..model.estimate import Estimate
from ..model.measurement import Measurement
from ..model.pilots import through_pilots
from ..model.remembered import RememberedPaths
from ..sbl import UnfoldedSBL

_FAINT = 0.003  # of the mean power of M: an element that is weaker is not divided out, since it has only noise


@dataclass(frozen=True)
class RealArray:
    """Turns a measurement into one of the paths alone, and their estimate back into what the hardware sees.

    Attributes:
        mixing: M, the gains and the coupling together, in any units.
        offsets: δ, in metres.
        delays: τ, in seconds.
        paths: those that are remembered of the place where it stands.
    """

    mixing: Complex[Tensor, "N N"]
    offsets: Float[Tensor, "N D"] | None = None
    delays: Float[Tensor, " N"] | None = None
    paths: RememberedPaths | None = None

    def options_for(self, estimator: object) -> dict[str, RememberedPaths]:
        """What else to call it with. Only the SBL estimators take the remembered paths."""
        return {"remembered": self.paths} if self.paths is not None and isinstance(estimator, UnfoldedSBL) else {}

    def estimate(self, estimator: Callable[[Measurement], Estimate], measurement: Measurement) -> Estimate:
        """The channel that the hardware sees, from paths that `estimator` finds. The noise must be white."""
        found = estimator(self.of_the_paths(measurement))
        mixing, trace, variance = self._unit_mixing(found.channel), found.trace, found.error_variance

        def seen(channel: Tensor) -> Tensor:
            mixed = through_pilots(mixing, channel)
            return with_delays(mixed, self.delays, measurement.channel_subcarriers) if measurement.wideband else mixed

        if trace is not None:
            trace = replace(trace, channel=seen(trace.channel.flatten(0, 1)).reshape(trace.channel.shape))
        if variance is not None:
            variance = through_pilots((mixing * mixing.conj()).real.to(variance), variance)
        return replace(found, channel=seen(found.channel), error_variance=variance, trace=trace)

    def of_the_paths(self, measurement: Measurement) -> Measurement:
        """The same y, with the elements where they are, and all else as part of the pilots. Its noise must be white."""
        part = undelayed(measurement, self.delays)
        mixing, uplink = self._unit_mixing(part.X), part.h_uplink
        if uplink is not None:
            ridge = _FAINT * torch.eye(len(mixing)).to(mixing)
            uplink = through_pilots(torch.linalg.solve(mixing.mH @ mixing + ridge, mixing.mH).to(uplink), uplink)
        array = part.array if self.offsets is None else part.geometry.moved(self.offsets)
        return part.changed(X=part.X @ mixing, h_uplink=uplink, array=array)

    def _unit_mixing(self, like: Tensor) -> Complex[Tensor, "N N"]:
        return (self.mixing * (len(self.mixing) ** 0.5 / self.mixing.norm())).to(like)


def with_delays(values: Complex[Tensor, "B N ..."], delays: Tensor | None, subcarriers: Tensor | None) -> Tensor:
    """Channels on these `subcarriers`, after each antenna's delay."""
    if delays is None or subcarriers is None:
        return values
    phases = -2 * math.pi * delays.to(subcarriers).reshape(-1, *[1] * (values.ndim - 2)) * subcarriers
    return values * torch.complex(phases.cos(), phases.sin()).to(values)


def undelayed(measurement: Measurement, delays: Float[Tensor, " N"] | None) -> Measurement:
    """The same y, as a measurement of the channel before the delays. Its noise must be white."""
    if delays is None or not measurement.wideband:
        return measurement
    y, X, uplink, subcarriers = measurement.y, measurement.X, measurement.h_uplink, measurement.subcarriers
    assert subcarriers is not None
    if X.ndim < 4 and X.shape[-1] == X.shape[-2] and not (X * (1 - torch.eye(X.shape[-1], device=X.device))).any():
        y = with_delays(y, -delays, subcarriers)  # which keeps X the same on all subcarriers, and so is much faster
    else:
        turns = with_delays(X.new_ones(1, len(delays), len(subcarriers)), delays, subcarriers)[0]
        X = (X if X.ndim > 3 else X.reshape(-1, 1, *X.shape[-2:])) * turns.T[:, None]
    return measurement.changed(y=y, X=X, h_uplink=None if uplink is None else with_delays(uplink, -delays, subcarriers))
