"""What users get on subcarriers, in the near field and with two polarisations."""

import copy

import numpy as np
import pytest
import torch
from helpers import distance, error, rng, simulate

import unfolded_sbl as usbl
from unfolded_sbl.arrays import SPEED_OF_LIGHT, panel, ula
from unfolded_sbl.channels import Clustered, LaplacianClusters, Ofdm, SphericalWaves, Uplink

LINE, SPARSE, OFFGRID = ula(16, frequency=3.5e9), Clustered(3, 1), usbl.load_estimator("offgrid")


def wideband(array=LINE, count=4, pilots=8, snr_db=20, ofdm=None, source=SPARSE, **options):
    ofdm = ofdm or Ofdm(32, 480e3)
    return simulate(array, count, pilots, snr_db, source=source, ofdm=ofdm, snr_reference="entry", **options)


def two_paths(offsets, delays=(0.3e-6, 1.1e-6), **options):
    """Written out by hand, for X = I: the measurement, and the channel at any offsets."""
    x = (np.arange(16) - 7.5) * 0.5 * SPEED_OF_LIGHT / 3.5e9

    def channel(at):
        lags = x[:, None, None] * np.array([0.4, -0.25]) / SPEED_OF_LIGHT
        return np.exp(-2j * np.pi * (lags * (3.5e9 + at[:, None]) + at[:, None] * np.array(delays))) @ [1, 0.5j]

    noise = 0.01 * torch.randn(16, len(offsets), dtype=torch.complex128, generator=rng()).numpy()
    return usbl.Measurement(channel(offsets) + noise, np.eye(16), x, 3.5e9, subcarriers=offsets, **options), channel


@pytest.mark.parametrize("model", ["offgrid", "nomp"])
@pytest.mark.parametrize("chosen", ["comb", "scattered", "off the raster", "two blocks"])
def test_any_pilot_subcarriers_give_delays_and_fill_the_band(chosen, model):
    band, order = (np.arange(256) - 100) * 60e3, np.random.default_rng(0).permutation(256)
    offsets = {
        "comb": band[::8],
        "scattered": band[order[:40]],
        "off the raster": band[order[:40]] + np.linspace(0, 5e4, 40),
        "two blocks": np.r_[band[:60:4], band[200::4]],
    }[chosen]
    measurement, channel = two_paths(offsets, output_subcarriers=band, noise_variance=1e-4)
    estimate = usbl.load_estimator(model)(measurement)
    strongest = estimate.gains[0].abs().topk(2).indices
    np.testing.assert_allclose(estimate.delays[0, strongest], [0.3e-6, 1.1e-6], atol=1e-9)
    np.testing.assert_allclose(estimate.directions[0, strongest, 0], [0.4, -0.25], atol=1e-3)
    assert usbl.nmse(estimate.channel, channel(band)[None]) < 1e-5


def test_delays_that_the_pilots_confuse_are_settled_by_delay_range():
    band, late = np.arange(128) * 120e3, (2.3e-6, 3.1e-6)  # every fourth subcarrier repeats after 2.08 µs
    for options, right in (({}, False), ({"delay_range": (2e-6, 4e-6)}, True)):
        measurement, channel = two_paths(band[::4], late, output_subcarriers=band, **options)
        estimate = OFFGRID(measurement).channel
        assert usbl.nmse(estimate[..., ::4], channel(band[::4])[None]) < 1e-5
        assert (usbl.nmse(estimate, channel(band)[None]) < 1e-5) == right
    with pytest.raises(usbl.InputError, match=r"cannot tell apart delays that differ by 2.08e-06"):
        two_paths(band[::4], delay_range=(0, 4e-6))


