"""What the pretrained network promises away from the paper's scenario."""

import pytest
import torch
from helpers import distance, error, simulate

import unfolded_sbl as usbl
from unfolded_sbl.arrays import Array, panel, ula
from unfolded_sbl.channels import Clustered, Ofdm, SphericalWaves, VariedScenes
from unfolded_sbl.sbl.fit import log_likelihood
from unfolded_sbl.sbl.supports import search
from unfolded_sbl.training.loss import forecast_loss, nmse_loss

SPARSE = Clustered(3, 1, sector_deg=60)
#: array, T, SNR of an entry of y, and the rest
CASES = {
    "identity at 5 dB": (ula(64), 64, 5, {"pilot_kind": "identity"}),
    "few beams at 5 dB": (ula(256), 64, 5, {"count": 12}),
    "every second antenna": (ula(64), 32, 20, {"pilot_kind": "decimated"}),
    "four elements": (panel(2, 2), 8, 15, {"count": 100}),
    "many observations": (ula(32), 8, 0, {"observations": 200, "count": 12}),
    "many snapshots": (ula(16), 16, 3, {"observations": 250, "pilot_kind": "identity", "count": 4}),
    "50 dB": (panel(8, 8), 32, 50, {"count": 16}),
    "two polarisations": (panel(4, 4, polarisations=2), 20, 15, {}),
    "ofdm": (panel(4, 4), 2, 5, {"ofdm": Ofdm(96, 60e3, 2, True), "count": 12}),
    "near field": (ula(64, frequency=28e9), 32, 10, {"source": SphericalWaves(3, (1, 5), min_distance=1), "count": 12}),
}


def case(name, **changes):
    array, pilots, snr_db, options = CASES[name]
    defaults = {"count": 40, "source": SPARSE, "snr_reference": "entry", "uplink": None}
    return simulate(array, pilots=pilots, **defaults | {"snr_db": snr_db} | options | changes)


@pytest.mark.parametrize("name", CASES)
def test_blind_it_matches_nomp_and_forecasts_its_error(name):
    measurement = case(name)
    estimate = usbl.load_estimator("learned_prior")(measurement)
    nmse, misses = usbl.nmse(estimate.channel, measurement.h).mean(), (estimate.channel - measurement.h).abs().square()
    assert nmse < min(0.8, 1.25 * error(usbl.load_estimator("nomp"), measurement))
    slack = 2.5 if name == "near field" else 1  # the card says that it is too gloomy there
    assert 0.45 < estimate.expected_nmse.mean() / nmse < 2.2 * slack
    assert estimate.error_variance.shape == misses.shape
    assert 0.4 < estimate.error_variance.mean() / misses.mean() < 2.5 * slack


@pytest.mark.parametrize(
    "name", ["few beams at 5 dB", "many snapshots", "50 dB", "two polarisations", "ofdm", "near field"]
)
def test_the_noise_that_it_reports_is_the_true_one(name):
    measurement = case(name)
    estimate = usbl.load_estimator("learned_prior")(measurement)
    assert 0.5 < (estimate.noise_variance / measurement.noise_variance).median() < 2


def test_noise_alone_is_not_taken_for_a_channel_once_its_variance_is_stated():
    options = {"source": SPARSE, "pilot_kind": "identity", "snr_reference": "entry", "blind": False}
    assert error(usbl.load_estimator("learned_prior"), simulate(ula(64), 60, 64, -15, **options)) < 1.05


def with_joint_step(name, joint, **options):
    return usbl.load_estimator(name, pretrained=False, grid_step={"joint": joint}, **options)


def close_paths(count):
    source = Clustered(1, 3, sector_deg=40, spread_deg=8)
    return simulate(ula(16), count, 16, 40, source=source, ofdm=Ofdm(16, 30e3), blind=False)


@pytest.mark.parametrize("name", ["learned_prior", "learned_prior_uplink"])
def test_the_joint_step_parts_strong_paths_that_lie_close(name):
    measurement = close_paths(8)
    apart, together = (error(with_joint_step(name, joint, layers=14), measurement) for joint in (0, 8))
    assert together < 0.5 * apart


