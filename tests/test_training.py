import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
import yaml
from helpers import ROOT, compose, distance, error, script, simulate
from on_device import DEVICE, cpu_only
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_sbl as usbl
from unfolded_sbl._base.config import CONF
from unfolded_sbl.arrays import panel, ula
from unfolded_sbl.sbl import NetworkStep, ScaledSignStep
from unfolded_sbl.training import task
from unfolded_sbl.training.clipping import _clip
from unfolded_sbl.training.halves import join
from unfolded_sbl.training.loss import nmse_loss
from unfolded_sbl.training.run import train
from unfolded_sbl.training.setup import make_data, make_model
from unfolded_sbl.training.trainer import _hardware

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
SMALL = ["array.antennas=16", "channel.paths=1", "model.layers=3", "batch_size=4", "trainer.enable_progress_bar=false"]
QUIET = [*SMALL, "validation.pilots=[]", "+trainer.logger=false"]


def weights(path):
    return torch.load(path, weights_only=True)["weights"]


@pytest.mark.shapes
@pytest.mark.parametrize("tied", [True, False])
@pytest.mark.parametrize("step", [NetworkStep, ScaledSignStep])
@pytest.mark.parametrize(
    ("array", "uplink"), [(ula(32), False), (ula(32), True), (panel(5, 4), False), (panel(5, 4), True)]
)
def test_untrained_it_is_the_fixed_sign_algorithm_yet_learns(array, uplink, step, tied):
    measurement, options = simulate(array, 2), {"layers": 4, "grid_points": 40, "uplink": uplink, "readout": "mean"}
    options["refresh"] = False
    model = usbl.load_estimator("learned_step", pretrained=False, grid_step=step(), tied=tied, **options)
    estimate = model(measurement)
    assert distance(estimate.channel, usbl.load_estimator("offgrid", **options)(measurement).channel) < 1e-10
    nmse_loss(estimate, measurement.h, 0).backward()
    assert len(model.layers) == (1 if tied else 4)
    assert all(parameter.grad.any() and parameter.grad.isfinite().all() for parameter in model.parameters())


@pytest.mark.parametrize("name", ["learned_step", "learned_prior_uplink"])
def test_activation_checkpointing_keeps_the_gradient_and_saves_less(name):
    measurement, results = simulate(count=2).to(DEVICE), []
    for checkpointing in (False, True):
        model, saved = usbl.load_estimator(name, dtype=torch.complex128).to(DEVICE).train().requires_grad_(), []
        model.checkpointing = checkpointing
        with torch.autograd.graph.saved_tensors_hooks(lambda t, saved=saved: saved.append(t.numel()) or t, lambda t: t):
            loss = nmse_loss(model(measurement, trace=True), measurement.h, 0.3)
        loss.backward()
        results.append((torch.cat([p.grad.flatten() for p in model.parameters() if p.grad is not None]), sum(saved)))
    torch.testing.assert_close(results[0][0], results[1][0])
    assert results[1][1] < 0.15 * results[0][1]


@pytest.mark.parametrize("ratio", [0.01, 100])
def test_the_noise_weight_charges_for_a_wrong_noise_level(ratio):
    measurement, model = simulate(count=3), usbl.load_estimator("learned_prior", layers=3)
    level, charges = model(measurement).noise_variance, []
    for true in (level, ratio * level, None):
        measurement.noise_variance = true
        plain, held = (task.Task(model, noise_weight=w).losses(measurement, None, None)[0] for w in (0, 2))
        charges.append(float(held - plain))
    assert charges == pytest.approx([0, 2 * (np.hypot(np.log(100), 1) - 1), 0], abs=1e-4)


def test_training_improves_logs_and_writes_a_loadable_model(tmp_path):
    config = compose(
        "train", *SMALL, "model=learned_prior", "trainer.max_steps=30", "inner_weight=0.2", "channel_clipping=3"
    )
    path, fresh = train(config, tmp_path), simulate(ula(16), 100, 9, source=usbl.channels.Clustered(paths=1))
    assert error(usbl.load_estimator(path), fresh) < 0.8 * error(usbl.load_estimator(path, pretrained=False), fresh)
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    tags = events.Tags()
    gains, levels = (
        [e.value for e in events.Scalars(tag)] for tag in ("validation/gain_from_training_db", "nmse_db_by_layer/3")
    )
    assert gains == pytest.approx([0, levels[0] - levels[1]], abs=1e-4) and gains[1] > 0.5
    assert {"train/loss_db", "validation/mean_nmse", "nmse_db_by_layer/3", "step_by_layer/1"} < set(tags["scalars"])
    assert set(tags["images"]) == {"nmse_by_layer", "learned_steps", "angular_spectrum"}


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


