import copy

import cvxpy
import numpy as np
import pytest
import torch
from helpers import changed, distance, error, rng, simulate

import unfolded_sbl as usbl
from unfolded_sbl._base.records import rows_of
from unfolded_sbl.arrays import panel, ula
from unfolded_sbl.baselines.basis_pursuit import basis_pursuit
from unfolded_sbl.channels import Clustered, Ofdm


@pytest.mark.parametrize(("pilots", "atoms", "share"), [(12, 30, 0.02), (12, 30, 0.4), (20, 14, 0.8), (12, 30, 1.1)])
def test_basis_pursuit_agrees_with_cvxpy(pilots, atoms, share):
    matrix = torch.randn(3, pilots, atoms, dtype=torch.complex128, generator=rng())
    y = matrix[..., :3].sum(2) + 0.3 * torch.randn(3, pilots, dtype=torch.complex128, generator=rng(1))
    radius = share * y.norm(dim=1)
    for Phi, target, bound, ours in zip(matrix, y, radius, basis_pursuit(matrix, y, radius, 1000), strict=True):
        t = cvxpy.Variable(atoms, complex=True)
        cvxpy.Problem(
            cvxpy.Minimize(cvxpy.norm1(t)), [cvxpy.norm(target.numpy() - Phi.numpy() @ t) <= float(bound)]
        ).solve()
        np.testing.assert_allclose(ours, t.value, atol=2e-3)


def test_the_default_number_of_iterations_has_converged():
    measurement = simulate(ula(64), 8, pilots=30, source=Clustered(paths=4))
    default, long = (
        error(usbl.load_estimator("overcomplete_l1", **more), measurement) for more in ({}, {"iterations": 3000})
    )
    assert default == pytest.approx(long, rel=0.03) and default < 0.2


def test_dft_l1_uses_an_orthogonal_basis():
    atoms, _ = usbl.load_estimator("dft_l1").atoms(ula(24, 0.5425))
    np.testing.assert_allclose(atoms @ atoms.mH / 24, np.eye(24), atol=1e-9)


def test_least_squares_misses_the_unobserved_share():
    model = usbl.load_estimator("ls")
    assert error(model, simulate(count=200, pilots=8, snr_db=40)) == pytest.approx(0.75, abs=0.03)
    assert error(model, simulate(pilots=40, snr_db=80)) < 1e-6


@pytest.mark.parametrize("name", ["oracle", "nomp", "delay_profile"])
def test_stronger_pilots_at_the_same_snr_change_no_raw_estimate(name):
    options = {"pilot_kind": "identity", "ofdm": usbl.channels.Ofdm(32, 1e5), "known_geometry": False}
    weak, model = usbl.channels.simulate(ula(4), Clustered(), 2, 4, 0, rng(), **options), usbl.load_estimator(name)
    strong = copy.copy(weak)
    strong.y, strong.X, strong.noise_variance = 4 * weak.y, 4 * weak.X, 16 * weak.noise_variance
    assert usbl.nmse(model(strong).channel, model(weak).channel).max() < 1e-6


def test_lmmse_nears_the_oracle_when_the_paths_never_change():
    source = usbl.channels.FixedPaths([-20, 5, 33])
    measurement = simulate(count=100, source=source)
    lmmse = usbl.load_estimator("lmmse").fit(simulate(count=500, source=source, seed=1).h, ula(32))
    oracle = error(usbl.load_estimator("oracle"), measurement)
    assert oracle == pytest.approx(3 * 0.1 / (32 * (16 - 3)), rel=0.25)  # paths · σ² / (N (T − paths))
    assert error(lmmse, measurement) == pytest.approx(oracle, rel=0.05)
    with pytest.raises(usbl.InputError, match="fitted to 32 antennas"):
        lmmse(simulate(ula(16)))


@pytest.mark.parametrize("ofdm", [None, Ofdm(8, 1e6, comb=2, vary_pilots=True, squint=False)])
def test_gmm_nears_the_oracle_when_each_user_has_one_of_a_few_sets_of_paths(ofdm):
    class ThreePlaces(Clustered):
        def rays_for(self, setup, count, generator):
            return rows_of(super().rays_for(setup, 3, rng()), torch.arange(count) % 3)

    training, test = (
        simulate(ula(16), count, 6, 0, seed, ThreePlaces(2, 1), ofdm=ofdm, uplink=None)
        for seed, count in enumerate((300, 60))
    )
    gmm, lmmse = (
        error(usbl.load_estimator(name, **own).fit(training.h, ula(16), ofdm and ofdm.offsets), test)
        for name, own in (("gmm", {"components": 6}), ("lmmse", {}))
    )
    assert gmm < min(1.5 * error(usbl.load_estimator("oracle"), test), 0.6 * lmmse)


@pytest.mark.parametrize("array", [ula(32), panel(6, 6)], ids=["ula", "panel"])
def test_nomp_nears_the_oracle_on_sparse_channels(array):
    measurement = simulate(array, 30, pilots=24, snr_db=20, source=Clustered(2, 1))
    assert error(usbl.load_estimator("nomp", false_alarm=0.01), measurement) < 3.5 * error(
        usbl.load_estimator("oracle"), measurement
    )


def test_the_dictionary_learns_what_the_dft_cannot_know():
    """With a fixed phase error on each element, only a learned dictionary keeps the channels sparse."""
    errors = torch.polar(torch.ones(32), 0.6 * torch.randn(32, generator=rng()))
    source = Clustered(2, 1, sector_deg=30)
    clean = simulate(count=30, source=source, snr_db=20)
    measurement = changed(clean, X=clean.X / errors, h=clean.h * errors)
    learned = usbl.load_estimator("dictionary").fit(simulate(count=600, source=source, seed=1).h * errors, ula(32))
    assert error(learned, measurement) < 0.3 * error(usbl.load_estimator("overcomplete_l1"), measurement)


@pytest.mark.parametrize("name", ["ls", "nomp", "oracle"])
def test_baselines_take_observations_one_at_a_time(name):
    measurement, model = simulate(observations=2, uplink=None), usbl.load_estimator(name)
    second = changed(measurement, y=measurement.y[..., 1], h=None)
    assert distance(model(measurement).channel[..., 1], model(second).channel) < 1e-10


@pytest.mark.parametrize("pilots", [13, 17])
def test_nomp_stops_before_it_fits_anything_to_too_few_pilots(pilots):
    measurement = simulate(ula(64, 0.5425), 40, pilots, source=Clustered(paths=5))
    errors = usbl.nmse(usbl.load_estimator("nomp")(measurement).channel, measurement.h)
    assert errors.median() < 1 and errors.mean() < min(
        1, 0.95 * error(usbl.load_estimator("nomp", budget=1), measurement)
    )
