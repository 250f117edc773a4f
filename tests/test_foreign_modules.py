"""A user's module repeats, resumes and changes its precision as ours do."""

import random
import shlex

import numpy as np
import pytest
import torch
from helpers import compose, simulate
from test_docs import blocks
from test_framework import ANY
from test_training import weights
from test_training_resuming import signalled

import unfolded_sbl as usbl
from unfolded_sbl.evaluation.methods import make_methods
from unfolded_sbl.evaluation.scenario import Scenario
from unfolded_sbl.reports.rows import read_rows
from unfolded_sbl.training.run import train

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
NOISY = [*ANY, "~model", "+model._target_=test_foreign_modules.Noisy"]


class Noisy(torch.nn.Module):
    """Real and complex weights, and a draw from each of the process's random streams."""

    def __init__(self):
        super().__init__()
        self.layers = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Dropout(0.3), torch.nn.Linear(4, 2))
        self.mixer = torch.nn.Parameter(torch.eye(16) + 0j)

    def forward(self, measurement):
        matched = (measurement.X.mH @ measurement.y[..., None])[..., 0] @ self.mixer
        jitter = np.random.rand() + random.random() + float(torch.rand(()))
        return usbl.Estimate(jitter * torch.view_as_complex(self.layers(torch.view_as_real(matched))))


def test_a_module_that_draws_at_random_repeats_and_resumes_exactly(tmp_path, monkeypatch):
    config = compose("train", *NOISY, "trainer.max_steps=4")
    whole = weights(train(config, tmp_path / "whole"))
    signalled(monkeypatch, {2: 15})
    with pytest.raises(SystemExit):
        train(config, tmp_path / "cut")
    torch.testing.assert_close(weights(train(config, tmp_path / "cut")), whole, rtol=0, atol=0)


def test_a_module_goes_on_training_in_double_precision(tmp_path):
    validated = [*NOISY, "validation.pilots=[8]", "validation.channels=2"]
    train(compose("train", *validated, "trainer.max_steps=1"), tmp_path)
    path = train(compose("train", *validated, "trainer.max_steps=2", "trainer.precision=64"), tmp_path)
    assert {weight.dtype for weight in weights(path).values()} == {torch.float64, torch.complex128}
    assert read_rows(tmp_path / "results.csv")[0]["pilots"] == 8


def test_an_evaluated_module_repeats_and_leaves_the_streams_alone():
    entry = ["estimators=[mine]", "+models.mine._target_=test_foreign_modules.Noisy", "precision=64"]
    config = compose("evaluate", *entry)
    (method,) = make_methods(config)
    scenario = Scenario(config)
    model, measurement = method.model(scenario), simulate(usbl.arrays.ula(16)).to(scenario.device)
    first = method.estimate(model, measurement).channel
    torch.rand(1)
    before = torch.get_rng_state()
    assert torch.equal(method.estimate(model, measurement).channel, first)
    assert torch.equal(torch.get_rng_state(), before)
    assert first.dtype == torch.complex128


def test_the_guides_network_trains_as_printed(tmp_path, monkeypatch):
    (tmp_path / "my_module.py").write_text(blocks("docs/training.md")[0])
    monkeypatch.syspath_prepend(tmp_path)
    training, _ = blocks("docs/training.md", "sh")[0].splitlines()
    brief = ["trainer.max_steps=2", "validation.pilots=[20]", "validation.channels=4"]
    train(compose("train", *shlex.split(training)[2:], *brief), tmp_path / "run")
    (row,) = read_rows(tmp_path / "run" / "results.csv")
    assert (row["method"], row["parameters"]) == ("MyNetwork", 2 * 64 * 128 + 128 + 64)
