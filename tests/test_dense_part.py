"""Rich channels and real noise, with truths that are written apart from the package."""

import numpy as np
import pytest
import torch
from apertures import normal
from helpers import simulate

import unfolded_sbl as usbl
from benchmarks.ordinary_scenes import drawn
from benchmarks.wrong_answers import judged

MODELS = {name: usbl.load_estimator(name) for name in ("learned_prior", "offgrid")}
PLAIN = {"flawed": False, "snapshots": 1, "soundings": 1, "tones": 1, "ahead": False, "stated": 1, "noise": "white"}
RAW = {"array": "line", "antennas": 16, "beams": "none", "pilots": 16}
BAND = RAW | {"channel": "paths", "antennas": 8, "pilots": 8, "tones": 36, "snr_db": 5}
pytestmark = pytest.mark.parametrize("name", MODELS)


def scene(**kinds):
    return drawn(0, **PLAIN | kinds)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "kinds",
    [
        RAW | {"channel": "paths", "snr_db": -10},
        RAW | {"channel": "white", "snapshots": 30, "snr_db": 5},
        RAW | {"channel": "rich", "snr_db": 45},
        RAW | {"channel": "clusters", "beams": "gaussian", "pilots": 24, "snr_db": 50, "stated": None},
        BAND | {"channel": "white", "beams": "phases", "pilots": 4, "snr_db": 30},
        BAND | {"channel": "rich", "beams": "fourier", "pilots": 1, "snr_db": 30},
    ],
    ids=["faint", "white snapshots", "rich", "spare pilots", "white behind few beams", "one beam"],
)
def test_it_is_no_worse_than_a_simple_filter_and_predicts_its_error(name, kinds):
    found = judged(MODELS[name], scene(**kinds))
    assert not (found["wrong"] or found["warned"] or found["prediction 10 dB too low"]) and found["gain"] > -1.2


@pytest.mark.parametrize("flaw", [{"stated": 0.5}, {"stated": 2}, {"noise": "impulses"}, {"noise": "tone"}], ids=str)
def test_a_misstated_variance_and_loud_entries_cost_little(name, flaw):
    errors = []
    for own in (scene(**BAND), scene(**BAND | flaw)):
        errors.append(usbl.nmse(MODELS[name](usbl.Measurement(**own.arguments)).channel, own.h).mean())
    assert errors[1] < 2.5 * errors[0] < 0.1


def test_a_stated_variance_does_not_turn_an_impulse_into_channel(name):
    """On average in dB, since an impulse that happens to weaken its entry looks like a faulty element."""
    random = np.random.default_rng(0)
    h = (normal(random, 9, 3, 1) * np.exp(1j * np.pi * random.uniform(-1, 1, (9, 3, 1)) * np.arange(32))).sum(1)
    y = h + 0.05 * normal(random, 9, 32) + 3 * np.eye(32)[random.integers(32, size=9)]
    array = usbl.arrays.ula(32)
    estimate = MODELS[name](usbl.Measurement(y, None, array.positions, array.frequency, noise_variance=0.05**2))
    gain = 10 * (usbl.nmse(y, h) / usbl.nmse(estimate.channel, h)).log10().mean()
    assert gain > {"learned_prior": 18, "offgrid": 6}[name]


@pytest.mark.parametrize("snapshots", [1, 10])
def test_a_weak_element_is_not_taken_for_an_impulse(name, snapshots):
    own = scene(**RAW | {"channel": "paths", "antennas": 32, "pilots": 32, "snapshots": snapshots, "snr_db": 40})
    h = own.h * np.where(np.arange(32) == 5, 0.3, 1).reshape(-1, *[1] * (own.h.ndim - 2))
    estimate = MODELS[name](usbl.Measurement(**own.arguments | {"y": own.arguments["y"] - own.h + h}))
    assert usbl.nmse(estimate.channel, h).max() < 2e-3


@pytest.mark.parametrize("shape", [(8, 1), (1, 36)], ids=["antennas", "band"])
def test_noise_that_rises_above_the_thermal_variance_is_not_taken_for_channel(name, shape):
    own = scene(**BAND | {"snr_db": 20})
    y = own.h + (own.arguments["y"] - own.h) * np.logspace(0, 1, max(shape)).reshape(shape)
    estimate = MODELS[name](usbl.Measurement(**own.arguments | {"y": y}))
    error = usbl.nmse(estimate.channel, own.h).mean()
    assert error < 0.35 * usbl.nmse(y, own.h).mean() and error < 5 * estimate.expected_nmse.mean()


def test_a_faint_rest_beside_a_clear_path_is_named_if_no_variance_is_stated(name):
    own = scene(**RAW | {"channel": "paths", "antennas": 32, "pilots": 32, "snr_db": 20, "stated": None})
    with pytest.warns(UserWarning, match="rich channel or noise"):
        MODELS[name](usbl.Measurement(**own.arguments))


