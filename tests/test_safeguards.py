"""What keeps a wrong answer from passing in silence."""

import numpy as np
import pytest
import torch
from helpers import changed, distance, error, rng, simulate

import unfolded_sbl as usbl
from unfolded_sbl.arrays import panel, ula
from unfolded_sbl.channels import Clustered
from unfolded_sbl.channels.source import random_phases


@pytest.mark.parametrize(
    ("array", "pilots", "snr_db", "source"),
    [(ula(12), 8, 10, Clustered()), (panel(4, 4), 10, 10, Clustered())],
)
def test_the_least_squares_readout_is_safe_under_dft_pilots(array, pilots, snr_db, source):
    measurement = simulate(array, 60, pilots, snr_db, source=source, pilot_kind="dft")
    errors = usbl.nmse(usbl.load_estimator("offgrid", layers=50)(measurement).channel, measurement.h)
    assert errors.mean() < min(
        0.9, 1.25 * error(usbl.load_estimator("offgrid", layers=50, readout="mean"), measurement)
    )
    assert errors.max() < 4


def test_by_default_each_channel_runs_until_it_has_settled():
    measurement = simulate(ula(48, 0.5425), 16, 22, source=Clustered(paths=3))
    settled, whole = usbl.load_estimator("offgrid")(measurement), usbl.load_estimator("offgrid", layers=133)
    assert settled.layers.min() < 100 and len(settled.layers.unique()) > 4
    assert usbl.nmse(settled.channel, measurement.h).mean() < 1.07 * error(whole, measurement) < 0.05


@pytest.mark.parametrize("name", ["offgrid", "learned_prior", "nomp"])
def test_autocast_changes_nothing(name):
    measurement, model = simulate(count=2, snr_db=20), usbl.load_estimator(name)
    expected = model(measurement).channel
    with torch.autocast("cpu", dtype=torch.bfloat16):
        assert distance(model(measurement).channel, expected) == 0


@pytest.mark.parametrize("name", ["offgrid", "offgrid_uplink", "learned_step", "learned_prior"])
def test_each_failed_factorisation_is_an_error(name, monkeypatch):
    model = usbl.load_estimator(name, layers=2, fallbacks=False)  # a candidate that fails is only passed over
    measurement, factor = simulate(count=2), torch.linalg.cholesky_ex
    calls, failing = [], None

    def sometimes_failing(matrix, **options):
        result, failed = factor(matrix, **options)
        calls.append(1)
        return result, failed + failed.new_tensor([0, len(calls) == failing])

    monkeypatch.setattr(torch.linalg, "cholesky_ex", sometimes_failing)
    model(measurement)
    for failing in range(2, len(calls) + 1):  # noqa: B007 (the first only looks for dependent rows)
        calls.clear()
        with pytest.raises(FloatingPointError, match="row 1 is not finite: a factorisation failed"):
            model(measurement)
    assert failing > 3
    calls.clear()
    with pytest.warns(RuntimeWarning, match="not finite"):  # a training loop may skip the batch
        model.train()(changed(measurement, y=measurement.y.clone().requires_grad_()))


@pytest.mark.filterwarnings("error")
def test_every_sbl_estimator_but_the_papers_predicts_its_error(command):
    measurement = simulate(count=16, pilots=24, snr_db=0, blind=False)
    for name in ("offgrid", "offgrid_uplink", "sbl", "learned_step"):
        estimate = usbl.load_estimator(name)(measurement)
        assert 1 / 3 < estimate.expected_nmse.mean() / usbl.nmse(estimate.channel, measurement.h).mean() < 3
    assert usbl.load_estimator("paper", layers=5, readout="mean")(measurement).expected_nmse is None
    np.savez("a.npz", y=measurement.y, X=measurement.X, noise_variance=measurement.noise_variance)
    assert "Forecast" in command("a.npz", "out.npz", "--ula", 32, "--model", "offgrid").out
    assert {"expected_nmse", "posterior_nmse"} < set(np.load("out.npz"))


@pytest.mark.parametrize(("name", "options"), [("learned_prior", {"layers": 2}), ("ls", {})])
def test_compiling_runs_and_exporting_is_refused(name, options):
    measurement, model = simulate(), usbl.load_estimator(name, **options)
    graphs = []

    def power(gain):
        return (model(measurement).channel.abs() * gain).square().sum()

    compiled = torch.compile(power, backend=lambda graph, _: graphs.append(graph) or graph.forward)
    assert compiled(torch.tensor(2.0)) == power(torch.tensor(2.0))
    assert graphs and not any("linalg" in graph.code for graph in graphs)  # the caller's code, and none of the layers
    with pytest.raises(usbl.InputError, match="traced"), pytest.warns(DeprecationWarning, match="jit"):
        torch.jit.trace(lambda _: model(measurement).channel, measurement.y)


@pytest.mark.parametrize("wrap", [lambda model: model, torch.nn.Sequential])
def test_casting_to_complex_means_double_precision(wrap, recwarn):
    measurement = simulate()
    expected = usbl.load_estimator("learned_prior", dtype=torch.complex128)(measurement).channel
    assert torch.equal(wrap(usbl.load_estimator("learned_prior")).to(torch.complex128)(measurement).channel, expected)


FAULTS = {
    "order": lambda m: changed(m, X=m.X[..., torch.randperm(32, generator=rng())]),
    "uncalibrated": lambda m: changed(m, X=m.X * random_phases((32,), rng())),
    "few pilots": lambda m: changed(m, y=m.y[:, :4], X=m.X[:, :4]),
    "low SNR": lambda m: simulate(count=len(m), pilots=24, snr_db=-22),
    "conjugated": lambda m: changed(m, X=m.X.conj()),
}


@pytest.mark.parametrize(("fault", "count"), [*((fault, 1) for fault in FAULTS), ("conjugated", 34), ("order", 34)])
def test_held_out_pilots_show_a_misfit(fault, count):
    measurement, model = simulate(count=count, pilots=24), usbl.load_estimator("learned_prior")
    assert usbl.check_fit(model, measurement).warning is None
    result = usbl.check_fit(model, FAULTS[fault](measurement))
    assert result.error > 0.3 and result.channels == min(count, 32)
    assert ("seems to be conjugated" in result.warning) == (fault == "conjugated")


def test_the_check_measures_the_error():
    measurement = simulate(count=32, pilots=24, snr_db=0, source=Clustered(3, 3))
    noise, model = 1 / 32, usbl.load_estimator("learned_prior")
    assert usbl.check_fit(model, measurement).error == pytest.approx(error(model, measurement) + noise, rel=0.6)
    sweep = simulate(count=32, pilots=32, snr_db=-13, pilot_kind="dft", blind=False)  # a known noise is no misfit
    assert usbl.check_fit(model, changed(sweep, blind=True)).error > 1.5 * usbl.check_fit(model, sweep).error
    assert "too few" in usbl.check_fit(model, simulate(pilots=1)).warning
    assert usbl.check_fit(model, simulate(usbl.arrays.ula(2), pilots=2)).warning is None


def test_the_command_warns_on_a_real_uncalibrated_array(command, shared_data):
    printed = command(shared_data / "talon" / "test.npz", "out.npz")
    assert "Check on held-out pilots: error" in printed.out
    assert printed.err.startswith("warning: the model does not fit") and "uncalibrated" in printed.err
