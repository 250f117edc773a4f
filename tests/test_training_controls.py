"""The optimiser, the scheduler, callbacks, loggers, early stopping, searches and a user's data set."""

import csv
import logging
import pickle
import random
import signal
import sys

import pytest
import torch
import yaml
from helpers import compose, simulate
from test_framework import ANY, MINE
from test_training import weights
from test_training_resuming import signalled

import unfolded_sbl as usbl
from unfolded_sbl.cli import train as train_command
from unfolded_sbl.evaluation.merge import merge_runs
from unfolded_sbl.reports.rows import read_rows
from unfolded_sbl.training.comparison import compare
from unfolded_sbl.training.run import Run, train
from unfolded_sbl.training.setup import make_data

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
GAIN = [*MINE, "model._target_=test_training_controls.Gain"]
VALIDATED = [*GAIN, "validation.pilots=[16]", "validation.channels=4", "validation.every=2"]
# Its momentum takes the gain through 1 after the fourth step, and far beyond.
OVERSHOOTING = [*VALIDATED, "optimizer._target_=torch.optim.SGD", "+optimizer.momentum=0.9", "learning_rate=0.1"]
PLATEAU = ["scheduler._target_=torch.optim.lr_scheduler.ReduceLROnPlateau", "+scheduler.patience=0"]
EARLY_STOPPING = "{_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:validation/loss_db,patience:2}"


class Gain(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.zeros(()))

    def forward(self, measurement):
        return usbl.Estimate(self.gain * measurement.y / measurement.X[..., 0, :1])


def checkpoint(folder):
    return torch.load(folder / "last.ckpt", weights_only=True)


def csv_logger(folder):
    return f"++trainer.logger={{_target_:lightning.pytorch.loggers.CSVLogger,save_dir:'{folder}',name:null}}"


def logged_losses(folder):
    with (folder / "version_0" / "metrics.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["validation/loss_db"]]
    return {int(row["step"]): float(row["validation/loss_db"]) for row in rows}


@pytest.mark.parametrize(
    ("controls", "stops_early"),
    [
        ([*OVERSHOOTING, "scheduler=null", "patience=2", "keep=best"], True),
        ([*OVERSHOOTING, "scheduler=null", f"+trainer.callbacks={{stop:{EARLY_STOPPING}}}"], True),
        ([*OVERSHOOTING, *PLATEAU, "trainer.accumulate_grad_batches=2"], False),
    ],
)
def test_a_run_that_is_cut_after_every_step_ends_as_an_unbroken_one(controls, stops_early, tmp_path):
    path = train(compose("train", *controls, "trainer.max_steps=9"), tmp_path / "whole")
    whole = checkpoint(path.parent)
    assert whole["stopped_early"] == (whole["global_step"] < 9) == stops_early
    assert stops_early or whole["optimizer_states"][0]["param_groups"][0]["lr"] < 0.1
    cut = compose("train", *controls, "trainer.max_steps=9", "+trainer.max_time={seconds:0}")
    for run in range(1, whole["global_step"] + 2):  # once more than it takes, which must change nothing
        train(cut, tmp_path / "cut")
        assert checkpoint(tmp_path / "cut")["global_step"] == min(run, whole["global_step"])
    torch.testing.assert_close(weights(tmp_path / "cut" / "model.pt"), weights(path), rtol=0, atol=0)


def test_the_best_weights_are_kept_and_their_loss_is_returned(tmp_path):
    best = "{_target_:lightning.pytorch.callbacks.ModelCheckpoint,monitor:validation/loss_db}"
    controls = [
        "scheduler=null",
        "patience=2",
        "keep=best",
        csv_logger(tmp_path / "logs"),
        f"+trainer.callbacks=[{best}]",
    ]
    run = Run(compose("train", *OVERSHOOTING, *controls), tmp_path / "run")
    run.complete()
    losses = logged_losses(tmp_path / "logs")
    step = min(losses, key=losses.get)
    assert step == 4 and list(losses) == [0, 2, 4, 6, 8]
    assert run.report() == pytest.approx(losses[step], abs=1e-5)
    (lightnings,) = (tmp_path / "logs").rglob(f"*step={step}.ckpt")
    assert torch.equal(torch.load(lightnings, "cpu")["state_dict"]["model.gain"], weights(run.path)["gain"])


def test_the_optimizer_and_the_scheduler_are_the_ones_named(tmp_path):
    """One step of plain descent moves the weights by the rate times the gradient, which is clipped to a norm of 1."""
    own = ["optimizer._target_=torch.optim.SGD", "scheduler._target_=torch.optim.lr_scheduler.ConstantLR"]
    config = compose("train", *MINE, *own, "+scheduler.factor=0.5", "learning_rate=0.1", "trainer.max_steps=1")
    moved = weights(train(config, tmp_path))["matrix"] - 0.1j * torch.eye(16)
    assert moved.norm() == pytest.approx(0.05, rel=1e-4)


def test_a_search_outlives_a_failed_trial_and_finds_the_best(tmp_path, monkeypatch, capsys):
    pytest.importorskip("optuna")
    search = ["-m", "hydra/sweeper=optuna", "hydra/sweeper/sampler=grid", "hydra.sweeper.n_jobs=1", "output_dir=."]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.root, "handlers", [])  # Hydra leaves one on this test's output
    monkeypatch.setattr(logging.root, "level", logging.root.level)
    monkeypatch.setattr(
        sys, "argv", ["sbl", *search, *VALIDATED, "trainer.max_steps=4", "learning_rate=choice(-1,0.001,0.1)"]
    )
    random.seed(1)  # the sampler takes the grid in a random order, and the failure is to come first
    train_command.main()
    found = yaml.safe_load((tmp_path / ".hydra" / "optimization_results.yaml").read_text())
    assert found["best_params"] == {"learning_rate": 0.1} and len(list(tmp_path.glob("*/model.pt"))) == 2
    printed = capsys.readouterr()
    assert "job 0 learning_rate=-1: error:" in printed.err and f"loss {found['best_value']:.2f} dB" in printed.out
    merge_runs(tmp_path)
    best = read_rows(tmp_path / "results.csv")[0]
    assert (best["learning_rate"], best["validation_loss"]) == pytest.approx((0.1, found["best_value"]), rel=1e-4)


