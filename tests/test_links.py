"""Users with several antennas, motion and prediction, through every estimator, file and command."""

import sys
import warnings

import numpy as np
import pytest
import scipy.io
import torch
from helpers import compose, distance, error, rng, simulate

import unfolded_sbl as usbl
from unfolded_sbl.algebra import scan
from unfolded_sbl.arrays import panel, ula
from unfolded_sbl.channels import CDL, TDL, Clustered, Motion, Ofdm, SphericalWaves
from unfolded_sbl.channels.setup import Setup
from unfolded_sbl.cli import evaluate, train
from unfolded_sbl.reports.rows import read_rows

SOURCE, BAND, AHEAD = Clustered(2, 1), Ofdm(12, 1e5), Motion(8, 1e-3, 60, [1e-3, 2e-3])
LINKS = {
    "both ends": {"user_array": panel(2, 2)},
    "beams": {"user_array": ula(6), "user_beams": 5},
    "ahead": {"motion": AHEAD},
    "observations on subcarriers": {"observations": 3, "ofdm": BAND},
    "no geometry": {"known_geometry": False, "ofdm": Ofdm(48, 3e4, 2), "pilot_kind": "identity", "pilots": 8},
    "everything": {"user_array": ula(2), "motion": AHEAD, "ofdm": Ofdm(12, 1e5, vary_pilots=True)},
}
KEYS = ("y", "X", "positions", "frequency", "h", "subcarriers", "output_subcarriers", "user_beams", "times")


def link(name, count=2, snr_db=20, **options):
    return simulate(ula(8), count, **{"pilots": 7, "snr_db": snr_db, "source": SOURCE} | LINKS[name] | options)


def variables(measurement):
    values = {key: getattr(measurement, key) for key in (*KEYS, "output_times")}
    values |= {"user_array": measurement.user_array and measurement.user_array.positions}
    return {key: np.asarray(value) for key, value in values.items() if value is not None}


@pytest.mark.parametrize("name", LINKS)
def test_every_estimator_serves_the_link(name):
    measurement = link(name)
    names = ("ls", "nomp", "offgrid", "learned_prior", "learned_prior_uplink", "oracle")
    errors = {name: error(usbl.load_estimator(name), measurement) for name in names}
    assert max(errors[name] for name in names[1:]) < min(0.01, 0.5 * errors["ls"]), errors
    assert usbl.check_fit(usbl.load_estimator("learned_prior"), measurement).warning is None


def test_the_users_directions_and_doppler_shifts_are_the_true_ones():
    measurement = link("everything", 1, 40, user_array=ula(4))
    paths, rays = usbl.load_estimator("offgrid")(measurement).paths(2), measurement.rays
    ours, true = paths.directions[0, :, 0].argsort(), rays.directions[0, :, 0].argsort()
    torch.testing.assert_close(paths.user_directions[0, ours], rays.user_directions[0, true], atol=0.01, rtol=0)
    torch.testing.assert_close(paths.dopplers[0, ours], rays.dopplers[0, true], atol=1, rtol=0)


def test_a_combiner_is_whitened_on_every_axis():
    plain = link("everything", snr_db=60, ofdm=BAND)
    X = plain.X * torch.logspace(0, -2, 7)[:, None]
    keys = variables(plain) | {"X": X, "y": plain.y * torch.logspace(0, -2, 7).view(-1, 1, 1, 1)}
    assert error(usbl.load_estimator("offgrid"), usbl.Measurement(**keys, combiner=True)) < 1e-4


def test_kronecker_lmmse_equals_the_dense_one():
    measurement, setup = link("ahead", 1, 0, user_array=ula(2)), Setup(ula(8), user_array=ula(2), motion=AHEAD)
    channels = SOURCE.draw_for(setup, 60, rng()).downlink
    model = usbl.load_estimator("lmmse", dtype=torch.complex128).fit(channels, ula(8), times=AHEAD.all_times)
    unit = channels.numpy() / np.linalg.norm(channels.flatten(1), axis=1)[:, None, None, None]
    parts = [(rows := np.moveaxis(unit, at, 0).reshape(unit.shape[at], -1)) @ rows.conj().T for at in (1, 2, 3)]
    antennas, users, times = (part * len(part) / np.trace(part) for part in parts)
    X, y, noise = measurement.X[0].numpy(), measurement.y.numpy().ravel(), float(measurement.noise_variance)
    power = (np.mean(abs(y) ** 2) - noise) / np.mean(abs(X) ** 2) / 8
    seen = power * np.kron(X @ antennas @ X.conj().T, np.kron(users, times[:8, :8])) + noise * np.eye(len(y))
    expected = power * np.kron(antennas @ X.conj().T, np.kron(users, times[8:, :8])) @ np.linalg.solve(seen, y)
    assert distance(model(measurement).channel, torch.tensor(expected).reshape(measurement.h.shape)) < 1e-8


