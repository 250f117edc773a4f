"""Raw estimates, as CSI tools save them."""

import numpy as np
import pytest
import scipy.io
from helpers import compose, error

import unfolded_sbl as usbl
from unfolded_sbl.checks.noise_samples import interference
from unfolded_sbl.evaluation.methods import make_methods
from unfolded_sbl.evaluation.run import evaluate
from unfolded_sbl.reports.rows import read_rows

NETWORK, BINS = usbl.load_estimator("learned_prior"), np.arange(-32, 32)
USED = (abs(BINS) <= 28) & (BINS != 0)


def capture(packets=6, antennas=3, tones=56):
    """Each packet has its own timing and phase."""
    random = np.random.default_rng(0)
    delays = random.uniform(0, 0.06, (packets, 1, 3, 1)) + random.uniform(-0.1, 0.2, (packets, 1, 1, 1))
    gains = random.normal(size=(packets, antennas, 3, 1, 2)) @ [1, 1j]
    h = (gains * np.exp(-2j * np.pi * delays * np.arange(tones))).sum(2)
    return h, h + 0.2 * random.normal(size=(*h.shape, 2)) @ [1, 1j]


FORMS = {
    "BTK": lambda h: h,
    "BKT": lambda h: h.transpose(0, 2, 1),
    "KTB": lambda h: h.T,
    "BKTB": lambda h: h.reshape(3, 2, 3, 56).transpose(0, 3, 2, 1),
    "KT": lambda h: h[0].T,
    "BK": lambda h: h[:, 0],
}


@pytest.mark.parametrize("order", FORMS)
def test_a_file_of_estimates_alone_comes_back_cleaner_and_in_its_order(order, command, tmp_path):
    h, y = map(FORMS[order], capture())
    scipy.io.savemat("in.mat", {"csi": y})
    printed = command("in.mat", "out.mat", "--subcarriers", "312.5e3", *["--plot"] * (order == "KT"))
    estimate = scipy.io.loadmat("out.mat")["h"]
    assert f"(--axes y={order})" in printed.out and not printed.err and estimate.shape == h.shape
    assert np.sum(abs(estimate - h) ** 2) < 0.2 * np.sum(abs(y - h) ** 2)
    assert (tmp_path / "out.png").exists() == (order == "KT")


def test_an_order_in_doubt_gets_a_warning_and_two_candidates_an_error(tmp_path):
    np.savez(tmp_path / "flat.npz", csi=np.full((3, 40, 44, 2), 1j))
    with pytest.warns(UserWarning, match="but could be"):
        usbl.read_measurement(tmp_path / "flat.npz", subcarriers=3e4)
    np.savez(tmp_path / "two.npz", first=capture()[0], second=capture()[1])
    with pytest.raises(usbl.InputError, match="--key y=NAME"):
        usbl.read_measurement(tmp_path / "two.npz", subcarriers=3e4)


def normal(*shape, seed=1):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def waves(count=2, antennas=8, paths=4, spread=0.1, bins=BINS):
    random = np.random.default_rng(0)
    u, delays = (random.uniform(*ends, (count, paths, 1, 1)) for ends in ((-0.4, 0.4), (0, spread)))
    h = (
        normal(count, paths, 1, 1, seed=0) * np.exp(-2j * np.pi * (u * np.arange(antennas)[:, None] + delays * bins))
    ).sum(1)
    return h / np.sqrt(np.mean(abs(h) ** 2, (1, 2), keepdims=True))


def raw(y, h, located=True, **options):
    array = usbl.arrays.ula(y.shape[1], frequency=5e9) if located else None
    return usbl.Measurement(y, None, array, h=h, **{"subcarriers": 312.5e3} | options)


@pytest.mark.parametrize("filling", [0, 0.1 * normal(2, 8, 64), 10 * normal(64)], ids=["zeros", "noise", "junk"])
@pytest.mark.parametrize("shift", [0, 32], ids=["ascending", "FFT order"])
def test_unused_bins_and_the_ffts_order_are_named_and_the_command_mends_them(filling, shift, command):
    h = waves()
    y, h, used = (np.roll(own, shift, -1) for own in (np.where(USED, h + 0.1 * normal(*h.shape), filling), h, USED))
    warning = usbl.check_fit(NETWORK, raw(y, h, located=False)).warning or ""
    assert ("FFT order" in warning) == bool(shift)
    assert (("0, 29-35" if shift else "0-3, 32, 61-63") in warning) == bool(np.any(filling))
    np.savez("in.npz", csi=y)
    assert not command("in.npz", "out.npz", "--subcarriers", "312.5e3").err
    assert np.mean(abs(np.load("out.npz")["h"] - h)[..., used] ** 2) < 0.0015


