import argparse
import sys

import numpy as np
import pytest
import torch
from helpers import compose
from on_device import cpu_only
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_sbl as usbl
from unfolded_sbl._base.config import CONF, as_list
from unfolded_sbl.cli import evaluate as command
from unfolded_sbl.cli import merge
from unfolded_sbl.evaluation import monte_carlo
from unfolded_sbl.evaluation.methods import make_methods
from unfolded_sbl.evaluation.metrics import beamforming_gain
from unfolded_sbl.evaluation.published import PUBLISHED, published
from unfolded_sbl.evaluation.run import evaluate
from unfolded_sbl.evaluation.scenario import Scenario
from unfolded_sbl.registry.loading import WEIGHTS
from unfolded_sbl.reports.plots import plot
from unfolded_sbl.reports.rows import as_table, read_rows
from unfolded_sbl.reports.summary import summarise
from unfolded_sbl.reports.views import nmse_views

SMALL = ["array.antennas=16", "channel.paths=1", "trials=5", "pilots=[8,12]", "grid_points=24", "estimators=[ls,nomp]"]


def run(folder, *overrides):
    config = compose("evaluate", *overrides)
    evaluate(config, make_methods(config), folder)
    return read_rows(folder / "results.csv")


def numbers(rows):
    return [{key: value for key, value in row.items() if key != "seconds_per_channel"} for row in rows]


class Peeking(torch.nn.Module):
    def forward(self, measurement):
        assert measurement.h is None and measurement.rays is None and measurement.noise_variance is None
        return usbl.Estimate(torch.zeros_like(measurement.X[:, 0]))


@pytest.mark.draws
def test_a_run_writes_its_table_plots_and_curves(tmp_path, capsys):
    weights = str(WEIGHTS / "learned_prior.pt")
    labels = ["ls", "lmmse", "nomp", "short", "mine", "file", "learned_prior", "oracle"]
    models = [
        "+models.short={model:offgrid,layers:2}",
        "+models.mine._target_=test_evaluation.Peeking",
        f"+models.file={weights}",
    ]
    rows = run(tmp_path, *SMALL, f"estimators=[{','.join(labels)}]", *models)
    assert list(rows[0])[:9] == list(read_rows(PUBLISHED)[0])
    at = {row["method"]: row for row in rows if row["pilots"] == 12}
    assert list(at) == labels and at["mine"]["nmse"] == 1 and at["file"]["nmse"] == at["learned_prior"]["nmse"]
    assert at["oracle"]["nmse"] < at["learned_prior"]["nmse"] < at["ls"]["nmse"]
    assert all(row["nmse_low"] <= row["nmse"] <= row["nmse_high"] for row in rows)
    assert "noise level + training data" in capsys.readouterr().out
    assert (tmp_path / "nmse.pdf").read_bytes().startswith(b"%PDF") and (tmp_path / "nmse.png").exists()
    assert "trials: 5" in (tmp_path / "config.yaml").read_text()
    curve = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Scalars("nmse_db_by_pilots/mine")
    assert [(point.step, point.value) for point in curve] == [(8, 0), (12, 0)]
    rows[0]["nmse"] = 1e9  # one lost channel leaves the other curves readable
    low, high = plot(nmse_views(as_table(rows))["nmse"]).axes[0].get_ylim()
    assert high == 20 and 0 < 10 * np.log10(min(row["nmse"] for row in rows)) - low < 10


def test_an_interrupted_run_resumes_to_the_same_numbers(tmp_path, monkeypatch):
    expected, measure, done = run(tmp_path / "whole", *SMALL), monte_carlo.scores, []

    def interrupted(*arguments):
        done.append(arguments)
        if len(done) == 3:
            raise KeyboardInterrupt
        return measure(*arguments)

    monkeypatch.setattr(monte_carlo, "scores", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "cut", *SMALL)
    assert numbers(run(tmp_path / "cut", *SMALL)) == numbers(expected) and len(done) == 5
    for other in ("trials=6", "seed=1", "snr_db=0", "channel.paths=2"):
        with pytest.raises(usbl.InputError, match="other settings"):
            run(tmp_path / "cut", *SMALL, other)
    assert numbers(run(tmp_path / "cut", *SMALL, "+models.nomp.false_alarm=0.9")) != numbers(expected)
    assert numbers(read_rows(next((tmp_path / "cut" / "earlier").iterdir()))) == numbers(expected)
    # Another method sees the same data whichever run it joins, and changes nobody's.
    joined = run(tmp_path / "cut", *SMALL, "estimators=[learned_prior_uplink,ls,nomp]")
    assert numbers(joined) == numbers(run(tmp_path / "alone", *SMALL, "estimators=[learned_prior_uplink]") + expected)