def test_the_joint_step_has_the_gradient_of_its_differences():
    model = with_joint_step("learned_prior", 4, layers=3, dtype=torch.complex128).eval().requires_grad_()
    measurement, own = close_paths(2), list(model.layers[0].grid_step.parameters())
    slopes = torch.autograd.grad(usbl.nmse(model(measurement).channel, measurement.h).sum(), own, allow_unused=True)
    pairs = [(parameter, slope) for parameter, slope in zip(own, slopes, strict=True) if slope is not None]
    length, errors = sum(slope.square().sum() for _, slope in pairs).sqrt(), []
    with torch.no_grad():
        for step in (1e-6, -2e-6):
            for parameter, slope in pairs:
                parameter += step * slope / length
            errors.append(usbl.nmse(model(measurement).channel, measurement.h).sum())
    assert length > 0 and (errors[0] - errors[1]) / 2e-6 == pytest.approx(float(length), rel=1e-3)


def test_models_are_compared_whatever_the_common_scale_of_noise_and_prior():
    model = usbl.load_estimator("learned_prior", dtype=torch.complex128).with_depth(3)
    *_, state = model.iterate(model.initial_state(case("ofdm", count=2)))
    scaled = state.with_noise([4 * state.downlink.noise_variance]).with_variances(0, 4 * state.downlink.variances)
    assert (state.log_evidence - scaled.log_evidence).min() > 10
    torch.testing.assert_close(log_likelihood(scaled.downlink), log_likelihood(state.downlink))


def test_the_variance_is_high_where_nothing_was_measured():
    measurement = case("every second antenna")
    model = usbl.load_estimator("learned_prior")
    estimate = model(measurement)
    misses = (estimate.channel - measurement.h).abs().square()
    assert all(values[:, 1::2].mean() > 5 * values[:, ::2].mean() for values in (misses, estimate.error_variance))
    assert estimate.expected_nmse.max() <= 1
    clean = case("every second antenna", snr_db=50)
    assert model(clean).error_variance.mean() < 1.5 * clean.h.abs().square().mean()


def test_the_variance_is_high_far_outside_the_sounded_band():
    wide = simulate(ula(8), 24, 8, 0, source=SPARSE, ofdm=Ofdm(64, 60e3), snr_reference="entry", uplink=None)
    estimate = usbl.load_estimator("learned_prior")(wide.on_subcarriers(torch.arange(32)))
    assert estimate.error_variance[..., 56:].mean() > 2 * estimate.error_variance[..., 8:24].mean()


def test_in_doubt_it_shrinks_the_elements_that_no_pilot_uses():
    measurement, model = case("every second antenna", count=4), usbl.load_estimator("learned_prior", layers=4)
    channels = []
    for doubt in (-50, 50):
        model.error_forecast.by_grid[0][-1].bias.data[4] = doubt
        channels.append(model(measurement).channel)
    sure, unsure = channels
    assert torch.equal(sure[:, ::2], unsure[:, ::2]) and unsure[:, 1::2].norm() < 1e-3 * sure[:, 1::2].norm()


@pytest.mark.parametrize("name", ["learned_prior", "offgrid"])
def test_candidates_that_rounding_cannot_factor_are_passed_over(name, monkeypatch):
    factor, calls = search.inverse_factor, []

    def failing_once(*arguments):
        calls.append(factor(*arguments))
        return calls[-1] * (torch.nan if len(calls) == 3 else 1)

    measurement, model = case("ofdm", count=4), usbl.load_estimator(name)
    sound = error(model, measurement)
    monkeypatch.setattr(search, "inverse_factor", failing_once)
    assert error(model, measurement) < 1.5 * sound and len(calls) > 3


def test_easy_channels_stop_early_and_lose_little():
    measurement = simulate(ula(150, 0.5425), 16, 90, 0, source=Clustered(), uplink=None)
    stopping, deep = usbl.load_estimator("learned_prior"), usbl.load_estimator("learned_prior", layers=14)
    assert stopping(measurement).layers.float().mean() < 9 and error(stopping, measurement) < 1.06 * error(
        deep, measurement
    )


