"""The headline results, on few enough channels for a test. docs/results.md has the full runs."""

import pytest
from helpers import error, simulate

import unfolded_sbl as usbl
from unfolded_sbl.arrays import circular, panel, scattered, ula
from unfolded_sbl.channels import Clustered, UrbanMacro


def figure_6(pilots, snr_db=10, count=24):
    return simulate(ula(150, 0.5425), count, pilots, snr_db, source=Clustered())


def test_the_classical_and_learned_stacks_at_the_papers_size():
    measurement = figure_6(70)
    classical = error(usbl.load_estimator("offgrid"), measurement)
    assert classical < 0.004
    assert error(usbl.load_estimator("learned_prior"), measurement) < 0.6 * classical
    untrained = error(usbl.load_estimator("learned_step", pretrained=False), measurement)
    assert error(usbl.load_estimator("learned_step"), measurement) < min(0.004, 0.8 * untrained)


def test_the_uplink_helps_when_pilots_are_few():
    measurement = simulate(ula(64, 0.5425), 24, 20, source=Clustered(paths=4))
    errors = [
        error(usbl.load_estimator(name), measurement) for name in ("offgrid", "offgrid_uplink", "learned_prior_uplink")
    ]
    assert errors[1] < 0.7 * errors[0] and errors[2] < 0.5 * errors[1]


def test_learned_prior_on_the_urban_macrocell(sionna):
    measurement = simulate(panel(20, 10), 6, 80, source=UrbanMacro(), uplink=None)
    assert error(usbl.load_estimator("learned_prior"), measurement) < 0.4 * error(
        usbl.load_estimator("offgrid"), measurement
    )


ARRAYS, CONDITIONS = [ula(16), panel(6, 5), circular(24), scattered(28)], [(-10, "qpsk"), (10, "dft"), (30, "gaussian")]


@pytest.mark.parametrize(("array", "snr_db", "kind"), [(ARRAYS[n % 4], *CONDITIONS[n % 3]) for n in range(6)])
def test_learned_prior_is_no_worse_on_other_arrays(array, snr_db, kind):
    measurement = simulate(array, 24, array.antennas * 2 // 3, snr_db, pilot_kind=kind)
    rivals = [
        error(usbl.load_estimator("offgrid", layers=50), measurement),
        error(usbl.load_estimator("ls"), measurement),
    ]
    assert error(usbl.load_estimator("learned_prior"), measurement) < min(1.12 * min(rivals), 0.85)


@pytest.mark.parametrize(("pilots", "snr_db"), [(30, 10), (80, 10), (70, 0)])
def test_the_forecast_is_within_a_factor_of_two(pilots, snr_db):
    measurement = figure_6(pilots, snr_db, 32)
    estimate = usbl.load_estimator("learned_prior")(measurement)
    assert 0.5 < estimate.expected_nmse.mean() / usbl.nmse(estimate.channel, measurement.h).mean() < 2


@pytest.mark.parametrize(("name", "pilots"), [("sbl", 70), ("offgrid_uplink", 50)])
def test_an_untrained_forecast_counts_only_what_was_fitted_to_y(name, pilots):
    """One that charged y for coordinates that stood still, or that the uplink gave, had ĥ shrunk at a loss of 3 dB."""
    measurement = figure_6(pilots, count=4)
    estimate = usbl.load_estimator(name)(measurement)
    errors = usbl.nmse(estimate.channel, measurement.h)
    assert 0.1 < estimate.expected_nmse.median() / errors.median() < 4
    assert errors.mean() < 1.02 * error(usbl.load_estimator(name, fallbacks=False), measurement)
