import os
import sys

import numpy as np
import pytest
import torch
from helpers import distance, error, simulate

import unfolded_sbl as usbl
from unfolded_sbl.io.weights import write_model
from unfolded_sbl.registry.loading import WEIGHTS, Blueprint

SHIPPED = ["learned_step", "learned_prior", "learned_prior_uplink"]


@pytest.fixture
def content():
    return torch.load(WEIGHTS / "learned_step.pt", weights_only=True)


@pytest.mark.parametrize("name", SHIPPED)
def test_shipped_weights_match_their_description(name):
    assert Blueprint.find(name).config == Blueprint.find(name, pretrained=False).config
    by_name, by_path = (usbl.load_estimator(model)(simulate()).channel for model in (name, WEIGHTS / f"{name}.pt"))
    assert torch.equal(by_name, by_path) and not by_name.requires_grad


def test_shipped_weights_are_small():
    assert 0 < sum(path.stat().st_size for path in WEIGHTS.iterdir()) < 5e6


def test_options_apply_to_trained_weights_where_they_fit():
    assert usbl.load_estimator("learned_prior", layers=4)(simulate()).layers.tolist() == [4] * 4
    with pytest.raises(usbl.InputError, match=r"do not fit.*pretrained=False"):
        usbl.load_estimator("learned_step", grid_step={"width": 8})


def test_double_precision_weights_load_whole(tmp_path):
    model = usbl.load_estimator("learned_step", dtype=torch.complex128)
    for parameter in model.parameters():
        parameter += 1e-9
    write_model(tmp_path / "m.pt", Blueprint.find("learned_step").config, model.state_dict(), {})
    loaded = usbl.load_estimator(tmp_path / "m.pt", dtype=torch.complex128)
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert distance(loaded(simulate()).channel, model(simulate()).channel) == 0


def test_a_strangers_file_runs_and_imports_nothing(tmp_path, content, monkeypatch):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save(content | {"training": Payload()}, tmp_path / "pickle.pt")
    with pytest.raises(usbl.InputError, match="never loaded"):
        usbl.load_estimator(tmp_path / "pickle.pt")
    (tmp_path / "stranger.py").write_text(f"import os; os.mkdir({str(tmp_path / 'ran')!r})")
    monkeypatch.syspath_prepend(tmp_path)
    for target in ("stranger.Step", "os.mkdir", "unfolded_sbl.loading.import_target"):
        content["config"]["grid_step"] = {"_target_": target, "path": str(tmp_path / "ran")}
        torch.save(content, tmp_path / "target.pt")
        with pytest.raises(usbl.InputError, match="not part of this package"):
            usbl.load_estimator(tmp_path / "target.pt")
    assert not (tmp_path / "ran").exists() and "stranger" not in sys.modules


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content: content["weights"], "not an unfolded-sbl model"),
        (lambda content: [1, 2], "not an unfolded-sbl model"),
        (lambda content: content | {"version": 99}, "version 99.*upgrade"),
        (lambda content: content | {"format": "unfolded-sbl checkpoint"}, "it is an unfolded-sbl checkpoint"),
        (lambda content: content | {"weights": {}}, "do not fit"),
        (
            lambda content: content | {"weights": {k: v * torch.nan for k, v in content["weights"].items()}},
            "not a finite",
        ),
        (lambda content: content | {"config": content["config"] | {"layers": 10**9}}, "above the limit"),
        (lambda content: content | {"config": content["config"]["grid_step"]}, "does not describe an estimator"),
    ],
)
def test_foreign_content(tmp_path, content, change, message):
    torch.save(change(content), tmp_path / "m.pt")
    with pytest.raises(usbl.InputError, match=message):
        usbl.load_estimator(tmp_path / "m.pt")


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:2000], lambda data: data[:9000] + bytes(500) + data[9500:]]
)
def test_damaged_files(tmp_path, damage):
    (tmp_path / "m.pt").write_bytes(damage((WEIGHTS / "learned_step.pt").read_bytes()))
    with pytest.raises(usbl.InputError, match="truncated, damaged"):
        usbl.load_estimator(tmp_path / "m.pt")


class ShareStep(torch.nn.Module):
    def __init__(self, share=0.01, keep=True):
        super().__init__()
        self.gain, self.size = torch.nn.Parameter(torch.ones(())), share
        if keep:
            self.share = share

    def forward(self, state, axis):
        return self.gain * self.size * state.grid.interval[axis] * state.gradient(axis).detach().sign()


@pytest.mark.parametrize(
    "make",
    [
        lambda: usbl.load_estimator("learned_prior", layers=np.int64(4)),
        lambda: usbl.load_estimator("learned_step", pretrained=False, tied=False, layers=3, grid_step={"width": 8}),
        lambda: usbl.sbl.UnfoldedSBL(None, readout="mean", uplink=True, grid_step=ShareStep(0.03)),
    ],
)
def test_a_model_from_ones_own_loop_is_saved(tmp_path, make):
    model, measurement = make().train().requires_grad_(), simulate(count=2)
    before = model(measurement).channel
    usbl.nmse(before, measurement.h).log().mean().backward()
    torch.optim.Adam(model.parameters(), 0.001).step()
    usbl.save_model(model, tmp_path / "mine.pt")
    loaded = usbl.load_estimator(tmp_path / "mine.pt", trust="test_model_files.ShareStep")
    assert torch.equal(loaded(measurement).channel, model.eval().requires_grad_(False)(measurement).channel)
    assert distance(loaded(measurement).channel, before) > 1e-8 and error(loaded, measurement) < 0.5


@pytest.mark.parametrize("compiled", ["wrapper", "original", "in place", "block"])
def test_a_compiled_model_is_saved(tmp_path, compiled):
    step, measurement = usbl.load_estimator("learned_step").layers[0].grid_step, simulate(count=2)
    expected = usbl.sbl.UnfoldedSBL(3, grid_step=step).eval()(measurement).channel
    model = usbl.sbl.UnfoldedSBL(3, grid_step=torch.compile(step, backend="eager") if compiled == "block" else step)
    if compiled == "in place":
        model.compile(backend="eager")
    wrapper = torch.compile(model, backend="eager")
    usbl.save_model(wrapper if compiled == "wrapper" else model, tmp_path / "m.pt")
    assert torch.equal(usbl.load_estimator(tmp_path / "m.pt")(measurement).channel, expected)


def test_what_would_not_load_the_same_is_not_saved(tmp_path):
    with pytest.raises(usbl.InputError, match=r"differs at layers\.0\.grid_step\.size"):
        usbl.save_model(usbl.sbl.UnfoldedSBL(3, grid_step=ShareStep(0.03, keep=False)), tmp_path / "m.pt")
    with pytest.raises(usbl.InputError, match="cannot save"):
        usbl.save_model(usbl.load_estimator("lmmse").fit(simulate().h, usbl.arrays.ula(32)), tmp_path / "m.pt")
    assert not list(tmp_path.iterdir())
    for content in (model := usbl.load_estimator("learned_step"), model.state_dict()):
        torch.save(content, tmp_path / "m.pt")
        with pytest.raises(usbl.InputError, match="save_model"):
            usbl.load_estimator(tmp_path / "m.pt")