def test_two_polarisations_are_better_found_together():
    measurement = simulate(panel(8, 4, polarisations=2), 96, 24, 20, snr_reference="entry", uplink=None)
    model, halves, places = usbl.load_estimator("learned_prior"), [], measurement.positions
    for half in (slice(0, 32), slice(32, 64)):  # each with half of the pilots, at the same power
        X = measurement.X[:, :12, half] * 2**0.5
        noise = (measurement.y - (measurement.X @ measurement.h[..., None])[..., 0])[:, :12]
        apart = usbl.Measurement(
            (X @ measurement.h[:, half, None])[..., 0] + noise, X, Array(places[half], measurement.frequency)
        )
        halves.append(model(apart).channel)
    assert error(model, measurement) < 0.7 * usbl.nmse(torch.cat(halves, 1), measurement.h).mean()


@pytest.mark.shapes
@pytest.mark.parametrize("name", ["ofdm", "near field"])
def test_a_working_set_does_not_depend_on_its_batch_and_has_the_right_gradient(name):
    measurement, model = case(name, count=3), usbl.load_estimator("learned_prior", dtype=torch.complex128)
    assert distance(model(measurement[1]).channel, model(measurement).channel[1:2]) < 1e-10
    one, model = measurement[0], model.with_depth(4)
    y, way = one.y.to(torch.complex128).requires_grad_(), torch.ones_like(one.y, dtype=torch.complex128)

    def loss(y):
        one.y = y
        return usbl.nmse(model(one).channel, one.h).sum()

    (gradient,) = torch.autograd.grad(loss(y), y)
    slope = (loss(y.detach() + 1e-6 * way) - loss(y.detach() - 1e-6 * way)) / 2e-6
    assert float(slope) == pytest.approx(float(gradient.real.sum()), rel=1e-3)


@pytest.mark.parametrize(("comb", "window"), [(1, 1 / 60e3), (2, 0.75 / 120e3)])
def test_the_scenes_fill_the_window_and_range_from_one_wave_to_many(comb, window):
    ofdm = Ofdm(16, 60e3, comb)
    rays = VariedScenes(40).draw_wideband(panel(2, 2), 2000, torch.Generator().manual_seed(0), ofdm).rays
    shares, counts = rays.delays[rays.powers > 0] / window, (rays.powers > 0).sum(1)
    assert -0.1 < shares.min() < 0.01 and 0.8 < shares.max() < 0.9 and (counts.min(), counts.max()) == (1, 40)
    assert rays.directions.norm(dim=2).max() <= 1 + 1e-6


def test_training_reaches_every_forecast():
    measurement = simulate(pilot_kind="selection")  # some outputs act only on elements that no pilot uses
    model = usbl.load_estimator("learned_prior", pretrained=False, layers=6).train()
    estimate = model(measurement, trace=True)
    (nmse_loss(estimate, measurement.h, 0.4, 1) + forecast_loss(estimate, measurement.h)).backward()
    for forecast in (model.error_forecast, model.gain_forecast):
        assert forecast.by_grid[0][-1].bias.grad.all()


def test_the_noise_of_a_set_falls_no_faster_than_allowed():
    measurement = case("ofdm", count=2, snr_db=50)
    levels = [
        usbl.load_estimator("learned_prior", layers=5, noise_update={"fall_db": most})(measurement, trace=True).trace
        for most in (2, None)
    ]
    slow, free = (float(10 * own.noise_variance.log10().diff(dim=1).min()) for own in levels)
    assert slow == pytest.approx(-2, abs=0.01) and free < -4


def test_a_working_set_keeps_its_digits_where_single_precision_would_lose_them():
    loud, quiet = (simulate(ula(16), 2, 16, snr_db, ofdm=Ofdm(32, 5e5), uplink=None) for snr_db in (0, 50))
    models = {
        "single": usbl.load_estimator("learned_prior", fallbacks=False),
        "double": usbl.load_estimator("learned_prior", dtype=torch.complex128),
    }
    loud.y[1], loud.X[1] = quiet.y[1], quiet.X[1]
    found = usbl.load_estimator("learned_prior")(loud).channel
    single, double = (model(loud).channel for model in models.values())
    assert found.dtype == torch.complex64 and distance(found[0], single[0]) < 1e-9
    assert distance(found[1], double[1]) < 1e-9 < 1e-7 < distance(single[1], double[1])
