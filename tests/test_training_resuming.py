"""Trainings that are killed, signalled or run again."""

import os
import signal
import subprocess
import sys
import time

import pytest
import torch
from helpers import ROOT, compose
from on_device import cpu_only
from test_training import QUIET, weights

import unfolded_sbl as usbl
from unfolded_sbl.training import task
from unfolded_sbl.training.loss import nmse_loss
from unfolded_sbl.training.run import train

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def signalled(monkeypatch, at_steps):
    """Send this process a signal from inside each of those steps."""
    calls = iter(range(1, 99))

    def loss(*given):
        if number := at_steps.get(next(calls)):
            os.kill(os.getpid(), number)
        return nmse_loss(*given)

    monkeypatch.setattr(task, "nmse_loss", loss)


@cpu_only
def test_a_killed_run_resumes_to_the_same_weights(tmp_path):
    overrides = [*QUIET, "trainer.max_steps=16", "checkpoint_every=2"]
    process = subprocess.Popen([sys.executable, ROOT / "train.py", *overrides, "output_dir=killed"], cwd=tmp_path)
    while not (tmp_path / "killed" / "last.ckpt").exists() and process.poll() is None:
        time.sleep(0.02)
    process.kill()
    assert process.wait() == -signal.SIGKILL and not (tmp_path / "killed" / "model.pt").exists()
    config = compose("train", *overrides)
    resumed, whole = (weights(train(config, tmp_path / name)) for name in ("killed", "whole"))
    torch.testing.assert_close(resumed, whole, rtol=0, atol=0)
    torch.testing.assert_close(weights(train(config, tmp_path / "whole")), whole, rtol=0, atol=0)  # already finished
    with pytest.raises(usbl.InputError, match=r"other settings \(seed=0, not 1\)"):
        train(config | {"seed": 1}, tmp_path / "killed")


def test_sigterm_saves_the_step_and_fails_the_run(tmp_path, monkeypatch):
    config = compose("train", *QUIET, "trainer.max_steps=6")
    whole = weights(train(config, tmp_path / "whole"))
    signalled(monkeypatch, {3: signal.SIGTERM})
    with pytest.raises(SystemExit) as stop:
        train(config, tmp_path / "cut")
    assert stop.value.code == 143 and not (tmp_path / "cut" / "model.pt").exists()
    assert torch.load(tmp_path / "cut" / "last.ckpt", weights_only=True)["global_step"] == 3
    torch.testing.assert_close(weights(train(config, tmp_path / "cut")), whole, rtol=0, atol=0)


def test_a_slurm_requeue_resumes_from_the_step_that_it_interrupted(tmp_path, monkeypatch):
    config = compose("train", *QUIET, "trainer.max_steps=6", "checkpoint_every=2")
    whole = weights(train(config, tmp_path / "whole"))
    for name, value in {"NTASKS": 1, "JOB_NAME": "job", "JOB_ID": 7, "PROCID": 0, "LOCALID": 0, "NODEID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))

    def scontrol(words):
        raise SystemExit(" ".join(words))

    monkeypatch.setattr("lightning.pytorch.trainer.connectors.signal_connector.call", scontrol)
    signalled(monkeypatch, {3: signal.SIGUSR1})
    with pytest.raises(SystemExit, match="scontrol requeue 7"):
        train(config, tmp_path / "cut")
    (tmp_path / "cut" / "last.ckpt").unlink()  # Lightning's own checkpoint serves as well
    steps = []
    monkeypatch.setattr(task, "nmse_loss", lambda *given: steps.append(1) or nmse_loss(*given))
    torch.testing.assert_close(weights(train(config, tmp_path / "cut")), whole, rtol=0, atol=0)
    assert len(steps) == 3


def test_model_pt_names_only_the_settings_that_trained_it(tmp_path):
    def run(*overrides):
        return torch.load(train(compose("train", *QUIET, *overrides), tmp_path), weights_only=True)["training"]

    first, files = run("trainer.max_steps=3"), {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert run("trainer.max_steps=2", "trainer.precision=64", "trainer.gradient_clip_val=9") == first
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == files
    (tmp_path / "model.pt").unlink()
    assert run("trainer.max_steps=3", "trainer.gradient_clip_val=9") == first
    longer = run("trainer.max_steps=5", "trainer.gradient_clip_val=9")
    assert longer["steps"] == 5 and longer["earlier_stages"] == [{"steps": 3, "trainer": first["trainer"]}]