def test_white_channel_or_white_noise_is_kept_with_one_warning(name):
    own = scene(**RAW | {"channel": "white", "snapshots": 30, "snr_db": 30, "stated": None})
    with pytest.warns(UserWarning, match="rich channel or noise.*noise_variance") as said:
        estimate = MODELS[name](usbl.Measurement(**own.arguments))
    assert len(said) == 1 and usbl.nmse(estimate.channel, own.h).max() < 2e-3


def test_an_alias_of_switched_antennas_counts_in_the_predicted_error(name):
    h = np.exp(-1j * np.pi * (0.3 * np.arange(8)[:, None] + 0.2 * np.arange(16)))
    X = np.eye(8)[::2]
    y = X @ h + 0.01 * normal(np.random.default_rng(0), 4, 16)
    measurement = usbl.Measurement(y, X, usbl.arrays.ula(8), subcarriers=1e5, squint=False, noise_variance=1e-4)
    assert MODELS[name](measurement).expected_nmse > 0.1


@pytest.mark.filterwarnings("error")
def test_a_prediction_from_slow_soundings_names_the_speed_that_it_assumed(name):
    y, array = (
        np.ones((1, 4, 8)) + 0.01 * normal(np.random.default_rng(0), 1, 4, 8),
        usbl.arrays.ula(4, frequency=3.5e9),
    )
    given = {"times": 5e-3, "output_times": [0.037], "noise_variance": 1e-4}
    with pytest.warns(UserWarning, match="faster than 31 km/h.*doppler_range"):
        MODELS[name](usbl.Measurement(y, None, array, **given))
    MODELS[name](usbl.Measurement(y, None, array, doppler_range=(-50, 50), **given))


def test_paths_that_all_come_early_are_not_taken_for_late_ones(name):
    tones, random = np.arange(48.0), np.random.default_rng(0)
    h = normal(random, 1, 4, 2) @ np.exp(2j * np.pi * np.outer([0.1, 0.085], tones))
    y = h[..., ::2] + 0.03 * normal(random, 1, 4, 24)
    with pytest.warns(UserWarning, match="taken to come early"), torch.no_grad():
        estimate = MODELS[name](usbl.Measurement(y, subcarriers=tones[::2] * 1e5, output_subcarriers=tones * 1e5))
    assert usbl.nmse(estimate.channel, h) < 1e-3


def on_a_comb(h, noise):
    """Pilots on every fourth subcarrier."""
    tones, y = 3e4 * np.arange(h.shape[-1]), h + noise**0.5 * normal(np.random.default_rng(1), *h.shape)
    return usbl.Measurement(y[..., ::4], subcarriers=tones[::4], output_subcarriers=tones, noise_variance=noise)


def test_jumps_along_the_band_neither_ring_nor_pass_for_an_interferer(name):
    signs = np.cumprod(np.where(np.isin(np.arange(125), (22, 50, 98)), -1, 1))
    h = normal(np.random.default_rng(0), 2, 4, 1) * np.exp(-0.03j * np.arange(125)) * signs
    measurement = on_a_comb(h, 1e-3)
    estimate, lines = MODELS[name](measurement), usbl.load_estimator("ls")(measurement)
    error = usbl.nmse(estimate.channel, h)
    assert (error < 1.1 * usbl.nmse(lines.channel, h)).all()
    assert (estimate.expected_nmse / error).log10().abs().max() < 0.5


def test_what_the_paths_leave_reaches_the_times_between_soundings_if_they_agree_on_it(name):
    random, model = np.random.default_rng(0), usbl.load_estimator(name, grid="working_set", grid_points=4)
    h = np.repeat(normal(random, 1, 4, 1, 32), 3, axis=2)
    y = (h + 0.03 * normal(random, *h.shape))[:, :, ::2]
    given = {"times": [0, 2e-4], "output_times": [0, 1e-4, 2e-4], "subcarriers": 3e4, "synchronised": True}
    assert usbl.nmse(model(usbl.Measurement(y, noise_variance=1e-3, **given)).channel, h) < 0.05


def test_a_weak_interferer_is_not_mimicked(name):
    random = np.random.default_rng(0)
    h = normal(random, 1, 4, 1) * np.exp(-0.1j * np.arange(384))
    y = h + normal(random, 1, 4, 384) + 0.7 * normal(random, 1, 1, 384)
    assert usbl.nmse(MODELS[name](usbl.Measurement(y, subcarriers=3e4, noise_variance=1)).channel, h) < 0.03


def test_entries_that_are_wanted_far_away_cost_nothing_among_the_pilots(name):
    random, tones = np.random.default_rng(0), 3e4 * np.arange(192)
    h = normal(random, 2, 4, 12) @ np.exp(-2j * np.pi * np.outer(2e-6 * random.random(12), tones[:24]))
    y = h + 0.03 * normal(random, *h.shape)
    near, far = (
        MODELS[name](usbl.Measurement(y, subcarriers=tones[:24], output_subcarriers=wanted, noise_variance=1e-3))
        for wanted in (None, tones)
    )
    assert (usbl.nmse(far.channel[..., :24], h) < 1.1 * usbl.nmse(near.channel, h)).all()
    if far.error_variance is not None:
        assert 0.7 < far.error_variance[..., :24].mean() / near.error_variance.mean() < 1.4


