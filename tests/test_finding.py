"""find_paths, the paths that an estimate reports, and the classical direction finders."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import torch
from helpers import compose, simulate
from scipy.spatial.transform import Rotation

import unfolded_sbl as usbl
from unfolded_sbl.arrays import SPEED_OF_LIGHT, panel, ula
from unfolded_sbl.channels import Clustered, Ofdm, SphericalWaves
from unfolded_sbl.evaluation.methods import make_methods
from unfolded_sbl.evaluation.run import evaluate
from unfolded_sbl.reports.rows import read_rows

NETWORK = usbl.load_estimator("learned_prior")


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def snapshots(sines, channels, noise, antennas=12, count=50, coherent=False):
    signals = normal(channels, 1 if coherent else len(sines), count) * np.exp(2j * np.arange(len(sines)))[:, None]
    h = np.exp(-1j * np.pi * np.outer(np.arange(antennas), sines)) @ signals
    return usbl.Measurement(h + noise**0.5 * normal(*h.shape, seed=1), None, ula(antennas), h=h), signals


def test_the_count_the_noise_and_the_error_bars_are_right():
    sines = np.array([-0.5, 0.03, 0.4])
    parts = [snapshots(sines[:count], channels, 1) for count, channels in enumerate((4, 4, 4, 30))]
    paths = usbl.find_paths(usbl.Measurement(torch.cat([part.y for part, _ in parts]), None, ula(12)))
    assert paths.count.tolist() == [0] * 4 + [1] * 4 + [2] * 4 + [3] * 30 and not paths.gains[:4].any()
    assert paths.noise_variance.mean() == pytest.approx(1, abs=0.02)
    found, order = paths.directions[12:].sort(1)
    misses = (found[..., 0].numpy() - sines) / paths.errors["directions"][12:].gather(1, order)[..., 0].numpy()
    gains, errors = (values[12:].take_along_dim(order, 1).numpy() for values in (paths.gains, paths.errors["gains"]))
    assert misses.std() == pytest.approx(1, abs=0.15)
    assert np.mean(abs((gains - parts[3][1]) / errors) ** 2) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("name", "coherent"), [("offgrid", False), ("learned_prior", True)])
def test_sources_a_quarter_of_a_beamwidth_apart_stay_two(name, coherent):
    sines = [0.1, 0.1 + 0.25 / 8]
    measurement = snapshots(sines, 1, 1e-3, 16, 100, coherent)[0]
    estimate = usbl.load_estimator(name)(measurement)
    paths = usbl.find_paths(measurement, start=estimate)
    assert paths.count == 2
    classical = (
        usbl.load_estimator(name, subarrays=1 + 3 * coherent)(measurement) for name in ("root_music", "esprit")
    )
    for found in (paths, estimate.paths(2), *classical):
        np.testing.assert_allclose(found.directions.flatten().sort().values, sines, atol=2e-3)


@pytest.mark.parametrize("seen", ["in snapshots", "on subcarriers", "through two beams on each subcarrier"])
def test_an_array_that_is_slightly_wrong_adds_no_paths_and_widens_the_errors(seen):
    sines, tones, trials = np.array([-0.4, 0.3]), np.arange(32) * 1e6, 16
    gains = 1 + 0.078 * normal(trials, 8, 1, seed=2)  # 0.5 dB and 3°
    signals = normal(trials, 2, 32) if seen == "in snapshots" else np.exp(-2j * np.pi * np.outer([0, 2e-7], tones))
    y, X = gains * np.exp(-1j * np.pi * np.outer(np.arange(8), sines)) @ signals, None
    if "beams" in seen:
        X = normal(1, 32, 2, 8, seed=3) / 8**0.5
        y = np.einsum("ktn,bnk->btk", X[0], y)
    band = {} if seen == "in snapshots" else {"subcarriers": tones, "squint": False}
    paths = usbl.find_paths(usbl.Measurement(y + 0.05 * normal(*y.shape, seed=1), X, ula(8), **band))
    assert (paths.count == 2).sum() >= trials - 1
    found, order = paths.directions[:, :2, 0].sort(1)
    misses = (found.numpy() - sines) / paths.errors["directions"][..., 0].gather(1, order).numpy()
    assert 0.6 < misses.std() < 1.4


def test_coupling_that_distorts_the_ends_of_a_line_widens_the_errors_too():
    neighbours = np.eye(12, k=1) + np.eye(12, k=-1)
    coupling = np.eye(12) + 0.1 * np.exp(0.4j * np.arange(16))[:, None, None] * neighbours
    y = coupling @ np.exp(-0.5j * np.pi * np.arange(12))[:, None] * normal(16, 1, 50) + 0.1 * normal(16, 12, 50, seed=1)
    paths = usbl.find_paths(usbl.Measurement(y, None, ula(12)))
    assert ((paths.directions - 0.5) / paths.errors["directions"])[:, 0].square().mean().sqrt() < 1.8


def test_a_slightly_wrong_array_adds_no_echoes_at_a_very_high_snr():
    measurement = snapshots([-0.5, 0.03, 0.4], 8, 0)[0]
    y = measurement.y.numpy() * (1 + 0.078 * normal(8, 12, 1, seed=2)) + 0.01 * normal(8, 12, 50, seed=3)
    assert (usbl.find_paths(usbl.Measurement(y, None, ula(12))).count == 3).all()


def test_a_close_echo_is_no_distortion():
    phases = np.exp(1j * np.arange(12) / 2)[:, None, None]
    waves = np.exp(-1j * np.pi * np.outer(np.arange(16), [0.1, 0.1 + 0.25 / 8]))
    y = (waves[:, :1] + phases * waves[:, 1:]) * normal(12, 1, 50) + 0.1 * normal(12, 16, 50, seed=1)
    paths = usbl.find_paths(usbl.Measurement(y, None, ula(16)))
    assert (paths.count == 2).all() and (paths.directions - 0.116).abs().max() < 0.03


def test_a_ring_that_is_slightly_wrong_gives_one_wave_that_can_exist():
    places, bearings = 0.28 * np.exp(2j * np.pi * np.arange(5) / 5).view(float).reshape(5, 2), np.arange(12) / 2
    true = np.c_[np.cos(bearings), np.sin(bearings)]
    h = ((1 + 0.078 * normal(12, 5, seed=2)) * np.exp(-2j * np.pi * true @ places.T))[..., None] * normal(12, 1, 64)
    paths = usbl.find_paths(usbl.Measurement(h + 0.1 * normal(*h.shape, seed=1), None, places, SPEED_OF_LIGHT))
    assert (paths.count == 1).all() and paths.directions.norm(dim=2).max() < 1 + 1e-9
    np.testing.assert_allclose(paths.directions[:, 0], true, atol=0.08)


def test_filtered_snapshots_count_for_less():
    noise = scipy.signal.lfilter(scipy.signal.firwin(41, 0.2), 1, normal(8, 8, 340))[..., 40:]
    wave = np.exp(-0.3j * np.pi * np.arange(8))[:, None] * np.exp(0.1j * np.arange(300))
    paths = usbl.find_paths(usbl.Measurement(np.concatenate([noise, noise + wave]), None, ula(8)))
    assert paths.count.tolist() == [0] * 8 + [1] * 8
    assert 0.5 < ((paths.directions[8:] - 0.3) / paths.errors["directions"][8:]).square().mean().sqrt() < 1.6


def test_more_sources_than_antennas_are_named():
    places = np.array([1, 2, 3, 4, 8, 12]) / 2  # a nested line
    y = np.exp(-2j * np.pi * np.outer(places, np.linspace(-0.79, 0.81, 8))) @ normal(1, 8, 300)
    with pytest.warns(UserWarning, match="the search stops at 5 paths"):
        usbl.find_paths(usbl.Measurement(y, None, places, SPEED_OF_LIGHT))


def test_paths_that_cancel_do_not_come_first(shared_data):
    sweeps = np.load(shared_data / "bluetooth" / "tones.npz")["tones"]
    paths = usbl.find_paths(usbl.Measurement(sweeps[None], subcarriers=np.arange(-39, 40) * 1e6))
    assert 6e-9 < paths.delays[0, 0] < 9e-9


def test_a_weak_source_in_many_snapshots_is_found_as_well_as_by_music():
    def steer(angles):
        return np.exp(-2j * np.pi * 0.33 * np.cos(angles[:, None] - np.arange(5) * 2 * np.pi / 5))

    def error(found):
        return np.median(abs(np.angle(np.exp(1j * (found - bearings)))))

    bearings, grid = np.arange(8) * 0.8, np.radians(np.arange(0, 360, 0.1))
    y = steer(bearings)[..., None] * normal(8, 1, 1024) + 10**0.5 * normal(8, 5, 1024, seed=1)
    ring = 0.33 * np.exp(2j * np.pi * np.arange(5) / 5).view(float).reshape(5, 2) * SPEED_OF_LIGHT / 433e6
    paths = usbl.find_paths(usbl.Measurement(y, None, ring, 433e6))
    signal = np.linalg.eigh(y @ y.conj().transpose(0, 2, 1))[1][..., -1]
    music = error(grid[abs(signal @ steer(grid).conj().T).argmax(1)])
    assert (paths.count == 1).all() and error(np.arctan2(*paths.directions[:, 0].numpy().T[::-1])) < 1.1 * music


@pytest.mark.parametrize("origin", [0, 1.79e9])
def test_gains_keep_their_phase_at_late_times(origin):
    def total(gains, sines, dopplers, times):
        along_line = np.exp(-1j * np.pi * np.outer(sines, np.arange(8)))
        return np.einsum("p,pn,ps->ns", gains, along_line, np.exp(2j * np.pi * np.outer(dopplers, times)))[None]

    times = np.arange(16) * 1e-3
    h = total([1, 0.7j], [-0.4, 0.3], [81.3, -47.9], times)
    measurement = usbl.Measurement(h + 0.03 * normal(*h.shape), None, ula(8), times=origin + times)
    estimate = NETWORK(measurement)
    for paths in (estimate, estimate.paths(2), found := usbl.find_paths(measurement, start=estimate)):
        again = total(paths.gains[0], paths.directions[0, :, 0].double(), paths.dopplers[0].double(), origin + times)
        assert usbl.nmse(again, h) < 1e-4
    last = usbl.Measurement(h[..., -1:], None, ula(8), times=origin + times[-1:], noise_variance=1)
    assert usbl.nmse(found.channel(last), h[..., -1:]) < 3e-4
    backwards = replace(found, dopplers=-found.dopplers)
    expected = total(found.gains[0], found.directions[0, :, 0], backwards.dopplers[0], origin + times)
    assert usbl.nmse(backwards.channel(measurement), expected) < 1e-6


@pytest.mark.parametrize(("tilt", "turn"), [(0, 0), (10, 30), (6, 45)])
def test_directions_at_a_tilted_panel_lie_along_its_edges_and_name_them(tilt, turn):
    rotation = Rotation.from_euler("yz", (tilt, turn), degrees=True).as_matrix()
    places = np.array([(0, column / 2, row / 2) for column in range(4) for row in range(4)]) @ rotation.T
    wave = np.array([0.8, 0.5, -(0.11**0.5)])
    array = usbl.arrays.Array(places * SPEED_OF_LIGHT / 3.5e9 + [10, 20, 25], 3.5e9)
    y = np.exp(-2j * np.pi * places @ wave) + 0.01 * normal(16)
    measurement = usbl.Measurement(y[None], None, array, noise_variance=1e-4)
    estimate = NETWORK(measurement)
    for paths in (estimate.paths(1), usbl.find_paths(measurement, start=estimate)):
        np.testing.assert_allclose(paths.axes["directions"][0], rotation.T[1:], atol=1e-9)
        np.testing.assert_allclose(paths.directions[0, 0], (wave @ rotation)[1:], atol=5e-3)


@pytest.mark.parametrize(
    ("array", "source", "options"),
    [
        (panel(4, 3, polarisations=2), Clustered(2, 1), {"observations": 3, "ofdm": Ofdm(12, 1e6)}),
        (ula(48, frequency=1e10), SphericalWaves(2, 5, min_distance=2), {}),
    ],
)
def test_other_axes_are_served(array, source, options):
    measurement = simulate(array, 2, 20, 20, source=source, uplink=None, **options)
    paths = usbl.find_paths(measurement)
    assert paths.count.tolist() == [2, 2] and usbl.nmse(paths.channel(measurement), measurement.h).max() < 1e-3
    name = "delays" if options else "distances"
    found, order = getattr(paths, name).sort(1)
    errors = paths.errors[name].gather(1, order)
    assert ((found - getattr(measurement.rays, name).sort(1).values).abs() < 4 * errors).all()
    assert errors.max() < (1e-8 if options else 1)


def test_bad_requests_are_named():
    measurement = snapshots([0.2], 2, 0.1)[0]
    paths, wide = usbl.find_paths(measurement, 1), usbl.Measurement(normal(2, 12, 8), None, ula(12), subcarriers=1e5)
    for call, message in (
        (lambda: usbl.find_paths(measurement, 12), "at most 11 paths"),
        (lambda: usbl.find_paths(measurement.y), "takes a Measurement"),
        (lambda: paths.channel(wide), "has no delays"),
        (lambda: replace(paths, gains=paths.gains[..., :3]).channel(measurement), "gains have shape"),
        (lambda: usbl.load_estimator("esprit")(wide), "uniform line"),
        (lambda: usbl.load_estimator("root_music")(simulate()), "determine every element"),
    ):
        with pytest.raises(usbl.InputError, match=message):
            call()


def test_the_command_prints_and_writes_the_table(command):
    y = snapshots([-0.5, 0.4], 2, 0.01, count=1)[0].y[..., 0].numpy()
    np.savez("in.npz", y=y * [[1], [0]])
    printed = command("in.npz", "out.npz", "--ula", 12, "--paths", "--plot", "out.svg").out
    with Path("out.csv").open() as file:
        rows = sorted(csv.DictReader(file), key=lambda row: float(row["angle_deg"]))
    for row, angle in zip(rows, (-30, 23.58), strict=True):
        assert abs(float(row["angle_deg"]) - angle) < 4 * float(row["angle_deg_error"]) < 5
        assert f"{float(row['direction']):.6g} ±" in printed
    assert "1 of 2 channels show no path" in printed


def test_the_experiment_puts_every_method_near_the_bound(tmp_path):
    changes = ["trials=12", "snr_db=10", "sources.separation=1", "sources.separations=1", "sources.subarrays=1"]
    config = compose("evaluate", "experiment=directions", *changes)
    evaluate(config, make_methods(config), tmp_path)
    errors = {row["method"]: row["direction_rmse"] for row in read_rows(tmp_path / "results.csv")}
    assert errors["learned_prior"] == pytest.approx(errors["crb"], rel=0.3)
    assert errors["root_music"] == pytest.approx(errors["crb"], rel=0.3) and errors["esprit"] < 2 * errors["crb"]
