"""The time of a slot in Sionna, beside Sionna's own estimators. Run it on an idle machine, with 16 GB free.

python -m benchmarks.slots

The covariances of the LMMSE estimators are stand-ins, which change no time.
"""

from functools import partial
from statistics import fmean

import torch
from sionna import phy

from tests.counting import Counts
from unfolded_sbl.arrays import ula
from unfolded_sbl.channels.seeded_sionna import seeded_sionna
from unfolded_sbl.channels.source import seeded
from unfolded_sbl.sionna import ChannelEstimator
from unfolded_sbl.sionna.link import CARRIER, BenchLink
from unfolded_sbl.sionna.pusch import CARRIER as PUSCH_CARRIER
from unfolded_sbl.sionna.pusch import PuschLink

from .measuring import DEVICE, figure, main, measure, table, warm_up

_SLOTS, _RUN = 16, 64  # in a batch, and one after another


def _covariances(*sizes: int) -> list[torch.Tensor]:
    return [0.5 * (torch.eye(size, dtype=torch.complex64, device=DEVICE) + 1) for size in sizes]


def pusch_slot() -> str:
    """The neural receiver's link at 2 dB, in batches and one slot at a time. The estimators take turns."""
    link, array = PuschLink(device=str(DEVICE)), ula(4, frequency=PUSCH_CARRIER)
    estimators = {"`PUSCHLSChannelEstimator`": link.least_squares}
    ours = partial(ChannelEstimator, link.grid, **link.where)
    estimators["`offgrid`, pilots alone"] = ours(model="offgrid", use_data=False)
    estimators["`learned_prior`, pilots alone"] = ours(use_data=False)
    estimators["the same, given the array"] = ours(array, use_data=False)
    estimators["`learned_prior`, with the data"] = ours()
    seconds = {label: torch.zeros(2) for label in estimators}
    for turn in range(5):  # the first warms up
        slots = link.send(_SLOTS, 2)
        for label, estimator in estimators.items():
            together = measure(partial(estimator, slots.y, slots.no), 3).seconds / _SLOTS
            alone = fmean(measure(partial(estimator, y[None], slots.no)).seconds for y in slots.y[:4])
            seconds[label] += torch.tensor([together, alone]) / 4 * (turn > 0)
    least = next(iter(seconds.values()))
    rows = [
        [label, *(f"{figure(1e3 * s)} ({s / ls:.1f})" for s, ls in zip(own, least, strict=True))]
        for label, own in seconds.items()
    ]
    run, following = link.send(_RUN, 2, consecutive=True), ours(array, use_data=False, consecutive=True)
    each = fmean(measure(partial(following, y[None], run.no)).seconds for y in run.y)
    rows.append(["pilots alone, given the array, `consecutive`", "", f"{figure(1e3 * each)} ({each / least[1]:.1f})"])
    return table(["ms a slot (times LS)", f"in batches of {_SLOTS}", "one at a time"], rows)


def lmmse_slot() -> str:
    """The same link with Sionna's LMMSE estimator, which needs 11 GB."""
    link = PuschLink(device=str(DEVICE))
    slot, covariances = link.send(1, 2), _covariances(14, link.grid.fft_size)
    lmmse = phy.nr.PUSCHLMMSEChannelEstimator(link.grid, 1, 1, 2, *covariances, order="f-t", **link.where)
    cost = measure(partial(lmmse, slot.y, slot.no))
    return table(["one slot", "seconds", "peak MB"], [["Sionna's LMMSE", figure(cost.seconds), cost.memory]])


def counts() -> str:
    """The same link, from the pilots alone: what a GPU has to launch and to wait for. The mean of 16 slots."""
    link = PuschLink(device=str(DEVICE))
    slots, estimator = link.send(_SLOTS, 2), ChannelEstimator(link.grid, use_data=False, **link.where)
    rows = []
    for label, block in (
        ("`PUSCHLSChannelEstimator`", link.least_squares),
        ("`learned_prior`, pilots alone", estimator),
    ):
        found = [Counts(partial(block, y[None], slots.no)) for y in slots.y]
        rows.append(
            [
                label,
                *(
                    f"{fmean(each.total() for each in kind):,.0f}"
                    for kind in zip(*((one.calls, one.reads) for one in found), strict=True)
                ),
            ]
        )
    return table(["one slot", "tensor calls, views aside", "values read back"], rows)


def slot() -> str:
    """Sionna Bench's slots at 0 dB, one at a time."""
    link, rows = BenchLink(device=str(DEVICE)), []
    slots, ours = [link.send(1, 0) for _ in range(8)], partial(ChannelEstimator, link.grid, link.array, CARRIER)
    names = ("offgrid", "learned_prior", "nomp")
    estimators = {f"`{name}`, pilots alone": ours(name, use_data=False, **link.where) for name in names}
    estimators["`learned_prior`, with the data"] = ours(**link.where)
    covariances = _covariances(14, 624, 16)
    estimators["Sionna's LMMSE"] = phy.ofdm.LMMSEChannelEstimator(link.grid, *covariances, order="t-f-s", **link.where)
    for label, estimator in estimators.items():
        warm_up(partial(estimator, slots[0].y, slots[0].no))
        costs = [measure(partial(estimator, one.y, one.no)) for one in slots[: 1 if "LMMSE" in label else None]]
        peak = max(costs, key=lambda cost: cost.megabytes or 0).memory
        rows.append([label, f"{fmean(cost.seconds for cost in costs):.2f}", peak])
    return table(["a slot of Sionna Bench", "seconds", "peak MB"], rows)


if __name__ == "__main__":
    with seeded_sionna(seeded(0, "bench")), torch.no_grad():
        main(pusch_slot, lmmse_slot, counts, slot)
