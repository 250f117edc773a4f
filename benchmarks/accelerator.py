"""What a device achieves in large batches and on one slot, beside two floors: python -m benchmarks.accelerator.

The first floor is the time of the matrix products and factorisations at the rate of one large product. The second is
the time of the tensor calls at the rate of calls that do no work. SBL_DEVICE names the device.
"""

from collections.abc import Callable
from functools import cache, partial

import torch
from threadpoolctl import threadpool_limits

from tests.counting import Counts
from unfolded_sbl.channels import Clustered, simulate
from unfolded_sbl.channels.seeded_sionna import seeded_sionna
from unfolded_sbl.channels.source import seeded
from unfolded_sbl.reports.operations import operation_count
from unfolded_sbl.sionna import ChannelEstimator
from unfolded_sbl.sionna.pusch import PuschLink
from unfolded_sbl.training.loss import nmse_loss
from unfolded_sbl.training.optimizer import MuonAndAdam

from .measuring import DEVICE, load, main, measure, table
from .speed import ARRAY, PILOTS, channels

_CHANNELS, _SLOTS, _TRAINING_BATCH = (256, 16, 8) if DEVICE.type == "cpu" else (8192, 256, 512)


@cache
def _seconds_per_operation() -> float:
    square = torch.randn(2048, 2048, dtype=torch.complex64, device=DEVICE)
    return measure(lambda: square @ square, 5).seconds / (8 * len(square) ** 3)


@cache
def _seconds_per_call() -> float:
    value, calls = torch.zeros(1, device=DEVICE), 1000
    return measure(lambda: [value + value for _ in range(calls)], 5).seconds / calls


def _row(label: str, call: Callable[[], object], items: int) -> list[str]:
    """The time and the floors of a `call` that serves so many `items`. The calls that count also warm it up."""
    with threadpool_limits(1):  # the counters see this thread alone
        operations = operation_count(call)
        calls = Counts(call).calls.total()
    cost = measure(call, 3)
    floors = operations * _seconds_per_operation(), calls * _seconds_per_call()
    return [label, *(f"{1000 * seconds / items:.3g}" for seconds in (cost.seconds, *floors)), cost.memory]


@torch.no_grad()
def _estimating() -> list[list[str]]:
    batch = channels(256)[torch.arange(_CHANNELS) % 256]
    return [
        _row(f"`{name}`, a channel among {_CHANNELS:,}", partial(load(name), batch), _CHANNELS)
        for name in ("learned_prior", "offgrid")
    ]


@torch.no_grad()
def _slots() -> list[list[str]]:
    link = PuschLink(device=str(DEVICE))
    slots = link.send(_SLOTS, 2)
    blocks = {
        "Sionna's LS": link.least_squares,
        "`learned_prior`, pilots alone": ChannelEstimator(link.grid, use_data=False, **link.where),
        "`learned_prior`, with the data": ChannelEstimator(link.grid, **link.where),
    }
    return [
        _row(f"{label}, {case}", partial(block, slots.y[:count], slots.no), count)
        for case, count in ((f"a slot among {_SLOTS}", _SLOTS), ("one slot", 1))
        for label, block in blocks.items()
    ]


def _training() -> list[str]:
    model, generator = load("learned_prior", pretrained=False, layers=10).train(), seeded(0, "bench")
    optimizer = MuonAndAdam(model.parameters(), 1e-3)

    def step() -> None:
        batch = simulate(ARRAY, Clustered(), _TRAINING_BATCH, PILOTS, 10, generator).to(DEVICE)
        optimizer.zero_grad()
        nmse_loss(model(batch), batch.h, 0).backward()
        optimizer.step()

    label = f"simulating, and training 10 layers of `learned_prior`, a channel among {_TRAINING_BATCH}"
    return _row(label, step, _TRAINING_BATCH)


def floors() -> str:
    name = torch.cuda.get_device_name(DEVICE) if DEVICE.type == "cuda" else DEVICE.type.upper()
    with seeded_sionna(seeded(0, "bench")):
        rows = [*_estimating(), *_slots(), _training()]
    return table([f"ms on {name}", "measured", "floor of the products", "floor of the calls", "peak MB"], rows)


if __name__ == "__main__":
    main(floors)