@pytest.mark.parametrize(
    ("array", "pilots", "ofdm", "options", "source", "limit"),
    [
        (ula(32, 0.5, 28e9), 16, Ofdm(32, 125e6), {"pilot_kind": "hybrid"}, LaplacianClusters(), 0.03),
        (ula(256, 0.5, 100e9), 128, Ofdm(4, 25e6), {"pilot_kind": "signs"}, SphericalWaves(distance=5), 0.01),
        (panel(8, 8, 0.5, 3.5e9), 1, Ofdm(256, 240e3, 2, vary_pilots=True), {}, SPARSE, 0.02),
        (panel(4, 4, 0.5, 3.5e9, polarisations=2), 32, Ofdm(24, 480e3), {"pilot_kind": "identity"}, SPARSE, 0.003),
    ],
)
def test_offgrid_comes_near_the_oracle(array, pilots, ofdm, options, source, limit):
    measurement = wideband(array, 3, pilots, 10, ofdm, source, **options)
    assert error(usbl.load_estimator("oracle"), measurement) < error(OFFGRID, measurement) < limit


def test_squint_is_modelled_unless_switched_off():
    for squint in (True, False):
        measurement = wideband(
            ula(32, 0.5, 28e9), 2, 16, 30, Ofdm(16, 250e6, squint=squint), Clustered(2, 1, max_delay=2e-9)
        )
        other = copy.copy(measurement)
        other.squint = not squint
        assert error(OFFGRID, measurement) < 0.1 * error(OFFGRID, other)


def test_distances_are_reported():
    measurement = simulate(ula(128, 0.5, 30e9), 4, 64, 30, source=SphericalWaves(1, (5, 12)), snr_reference="entry")
    estimate = OFFGRID(measurement)
    np.testing.assert_allclose(estimate.distances[:, 0], measurement.rays.distances[:, 0], rtol=0.03)
    far = copy.copy(measurement)
    far.min_distance = None
    assert error(OFFGRID, measurement) < 0.3 * error(OFFGRID, far)


def test_polarisations_sounded_at_once_are_both_recovered():
    measurement = simulate(ula(16, polarisations=2), 8, 20, source=SPARSE)
    estimate = OFFGRID(measurement)
    assert estimate.gains.shape == (8, 128, 2)
    assert usbl.nmse(estimate.channel, measurement.h).mean() < 0.02


def test_the_uplink_helps_where_the_downlink_has_too_few_pilots():
    measurement = wideband(count=8, pilots=1, snr_db=10, ofdm=Ofdm(16, 480e3, vary_pilots=True), uplink=Uplink())
    assert error(usbl.load_estimator("offgrid_uplink"), measurement) < min(0.1, 0.3 * error(OFFGRID, measurement))


@pytest.mark.parametrize("model", ["offgrid", "offgrid_uplink", "nomp"])
def test_a_channel_does_not_depend_on_its_batch_or_its_units(model):
    measurement, estimator = wideband(source=Clustered(2, 3)), usbl.load_estimator(model, dtype=torch.complex128)
    alone = measurement[2]
    alone.y, alone.noise_variance = alone.y.to(torch.complex128) * 1e-9, alone.noise_variance * 1e-18
    assert distance(estimator(alone).channel * 1e9, estimator(measurement).channel[2:3]) < 1e-12


def test_silence_and_noise_give_no_paths_and_a_clean_signal_no_failure():
    measurement = wideband(count=3, snr_db=200)
    measurement.y[0], measurement.y[1] = 0, torch.randn(8, 32, dtype=torch.complex64, generator=rng())
    estimate = OFFGRID(measurement, trace=True)
    assert not estimate.channel[0].any()
    assert estimate.channel[1].abs().square().mean() < 0.1 / 16
    assert usbl.nmse(estimate.channel[2:], measurement.h[2:]) < 1e-7
    assert torch.equal(estimate.trace.channel[::2, -1], estimate.channel[::2])  # mere noise is also shrunk