@pytest.mark.parametrize("figure", ["6a", "6b", "7a", "7b", "8a", "8b", "9a", "9b"])
def test_each_figure_covers_the_published_points(figure):
    config = compose("evaluate", f"experiment=fig{figure}")
    scenario = Scenario(config)
    described = scenario.columns(scenario.array) | {"snr_db": config["snr_db"]}
    rows = [
        {"figure": figure, "method": method.label, **described} | {"pilots": pilots, "grid_points": size}
        for method in make_methods(config)
        if method.label != "offgrid"  # it shares the published points of `paper`
        for pilots in as_list(config["pilots"])
        for size in as_list(config["grid_points"])
    ]
    assert published(as_table(rows)).count() == sum(row["figure"] == figure for row in read_rows(PUBLISHED))


@pytest.mark.draws
def test_fig2_is_the_dirichlet_kernel(tmp_path):
    moduli = {row["bin"]: row["modulus"] for row in run(tmp_path, "experiment=fig2")}
    assert moduli[44] == pytest.approx(moduli[45], rel=1e-3) and moduli[44] == pytest.approx(
        80**0.5 * 2 / torch.pi, rel=1e-3
    )
    assert sum(value**2 for value in moduli.values()) == pytest.approx(80, rel=1e-4)


@pytest.mark.draws
def test_fig5_finds_the_ten_paths(tmp_path):
    rows = run(tmp_path, "experiment=fig5", "trials=1", "grid_points=200", "estimators=[offgrid,dft_l1]")
    for angle in (-30, -25, -20, -10, 0, 5, 15, 20, 25, 30):
        assert (
            sum(row["modulus"] for row in rows if row["method"] == "offgrid" and abs(row["angle_deg"] - angle) < 0.5)
            > 2
        )


@pytest.mark.parametrize(
    ("group", "name"), [(g, p.stem) for g in ("array", "channel") for p in sorted((CONF / g).iterdir())]
)
def test_every_config_builds_and_draws(group, name, tmp_path, sionna):
    files = {"rays": tmp_path / "rays.txt", "stored": tmp_path / "h.npy"}
    files["rays"].write_text("0 1e-8 -50 0 0 30 0\n<ue>\n" * 10)
    np.save(files["stored"], np.ones((10, 150), complex))
    changes = [f"channel.path={files[name]}"] if name in files else ["array.antennas=16"] * (group == "channel")
    config = compose("evaluate", f"{group}={name}", "pilots=4", *changes)
    h = next(Scenario(config).measurements()).h
    assert 0.5 < h.abs().square().mean() < 2