def test_antennas_with_noise_of_their_own_are_weighted(name):
    own, levels = (
        scene(**BAND | {"stated": None, "snr_db": 40}),
        np.array([0.1, 1, 0.5, 0.1, 0.7, 1, 0.3, 0.1])[:, None],
    )
    y = own.h + levels * normal(np.random.default_rng(0), *own.h.shape)
    weighted, told = (
        usbl.nmse(MODELS[name](usbl.Measurement(**own.arguments | {"y": y} | noise)).channel, own.h).mean()
        for noise in ({}, {"noise_covariance": np.diag(levels[:, 0] ** 2)})
    )
    even = usbl.load_estimator(name, fallbacks=False)(usbl.Measurement(**own.arguments | {"y": y}))
    assert weighted < 1.5 * told < usbl.nmse(even.channel, own.h).mean()


def test_a_channel_that_fades_out_across_the_band_is_not_taken_for_noise(name):
    random = np.random.default_rng(0)
    h = normal(random, 1, 1, 128) * 10 ** (-2.5 * np.linspace(-1, 1, 128) ** 2)
    estimate = MODELS[name](usbl.Measurement(h + 0.003 * normal(random, *h.shape), subcarriers=1e6))
    assert usbl.nmse(estimate.channel, h) < 2e-4 and estimate.expected_nmse < 1e-2


def test_a_fast_path_is_found_by_senders_that_take_turns(name):
    times, X = np.arange(16) * 1e-4, np.zeros((16, 4, 8))
    X[::2, :, :4] = X[1::2, :, 4:] = np.eye(4)
    h = np.exp(2j * np.pi * (-0.15 * np.arange(8)[:, None] + 3500 * times))
    y = np.einsum("stn,ns->ts", X, h) + 0.03 * normal(np.random.default_rng(0), 4, 16)
    estimate = MODELS[name](usbl.Measurement(y[None], X[None], usbl.arrays.ula(8), times=times, noise_variance=9e-4))
    assert usbl.nmse(estimate.channel, h[None]) < 1e-3


@pytest.mark.parametrize(("sine", "most"), [(0.9, 1e-4), (0.32, 1)], ids=["apart", "beside the path"])
def test_an_interferer_is_never_returned_as_a_sure_channel(name, sine, most):
    random, elements = np.random.default_rng(0), -1j * np.pi * np.arange(8)[:, None]
    h = np.exp(0.3 * elements - 0.3j * np.arange(24))[None]
    y = h + 0.03 * normal(random, *h.shape) + 3 * np.exp(sine * elements) * normal(random, 1, 1, 24)
    measurement = usbl.Measurement(y, None, usbl.arrays.ula(8), subcarriers=1e5, squint=False, noise_variance=9e-4)
    estimate = MODELS[name](measurement)
    assert usbl.nmse(estimate.channel, h) < min(most, 10 * estimate.expected_nmse)
    assert most == 1 or usbl.check_fit(MODELS[name], measurement).warning is None


def test_a_path_through_uncalibrated_antennas_is_not_taken_for_an_interferer(name):
    random = np.random.default_rng(0)
    h = normal(random, 2, 40, 3) * [1, 0.8, 0.5] @ np.exp(-1j * np.outer([0.1, 0.5, 1.1], np.arange(16)))
    y = h + 0.1 * normal(random, *h.shape)
    estimate = MODELS[name](usbl.Measurement(y, None, usbl.arrays.ula(40), subcarriers=1e5, squint=False))
    assert (usbl.nmse(estimate.channel, h) < 0.5 * usbl.nmse(y, h)).all()


@pytest.mark.filterwarnings("error")
def test_sparse_pilots_name_the_latest_echo_that_they_assumed(name):
    band, array = np.arange(96) * 30e3, usbl.arrays.ula(2, frequency=3.5e9)
    given = {"subcarriers": band[::12], "output_subcarriers": band, "noise_variance": 1e-4}
    y = 1 + 0.01 * normal(np.random.default_rng(0), 1, 2, 8)
    with pytest.warns(UserWarning, match="later than 2.5 µs.*delay_range"):
        MODELS[name](usbl.Measurement(y, None, array, **given))
    MODELS[name](usbl.Measurement(y, None, array, delay_range=(-1e-7, 2e-6), **given))


def test_the_dense_part_does_not_hide_the_error_that_the_pilots_cannot_see(name):
    rich = usbl.channels.Clustered(12, 20, sector_deg=80)
    batch = simulate(usbl.arrays.ula(16), 32, 10, 30, source=rich, uplink=None, blind=False)
    paths_alone = usbl.load_estimator(name, fallbacks=False)(batch)
    assert MODELS[name](batch).expected_nmse.mean() > 0.8 * paths_alone.expected_nmse.mean()