@pytest.mark.parametrize("varied", [False, True])
def test_empty_subcarriers_and_padded_rows_change_nothing(varied):
    measurement = wideband(ofdm=Ofdm(32, 240e3, 2, vary_pilots=varied))
    y, X = torch.zeros(4, 9, 32, dtype=torch.complex64), torch.zeros(4, 32, 9, 16, dtype=torch.complex64)
    y[:, :8, 1::2], X[:, 1::2, :8] = measurement.y, measurement.X if varied else measurement.X[:, None]
    padded = usbl.Measurement(y, X if varied else X[:, 1], LINE, subcarriers=240e3)
    assert distance(OFFGRID(padded).channel, OFFGRID(measurement).channel) < 1e-6
    if varied:
        padded.y[0, 0, 1], padded.X[0, 1, 0] = 0, 0
        with pytest.raises(usbl.InputError, match="from 7 to 8 independent pilots"):
            OFFGRID(padded)


def test_a_combiner_that_differs_by_subcarrier_is_whitened():
    measurement = wideband(pilots=4, ofdm=Ofdm(32, 480e3, vary_pilots=True))
    X = measurement.X * torch.logspace(-2, 0, 32)[:, None, None]
    noisy = measurement.h + 0.1 * torch.randn(4, 16, 32, dtype=torch.complex64, generator=rng())
    y = torch.einsum("bktn,bnk->btk", X, noisy)
    estimate = OFFGRID(usbl.Measurement(y, X, LINE, subcarriers=480e3, combiner=True))
    np.testing.assert_allclose(estimate.noise_variance, 0.01, rtol=0.3)
    assert distance(estimate.channel, measurement.h) < 3e-3


@pytest.mark.parametrize("varied", [False, True])
def test_ls_and_lmmse_match_their_definitions(varied):
    array, ofdm = ula(4), Ofdm(9, 60e3, 3, vary_pilots=varied)
    measurement, training = wideband(array, 1, 3, 10, ofdm), SPARSE.draw_wideband(array, 50, rng(1), ofdm).downlink
    y, X = measurement.y[0].numpy().astype(complex), np.broadcast_to(measurement.X[0].numpy(), (3, 3, 4))
    sounded = np.stack([np.linalg.pinv(X[k]) @ y[:, k] for k in range(3)], axis=1)
    filled = np.stack([np.interp(np.arange(9), [1, 4, 7], row) for row in sounded])
    assert usbl.nmse(usbl.load_estimator("ls")(measurement).channel, filled[None]) < 1e-10

    h = training.numpy() / np.linalg.norm(training, axis=(1, 2), keepdims=True)
    noise = float(measurement.noise_variance)
    power = (np.mean(abs(y) ** 2) - noise) / np.mean(abs(X) ** 2)
    covariance = (
        power * 9 * np.kron(np.einsum("bnk,bmk->nm", h, h.conj()), np.einsum("bnk,bnl->kl", h, h.conj())) / 50**2
    )
    A = np.einsum("ktn,kl->tknl", X, np.eye(9)[1::3]).reshape(9, 36)
    expected = covariance @ A.conj().T @ np.linalg.solve(A @ covariance @ A.conj().T + noise * np.eye(9), y.ravel())
    model = usbl.load_estimator("lmmse").fit(training, array, ofdm.offsets)
    assert usbl.nmse(model(measurement).channel, expected.reshape(1, 4, 9)) < 1e-9


@pytest.mark.parametrize(("pilots", "subcarriers"), [(1, 64), (8, 4)])
def test_the_check_tells_a_right_element_order_from_a_wrong_one(pilots, subcarriers):
    measurement = wideband(count=4, pilots=pilots, ofdm=Ofdm(subcarriers, 480e3, vary_pilots=True))
    assert usbl.check_fit(OFFGRID, measurement).error < 0.05
    measurement.X = measurement.X[..., torch.randperm(16, generator=rng())]
    assert "does not fit" in usbl.check_fit(OFFGRID, measurement).warning


@pytest.mark.parametrize("antennas", [4, 5, 7])
def test_good_data_from_a_small_array_get_no_warning(antennas):
    array, source = ula(antennas, frequency=5.2e9), Clustered(12, 1, sector_deg=60, max_delay=3e-7)
    measurement = wideband(array, 4, antennas, 26, Ofdm(56, 312.5e3), source, pilot_kind="identity")
    assert usbl.check_fit(usbl.load_estimator("learned_prior"), measurement).error < 0.01