@cpu_only
def test_a_sweep_runs_in_another_process_and_merges(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for launcher, spread in (("submitit_local", 30), ("basic", 5)):  # a process takes seconds to start
        sweep = ["-m", f"hydra/launcher={launcher}", f"channel.spread_deg=choice({spread})", "output_dir=sweep"]
        monkeypatch.setattr(sys, "argv", ["sbl-evaluate", *sweep, *SMALL])
        command.main()
    monkeypatch.setattr(sys, "argv", ["sbl-merge", str(tmp_path / "sweep")])
    merge.main()
    rows = read_rows(tmp_path / "sweep" / "results.csv")
    wide = [
        {k: v for k, v in row.items() if k != "channel.spread_deg"} for row in rows if row["channel.spread_deg"] == 30
    ]
    assert len(rows) == 8 and numbers(wide) == numbers(run(tmp_path / "one", *SMALL, "channel.spread_deg=30"))
    assert [row["channel.spread_deg"] for row in rows[::4]] == [5, 30] and (tmp_path / "sweep" / "nmse.png").exists()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("trails=3", "did you mean trials.*choose from .*estimators"),
        ("array.antenas=3", "choose from antennas, spacing"),
        ("experiment=fig6", "choose from ablation, .*fig2, fig5, fig6a"),
        ("estimators=[ofgrid]", "did you mean offgrid"),
        ("+models.offgrid.layer=3", "its options are layers"),
        ("pilot_kind=bpsk", "gaussian, qpsk, dft"),
        ("channel=stored", "channel.path"),
        ("trials=0", "trials must be"),
        ("pilots=[8", "key=value"),
    ],
)
def test_a_mistake_gets_one_line_with_the_choices(tmp_path, monkeypatch, override, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["sbl-evaluate", override])
    with pytest.raises(SystemExit, match=message) as stop:
        command.main()
    assert "\n" not in stop.value.code and not list(tmp_path.iterdir())


def test_help_explains_the_keys(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["evaluate.py", "--help"])
    command.main()
    text = capsys.readouterr().out
    assert all(words in text for words in ("trials: 16 # channels", "one of circular, panel", "threads: null #"))
    assert "hydra" not in text


def test_metrics():
    h = torch.tensor([[1, 0j], [1, 0]])
    assert beamforming_gain(torch.tensor([[2j, 0], [1, 1]]), h).tolist() == pytest.approx([1, 0.5])
    summary = summarise([0.0, 1.0] * 200)
    assert (summary["nmse_low"], summary["nmse_high"]) == pytest.approx((0.5 - 0.049, 0.5 + 0.049), abs=0.008)


def test_methods_are_told_the_noise_only_when_that_is_asked(tmp_path):
    noisy = [*SMALL, "trials=20", "pilots=16", "snr_db=-10", "estimators=[sbl]"]
    (blind,), (told,) = (run(tmp_path / name, *noisy, f"known_noise={name}") for name in ("false", "true"))
    assert told["nmse"] < 0.9 * blind["nmse"] and (blind["needs"], told["needs"]) == ("", "noise level")


def evaluate_command(monkeypatch, folder, *arguments):
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "argv", ["sbl-evaluate", *arguments, "trials=2", "pilots=8", "estimators=[ls]"])
    command.main()
    return sorted(row["antennas"] for path in folder.rglob("results.csv") for row in read_rows(path))


def test_a_sweep_over_a_glob(tmp_path, monkeypatch):
    assert evaluate_command(monkeypatch, tmp_path, "array=glob([u*,c*])", "-m") == [64, 150]


def test_configs_on_the_search_path(tmp_path, monkeypatch):
    (tmp_path / "mine" / "array").mkdir(parents=True)
    (tmp_path / "mine" / "array" / "tiny.yaml").write_text("{_target_: unfolded_sbl.arrays.ula, antennas: 9}")
    assert evaluate_command(monkeypatch, tmp_path, f"hydra.searchpath=[file://{tmp_path}/mine]", "array=tiny") == [9]


def test_hydra_starts_where_argparse_checks_its_help_texts(tmp_path, monkeypatch):
    """Python 3.14 expands each help text as it is added."""
    add = argparse.ArgumentParser.add_argument

    def add_and_check(parser, *names, **options):
        action = add(parser, *names, **options)
        parser._check_help(action)
        return action

    monkeypatch.setattr(argparse.ArgumentParser, "_check_help", lambda _, a: "%" in (a.help or ""), raising=False)
    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", add_and_check)
    assert evaluate_command(monkeypatch, tmp_path) == [150]


def test_the_true_covariance_gives_the_published_errors_of_the_diffuse_setting(tmp_path):
    rows = run(tmp_path, "experiment=diffuse", "estimators=[oracle]", "trials=300")
    assert [10 * np.log10(row["pooled_nmse"]) for row in rows] == pytest.approx([-10.7, -17.5, -24.7], abs=0.4)
