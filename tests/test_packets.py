"""Soundings from radios that are not synchronised, and predictions."""

import numpy as np
import pytest
import torch
from helpers import compose

import unfolded_sbl as usbl
from unfolded_sbl.evaluation.methods import make_methods
from unfolded_sbl.evaluation.run import evaluate
from unfolded_sbl.model.offsets import fitted_to
from unfolded_sbl.reports.rows import read_rows

NETWORK = usbl.load_estimator("learned_prior")
TONES, TIMES = np.arange(-8, 8) * 625e3, np.arange(9) * 1e-3


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def channel(dopplers=(-30, 25), times=TIMES):
    """Two paths at two antennas, [1, 2, S, K]."""
    turns, lags = np.exp(2j * np.pi * np.outer(dopplers, times)), np.exp(-2j * np.pi * np.outer([1e-7, 4e-7], TONES))
    return np.einsum("ln,ls,lk->nsk", normal(2, 2), turns, lags)[None] / 2**0.5


def offsets(count=9):
    random = np.random.default_rng(1)
    cycles = random.random((count, 1)) + random.uniform(-5e-8, 5e-8, (count, 1)) * TONES
    return random.uniform(0.8, 1.2, (count, 1)) * np.exp(2j * np.pi * cycles)


def noisy(h):
    return h + 0.05 * normal(*h.shape, seed=2)


def test_the_past_keeps_its_offsets_and_a_prediction_takes_those_of_the_last_packet():
    h, factors = channel(), offsets()
    factors[8] = factors[7]
    both = np.concatenate([h * factors, h])
    measurement = usbl.Measurement(noisy(both)[:, :, :8], subcarriers=TONES, times=TIMES[:8], output_times=TIMES)
    estimate = NETWORK(measurement)
    assert estimate.unsynchronised.tolist() == [True, False] and estimate.fits.tolist() == [3, 1]
    assert usbl.nmse(estimate.channel[:, :, :8], both[:, :, :8]).max() < 1e-3
    # The offsets have taken the paths' common Doppler shift, so only what differs between the paths can be predicted.
    truth, band = torch.as_tensor(both[:, :, 8:]), measurement.aperture().axes[-1]
    predicted, held = (fitted_to(truth, estimate.channel[:, :, time, None], band) for time in (8, 7))
    assert (usbl.nmse(predicted, truth) < 0.3 * usbl.nmse(held, truth)).all()
    assert usbl.nmse(estimate.channel[:, :, 8:], truth).max() < 0.02
    assert usbl.find_paths(measurement, start=estimate).noise_variance.max() < 1.5 * 0.05**2


@pytest.mark.filterwarnings("ignore:paths reach the Doppler")
def test_the_check_predicts_and_names_the_phases_that_it_was_told_to_ignore():
    y = np.tile(channel(), (1, 4, 1, 1))[:, :, :4]
    y = noisy(y * offsets(4))
    options = {"subcarriers": TONES, "times": TIMES[:4], "output_times": TIMES[4:5]}
    stated, denied = (
        usbl.check_fit(NETWORK, usbl.Measurement(y, synchronised=own, **options)) for own in (False, True)
    )
    assert stated.warning is None and stated.error < 0.1 and "prediction" in str(stated)
    assert denied.error > 0.5 and "--synchronised no" in denied.warning


@pytest.mark.filterwarnings("ignore:the soundings come in bunches")
def test_packets_that_differ_without_moving_are_predicted_as_well_as_by_their_mean():
    times = np.cumsum([0.02, 1e-3, 1e-3, 1e-3] * 2 + [0.02])
    h = channel((0, 0), times)
    y = noisy(h * (1 + 0.3 * normal(2, 9, 1, seed=3)) * offsets())[:, :, :8]
    measurement = usbl.Measurement(y, subcarriers=TONES, times=times[:8], output_times=times[8:], synchronised=False)
    estimate, mean = NETWORK(measurement), usbl.load_estimator("aligned_mean")(measurement)
    assert estimate.dopplers.abs().max() < 0.1 and usbl.nmse(estimate.channel, mean.channel) < 2e-3
    assert usbl.nmse(mean.channel, h[:, :, 8:] * offsets()[7]) < 0.1


def test_paths_that_cancel_do_not_blow_up_a_prediction():
    ramps = 1 + normal(8, 1, 1) * TIMES * 100 + normal(8, 1, 1, seed=1) * (TIMES * 100) ** 2
    options = {"times": TIMES, "output_times": [0.02, 0.04], "noise_variance": 1e-4}
    measurement = usbl.Measurement(ramps + 1e-2 * normal(8, 1, 9, seed=2), **options)
    peak = measurement.y.abs().square().amax(2, keepdim=True)
    bounded, free = (
        (usbl.load_estimator("learned_prior", fallbacks=own)(measurement).channel.abs().square() / peak).max()
        for own in (True, False)
    )
    assert bounded < 3.1 < free


def test_offsets_that_cannot_be_found_are_refused():
    y, hops = channel(), torch.arange(16) % 2 == torch.arange(9)[:, None] % 2
    with pytest.raises(usbl.InputError, match="needs times"):
        usbl.Measurement(y, subcarriers=TONES, synchronised=False)
    with pytest.raises(usbl.InputError, match="True, False or None"):
        usbl.Measurement(y, subcarriers=TONES, times=TIMES, synchronised="no")
    with pytest.raises(usbl.InputError, match="same subcarriers in every sounding"):
        NETWORK(usbl.Measurement(y, subcarriers=TONES, times=TIMES, sounded=hops, synchronised=False))


def test_on_measured_packets_it_leads_their_aligned_mean(shared_data, tmp_path):
    changes = [f"series={shared_data}/wifi/intel5300.npz", "patterns.bursts=null", "snr_db=10", "trials=1"]
    config = compose("evaluate", "experiment=packets", "estimators=[ls,aligned_mean,learned_prior]", *changes)
    evaluate(config, make_methods(config), tmp_path)
    errors = {row["method"]: row["nmse"] for row in read_rows(tmp_path / "results.csv")}
    assert errors["learned_prior"] < 0.85 * errors["aligned_mean"] < 0.2 * errors["ls"]