@pytest.mark.parametrize(("names", "distance"), [((), 20), (("y", "X"), 20), (("y",), 4)])
def test_the_check_finds_a_near_field_whose_longer_paths_lead(names, distance):
    source = SphericalWaves(3, distance, 30, min_distance=2.5)
    measurement = simulate(ula(128, 0.5, 28e9), 4, 48, 25, source=source, snr_reference="entry")
    for name in names:
        setattr(measurement, name, getattr(measurement, name).conj().resolve_conj())
    warning = usbl.check_fit(OFFGRID, measurement).warning
    assert f"conjugate {' and '.join(names)}," in warning if names else warning is None


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"subcarriers": np.arange(32)}, "not as indices"),
        ({"subcarriers": np.arange(31) * 3e4}, "holds 31 frequencies, but the last axis of y has 32"),
        ({"subcarriers": np.arange(32) // 2 * 3e4}, "same frequency twice"),
        ({"subcarriers": (3.5e9 + np.arange(32) * 3e4).astype("f")}, "double precision"),
        ({"subcarriers": np.arange(32) * 1e8}, "offsets from the carrier or absolute"),
        ({"subcarriers": 32}, "no plausible spacing"),
        ({"output_subcarriers": [0, 3e4]}, "give subcarriers as a list"),
        ({"subcarriers": None, "output_subcarriers": [0, 3e4]}, "need subcarriers"),
        ({"subcarriers": None, "X": np.ones((1, 32, 8, 16))}, "differ by subcarrier need subcarriers"),
        ({"delay_range": (1e-6, 0)}, "least and the greatest delay"),
        ({"h_uplink": np.ones((4, 16)), "uplink_frequency": 3e9}, r"call for \[4, 16, 32\]"),
        ({"min_distance": 0.1}, "within an array of length"),
        ({"min_distance": 5, "positions": None}, "needs the positions"),
        ({"polarisation": np.arange(16) % 2 + 1}, "subtract 1"),
        ({"polarisation": np.arange(16) % 2, "positions": ula(8, polarisations=2)}, "twice for one polarisation"),
        ({"y": np.ones((1, 8, 32769))}, "above the limit of 32768"),
    ],
)
def test_bad_input_is_named(changes, message):
    arguments = {"y": np.ones((4, 8, 32)), "X": np.ones((8, 16)), "positions": LINE, "subcarriers": 3e4}
    with pytest.raises(usbl.InputError, match=message):
        usbl.Measurement(**arguments | changes)


def test_a_method_refuses_an_aperture_that_it_does_not_model():
    for measurement in (wideband(), simulate(source=SphericalWaves()), simulate(ula(16, polarisations=2))):
        with pytest.raises(usbl.InputError, match="offgrid"):
            usbl.load_estimator("dft_l1")(measurement)


@pytest.mark.parametrize("first", [-0.28, -0.13, 0.0, 0.4, 0.62])
def test_the_range_of_delays_follows_the_data(first):
    tones, delays = torch.arange(64) * 3e4, (first + torch.tensor([0, 0.07, 0.31])) / 6e4
    h = (torch.tensor([1, 0.6j, -0.4]) * torch.exp(-2j * torch.pi * tones[:, None] * delays)).sum(1)[None, None]
    y = h[..., ::2] + 0.01 * torch.randn(1, 1, 32, dtype=h.dtype, generator=torch.Generator().manual_seed(0))
    estimate = usbl.load_estimator("offgrid")(usbl.Measurement(y, subcarriers=tones[::2], output_subcarriers=tones))
    assert usbl.nmse(estimate.channel, h) < 1e-3
    torch.testing.assert_close(estimate.paths(3).delays[0], delays, atol=2e-8, rtol=0)
