"""Files that earlier releases wrote. They stay as they are, and every release must open them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import compose, distance, error

import unfolded_sbl as usbl
from unfolded_sbl.evaluation.methods import make_methods
from unfolded_sbl.evaluation.run import evaluate
from unfolded_sbl.io.pilots import read_pilots
from unfolded_sbl.reports.points import read_points
from unfolded_sbl.reports.rows import read_rows
from unfolded_sbl.training.run import train

STORED = Path(__file__).parent / "stored" / "v1"
NETWORKS = STORED.with_name("networks")
SMALL = ["array.antennas=16", "channel.paths=1"]
TRAIN = [*SMALL, "model.layers=2", "+model.grid_step.width=8", "validation.pilots=[]", "+trainer.logger=false"]
EVALUATE = [*SMALL, "trials=3", "pilots=8", "estimators=[ls,offgrid]", "grid_points=200"]  # the default of its release


def test_the_model_still_gives_the_stored_estimate():
    estimate = usbl.load_estimator(STORED / "train" / "model.pt")(usbl.read_measurement(STORED / "capture.npz"))
    stored = np.load(STORED / "estimate.npz")
    assert stored["version"] == 1 and distance(estimate.channel, torch.from_numpy(stored["h"])) < 1e-4


@pytest.mark.parametrize(
    ("network", "options", "released_db"),
    [
        ("lattice_memory", {}, {"line": -19.99, "panel": -17.18}),
        ("twenty_inputs", {"layers": 4}, {"line": -15.82, "panel": -15.91}),
    ],
)
def test_a_retired_network_is_as_good_as_in_its_release(network, options, released_db, tmp_path):
    usbl.save_model(usbl.load_estimator(NETWORKS / f"{network}.pt", **options), tmp_path / "again.pt")
    model = usbl.load_estimator(tmp_path / "again.pt")
    for array, level in released_db.items():
        assert 10 * np.log10(error(model, usbl.read_measurement(NETWORKS / f"{array}.npz"))) < level + 0.3


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
@pytest.mark.parametrize(
    ("run", "weights", "steps", "memory"),
    [
        ("train_prior", STORED / "train_prior" / "model.pt", 2, usbl.sbl.LatticeMemory),
        ("train_twenty_inputs", NETWORKS / "twenty_inputs.pt", 300, usbl.sbl.TwentyInputMemory),
    ],
)
def test_a_retired_network_trains_on_from_its_run_and_from_its_weights(run, weights, steps, memory, tmp_path):
    folder = shutil.copytree(STORED / run, tmp_path / "resumed")
    quiet = ["validation.pilots=[]", "+trainer.logger=false", "trainer.enable_progress_bar=false"]
    resumed = train(compose("train", "recipe=lattice", *quiet, f"trainer.max_steps={steps + 1}"), folder)
    assert torch.load(resumed, weights_only=True)["training"]["earlier_stages"][0]["steps"] == steps
    blocks = ("memory_update", "noise_update", "precision_update", "grid_step", "error_forecast", "gain_forecast")
    narrow = [f"+model.{block}.width=8" for block in blocks]
    start = ["model=learned_prior", *narrow, *SMALL, f"init={weights}", "trainer.max_steps=1"]
    for path in (resumed, train(compose("train", *start, *quiet), tmp_path / "new")):
        model = usbl.load_estimator(path)
        assert type(model.layers[0].memory_update) is memory
        assert error(model, usbl.read_measurement(NETWORKS / "line.npz")) < 0.3


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_the_checkpoint_resumes(tmp_path):
    folder = shutil.copytree(STORED / "train", tmp_path / "run")
    stored = torch.load(folder / "model.pt", weights_only=True)["weights"]
    (folder / "model.pt").unlink()
    path = train(compose("train", *TRAIN, "trainer.max_steps=3"), folder)
    torch.testing.assert_close(torch.load(path, weights_only=True)["weights"], stored, rtol=0, atol=0)
    train(compose("train", *TRAIN, "trainer.max_steps=4"), folder)
    assert torch.load(folder / "last.ckpt", weights_only=True)["batches_drawn"] == 4


def test_the_points_open_and_outlast_a_new_run_in_their_folder(tmp_path):
    folder, config = shutil.copytree(STORED / "evaluate", tmp_path / "run"), compose("evaluate", *EVALUATE)
    stored, trials = read_rows(folder / "results.csv"), read_points(folder)
    means = trials.groupby(["method", "pilots", "snr_db"]).nmse.mean().to_dict()
    assert means == pytest.approx({(row["method"], 8, 10): row["nmse"] for row in stored}, rel=1e-5)
    evaluate(config, make_methods(config), folder)
    assert read_rows(next(folder.glob("earlier/*.csv"))) == stored
    ls = read_points(folder).query("method == 'ls'").sort_values("package", kind="stable").nmse.tolist()
    assert ls[:3] == pytest.approx(ls[3:], rel=1e-4) and len(read_points(folder)) == 2 * len(trials)


@pytest.mark.parametrize(
    ("scores", "column"),
    [
        ({"slots": [[0.5, 1, 2, 3]]}, "bler"),
        ({"row": {"bler": 0.5}}, "bler"),
        ({"with": [0.5], "without": [1]}, "with"),
    ],
)
def test_the_points_of_other_experiments_open(tmp_path, scores, column):
    (tmp_path / "points").mkdir()
    (tmp_path / "points" / "a.json").write_text(json.dumps({"format": "unfolded-sbl point", "version": 1} | scores))
    assert read_points(tmp_path)[column].tolist() == [0.5]


@pytest.mark.parametrize("version", [1, 2])
def test_the_site_comes_back_whole(version):
    site, places = usbl.Site.load(STORED.with_name(f"v{version}") / "site.npz"), torch.arange(16)
    assert site.delays is None if version == 1 else distance(site.delays, 1e-9 * places.double()) < 1e-6
    site.check(usbl.read_measurement(STORED / "capture.npz").array)
    gains = torch.polar(1 + places / 16, 0.3 * places)
    assert (site.weight, site.noise) == (0.25, 0.02) and site.array is not None
    assert distance(site.gains, gains) < 1e-6
    assert distance(site.covariance, torch.eye(16) + gains[:, None] * gains.conj()) < 1e-6


def test_the_site_with_offsets_coupling_and_paths_comes_back_whole():
    site, places = usbl.Site.load(STORED.with_name("v3") / "site.npz"), torch.arange(16.0)
    site.check(usbl.read_measurement(STORED / "capture.npz").array)
    paths = torch.arange(30.0).reshape(3, 10)
    for stored, true in [
        (site.gains, torch.polar(1 + places / 16, 0.3 * places)),
        (site.delays, 1e-9 * places),
        (site.offsets, 1e-4 * places[:, None]),
        (site.coupling, torch.eye(16) + 0.1j * torch.ones(15).diag(1)),
        (site.paths.directions, paths[..., None] / 20 - 0.7),
        (site.paths.shares, (-paths).softmax(1)),
        (site.paths.delays, 1e-8 * paths),
    ]:
        torch.testing.assert_close(stored, true, rtol=1e-5, atol=0, check_dtype=False)


@pytest.mark.parametrize("name", ["pilots.npz", "pilots.mat"])
def test_the_pilots_come_back_whole(name):
    assert distance(read_pilots(STORED / name, 16), (0.7j * torch.arange(48).reshape(3, 16)).exp()) < 1e-5


def test_a_run_of_the_earlier_default_network_goes_on_as_that(tmp_path):
    folder = shutil.copytree(STORED / "train", tmp_path / "run")
    record = folder / "run.json"  # the layers share their weights, so the checkpoint fits any depth
    record.write_text(record.read_text().replace('"layers": 2,', '"layers": 12,'))
    default_depth = [word for word in TRAIN if word != "model.layers=2"]
    with pytest.warns(UserWarning, match="earlier learned_step"):
        path = train(compose("train", *default_depth, "trainer.max_steps=4"), folder)
    model = torch.load(path, weights_only=True)
    assert model["config"]["layers"] == 12 and "refresh" not in model["config"] and model["training"]["layers"] is None
