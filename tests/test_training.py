"""The loss, its gradient, and a training from its settings to its model."""

import numpy as np
import pytest
import torch
from helpers import compose, distance, error, script, simulate
from on_device import DEVICE
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_sbl as usbl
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


def test_a_mac_trains_on_its_cpu(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert _hardware(compose("train")["trainer"])["accelerator"] == "cpu"