def in_threes(estimate, measurement):
    return usbl.nmse(estimate.channel, measurement.h).reshape(-1, 3).sum(1)


def test_a_loss_of_ones_own_is_the_validation_loss_whatever_its_groups(tmp_path):
    run = Run(compose("train", *VALIDATED, "loss=test_training_controls.in_threes", "batch_size=3"), tmp_path)
    assert run.report() == pytest.approx(3)  # the gain is still 0, so each NMSE is 1


def test_a_spawned_process_can_be_sent_the_network(tmp_path):
    run = Run(compose("train", *ANY, "trainer.strategy=ddp_spawn", "trainer.accelerator=cpu"), tmp_path)
    task, _ = pickle.loads(pickle.dumps((run.task, run.trainer.callbacks)))
    assert task.model.layers[0]._forward_hooks  # that clip each channel's gradient


def test_the_comparison_gives_what_offgrid_gives(tmp_path):
    run = Run(compose("train", *ANY, "model.layers=2", "validation.pilots=[12]", "validation.channels=4"), tmp_path)
    (batch,) = run.batches
    results = list(compare(run.task, run.untrained, run.batches).values())
    for result, layers in ((results[2], 2), (results[-1], None)):
        errors = usbl.nmse(usbl.load_estimator("offgrid", layers=layers, refresh="first")(batch).channel, batch.h)
        assert float(result.levels) == pytest.approx(10 * float(errors.mean().log10()), abs=1e-4)


class Users(torch.utils.data.Dataset):
    """Channels that are drawn when it is built, under noise that is drawn when one is asked for."""

    def __init__(self, count=24):
        self.h = torch.randn(count, 16, dtype=torch.complex64)

    def __len__(self):
        return len(self.h)

    def __getitem__(self, index):
        y = self.h[index] + 0.1 * torch.randn_like(self.h[index])
        return usbl.Measurement(y, torch.eye(16), usbl.arrays.ula(16), h=self.h[index])


def tuples():
    return [(batch.y, batch.h) for batch in [simulate()] * 12]


USERS = "+dataset._target_=test_training_controls.Users"


def test_a_data_set_trains_and_resumes(tmp_path, monkeypatch):
    config = compose("train", *GAIN, USERS, "trainer.max_steps=8", "learning_rate=0.2")
    whole = weights(train(config, tmp_path / "whole"))
    (row,) = read_rows(tmp_path / "whole" / "results.csv")
    assert row["nmse"] < 0.05 and row["trials"] == 3
    signalled(monkeypatch, {3: signal.SIGTERM})
    with pytest.raises(SystemExit):
        train(config, tmp_path / "cut")
    torch.testing.assert_close(weights(train(config, tmp_path / "cut")), whole, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("apart", "counts"), [([], (21, 3)), ([USERS.replace("+", "+validation."), "+validation.dataset.count=5"], (24, 5))]
)
def test_no_item_both_trains_and_validates(apart, counts):
    data = make_data(compose("train", *MINE, USERS, *apart))
    trained = {complex(h[0]) for number in range(40) for h in data.batch(number).h}
    validated = {complex(h[0]) for h in data.validation_batches()[0].h}
    assert (len(trained), len(validated)) == counts and not trained & validated


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["optimizer._target_=torch.optim.Adamm"], "cannot build optimizer.*Adamm"),
        (["+optimizer.decay=1"], "cannot build optimizer.*decay"),
        (["+optimizer.lr=1"], "learning_rate"),
        (["scheduler._target_=torch.optim.lr_scheduler.StepLR"], "cannot build scheduler.*step_size"),
        (["scheduler=cosine"], "scheduler must be a mapping"),
        (["+trainer.callbacks=[{_target_:torch.nn.ReLU}]"], "must be a Callback"),
        (["patience=3"], "validation.pilots is empty"),
        (["keep=first"], "choose from last, best"),
        (["+dataset._target_=test_training_controls.tuples"], "must be a Measurement, not a tuple"),
        (["+dataset._target_=torch.nn.ReLU"], "__len__ and __getitem__"),
        ([USERS, "+dataset.count=3"], "too few"),
    ],
)
def test_bad_controls_stop_before_anything_is_written(overrides, message, tmp_path):
    with pytest.raises(usbl.InputError, match=message):
        train(compose("train", *MINE, *overrides), tmp_path / "run")
    assert not (tmp_path / "run").exists()
