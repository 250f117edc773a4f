"""Training for one's own site: on captures with no h, and of the pilots."""

import sys

import numpy as np
import pytest
import scipy.io
import torch
from helpers import compose, error, simulate

import unfolded_sbl as usbl
from unfolded_sbl import channels
from unfolded_sbl.arrays import ula
from unfolded_sbl.channels import Clustered, Hardware, OnHardware
from unfolded_sbl.cli import evaluate
from unfolded_sbl.registry.loading import WEIGHTS
from unfolded_sbl.reports.rows import read_rows
from unfolded_sbl.training.pilots import turned
from unfolded_sbl.training.run import train
from unfolded_sbl.training.setup import make_data

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
QUIET = ["model=learned_prior", "trainer.enable_progress_bar=false", "+trainer.logger=false"]


def test_held_out_pilots_train_a_network_through_a_site(tmp_path, capsys):
    hardware = Hardware(phase_deg=180)
    captures, test = (
        simulate(ula(16), 100, 12, seed=seed, source=OnHardware(Clustered(2, 1), hardware)) for seed in (0, 1)
    )
    np.savez(
        tmp_path / "c.npz", rx=captures.y, X=captures.X, positions=captures.positions, frequency=captures.frequency
    )
    np.save(tmp_path / "gains.npy", hardware.gains(ula(16)))
    files = [f"captures={tmp_path}/c.npz", "+reading.keys.y=rx", f"site={tmp_path}/gains.npy"]
    path = train(
        compose("train", *QUIET, *files, "model.layers=3", "trainer.max_steps=40", "batch_size=16"), tmp_path / "run"
    )
    before, after = (
        error(usbl.load_estimator(path, pretrained=use, site=tmp_path / "gains.npy"), test) for use in (False, True)
    )
    assert after < 0.8 * before and capsys.readouterr().out.count("error of held-out pilots") == 2


def test_the_array_is_trained_on_captures_alone_and_saved_with_the_model(tmp_path):
    source = OnHardware(Clustered(1, 1), Hardware(1, 10, 0.03, 0.1))
    captures, test = (simulate(ula(8), 120, 7, 25, seed, source, uplink=None) for seed in (0, 1))
    np.savez(tmp_path / "c.npz", **{key: getattr(captures, key) for key in ("y", "X", "positions", "frequency")})
    options = ["init=learned_prior", "freeze=true", "learn_array=true", "array_learning_rate=0.01", "layers=3"]
    config = compose("train", *QUIET, *options, f"captures={tmp_path}/c.npz", "trainer.max_steps=40", "batch_size=32")
    model = usbl.load_estimator(train(config, tmp_path / "run"))
    assert error(model, test) < 0.5 * error(usbl.load_estimator("learned_prior"), test)
    usbl.save_model(usbl.load_estimator("learned_prior", site=model.site), tmp_path / "again.pt")
    assert error(usbl.load_estimator(tmp_path / "again.pt"), test) == pytest.approx(error(model, test), rel=1e-3)


def test_jitter_turns_both_links_alike_and_keeps_the_noise():
    before = channels.simulate(
        ula(16), Clustered(clusters=1, paths=1), 400, 4, 10, torch.Generator().manual_seed(0), uplink=channels.Uplink()
    )
    after = turned(before, 0.2, torch.Generator().manual_seed(1))
    noises = [part.y - (part.X @ part.h[..., None])[..., 0] for part in (before, after)]
    torch.testing.assert_close(*noises, atol=1e-4, rtol=0)
    down, up = (
        (ratio[:, 1:] / ratio[:, :-1]).angle() for ratio in (after.h / before.h, after.h_uplink / before.h_uplink)
    )
    assert (15 * down / (2 * np.pi)).std() == pytest.approx(0.2, rel=0.1)
    torch.testing.assert_close(up, down * before.uplink_frequency / before.frequency, atol=1e-4, rtol=0)