def test_an_interferer_is_taken_for_noise():
    h = waves()
    measurement = raw(h + 0.1 * normal(*h.shape) + np.exp(-1.5j * np.arange(8))[:, None] * normal(2, 1, 64), h)
    estimate = NETWORK(measurement)
    assert error(NETWORK, measurement) < 0.02 and 0.5 < estimate.noise_variance.mean() < 2
    assert estimate.expected_nmse.mean() > 0.1 * error(NETWORK, measurement)
    assert error(usbl.load_estimator("learned_prior", fallbacks=False), measurement) > 0.5
    assert usbl.check_fit(NETWORK, measurement).warning is None


def test_echoes_from_one_direction_at_all_delays_are_no_interferer():
    echoes = normal(2, 1, 7) @ np.exp(-2j * np.pi * np.arange(7)[:, None] / 7.3 * np.arange(64)) / 7**0.5
    h = np.exp(-1.5j * np.arange(24))[:, None] * echoes
    measurement = raw(h + 0.03 * normal(*h.shape), h, located=False)
    assert interference(measurement) is not None
    assert error(NETWORK, measurement) < 0.3 * usbl.nmse(measurement.y, h).mean()


def test_gains_that_the_pilots_mix_bound_the_working_set():
    y, band = normal(1, 64, 16), {"subcarriers": 1e5}
    mixed, apart = usbl.Measurement(y, normal(64, 64), **band), usbl.Measurement(y, **band)
    assert [NETWORK.initial_state(own).grid.capacity for own in (mixed, apart)] == [16, 256]
    assert usbl.load_estimator("learned_prior", grid_points=40).initial_state(mixed).grid.capacity == 40


@pytest.mark.parametrize("name", ["offgrid", "learned_prior"])
def test_each_channel_drops_positions_that_do_not_explain_it(name):
    h, model = waves(3, 16), usbl.load_estimator(name)
    h[1:] *= np.exp(1j * np.angle(normal(16, 1)))
    y = h + 0.3 * normal(*h.shape)
    located, free = model(raw(y, h)), model(raw(y, h, located=False))
    assert located.without_positions.tolist() == [False, True, True]
    assert usbl.nmse(located.channel[1:], free.channel[1:]).max() < 1e-4
    assert usbl.nmse(located.channel[:1], h[:1]) < 0.3 * usbl.nmse(free.channel[:1], h[:1])
    assert "positions do not explain" in usbl.check_fit(model, raw(y, h)[1:]).warning


@pytest.mark.parametrize("name", ["offgrid", "learned_prior"])
def test_it_is_never_worse_than_the_raw_capture(name):
    h = normal(1, 4, 64, seed=2)
    measurement = raw(h + 0.01 * normal(*h.shape), h, noise_variance=1e-4)
    assert error(usbl.load_estimator(name, grid_points=20), measurement) < 1.01 * usbl.nmse(measurement.y, h)


def test_a_comb_that_slips_is_not_misled_by_its_near_aliases():
    bins = np.delete(np.arange(120), [19, 47, 60, 61, 62, 83, 111])
    h = waves(paths=30, antennas=2, spread=0.12, bins=bins)
    tones = {"subcarriers": bins[::2] * 312.5e3, "output_subcarriers": bins[1::2] * 312.5e3}
    measurement = raw(h[..., ::2] + 0.1 * normal(2, 2, 57), h[..., 1::2], located=False, **tones)
    assert error(NETWORK, measurement) < 0.006 and error(usbl.load_estimator("delay_profile"), measurement) < 0.008
    assert NETWORK(measurement).delays.max() < 1.6e-6


def test_the_measured_sets(shared_data, tmp_path):
    def run(*changes):
        sets = [f"sets.wifi={shared_data}/wifi/ubilocate.npz", f"sets.leuven={shared_data}/leuven/ula.npz"]
        config = compose("evaluate", "experiment=measured", *sets, "trials=3", "snr_db=10", *changes)
        evaluate(config, make_methods(config), tmp_path / str(len(changes)))
        return {(row["set"], row["method"]): row for row in read_rows(tmp_path / str(len(changes)) / "results.csv")}

    rows, located = run(), run("known_geometry=true", "sets.wifi=null", "estimators=learned_prior")
    for name in ("wifi", "leuven"):
        ours = rows[name, "learned_prior"]
        assert ours["nmse"] < 1.15 * rows[name, "delay_profile"]["nmse"] < 0.6 * rows[name, "ls"]["nmse"]
        assert 0.5 < ours["expected_nmse"] / ours["nmse"] < 2
    assert located["leuven", "learned_prior"]["nmse"] < 1.01 * ours["nmse"]
