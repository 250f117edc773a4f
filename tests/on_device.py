"""Running the suites on another device: `make test DEVICE=cuda`, or `DEVICE=simulated` where there is no GPU."""

import os
import sys
from contextlib import contextmanager

import pytest
import torch

DEVICE = os.environ.get("SBL_DEVICE", "cpu")
if DEVICE == "simulated":
    import simulated_device

#: How far two backward passes may differ. A GPU adds in no fixed order.
JITTER = 0 if DEVICE == "cpu" else 1e-9
cpu_only = pytest.mark.skipif(DEVICE != "cpu", reason="it holds for the CPU alone")


def send_work_to_device(monkeypatch):
    """Every call of an estimator, every command and every experiment is then computed there, in any test."""
    from unfolded_sbl._base.precision import check_device

    def in_place_of_the_cpu(name):
        return check_device(DEVICE if name == "cpu" else name)

    monkeypatch.setattr("unfolded_sbl.model.estimator.Estimator.__call__", _run_on_device)
    for module in ("evaluation.scenario", "cli.estimate", "cli.calibrate"):
        monkeypatch.setattr(f"unfolded_sbl.{module}.check_device", in_place_of_the_cpu)
    if DEVICE == "simulated":
        simulated_device.introduce(monkeypatch)
    if sionna := sys.modules.get("sionna.phy"):
        sionna.config.device = "cpu"  # the tests' own slots


@contextmanager
def _lent(model):
    """Within this, the weights are copies on the device, through which gradients reach the originals."""
    stores = [store for module in model.modules() for store in (module._parameters, module._buffers)]
    originals = [dict(store) for store in stores]
    for store in stores:
        store.update({name: tensor.to(DEVICE) for name, tensor in store.items() if tensor is not None})
    try:
        yield
    finally:
        for store, original in zip(stores, originals, strict=True):
            store.update(original)


def _run_on_device(model, measurement, *arguments, **options):
    """Takes the place of an estimator's `__call__`. What comes from the CPU goes to the device and back."""
    from unfolded_sbl import Measurement
    from unfolded_sbl._base.records import mapped

    if not (isinstance(measurement, Measurement) and measurement.y.is_cpu):
        return torch.nn.Module.__call__(model, measurement, *arguments, **options)
    with _lent(model):
        options = mapped(options, lambda tensor: tensor.to(DEVICE))
        estimate = torch.nn.Module.__call__(model, measurement.to(DEVICE), *arguments, **options)
    return mapped(estimate, torch.Tensor.cpu)
