"""Measurements go through torch's own DataLoader."""

import pytest
import torch
from helpers import changed, distance, simulate
from torch.utils.data import DataLoader

import unfolded_sbl as usbl
from unfolded_sbl.arrays import panel, ula
from unfolded_sbl.channels import Clustered, Motion, Ofdm

SCENES = [
    {},
    {"array": panel(4, 3), "pilots": 12, "pilot_kind": "identity"},
    {"ofdm": Ofdm(8, 1e6, vary_pilots=True), "user_array": ula(2), "user_beams": 1},
    {"motion": Motion(4), "X": torch.eye(32)[::2] + 0j},
]


@pytest.mark.parametrize("scene", SCENES)
def test_a_loader_gives_the_rows_that_slicing_gives(scene):
    measurement, model = simulate(count=5, **scene), usbl.load_estimator("oracle")  # it reads the rays too
    rebuilt = [changed(measurement[row]) for row in range(5)]  # as a data set makes them: nothing is the same object
    for data in (measurement, rebuilt):
        batches = list(DataLoader(data, batch_size=3))
        for batch, rows in zip(batches, (slice(3), slice(3, 5)), strict=True):
            assert torch.equal(batch.y, measurement.y[rows]) and torch.equal(batch.h, measurement.h[rows])
            assert batch.X.shape == measurement[rows].X.shape
            assert distance(model(batch).channel, model(measurement[rows]).channel) < 1e-9


def test_channels_keep_their_own_pilots_and_paths():
    parts = [simulate(count=2, X=torch.eye(32)[:16] + 0j), simulate(count=1, seed=1, source=Clustered(3, 2))]
    (batch,) = DataLoader(parts, batch_size=2)
    model = usbl.load_estimator("oracle")
    assert distance(model(batch).channel, torch.cat([model(part).channel for part in parts])) < 1e-6


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: simulate(pilots=9), r"y has the shape \[16\] for one channel, and \[9\]"),
        (lambda: simulate(ula(32, spacing=0.4)), "differ in array"),
        (lambda: simulate(uplink=None), "only some of them have h_uplink"),
        (lambda: changed(simulate(), blind=not simulate().blind), "differ in blind"),
    ],
)
def test_what_one_batch_cannot_hold_is_named(other, message):
    with pytest.raises(usbl.InputError, match=message):
        next(iter(DataLoader([simulate(), other()], batch_size=2)))
