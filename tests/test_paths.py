"""Distinct paths, whatever the atoms that make them up."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import rng, simulate

import unfolded_sbl as usbl
from unfolded_sbl.arrays import panel, steering, ula
from unfolded_sbl.channels import Clustered, Ofdm, SphericalWaves
from unfolded_sbl.channels.source import complex_normal, random_phases, uniform


@pytest.mark.parametrize(
    ("name", "degrees"),
    [
        ("paper", 0.04),
        ("offgrid", 0.04),
        ("learned_prior", 0.04),
        ("nomp", 0.04),
        ("sbl", 0.06),
        ("overcomplete_l1", 0.1),
    ],
)
def test_three_paths_are_found_in_order_and_a_fourth_takes_nothing_from_them(name, degrees):
    array, angles = ula(64), torch.tensor([-40, 0, 35]) + uniform(-10, 10, (12, 3), rng())
    gains, X = random_phases((12, 3), rng(1)) * torch.tensor([1, 0.7, 0.5]), complex_normal((32, 64), rng(2)) / 8
    h = (gains[:, None] @ steering(array.in_wavelengths(), angles.deg2rad().sin()[..., None]))[:, 0]
    measurement = usbl.Measurement(h @ X.T + 0.1 * complex_normal((12, 32), rng(3)), X, array, noise_variance=0.01)
    paths = usbl.load_estimator(name)(measurement).paths(4)
    assert (paths.directions[:, :3, 0].asin().rad2deg() - angles).square().mean().sqrt() < degrees
    assert (paths.gains[:, :3] - gains).abs().square().mean() < 0.02 and paths.gains[:, 3].abs().mean() < 0.08


@pytest.mark.parametrize(
    ("array", "source", "options"),
    [
        (panel(4, 6, polarisations=2), Clustered(1, 1), {"observations": 3}),
        (ula(48, frequency=1e10), SphericalWaves(1, 5, min_distance=2), {"ofdm": Ofdm(8, 1e8)}),
    ],
)
def test_a_lone_path_keeps_its_coordinates_and_gains(array, source, options):
    measurement = simulate(array, 3, 24, 40, source=source, **options)
    paths = usbl.load_estimator("offgrid")(measurement).paths(1)
    np.testing.assert_allclose(paths.directions, measurement.rays.directions, atol=2e-3)
    if "ofdm" in options:
        np.testing.assert_allclose(paths.distances, 5, rtol=0.03)
        np.testing.assert_allclose(paths.delays, 0, atol=2e-12)
        at_centre = paths.gains[:, 0] * steering(array.in_wavelengths().mean(0)[None], paths.directions[:, 0])[:, 0]
        np.testing.assert_allclose(at_centre, measurement.h[:, 23:25, 3:5].mean((1, 2)).sgn(), atol=0.03)
    else:
        responses = steering(array.in_wavelengths(), paths.directions[:, 0])[..., None]
        assert usbl.nmse(paths.gains[:, 0, array.polarisation] * responses, measurement.h).max() < 1e-4


def test_silence_has_no_paths_and_copies_keep_their_geometry():
    measurement = simulate(count=2)
    measurement.y[0] = 0
    estimate = usbl.load_estimator("learned_prior")(measurement)
    gains = estimate.paths(2).gains
    assert not gains[0].any() and gains[1].all()
    for other in (replace(estimate), copy.deepcopy(estimate), pickle.loads(pickle.dumps(estimate))):
        assert torch.equal(other.paths(2).gains, gains)
    for other, message in (
        (usbl.load_estimator("ls")(measurement), "finds no paths"),
        (replace(estimate, aperture=None), "geometry"),
    ):
        with pytest.raises(usbl.InputError, match=message):
            other.paths(2)
