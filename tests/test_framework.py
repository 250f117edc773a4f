"""Someone else's network, loss and metric, and the rivals and the bound that they are compared with."""

import math
import sys

import numpy as np
import pytest
import torch
from helpers import compose, error, simulate
from test_evaluation import SMALL, run
from test_training import QUIET, weights
from test_training_resuming import signalled

import unfolded_sbl as usbl
from unfolded_sbl.arrays import ula
from unfolded_sbl.channels import Clustered, FixedPaths, Motion, Ofdm
from unfolded_sbl.cli import evaluate as evaluate_command
from unfolded_sbl.cli import train as train_command
from unfolded_sbl.evaluation.metrics import scores
from unfolded_sbl.reports.style import styles
from unfolded_sbl.sbl import FixedSignStep, NetworkStep, ScaledSignStep
from unfolded_sbl.training.loss import nmse_loss
from unfolded_sbl.training.run import train
from unfolded_sbl.training.setup import make_data

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
ANY = [word for word in QUIET if not word.startswith("model")]
MINE = [*ANY, "~model", "+model._target_=test_framework.Mixer", "pilots=16", "pilot_kind=identity"]


class Mixer(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.matrix = torch.nn.Parameter(0.1j * torch.eye(16))

    def forward(self, measurement):
        assert measurement.h is None and measurement.rays is None
        return usbl.Estimate((measurement.y / measurement.X[..., 0, :1]).to(self.matrix) @ self.matrix)


def negated(estimate, measurement):
    return usbl.nmse(-estimate.channel, measurement.h)


def test_any_module_trains_resumes_and_is_loaded_on_trust(tmp_path, monkeypatch, command):
    config = compose("train", *MINE, "trainer.max_steps=30", "learning_rate=0.05")
    path, test = train(config, tmp_path / "whole"), simulate(ula(16), pilot_kind="identity")
    signalled(monkeypatch, {3: 15})
    with pytest.raises(SystemExit):
        train(config, tmp_path / "cut")
    torch.testing.assert_close(weights(train(config, tmp_path / "cut")), weights(path), rtol=0, atol=0)
    model = usbl.load_estimator(path, trust="test_framework.Mixer", dtype=torch.complex128)
    test.h, test.rays, h = None, None, test.h
    assert model.matrix.dtype == torch.complex128 and usbl.nmse(model(test).channel, h).mean() < 0.3
    np.savez("in.npz", y=test.y, X=test.X)
    printed = command(
        "in.npz", "out.npz", "--axes", "y=BT", "--ula", 16, "--model", path, "--trust", "test_framework.Mixer"
    )
    assert "Wrote h" in printed.out and "not checked" in printed.err


def test_a_loss_of_ones_own(tmp_path):
    config = compose("train", *MINE, "trainer.max_steps=20", "learning_rate=0.05", "loss=test_framework.negated")
    assert weights(train(config, tmp_path))["matrix"].diagonal().real.mean() < -0.3
    with pytest.raises(usbl.InputError, match="inner_weight needs the layers"):
        train(config | {"inner_weight": 0.5}, tmp_path / "other")


def test_validation_is_the_same_for_every_seed():
    first, second = (make_data(compose("train", "array.antennas=16", f"seed={seed}")) for seed in (0, 1))
    assert torch.equal(first.validation_batches()[0].y, second.validation_batches()[0].y)
    assert not torch.equal(first.batch(0).h, second.batch(0).h)


def test_the_rivals_learn_and_their_costs_are_counted(tmp_path):
    small = ["array.antennas=16", "channel.paths=1", "pilots=10", "snr_db=10", "trials=16", "estimators=[sbl,ls]"]
    brief = ["training.trainer.max_steps=25", "trained.learned_step=null", "+training.validation.pilots=[]"]
    sizes = [f"++trained.{name}.model={{layers:5,pilots:10,grid_points:32}}" for name in ("lista", "lamp")]
    rows = {row["method"]: row for row in run(tmp_path, "experiment=rivals", *small, *brief, *sizes)}
    assert max(rows["lista"]["nmse"], rows["lamp"]["nmse"]) < 0.5 * rows["ls"]["nmse"]
    assert (rows["lista"]["parameters"], rows["sbl"]["parameters"]) == (1 + 5 * 3 + 2 * 10 * 32, 0)
    assert 50 * 8 * 128 * 10**2 < rows["sbl"]["operations"] < 50 * 8 * 128 * 10**2 * 8
    assert "LAMP (adapted) & $-" in (tmp_path / "results.tex").read_text()
    with pytest.raises(usbl.InputError, match="learns a matrix for one X"):
        usbl.load_estimator(tmp_path / "lamp" / "model.pt")(simulate(ula(16), pilots=10))


@pytest.mark.shapes
@pytest.mark.parametrize("axes", [{"ofdm": Ofdm(16, 480e3)}, {"motion": Motion(8), "user_array": ula(2)}])
def test_every_step_serves_further_axes(axes):
    measurement = simulate(ula(8), 3, 8, 20, source=Clustered(2, 1), uplink=None, **axes)
    still, fixed = (usbl.load_estimator("offgrid", layers=10, grid_step=step) for step in (None, FixedSignStep()))
    assert error(fixed, measurement) < 0.5 * error(still, measurement)
    for step in (ScaledSignStep(), NetworkStep()):
        estimate = usbl.load_estimator("offgrid", layers=10, grid_step=step)(measurement)
        assert usbl.nmse(estimate.channel, fixed(measurement).channel).max() < 1e-4
        nmse_loss(estimate, measurement.h, 0).backward()
        assert all(weight.grad.isfinite().all() and weight.grad.any() for weight in step.parameters())


def test_the_bound_of_one_path_has_its_closed_form_and_is_attained():
    measurement = simulate(ula(16), 400, 16, 10, source=FixedPaths([20]), uplink=None, pilot_kind="identity")
    bound = usbl.load_estimator("crb")(measurement)
    snr = (measurement.X[..., 0, :1] * measurement.h).abs().square().mean(1) / measurement.noise_variance
    torch.testing.assert_close(
        bound.variances["directions"][:, 0], 6 / (snr * math.pi**2 * 16 * 255), rtol=1e-3, atol=0
    )
    torch.testing.assert_close(bound.expected_nmse, 1.5 / (16 * snr), rtol=1e-3, atol=0)
    assert (usbl.nmse(bound.channel, measurement.h) / bound.expected_nmse).mean() == pytest.approx(1, abs=0.12)


def test_paths_are_matched_and_a_miss_counts_as_one_cell():
    measurement = simulate(ula(32), 1, source=FixedPaths([-30, 0, 30]), uplink=None)
    directions = torch.tensor([[[0.51], [0.9], [-0.5]]])
    found = scores(["direction_rmse"], usbl.Estimate(measurement.h, directions, torch.ones(1, 3) + 0j), measurement)
    assert found["paths_missed"] == pytest.approx([1 / 3])
    assert found["direction_rmse"] == pytest.approx([(0.01**2 + (2 / 32) ** 2) / 3], rel=0.01)


def test_metrics_join_a_finished_run(tmp_path, capsys):
    scene = [*SMALL, "pilots=12", "channel.clusters=1", "ofdm.subcarriers=16", "estimators=[ls,nomp,crb]", "trials=30"]
    run(tmp_path, *scene)
    ls, nomp, bound = run(tmp_path, *scene, "metrics=[delay_rmse,spectral_efficiency,test_framework.negated]")
    assert ls["delay_rmse"] == "" and 0.5 < nomp["delay_rmse"] / bound["delay_rmse"] < 2
    assert ls["spectral_efficiency"] < nomp["spectral_efficiency"] < math.log2(1 + 10 * 16)
    assert nomp["negated"] == pytest.approx(4, rel=0.02) and "delay_rmse.pdf" in capsys.readouterr().out
    tables = [(tmp_path / f"{name}.tex").read_text().count(r"\end{tabular}") for name in ("results", "nmse", "negated")]
    assert tables == [4, 1, 1]


@pytest.mark.parametrize(
    ("main", "override", "message"),
    [
        (evaluate_command.main, "+metricz=1", "did you mean metrics"),
        (evaluate_command.main, "+ofdm.spcing=1", "did you mean spacing"),
        (evaluate_command.main, "+speed_kmh=3", "nothing reads the key speed_kmh"),
        (evaluate_command.main, "metrics=[delay_mse]", "did you mean delay_rmse|choose from .*delay_rmse"),
        (evaluate_command.main, "metrics=[delay_rmse]", "needs paths with delays"),
        (train_command.main, "+validation.chanels=1", "did you mean channels"),
    ],
)
def test_no_setting_is_passed_over(main, override, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["sbl", override])
    with pytest.raises(SystemExit, match=message):
        main()
    assert not list(tmp_path.iterdir())


def test_a_default_that_cannot_serve_is_left_out_and_a_key_may_feed_another(tmp_path, monkeypatch, capsys):
    scene = ["+size=8", "array.antennas=${size}", "ofdm.subcarriers=8", "trials=1", "pilots=8", "grid_points=8"]
    monkeypatch.setattr(sys, "argv", ["sbl", *scene, f"output_dir={tmp_path}"])
    evaluate_command.main()
    assert "overcomplete_l1 is left out: " in capsys.readouterr().out
    sys.argv.append("estimators=[ls,overcomplete_l1]")
    with pytest.raises(SystemExit, match="does not take subcarriers"):
        evaluate_command.main()


def test_an_unknown_need_is_refused():
    model = usbl.load_estimator("ls")
    model.needs = ("noise_level",)
    with pytest.raises(usbl.InputError, match="did you mean noise level"):
        model(simulate())


def test_a_method_keeps_its_colour_in_any_company():
    colours = [styles(names)["mine"]["color"] for names in (["mine", "yours"], ["ls", "yours", "mine"])]
    assert colours[0] == colours[1] != styles(["yours"])["yours"]["color"]
