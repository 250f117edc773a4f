"""The loop under every experiment: what its key holds, and what its table says."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import compose, rng, simulate
from test_evaluation import SMALL, run

import unfolded_sbl as usbl
from unfolded_sbl._base.config import CONF, flatten, merge, read_yaml
from unfolded_sbl.evaluation import sweep as loop
from unfolded_sbl.evaluation.methods import make_methods
from unfolded_sbl.evaluation.scenario import Scenario
from unfolded_sbl.reports.points import read_points
from unfolded_sbl.reports.rows import read_rows
from unfolded_sbl.reports.summary import by_point, difference, summarise
from unfolded_sbl.training.run import train


@pytest.fixture
def is_measured(tmp_path):
    """Whether a point is measured, and not taken from those that the test has stored."""
    given = []

    def measure(config, method):
        given.append(config)
        yield {"score": [1.0]}

    def ask(config, method="reference", **case):
        before = len(given)
        loop.sweep(config, [(case, method)], measure, tmp_path)
        return len(given) > before

    ask.given = given
    return ask


def test_a_points_key_holds_every_setting_that_its_measure_is_given(is_measured):
    config = compose("evaluate")
    for path in CONF.glob("experiment/*.yaml"):
        config = {key: 0 for key in read_yaml(path) if key != "defaults"} | config
    assert is_measured(config) and not is_measured(config)
    (given,) = is_measured.given
    assert {"ports", "ofdm.comb", "precision"} <= set(flatten(given))
    for key in flatten(given):
        change = "other"
        for part in reversed(key.split(".")):
            change = {part: change}
        assert is_measured(merge(config, change)), key
    assert not any(is_measured(config | {key: "other"}) for key in set(config) - set(given))
    assert is_measured(config, first_slot=8) and is_measured(config, "another reference")


def test_a_points_key_holds_the_files_the_model_and_the_package(is_measured, tmp_path, monkeypatch):
    def method(*options):
        return make_methods(compose("evaluate", "estimators=[mine]", f"+models.mine.model={path}", *options))[0]

    path = tmp_path / "mine.pt"
    config = {"channel": {"path": str(tmp_path / "rays")}, "sets": {"mine": str(tmp_path / "set.npz")}}
    changes = [
        lambda: usbl.save_model(usbl.load_estimator("lista", layers=2), path),
        lambda: usbl.save_model(usbl.load_estimator("lista", layers=3), path),
        lambda: (tmp_path / "rays").write_text("other"),
        lambda: (tmp_path / "set.npz").write_text("other"),
        lambda: monkeypatch.setattr(loop, "package_digest", lambda: "edited"),
    ]
    for change in changes:
        change()
        assert is_measured(config, method()) and not is_measured(config, method())
    assert is_measured(config, method("+models.mine.oversampling=2"))


def test_a_baseline_is_fitted_anew_to_another_scene():
    config = compose("evaluate", *SMALL, "estimators=[lmmse]", "training_channels=20")
    (method,) = make_methods(config)
    first, same, other = (method.model(Scenario(merge(config, change))) for change in ({}, {"snr_db": 0}, {"seed": 1}))
    assert first is same and first is not other


def test_a_trained_network_keeps_its_grid_unless_it_is_told_otherwise(tmp_path):
    usbl.save_model(usbl.load_estimator("learned_step"), tmp_path / "mine.pt")
    models = [f"+models.own={tmp_path}/mine.pt", "+models.told={model:learned_step,grid_points:null}"]
    rows = run(
        tmp_path / "run", *SMALL, "pilots=8", "grid_points=[null,8]", "estimators=[own,learned_step,told]", *models
    )
    *on_its_own, on_eight = (row["nmse"] for row in rows)
    assert len(set(on_its_own)) == 1 and on_eight != on_its_own[0]
    assert len(read_points(tmp_path / "run").file.unique()) == 4


def test_an_interval_counts_users_and_not_their_repeats(tmp_path):
    np.save(tmp_path / "h.npy", simulate(usbl.arrays.ula(16), count=50).h)
    stored = ["channel=stored", f"channel.path={tmp_path}/h.npy", "array.antennas=16", "pilots=4", "estimators=[lmmse]"]
    (row,) = run(tmp_path / "run", *stored, "trials=600", "training_channels=35")
    users = read_points(tmp_path / "run").nmse.to_numpy().reshape(-1, 10).mean(0)
    assert row["interval_over"] == "10 users"
    assert row["nmse_high"] - row["nmse_low"] == pytest.approx(2 * 1.96 * users.std() / 10**0.5, rel=0.15)


def test_a_paired_difference_is_resolved_where_the_intervals_overlap():
    random = np.random.default_rng(0)
    shared, own = random.exponential(size=200), random.uniform(0.8, 1, 200)
    trials = pd.concat(
        pd.DataFrame({"method": name, "nmse": errors}) for name, errors in (("a", shared), ("b", shared * own))
    )
    theirs, ours = by_point(trials.reset_index(), [], reference="a").itertuples()
    assert ours.nmse_high > theirs.nmse_low and (theirs.difference_low, theirs.difference_high) == (0, 0)
    assert -0.6 < ours.difference_low < 10 * np.log10(0.9) < ours.difference_high < -0.3


@pytest.mark.parametrize(("of_seeds", "of_channels"), [(0.5, 0.1), (0.02, 1.0), (0.3, 0.7)])
def test_an_interval_covers_the_truth_whether_seeds_or_channels_vary(of_seeds, of_channels):
    """Deviations of the logarithm. Either part of the interval alone would mostly miss in one of these."""
    random, hits = np.random.default_rng(0), []
    for _ in range(60):
        seeds, channels = (random.lognormal(-(s**2) / 2, s, n) for s, n in ((of_seeds, 3), (of_channels, 60)))
        errors = pd.DataFrame(np.outer(channels, seeds))
        own, against = summarise(errors), difference(errors, pd.DataFrame({-1: np.ones(60)}))
        hits.append(
            [own["nmse_low"] < 1 < own["nmse_high"], against["difference_low"] < 0 < against["difference_high"]]
        )
    assert np.mean(hits, 0).min() > 0.85


def test_a_difference_pairs_the_seeds():
    levels = {("a", 0): 0.1, ("a", 1): 0.4, ("b", 0): 0.05, ("b", 1): 0.202}
    trials = [{"method": name, "training_seed": seed, "nmse": nmse} for (name, seed), nmse in levels.items()]
    _, ours = by_point(pd.DataFrame(trials * 4), [], reference="a").itertuples()
    assert (ours.trials, ours.seeds) == (4, 2) and ours.nmse_high > 0.4
    assert [ours.difference_low, ours.difference_db, ours.difference_high] == pytest.approx(
        [-3.25, -2.98, -2.7], abs=0.01
    )


def test_a_run_gives_differences_and_operations(tmp_path):
    rows = run(tmp_path, *SMALL, "reference=ls", "metrics=[operations]")
    ls, nomp = (row for row in rows if row["pilots"] == 12)
    assert nomp["difference_db"] == pytest.approx(10 * np.log10(nomp["nmse"] / ls["nmse"]), abs=1e-3)
    assert nomp["difference_low"] < nomp["difference_db"] < nomp["difference_high"] < 0
    assert rows[0]["operations"] < ls["operations"] < nomp["operations"]
    assert f"[{nomp['difference_low']:.2f}, " in (tex := (tmp_path / "results.tex").read_text()) and "operations" in tex


@pytest.mark.parametrize("kind", ["rays", "stored"])
def test_no_test_user_is_drawn_where_no_part_is_chosen(tmp_path, kind):
    (tmp_path / "rays.txt").write_text("".join(f"0 1e-8 -50 0 0 {angle} 0\n<ue>\n" for angle in range(20)))
    np.save(tmp_path / "h.npy", simulate(usbl.arrays.ula(8), count=20).h)
    make = {"rays": (usbl.channels.RayTable, "rays.txt"), "stored": (usbl.channels.StoredChannels, "h.npy")}[kind]
    source = make[0](tmp_path / make[1])

    def users(part):
        return set(torch.angle(part.draw(usbl.arrays.ula(8), 40, rng()).downlink[:, 1, 0]).tolist())

    with pytest.warns(UserWarning, match=r'\.part\("train"\)'):
        drawn = users(source)
    assert drawn == users(source.part("train")) and len(drawn) == 14 and not drawn & users(source.part("evaluate"))


class Noisy(torch.utils.data.Dataset):
    """Raw estimates, whose noise is drawn when they are asked for."""

    size = 70

    def __len__(self):
        return self.size

    def __getitem__(self, number):
        h = torch.ones(1, 8, dtype=torch.complex64)
        y = h + (number >= 64) * torch.randn_like(h)
        return usbl.Measurement(y, None, usbl.arrays.ula(8), h=h, noise_variance=1.0, blind=True)


def test_a_users_data_set_is_evaluated_whole_and_alike_for_every_method(tmp_path, monkeypatch):
    own = ["+dataset._target_=test_sweep.Noisy", "estimators=[ls,again]", "+models.again=ls"]
    ls, again = run(tmp_path / "a", *own)
    assert (ls["trials"], ls["pilots"], ls["snr_db"], ls["needs"]) == (70, 8, "", "")
    assert ls["nmse"] == again["nmse"] == pytest.approx(6 / 70, rel=0.4)
    monkeypatch.setattr(Noisy, "size", 3)  # as if its files had changed
    assert run(tmp_path / "a", *own)[0]["trials"] == 3
    assert run(tmp_path / "b", *own, "known_noise=true")[0]["needs"] == "noise level"


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_a_trainings_table_is_completed_and_its_users_are_held_out(tmp_path):
    np.save(tmp_path / "h.npy", simulate(usbl.arrays.ula(8), count=30).h)
    scene = ["channel=stored", f"channel.path={tmp_path}/h.npy", "array.antennas=8"]
    brief = ["model=lista", "model.layers=1", "trainer.max_steps=1", "validation.pilots=[4]", "+trainer.logger=false"]
    config, folder = compose("train", *scene, *brief, "known_noise=1"), tmp_path / "run"
    path = train(config, folder)
    (folder / "results.tex").rename(folder / ".killed.partial")
    train(config, folder)
    assert (folder / "results.tex").exists() and not list(folder.glob("*.partial"))
    (row,) = read_rows(folder / "results.csv")
    assert (row["interval_over"], row["trials"], row["needs"]) == ("3 users", 32, "noise level")
    assert make_methods(compose("evaluate", *scene, f"estimators=[{path}]", "channel.split=[0.5,0.2,0.3]"))
    for split in ("null", "[0.5,0,0.5]"):
        with pytest.raises(usbl.InputError, match=r"trained on users.*split=\[0.7, 0.1, 0.2\]"):
            make_methods(compose("evaluate", *scene, f"estimators=[{path}]", f"channel.split={split}"))