@pytest.mark.parametrize(("bad", "steps"), [({2, 5}, 8), (set(range(3, 99)), 60), (set(range(99)), 4)])
def test_bad_batches_are_skipped_until_they_are_most(tmp_path, monkeypatch, bad, steps):
    calls = iter(range(99))
    monkeypatch.setattr(task, "nmse_loss", lambda *given: nmse_loss(*given) + (torch.inf if next(calls) in bad else 0))
    config = compose("train", *QUIET, f"trainer.max_steps={steps}")
    if len(bad) == 2:
        assert torch.load(train(config, tmp_path), weights_only=True)["training"]["skipped_batches"] == 2
        assert error(usbl.load_estimator(tmp_path / "model.pt"), simulate()) < 0.5
    else:
        with pytest.raises(FloatingPointError, match="non-finite"):
            train(config, tmp_path)
        assert not (tmp_path / "model.pt").exists() and next(calls) < 30


def test_two_processes_give_the_gradient_of_the_joined_batch(tmp_path):
    """Adam's first moment after one step is a tenth of the gradient."""
    step = "model.grid_step._target_=unfolded_sbl.sbl.ScaledSignStep"
    overrides = [
        *QUIET,
        step,
        "model.tied=false",
        "trainer.max_steps=1",
        "trainer.precision=64",
        "trainer.gradient_clip_val=null",
        "channel_clipping=null",
    ]
    two = ["trainer.devices=2", "trainer.accelerator=cpu", "output_dir=sweep", "-m"]
    result = script("train.py", *overrides, *two, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    (folder,) = (path.parent for path in tmp_path.rglob("model.pt"))
    config = compose("train", *overrides)
    model, ranks = make_model(config).double(), [make_data(config).batch(0, rank) for rank in (0, 1)]
    assert not torch.equal(ranks[0].h, ranks[1].h)
    y, X, h = (torch.cat([getattr(rank, name) for rank in ranks]) for name in ("y", "X", "h"))
    nmse_loss(model(usbl.Measurement(y, X, ranks[0].positions, ranks[0].frequency)), h, 0).backward()
    moments = torch.load(folder / "last.ckpt", weights_only=True)["optimizer_states"][0]["state"]
    for index, parameter in enumerate(model.parameters()):
        torch.testing.assert_close(10 * moments[index]["exp_avg"], parameter.grad, rtol=1e-6, atol=1e-10)
    assert {weight.dtype for weight in weights(folder / "model.pt").values()} == {torch.float64}


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("trainer.precision=16-mixed", "half precision"),
        ("trainer.precision=bf16-true", "half precision"),
        ("+trainer.max_step=3", "choose from .*max_steps"),
        ("trainer.accelerator=mps", "no float64"),
        ("model=offgrid", "nothing to train"),
        ("pilots=[9,3]", "range"),
        ("mix=[{weight:0}]", "not all 0"),
    ],
)
def test_bad_settings_stop_before_anything_is_written(tmp_path, override, message):
    with pytest.raises(usbl.InputError, match=message):
        train(compose("train", *QUIET, override), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_the_stream_covers_its_ranges_and_validation_is_fixed():
    data = make_data(compose("train", *SMALL, "pilots=[5,8]", "snr_db=[3,9]"))
    batches = [data.batch(number) for number in range(40)]
    snr_db = -10 * torch.cat([batch.noise_variance for batch in batches]).log10()
    assert (
        {batch.y.shape[1] for batch in batches} == {5, 6, 7, 8} and 3 <= snr_db.min() < 3.5 and 8.5 < snr_db.max() <= 9
    )
    assert torch.equal(data.validation_batches()[0].y, data.validation_batches()[0].y)


def test_each_of_several_ranges_is_filled():
    data = make_data(compose("train", *SMALL, "snr_db=[[0,4],[20,24]]", "layers=[[2,4],[9,9]]"))
    snr_db = -10 * torch.cat([data.batch(number).noise_variance for number in range(20)]).log10()
    assert set(snr_db.floor().tolist()) == {0, 1, 2, 3, 20, 21, 22, 23}
    assert set(map(data.layers, range(40))) == {2, 3, 4, 9}


def test_a_matrix_of_beams_is_not_a_list_of_choices():
    batch = make_data(compose("train", *SMALL, "user_array.columns=2", "user_beams=[[1,1],[1,2]]")).batch(0)
    assert batch.user_beams.real.squeeze().tolist() == [[1, 1], [1, 2]]


def test_stored_channels_train(tmp_path):
    np.save(tmp_path / "h.npy", simulate(ula(16), 50).h)
    overrides = [word for word in QUIET if "paths" not in word]
    config = compose("train", *overrides, "channel=stored", f"channel.path={tmp_path}/h.npy", "trainer.max_steps=2")
    trained, start = weights(train(config, tmp_path / "run")), make_model(config).state_dict()
    assert all(not torch.equal(trained[key], start[key]) for key in start)


@pytest.mark.parametrize("path", sorted((CONF / "recipe").glob("[!_]*.yaml")), ids=lambda path: path.stem)
def test_every_recipe_draws_and_runs(path, sionna):
    own = yaml.safe_load(path.read_text(encoding="utf-8"))
    if list(own) == ["defaults"]:  # another name for a recipe
        assert [path.with_stem(name).exists() for name in own["defaults"]] == [True]
        return
    config = compose("train", f"recipe={path.stem}", "init=null")
    batch = make_data(config).batch(0)[:1]
    assert nmse_loss(make_model(config)(batch), batch.h, 0).isfinite()


def test_joined_halves_each_serve_as_they_were_trained(tmp_path):
    bands, paths = {"lattice": None, "set": usbl.channels.Ofdm(8, 1e6)}, {}
    for seed, (name, band) in enumerate(bands.items()):
        own = [f"seed={seed}", "model=learned_prior", "trainer.max_steps=2"]
        own += ["ofdm.subcarriers=8", "+model.grid_points=12"] * bool(band)
        paths[name] = train(compose("train", *QUIET, *own), tmp_path / name)
    join(*paths.values(), tmp_path / "joined.pt")
    for name, band in bands.items():
        measurement = simulate(ofdm=band)
        joined = usbl.load_estimator(tmp_path / "joined.pt")(measurement)
        own = usbl.load_estimator(paths[name], grid_points=None)(measurement)
        assert torch.equal(joined.channel, own.channel) and torch.equal(joined.expected_nmse, own.expected_nmse)


def test_clipping_touches_only_the_outlier():
    gradient = torch.tensor([[1.0, 0], [0, 2], [0, -2], [600, 800]])
    torch.testing.assert_close(_clip(gradient, 1.0, 2.5), torch.tensor([[1.0, 0], [0, 2], [0, -2], [3, 4]]))


def signalled(monkeypatch, at_steps):
    """Send this process a signal from inside each of those steps."""
    calls = iter(range(1, 99))

    def loss(*given):
        if number := at_steps.get(next(calls)):
            os.kill(os.getpid(), number)
        return nmse_loss(*given)

    monkeypatch.setattr(task, "nmse_loss", loss)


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


def test_a_mac_trains_on_its_cpu(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert _hardware(compose("train")["trainer"])["accelerator"] == "cpu"


def test_a_scenario_of_no_weight_changes_no_batch():
    entries = "{pilots:5},{pilots:6},{pilots:7}"
    plain, more = (make_data(compose("train", *SMALL, f"mix=[{own}]")) for own in (entries, "{weight:0}," + entries))
    assert all(torch.equal(plain.batch(number).y, more.batch(number).y) for number in range(8))


@pytest.mark.parametrize(
    ("overrides", "depths"),
    [
        ([], {10, 11, 12, 13, 14}),
        (["layers=null"], {None}),
        (["model.tied=false"], {None}),
        (["model.layers=12"], {None}),
        (["model=lista"], {None}),
    ],
)
def test_only_a_deep_network_of_shared_weights_trains_in_fewer_layers(overrides, depths):
    assert set(map(make_data(compose("train", "array.antennas=16", *overrides)).layers, range(40))) == depths