def test_prony_continues_a_path_and_held_does_not():
    measurement = link("ahead", 4, 40, pilot_kind="identity", pilots=8)
    held = usbl.load_estimator("held")(measurement).channel
    assert error(usbl.load_estimator("prony"), measurement) < 0.01 < 0.1 < float(usbl.nmse(held, measurement.h).mean())
    assert distance(held, (measurement.y[..., -1:] / measurement.X[0, 0, 0]).expand_as(held)) < 1e-3


def test_the_forecast_grows_with_the_horizon():
    measurement = link("ahead", 16, 10, motion=Motion(8, 1e-3, 60, [0, 4e-3, 12e-3]), source=Clustered(1, 1))
    estimate = usbl.load_estimator("learned_prior")(measurement)
    errors, expected = (
        v.mean((0, 1)) for v in ((estimate.channel - measurement.h).abs() ** 2, estimate.error_variance)
    )
    assert (expected[1:] > 1.5 * expected[:-1]).all() and ((expected / errors).log10().abs() < 0.5).all()
    near, far = (link("ahead", motion=Motion(8, 1e-3, 60, ahead)) for ahead in (1e-3, 2e-2))
    for name, field in (("learned_prior", "expected_nmse"), ("offgrid", "posterior_nmse")):
        first, second = (getattr(usbl.load_estimator(name)(own), field) for own in (near, far))
        assert (second > 3 * first).all()


def test_another_start_recovers_channels_that_wrong_paths_mimic():
    source = Clustered(3, 2, sector_deg=60, spread_deg=10)
    measurement = simulate(ula(16), 16, 8, 40, source=source, snr_reference="entry", motion=Motion(8, speed_kmh=100))
    plain = usbl.load_estimator("offgrid", fallbacks=False)(measurement)
    estimate = usbl.load_estimator("offgrid")(measurement, trace=True)
    before, after = (usbl.nmse(own.channel, measurement.h) for own in (plain, estimate))
    assert ((before > 1e-2) & (after < 1e-3)).sum() >= 2 and (after < 3 * before).all()
    assert distance(estimate.trace.channel[:, -1], estimate.channel) < 1e-3


def test_a_scan_that_must_narrow_finds_the_same_paths(monkeypatch):
    measurement, model = link("everything", snr_db=0), usbl.load_estimator("offgrid")
    whole = error(model, measurement)
    monkeypatch.setattr(scan, "_BUDGET", 2**11)
    state = model.initial_state(measurement)
    assert np.prod(state.downlink.link.scan.kept) <= 2**11 < np.prod(state.grid.shape) / 8
    assert error(model, measurement) < 1.5 * whole


def test_the_near_field_of_a_panel():
    source = SphericalWaves(2, 0.05, 40, min_distance=0.04)
    near = simulate(panel(12, 12, frequency=1e11), 3, 64, 20, source=source, snr_reference="entry", uplink=None)
    far, model = usbl.Measurement(near.y, near.X, near.array, h=near.h), usbl.load_estimator("learned_prior")
    assert error(model, near) < min(0.003, 0.3 * error(model, far))
    torch.testing.assert_close(model(near).paths(2).distances, near.rays.distances, rtol=0.2, atol=0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": np.arange(7) * 1e-3}, "times holds 7 soundings, but y has 8"),
        ({"times": np.arange(8) * 1e-9}, "put repeated pilots along"),
        ({"times": (1e5 + np.arange(8) * 1e-3).astype("f")}, "double precision"),
        ({"output_times": [9.0]}, "in seconds, from the same origin"),
        ({"times": None, "y": np.ones((4, 7, 2)), "output_times": [1e-3]}, "need times"),
        ({"doppler_range": (-900, 900)}, "cannot tell apart Doppler shifts that differ by 1e"),
        ({"user_array": ula(3)}, r"user_array and extra_axes call for \[3\]"),
        ({"user_beams": np.ones((2, 5))}, "user_beams has shape"),
        ({"user_array": np.arange(2) * 70.0}, "user_array: "),
        ({"X": None}, "without X, y is a raw estimate"),
        ({"y": np.ones((7, 8))}, r"\[T, U, S\] or \[B, T, U, S\]"),
    ],
)
def test_bad_input_is_named(changes, message):
    keys = {"y": np.ones((4, 7, 2, 8)), "X": np.ones((7, 6)), "positions": ula(6), "user_array": ula(2), "times": 1e-3}
    with pytest.raises(usbl.InputError, match=message):
        usbl.Measurement(**keys | changes)


def test_doubtful_input_gets_a_warning():
    with pytest.warns(UserWarning, match="must be in seconds"):
        usbl.Measurement(np.ones((1, 4, 8)), times=np.arange(8) * 0.5)
    with pytest.warns(UserWarning, match="read as one channel at 4 antennas"):
        usbl.Measurement(np.ones((4, 8)), subcarriers=3e4)
    with pytest.warns(UserWarning, match="tell apart only"):
        fast = link("ahead", 8, motion=Motion(8, 1e-3, 300))
    with pytest.warns(UserWarning, match="taken for their aliases"):
        usbl.load_estimator("offgrid")(fast)
    with pytest.raises(usbl.InputError, match="nothing tells one path from another"):
        usbl.load_estimator("offgrid")(usbl.Measurement(np.ones((4, 8)), np.eye(8)))


