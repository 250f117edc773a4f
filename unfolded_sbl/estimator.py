"""The interface that every estimator shares."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from .errors import InputError
from .estimate import Estimate, assemble
from .measurement import Measurement


def check_device(name: str) -> torch.device:
    """The device that `name` stands for, if this machine has it."""
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise InputError(f"the device {name} is not available: {str(error).splitlines()[0]}") from None


class Estimator(nn.Module):
    """Maps a `Measurement` to an `Estimate`, a chunk of channels at a time.

    It computes on the measurement's device, in complex64, or in complex128 after `.double()`.
    A subclass writes `estimate`.

    Attributes:
        needs: what it must be given beyond y and X: "uplink", "noise level", "training data", "true paths".
    """

    needs: tuple[str, ...] = ()
    _unit: Tensor

    def __init__(self) -> None:
        super().__init__()
        # Lets .double() reach an estimator that has no parameters. It is real, since .double() skips
        # complex buffers.
        self.register_buffer("_unit", torch.ones((), device="cpu"), persistent=False)

    @property
    def dtype(self) -> torch.dtype:
        """The complex type that it computes in."""
        if self._unit.dtype not in (torch.float32, torch.float64):
            raise InputError("half precision cannot factor the covariance of y; use .float() or .double()")
        return self._unit.dtype.to_complex()

    def estimate(self, measurement: Measurement) -> Estimate:
        """Estimate one chunk."""
        raise NotImplementedError

    def chunk_size(self, measurement: Measurement) -> int:
        """How many channels to estimate at once."""
        return max(1, 2**20 // (measurement.y[0].numel() * measurement.array.antennas))

    def forward(self, measurement: Measurement) -> Estimate:
        """Estimate every channel of `measurement`."""
        self._check_input(measurement)
        return self._in_chunks(self.estimate, measurement)

    def _in_chunks(self, estimate: Callable[[Measurement], Estimate], measurement: Measurement) -> Estimate:
        size = self.chunk_size(measurement)
        result = assemble(
            (estimate(measurement[i : i + size]) for i in range(0, len(measurement), size)), len(measurement)
        )
        # While gradients are recorded, the training loop decides what to do about a bad batch.
        if not result.channel.requires_grad and not result.channel.isfinite().all():
            row = int((~result.channel.isfinite()).nonzero()[0, 0])
            raise FloatingPointError(f"the estimate of row {row} is not finite in {self.dtype}")
        return result

    def _check_input(self, measurement: Measurement) -> None:
        if not isinstance(measurement, Measurement):
            raise InputError(f"an estimator takes a Measurement, not a {type(measurement).__name__}")
        for need, value, remedy in (
            ("uplink", measurement.h_uplink, "give h_uplink and uplink_frequency"),
            ("noise level", measurement.noise_variance, "give noise_variance (sbl-estimate: --noise-variance)"),
            ("true paths", measurement.rays, "only channels simulated from rays have them"),
        ):
            if need in self.needs and value is None:
                raise InputError(f"this estimator needs the {need}: {remedy}")
