"""The notebooks run, and show what they say."""

import importlib
import json
import subprocess
import sys

import matplotlib
import pytest
from helpers import ROOT

import unfolded_sbl as usbl
from unfolded_sbl.reports.points import read_points
from unfolded_sbl.reports.rows import read_rows
from unfolded_sbl.sites import calibration

pytestmark = pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive", "error:y is too short")


def run(name, changes=()):
    matplotlib.use("agg")
    names = {}
    for cell in json.loads((ROOT / "examples" / f"{name}.ipynb").read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            code = "".join(cell["source"])
            for old, new in changes:
                code = code.replace(old, new)
            exec(code, names)
    names["plt"].close("all")
    return names


def test_estimating(capsys):
    errors = run("1_estimate_a_channel")["errors"]
    assert min(errors, key=errors.get) == "learned_prior" and "element order" in capsys.readouterr().out


def test_replacing_sionnas_estimator(sionna):
    names = run("2_replace_sionnas_estimator")
    (their_nmse, our_nmse), (their_ber, our_ber) = names["nmse"].values(), names["ber"].values()
    assert max(our_nmse) < 0.3 * min(their_nmse) and sum(our_ber) < 0.5 * sum(their_ber)


def test_predicting():
    names = run("5_predict_a_channel")
    errors = {name: levels[3] for name, levels in names["errors"].items()}  # 2 ms ahead
    assert errors["learned_prior"] < min(-15, errors["prony"] - 5) and errors["held"] > -3
    assert 0 < names["paths"].dopplers[0].abs().max() < 420


def test_from_pilots_to_the_sum_rate(monkeypatch):
    monkeypatch.setattr("unfolded_sbl.feedback.sector._STEPS", 60)
    names = run("6_from_pilots_to_the_sum_rate", [("pairs = 300", "pairs = 16"), ("3, 6, 10, 20, 30", "3, 20")])
    assert names["rates"][3] + 3 < names["rates"][20] < names["rate_from"](names["true"])


def test_learning_the_site(monkeypatch):
    monkeypatch.setattr(calibration, "learn_errors", lambda parts, tick: usbl.Site([1] * 36, parts[0].geometry))
    names = run("7_learn_the_site", [("300, 36", "40, 36"), ("4, 6, 8, 12, 16", "6"), ("100, ", "20, ")])
    (without,), (on_site,) = names["errors"].values()
    assert on_site < without - 2 and names["forecasts"] == pytest.approx([on_site], abs=3)
    assert names["of_strangers"]["site"] < names["of_strangers"]["no site"] + 0.3


def test_training_a_layer():
    names = run("3_train_your_own_layer", [("steps=100", "steps=30"), ("source, 100", "source, 30")])
    assert names["curves"]["3 × 3"][-1] < min(names["curves"]["no neighbours"][-1], names["converged"]) - 1


@pytest.mark.draws
def test_from_an_idea_to_a_table(tmp_path, monkeypatch):
    def in_this_process(words, cwd, check):
        monkeypatch.chdir(cwd)
        monkeypatch.setattr(sys, "argv", [word for word in map(str, words) if "launcher" not in word])
        importlib.import_module(f"unfolded_sbl.cli.{words[0].name.removeprefix('sbl-')}").main()

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(subprocess, "run", in_this_process)
    brief = {"steps=200": "steps=2", "batch_size=16": "validation.channels=4", "0,1,2": "0,1", "18,20,22,24": "18,24"}
    brief |= {"lista,lamp,learned_step": "lamp", "[offgrid,": "[", "=offgrid": "=lamp", "trials=200": "trials=4"}
    folder = run("4_from_an_idea_to_a_table", brief.items())["folder"]
    rows = {row["method"]: row for row in read_rows(folder / "test" / "results.csv") if row["pilots"] == 24}
    assert {name: row["seeds"] for name, row in rows.items()} == {"SmoothPrior": 2, "lamp": 2, "learned_prior": 1}
    trials = read_points(folder / "test").query("method == 'SmoothPrior' and pilots == 24")
    first, second = trials.groupby("training_seed").nmse.mean()
    assert first != second and rows["SmoothPrior"]["nmse"] == pytest.approx((first + second) / 2, rel=1e-4)
    assert rows["SmoothPrior"]["interval_over"] == "4 trials and 2 seeds"
    mine = (folder / "sweep").glob("seed-*")
    with pytest.raises(usbl.InputError, match="trust"):
        usbl.load_estimator(next(mine) / "model.pt")