@pytest.mark.parametrize("name", ["beams", "ahead", "everything"])
def test_a_file_gives_what_python_gives_and_is_drawn(name, command, tmp_path):
    measurement = link(name, 3, uplink=None)
    np.savez("in.npz", **variables(measurement))
    assert not command("in.npz", "out.npz", *["--plot"] * (name == "everything")).err
    written, expected = np.load("out.npz"), usbl.load_estimator("learned_prior")(measurement)
    assert distance(torch.tensor(written["h"]), expected.channel) < 1e-6
    assert (tmp_path / "out.png").exists() == (name == "everything")
    for key in ("user_directions", "dopplers"):
        assert (key in written) == (getattr(expected, key) is not None)


def test_matlabs_order_and_flags(command):
    measurement = link("ahead", 3, user_array=ula(2), motion=Motion(8, 1e-3, 60, 2e-3), uplink=None)
    scipy.io.savemat("in.mat", {key: np.moveaxis(getattr(measurement, key).numpy(), 0, -1) for key in ("y", "X")})
    command("in.mat", "out.npz", "--ula", 8, "--user-ula", 2, "--times", 1e-3, "--output-times", 9e-3)
    assert distance(torch.tensor(np.load("out.npz")["h"]), measurement.h) < 0.01


@pytest.mark.parametrize(
    "stray",
    [{"times": np.arange(5) * 1e-3}, {"times": 3}, {"user_array": np.arange(3.0)}, {"user_beams": "none"}],
    ids=lambda stray: next(iter(stray)),
)
@pytest.mark.parametrize("observations", [1, 4])
def test_a_stray_variable_of_a_new_name_is_passed_over(stray, observations, tmp_path):
    plain = simulate(count=5, observations=observations)
    scipy.io.savemat(
        tmp_path / "in.mat", variables(plain) | {"y": plain.y.movedim(0, -1), "X": plain.X.movedim(0, -1)} | stray
    )
    with pytest.warns(UserWarning, match=f"{next(iter(stray))} is not used"):
        read = usbl.read_measurement(tmp_path / "in.mat")
    assert torch.equal(read.y, plain.y) and read.times is read.user_array is read.user_beams is None


def test_cdl_has_the_covariance_of_sionnas_and_tdl_fades_as_jakes_says(sionna):
    models, setup = sionna.channel.tr38901, Setup(ula(8, frequency=3.5e9), user_array=ula(2))
    arrays = (models.PanelArray(size, 1, "single", "V", kind, 3.5e9) for size, kind in ((2, "omni"), (8, "38.901")))
    sionna.config.seed = 0
    theirs = models.CDL("C", 3e-8, 3.5e9, *arrays, "downlink")(300, 1, 1.0)[0].sum(5)[:, 0, :, 0, :, 0].mT
    ours = CDL("C", 3e-8, "upright", "38.901").draw_for(setup, 300, rng()).downlink
    spectra = [torch.linalg.eigvalsh(h.flatten(1).T.cov()) for h in (ours, theirs)]
    torch.testing.assert_close(*(own / own.sum() for own in spectra), atol=0.04, rtol=0)
    h = TDL("B100").draw_for(Setup(setup.array, motion=Motion(6, 1e-3, 60)), 200, rng()).downlink
    jakes = torch.special.bessel_j0(2 * torch.pi * 194.6 * torch.arange(6) * 1e-3)
    torch.testing.assert_close((h * h[..., :1].conj()).mean((0, 1)).real, jakes, atol=0.08, rtol=0)
    assert (h[:, 0] * h[:, 1].conj()).mean().abs() < 0.12


def test_the_commands_train_and_evaluate_on_the_new_axes(tmp_path, monkeypatch):
    keys = ["array.antennas=8", "channel.paths=1", "user_array.columns=2", "motion.soundings=6", "motion.ahead=0.001"]
    brief = ["model=learned_prior", "init=learned_prior", "trainer.max_steps=1", "layers=3", "validation.pilots=[]"]
    monkeypatch.setattr(sys, "argv", ["sbl-train", *keys, *brief, "batch_size=2", f"output_dir={tmp_path}/net"])
    with warnings.catch_warnings(action="ignore"):
        train.main()
    methods = f"estimators=[held,lmmse,{tmp_path}/net/model.pt]"
    brief = ["pilots=8", "trials=4", "training_channels=50", "snr_db=20", "motion.speed_kmh=100"]
    monkeypatch.setattr(sys, "argv", ["sbl-evaluate", *keys, *brief, methods, f"output_dir={tmp_path}/run"])
    evaluate.main()
    held, lmmse, trained = (row["nmse"] for row in read_rows(tmp_path / "run" / "results.csv"))
    assert trained < 0.1 * held and lmmse < held
    assert compose("evaluate", "experiment=prediction_cdl")["pilots"] == 16