@pytest.mark.parametrize(("constraint", "freeze"), [("power", "true"), ("modulus", "false")])
def test_learned_pilots_keep_their_constraint_and_beat_random_ones(constraint, freeze, tmp_path, monkeypatch):
    scene = ["array.antennas=16", "channel.paths=1", "channel.sector_deg=8", "pilots=4"]
    options = [f"learn_pilots={constraint}", f"freeze={freeze}", "init=learned_prior", "layers=4", "learning_rate=1e-4"]
    brief = [
        f"trainer.max_steps={30 if constraint == 'power' else 3}",
        "pilot_learning_rate=0.2",
        "batch_size=32",
        "validation.pilots=[]",
    ]
    path = train(compose("train", *QUIET, *scene, *options, *brief), tmp_path / "run")
    X = scipy.io.loadmat(tmp_path / "run" / "pilots.mat")["X"]
    np.testing.assert_array_equal(X, np.load(tmp_path / "run" / "pilots.npz")["X"])
    np.testing.assert_allclose(abs(X) ** 2 if constraint == "modulus" else (abs(X) ** 2).mean(1), 1, rtol=1e-5)
    trained, shipped = (torch.load(file, weights_only=True)["weights"] for file in (path, WEIGHTS / "learned_prior.pt"))
    assert all(torch.equal(trained[key], shipped[key]) for key in shipped) == (freeze == "true")

    if constraint == "modulus":
        return

    def nmse(pilots):
        arguments = [
            *scene,
            "trials=50",
            "known_noise=true",  # four numbers cannot tell noise from signal
            f"estimators=['{path}']",
            f"pilot_file={pilots}",
            f"output_dir={tmp_path}/{len(pilots)}",
        ]
        monkeypatch.setattr(sys, "argv", ["sbl-evaluate", *arguments])
        evaluate.main()
        return read_rows(tmp_path / str(len(pilots)) / "results.csv")[0]["nmse"]

    assert nmse(str(tmp_path / "run" / "pilots.mat")) < 0.6 * nmse("null")
    scene[-1] = "pilots=5"
    with pytest.raises(SystemExit, match="needs pilots=4"):
        nmse(str(tmp_path / "run/./pilots.npz"))


def test_the_forecasts_alone_adapt_to_other_channels(tmp_path):
    def miss(model):
        estimate = usbl.load_estimator(model)(test)
        return (estimate.expected_nmse.mean() / usbl.nmse(estimate.channel, test.h).mean()).log().abs()

    test = simulate(ula(16), 100, 12, 30, seed=1, source=Clustered(2, 1), uplink=None)
    start = usbl.load_estimator("learned_prior")
    start.error_forecast.by_grid[0][-1].bias.data[0] += 1.5  # twenty times too high
    usbl.save_model(start, tmp_path / "start.pt")
    scene = ["array.antennas=16", "channel.paths=1", "channel.clusters=2", "pilots=12", "snr_db=30", "layers=8"]
    options = ["freeze=layers", f"init={tmp_path}/start.pt", "trainer.max_steps=40", "validation.pilots=[]"]
    config = compose("train", *QUIET, *scene, *options)
    path = train(config, tmp_path / "run")
    assert miss(path) < 0.3 * miss(tmp_path / "start.pt")
    assert all(map(torch.equal, usbl.load_estimator(path).layers.parameters(), start.layers.parameters()))
    assert set(map(make_data(config).layers, range(60))) == set(range(2, 9))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["learn_pilots=power"], "one whole number of pilots"),
        (["learn_pilots=peak", "pilots=8"], "choose from power, modulus"),
        (["freeze=true", "learn_pilots=power", "pilots=8"], "freeze needs init"),
        (["freeze=layers", "model=learned_step", "init=learned_step"], "leaves nothing to train"),
        (["captures=nothing.npz"], "cannot read"),
        (["hardware.coupling=3"], "from 0 to 1"),
    ],
)
def test_bad_settings_stop_before_anything_is_written(overrides, message, tmp_path):
    with pytest.raises(usbl.InputError, match=message):
        train(compose("train", *QUIET, *overrides), tmp_path / "run")
    assert not (tmp_path / "run").exists()
