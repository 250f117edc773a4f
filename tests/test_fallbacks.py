"""The fallbacks that challenge a fit, their budget, and starting from an earlier estimate."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from apertures import normal
from helpers import changed, error, simulate

import unfolded_sbl as usbl
from unfolded_sbl.channels import Clustered, Motion, Ofdm
from unfolded_sbl.channels.source import seeded
from unfolded_sbl.sbl import fallbacks
from unfolded_sbl.sbl.fallbacks import challenge
from unfolded_sbl.sbl.fallbacks.challenge import OneTry, Proposal
from unfolded_sbl.sbl.fallbacks.precision import is_lost_in_rounding

NETWORK = usbl.load_estimator("learned_prior").requires_grad_(False)


def waves(random, count, antennas, tones):
    directions, delays = random.uniform(-0.8, -0.2, (count, 2, 1)), random.uniform(0, 0.12, (count, 2, 1))
    turns = np.exp(-1j * np.pi * directions * np.arange(antennas)), np.exp(-2j * np.pi * delays * np.arange(tones))
    return np.einsum("bp,bpn,bpk->bnk", np.exp(2j * np.pi * random.random((count, 2))) / 2**0.5, *turns)


@pytest.mark.parametrize(
    ("pilots", "stated"), [("raw", None), ("raw", 1e-3), ("mixed", 1e-3), ("by subcarrier", None), ("hopping", 1e-3)]
)
def test_an_interferer_is_rejected_under_any_pilots(pilots, stated):
    random = np.random.default_rng(1)
    h, more = waves(random, 2, 6, 48), {}
    X = {"mixed": normal(random, 6, 6) / 6**0.5, "by subcarrier": normal(random, 1, 48, 6, 6) / 6**0.5}.get(pilots)
    y = h if X is None else np.einsum("ktn,bnk->btk", np.broadcast_to(X, (1, 48, 6, 6))[0], h)
    y = y + 1e-3**0.5 * normal(random, *y.shape) + normal(random, 2, 6, 1) * normal(random, 2, 1, 48)
    if pilots == "hopping":
        sounded = np.arange(48) // 24 == np.arange(2)[:, None]
        y, h, more = y[:, :, None] * sounded, np.stack([h, h], 2), {"times": 1e-3, "doppler_range": (-1, 1)}
    measurement = usbl.Measurement(
        y, X, usbl.arrays.ula(6), subcarriers=120e3, squint=False, noise_variance=stated, **more
    )
    estimate = NETWORK(measurement)
    errors = usbl.nmse(estimate.channel, h)
    assert errors.max() < 1e-3 and (errors < 10 * estimate.expected_nmse).all() and (estimate.fits > 1).all()


@pytest.mark.parametrize("count", [1, 2])
def test_paths_are_not_taken_for_further_interferers_on_few_subcarriers(count):
    random = np.random.default_rng(0)
    h = sum(waves(random, 12, 24, 16) * np.exp(2j * np.pi * shift * np.arange(16)) for shift in (0, -0.3))
    y = h + 0.05 * normal(random, *h.shape) + 2 * normal(random, 12, 24, count) @ normal(random, 12, count, 16)
    estimate = NETWORK(usbl.Measurement(y, None, usbl.arrays.ula(24), subcarriers=120e3, squint=False))
    errors = usbl.nmse(estimate.channel, h)
    assert errors.max() < 1e-2 and errors.median() < 1e-4


def test_the_sidelobes_of_many_strong_paths_are_not_tried_as_an_interferer():
    random = np.random.default_rng(0)
    tones = np.exp(-2j * np.pi * random.uniform(0, 0.4, (4, 40, 1)) * np.arange(56))
    h = np.einsum("bpn,bpk->bnk", normal(random, 4, 40, 8) * 0.9 ** np.arange(40)[:, None], tones)
    estimate = NETWORK(usbl.Measurement(h + 0.03 * normal(random, *h.shape), subcarriers=120e3))
    assert (estimate.fits == 1).all()


def test_faint_paths_with_far_doppler_shifts_count_in_the_error_between_two_soundings():
    random, times = np.random.default_rng(0), np.arange(14) / 28e3
    delays, shifts = random.uniform(0, 0.06, (6, 12, 1)), random.uniform(-100, 100, (6, 12, 1))
    directions = np.exp(1j * np.pi * random.uniform(-0.8, 0.8, (6, 12, 1)) * np.arange(8))
    turns = np.exp(2j * np.pi * shifts * times), np.exp(-2j * np.pi * delays * np.arange(48))
    h = np.einsum("bp,bpn,bps,bpk->bnsk", normal(random, 6, 12) / 12**0.5, directions, *turns)
    y = h[:, :, [2, 11]] + 0.01 * normal(random, 6, 8, 2, 48)
    axes = {"times": times[[2, 11]], "output_times": times, "subcarriers": 30e3}
    estimate = usbl.load_estimator("offgrid")(usbl.Measurement(y, noise_variance=1e-4, **axes))
    assert (usbl.nmse(estimate.channel, h) < 3 * estimate.expected_nmse).all()


def test_a_cluster_that_reaches_the_user_from_all_around_is_no_interferer():
    random = np.random.default_rng(0)
    clusters = random.uniform(-0.7, 0.7, (3, 4, 1)) + 0.01 * random.normal(size=(3, 4, 20))
    sines = clusters.reshape(3, 80, 1), random.uniform(-1, 1, (3, 80, 1))
    h = np.einsum("bp,bpn,bpu->bnu", normal(random, 3, 80), *(np.exp(-1j * np.pi * u * np.arange(16)) for u in sines))
    y = h + 0.1 * normal(random, *h.shape)
    measurement = usbl.Measurement(y, None, usbl.arrays.ula(16), user_array=usbl.arrays.ula(16))
    assert (usbl.nmse(NETWORK(measurement).channel, h) < 10 * usbl.nmse(y, h)).all()


@pytest.mark.parametrize("spoil", [torch.conj_physical, lambda uplink: torch.cat([uplink[:, ::2], uplink[:, 1::2]], 1)])
def test_an_uplink_with_other_paths_is_passed_over_and_named(spoil):
    model = usbl.load_estimator("learned_prior_uplink").requires_grad_(False)
    right = simulate(count=24, pilots=14, source=Clustered(3, 1), blind=False)
    wrong = changed(right, h_uplink=spoil(right.h_uplink))
    assert model(right).without_uplink is None and model(wrong).without_uplink.float().mean() > 0.7
    assert "h_uplink does not share the paths" in usbl.check_fit(model, wrong).warning
    assert error(model, wrong) < 0.8 * error(usbl.load_estimator("learned_prior_uplink", fallbacks=False), wrong)


@pytest.mark.parametrize("array", [usbl.arrays.circular(12, frequency=28e9), usbl.arrays.panel(2, 2, frequency=28e9)])
def test_the_near_field_of_elements_that_are_equally_far_from_the_centre(array):
    places, tones = (array.positions - array.positions.mean(0)).numpy(), np.arange(13) * 360e3
    way = np.sqrt((places**2).sum(1) + 0.2 * places @ [0.4, -0.3] + 0.01) - 0.1
    h = np.exp(-2j * np.pi * (way[:, None] * (28e9 + tones) / 299792458 + tones * 4e-7))[None]
    y = h + 0.03 * normal(np.random.default_rng(0), *h.shape)
    assert usbl.nmse(NETWORK(usbl.Measurement(y, None, array, subcarriers=tones, min_distance=0.05)).channel, h) < 3e-4


def test_an_atom_stays_though_the_pilots_barely_see_some_of_its_gains():
    random, tones = np.random.default_rng(0), np.arange(16) * 120e3
    gains, delays = normal(random, 16, 2, 8), random.uniform(0, 2e-6, (16, 2, 1))
    h, X = np.einsum("bpn,bpk->bnk", gains, np.exp(-2j * np.pi * delays * tones)) / 2**0.5, normal(random, 16, 8, 8)
    y = X @ h / 8**0.5 + 1e-3**0.5 * normal(random, 16, 8, 16)
    measurement = usbl.Measurement(y, X / 8**0.5, subcarriers=tones, noise_variance=1e-3, h=h)[2:6]
    ours, plain = (
        usbl.nmse(usbl.load_estimator(name)(measurement).channel, measurement.h) for name in ("offgrid", "ls")
    )
    assert (ours < plain).all()


def test_double_precision_keeps_the_paths_that_a_restart_has_found():
    """From nothing, the layers mimic this channel with twice its paths, and an error of 0 dB."""
    source = Clustered(3, 2, sector_deg=60, spread_deg=10)
    generator = seeded(29, "ULA 16, T = 8, 8 soundings at 100 km/h 50")
    options = {"motion": Motion(8, speed_kmh=100), "snr_reference": "entry"}
    batch = usbl.channels.simulate(usbl.arrays.ula(16), source, 48, 8, 50, generator, **options)
    assert error(usbl.load_estimator("learned_prior"), batch[12]) < 1e-4


def test_millions_of_entries_call_for_double_precision_only_if_their_signal_is_strong():
    noise = torch.randn(2**22, dtype=torch.complex64, generator=seeded(0, "noise"))
    assert is_lost_in_rounding(noise + torch.tensor([[0.1], [10]]), torch.ones(2)).tolist() == [False, True]


def test_no_channel_is_fitted_more_than_ten_times(monkeypatch):
    class Again(OneTry):
        def suspects(self, best):
            return best.rows == 1

        def propose(self, fit):
            return Proposal(fit.problem)

    monkeypatch.setattr(fallbacks, "in_order", lambda *_: [Again()] * 30)
    estimate = usbl.load_estimator("offgrid", layers=2)(simulate(count=3))
    assert estimate.fits.tolist() == [1, 10, 1] and estimate.layers.tolist() == [2, 20, 2]


def troubled(trouble):
    """A measurement on which the fallback of that name wins."""
    random, array, band = np.random.default_rng(3), usbl.arrays.ula(6), {"subcarriers": 120e3, "squint": False}
    h = waves(random, 1, 6, 32)
    noise = 0.03 * normal(random, *h.shape)
    if trouble == "Interferer":
        return usbl.Measurement(h + noise + normal(random, 1, 6, 1) * normal(random, 1, 1, 32), None, array, **band)
    if trouble == "MovedRange":
        return usbl.Measurement(h + h * np.exp(2j * np.pi * 0.2 * np.arange(32)) + noise, None, array, **band)
    if trouble == "NoDirections":
        return usbl.Measurement(h * normal(random, 6, 1) + noise, None, array, **band)
    if trouble == "NoUplink":
        right = simulate(count=1, pilots=20, snr_db=20, source=Clustered(2, 1), blind=False)
        return changed(right, h_uplink=right.h_uplink.conj_physical())
    phases = np.exp(2j * np.pi * random.random((8, 1)))
    y = h[:, :3, None] * phases + 0.03 * normal(random, 1, 3, 8, 32)
    return usbl.Measurement(y, times=1e-3, output_times=[9e-3] if trouble == "Still" else None, **band)


@pytest.mark.parametrize("trouble", ["Interferer", "MovedRange", "NoDirections", "NoUplink", "Unsynchronised", "Still"])
def test_the_gradient_is_exact_through_a_fallback_that_wins(trouble, monkeypatch):
    name = "learned_prior_uplink" if trouble == "NoUplink" else "learned_prior"
    model, measurement, winners = usbl.load_estimator(name, dtype=torch.complex128, layers=5), troubled(trouble), set()

    def watched(best, fallback, budget, play=challenge._round):
        standing = play(best, fallback, budget)
        winners.update([type(fallback).__name__] * (standing[0] is not best))
        return standing

    monkeypatch.setattr(challenge, "_round", watched)
    y = measurement.y.to(torch.complex128).requires_grad_()
    way, probe = (
        torch.tensor(normal(np.random.default_rng(0), *shape)) for shape in (y.shape, measurement.channel_shape)
    )

    def loss(y):
        return (model(measurement.changed(y=y)).channel * probe).real.sum()

    found = (torch.autograd.grad(loss(y), y)[0].conj() * way).real.sum()
    with torch.no_grad():
        expected = (loss(y + 1e-7 * way) - loss(y - 1e-7 * way)) / 2e-7
    assert trouble in winners and float(found) == pytest.approx(float(expected), rel=1e-4)


@pytest.mark.parametrize("name", ["offgrid", "learned_prior"])
def test_a_sliding_window_continues_from_the_last(name):
    link = {"ofdm": Ofdm(16, 2e5), "motion": Motion(13, speed_kmh=60), "uplink": None, "snr_reference": "entry"}
    whole = simulate(usbl.arrays.ula(8), 4, 8, 15, source=Clustered(3, 4), pilot_kind="identity", **link)
    windows = [
        changed(whole, y=whole.y[:, :, part], h=whole.h[:, :, part], times=whole.times[part])
        for part in (slice(12), slice(1, None))
    ]
    model = usbl.load_estimator(name).requires_grad_(False)
    cold, warm = model(windows[1]), model(windows[1], start=model(windows[0]))
    assert warm.layers.sum() <= cold.layers.sum() / 2
    assert usbl.nmse(warm.channel, windows[1].h).mean() < 1.15 * usbl.nmse(cold.channel, windows[1].h).mean()


@pytest.mark.parametrize("name", ["offgrid", "learned_prior", "learned_prior_uplink"])
@pytest.mark.parametrize("array", [usbl.arrays.ula(32), usbl.arrays.panel(6, 4)], ids=["line", "panel"])
def test_a_whole_grid_continues_too(name, array):
    model, measurement = usbl.load_estimator(name).requires_grad_(False), simulate(array, 8, pilots=20)
    cold = model(measurement)
    warm = model(measurement, start=cold)
    assert warm.layers.sum() < cold.layers.sum()
    assert usbl.nmse(warm.channel, measurement.h).mean() < 1.5 * usbl.nmse(cold.channel, measurement.h).mean()


def test_a_start_whose_paths_have_moved_catches_up():
    h = waves(np.random.default_rng(0), 2, 4, 32)
    later, noise = h * np.exp(-0.07j * np.arange(32)), 0.03 * normal(np.random.default_rng(1), 2, 4, 32)
    before, after = (usbl.Measurement(own + noise, None, usbl.arrays.ula(4), subcarriers=1e5) for own in (h, later))
    assert usbl.nmse(NETWORK(after, start=NETWORK(before)).channel, later).max() < 2e-4


def test_a_start_whose_paths_have_gone_finds_the_new_ones_in_strong_noise():
    random = np.random.default_rng(0)
    h = normal(random, 4, 4, 6) @ np.exp(-2j * np.pi * np.outer(0.1 * random.random(6), np.arange(96))) / 6**0.5
    later, noise = h * np.exp(-1.2j * np.arange(96)), normal(random, 4, 4, 96)
    before, after = (usbl.Measurement(own + noise, subcarriers=3e4, noise_variance=1) for own in (h, later))
    cold, warm = (usbl.nmse(NETWORK(after, start=start).channel, later).mean() for start in (None, NETWORK(before)))
    assert warm < 1.2 * cold < 0.2


def test_a_start_on_a_whole_grid_goes_on_until_it_has_found_a_new_path():
    random, model = np.random.default_rng(0), usbl.load_estimator("offgrid")
    paths = normal(random, 8, 3, 1) * np.exp(-1j * np.pi * random.uniform(-0.8, 0.8, (8, 3, 1)) * np.arange(64))
    X, h = normal(random, 32, 64) / 8, paths.sum(1)
    before, after = (
        usbl.Measurement(own @ X.T + 0.3 * normal(random, 8, 32), X, usbl.arrays.ula(64), noise_variance=0.09)
        for own in (paths[:, :2].sum(1), h)
    )
    cold, warm = (usbl.nmse(model(after, start=start).channel, h).mean() for start in (None, model(before)))
    assert warm < 2 * cold


def test_a_start_that_cannot_serve_is_refused():
    narrow, wide = simulate(count=2), simulate(count=2, ofdm=Ofdm(8, 1e5))
    earlier = NETWORK(narrow)
    for model, measurement, start, message in [
        (NETWORK, narrow[:1], earlier, "start has 2 channels"),
        (NETWORK, wide, earlier, "start has no delays"),
        (NETWORK, simulate(usbl.arrays.panel(6, 4), 2), earlier, "another number of dimensions"),
        (NETWORK, narrow, usbl.load_estimator("ls")(narrow), "start has no paths"),
        (NETWORK, narrow, earlier.channel, "must be an Estimate"),
        (usbl.load_estimator("ls"), narrow, earlier, "cannot start from an estimate"),
    ]:
        with pytest.raises(usbl.InputError, match=message):
            model(measurement, start=start)


@pytest.mark.filterwarnings("error")
def test_a_copy_of_an_estimate_is_the_same_and_warns_of_nothing():
    site = usbl.Site(torch.ones(32))
    estimate = usbl.load_estimator("offgrid", layers=3, site=site)(simulate(pilots=20))
    copied = replace(estimate)
    assert copied.aperture is estimate.aperture is not None and copied.expected_nmse is estimate.expected_nmse
