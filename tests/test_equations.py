"""The layer against the printed equations."""

import re

import numpy as np
import pytest
import torch
import transcription
from helpers import changed, distance, rng, simulate
from on_device import JITTER

import unfolded_sbl as usbl
from unfolded_sbl.algebra.dictionary import Dictionary
from unfolded_sbl.algebra.interpolated_atoms import TabulatedDictionary, tabulated
from unfolded_sbl.algebra.sensing import Sensing
from unfolded_sbl.arrays import Array, panel, scattered, steering, ula
from unfolded_sbl.sbl import LineSearchStep, UnfoldedSBL
from unfolded_sbl.sbl.readout.posterior_error import uncertainty

pytestmark = pytest.mark.shapes
UNEVEN = Array(0.07 * (0.4 + torch.rand(30, generator=rng())).cumsum(0), 2.17e9)
# The larger arrays read their atoms from a table; the others compute them.
ARRAYS = {"ula": ula(32, 0.54), "short": ula(12), "uneven": UNEVEN, "panel": panel(5, 4), "scattered": scattered(18)}


def double(name, **options):
    return usbl.load_estimator(name, dtype=torch.complex128, **options)


def reference(measurement, state, iterations, scaled):
    def prepared(values, power):
        values = values[0].numpy().astype(complex)
        return transcription.rescale(values, power)[0] if scaled else values

    y, X, start = (
        prepared(measurement.y, measurement.array.antennas),
        prepared(measurement.X, 1),
        state.grid.start.numpy(),
    )
    options = {"phi": start[:, 1]} if start.shape[1] == 2 else {}
    if len(state.posteriors) == 2:
        options["h_up"] = prepared(measurement.h_uplink, 0.01)
        options["positions_up"] = measurement.array.in_wavelengths(measurement.uplink_frequency).squeeze(1).numpy()
    return transcription.iterate(
        y, X, measurement.array.in_wavelengths().squeeze(1).numpy(), start[:, 0], iterations, **options
    )


@pytest.mark.parametrize("uplink", [False, True])
@pytest.mark.parametrize("name", ["paper", "offgrid"])
@pytest.mark.parametrize("array", ARRAYS)
def test_every_iterate_matches_the_transcription(array, name, uplink):
    measurement = simulate(ARRAYS[array], 1, pilots=10, blind=name != "paper")  # which never takes the noise as known
    model = (usbl.load_estimator if name == "paper" else double)(name, layers=10, grid_points=40, uplink=uplink)
    start = model.initial_state(measurement)
    iterates = reference(measurement, start, 10, scaled=name != "paper")
    for state, expected in zip(model.iterate(start), iterates, strict=True):
        np.testing.assert_allclose(1 / state.downlink.noise_variance[0], expected.alpha, rtol=1e-8)
        np.testing.assert_allclose(1 / state.downlink.variances[0], expected.gamma, rtol=1e-8)
        np.testing.assert_allclose(state.points[0, :, 0], expected.theta, atol=1e-12)
        if expected.phi is not None:
            np.testing.assert_allclose(state.points[0, :, 1], expected.phi, atol=1e-12)
        for uplink in state.posteriors[1:]:
            np.testing.assert_allclose(1 / uplink.noise_variance[0], expected.alpha_up, rtol=1e-8)
            np.testing.assert_allclose(state.downlink.variances[0] / uplink.variances[0], expected.tau, rtol=1e-8)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_the_whole_estimate_matches_the_transcription(dtype):
    measurement = simulate(ula(32, 0.54), 1, pilots=20)
    y, X = (tensor[0].numpy().astype(complex) for tensor in (measurement.y, measurement.X))
    positions = measurement.array.in_wavelengths()[:, 0].numpy()
    (y_scaled, y_unit), (X_scaled, x_unit) = transcription.rescale(y, 32), transcription.rescale(X, 1)
    expected = transcription.estimate(y_scaled, X_scaled, positions, 44, 20) * y_unit / x_unit
    estimate = usbl.load_estimator("offgrid", layers=20, grid_points=44, dtype=dtype, fallbacks=False)(measurement)
    assert estimate.channel.dtype == dtype and distance(estimate.channel, torch.tensor(expected)[None]) < 1e-6
    estimate = usbl.load_estimator("paper", grid_points=44, dtype=dtype)(measurement)
    expected = torch.tensor(transcription.estimate(y, X, positions, 44, 133))[None]
    assert estimate.channel.dtype == dtype and distance(estimate.channel, expected) < 1e-12


def test_the_class_builds_the_papers_stack_and_stands_still_by_default():
    measurement = simulate(count=1)
    for built, name in ((UnfoldedSBL.paper(6), "paper"), (UnfoldedSBL(6), "sbl")):
        assert torch.equal(built(measurement).channel, usbl.load_estimator(name, layers=6)(measurement).channel)
    assert UnfoldedSBL.paper().depth == 133


def test_the_paper_says_what_it_was_not_made_for():
    measurement, model = simulate(count=2), usbl.load_estimator("paper", layers=1)
    with pytest.warns(UserWarning, match=r"mean \|h\|² near 1"):
        model(changed(measurement, y=measurement.y * 1e-3))
    with pytest.raises(usbl.InputError, match="use offgrid"):
        model(simulate(ofdm=usbl.channels.Ofdm(4, 1e5)))


def test_the_paper_says_on_which_channels_its_pseudo_inverse_blew_up():
    array, generator = usbl.arrays.ula(32), torch.Generator().manual_seed(0)
    measurement = usbl.channels.simulate(array, usbl.channels.Clustered(), 12, 20, 10, generator)
    with pytest.warns(UserWarning, match="blew up") as caught:
        errors = usbl.nmse(usbl.load_estimator("paper")(measurement).channel, measurement.h)
    count, first = map(int, re.search(r"on (\d+) of 12 channels, first in row (\d+)", str(caught[0].message)).groups())
    assert (errors > 50).sum() <= count <= (errors > 1).sum() and errors[first] > 1


@pytest.mark.parametrize("observations", [1, 3])
@pytest.mark.parametrize("array", ["ula", "panel"])
def test_zeta_is_the_derivative_of_the_surrogate(array, observations):
    measurement = simulate(ARRAYS[array], 1, observations=observations)
    model = double("offgrid_uplink", layers=3, grid_points=30)
    *_, state = model.iterate(model.initial_state(measurement))
    points, surrogate = state.points.clone().requires_grad_(), 0
    pilots = measurement.X[0].to(torch.complex128)
    links = [(pilots / pilots.abs().square().mean().sqrt(), None), (None, measurement.uplink_frequency)]
    for posterior, (X, frequency) in zip(state.posteriors, links, strict=True):
        positions = measurement.array.in_wavelengths(frequency)
        A = steering(positions, state.grid.directions(points)[0]).T / len(positions) ** 0.5
        Phi, y, alpha = (A if X is None else X @ A, posterior.link.observations[0], 1 / posterior.noise_variance[0])
        Sigma = torch.linalg.inv(alpha * Phi.mH @ Phi + torch.diag(1 / posterior.variances[0])).detach()
        mu = (alpha * Sigma @ Phi.mH @ y).detach()
        surrogate -= alpha * ((y - Phi @ mu).abs().square().sum() + y.shape[1] * (Phi @ Sigma @ Phi.mH).trace().real)
    (expected,) = torch.autograd.grad(surrogate, points)
    for axis in range(state.grid.dimensions):
        torch.testing.assert_close(state.gradient(axis), expected[..., axis], rtol=1e-7, atol=1e-7)


def test_joint_updates_match_dense_algebra():
    model = double("offgrid", layers=2, grid_points=30)
    *_, state = model.iterate(model.initial_state(simulate(count=1, observations=3)))
    posterior = state.downlink
    Phi, y = posterior.atoms.rows[0].numpy().conj().T, posterior.link.observations[0].numpy()
    alpha, gamma = float(1 / posterior.noise_variance), 1 / posterior.variances[0].numpy()
    mu, Sigma = transcription.posterior(Phi, y, alpha, gamma)
    eta = sum(transcription.eta(Phi, y[:, m], mu[:, m], Sigma) for m in range(3))
    xi = sum(transcription.xi(mu[:, m], Sigma) for m in range(3))
    np.testing.assert_allclose(model.layers[0].noise_update(state, 0)[0], (1e-4 + eta) / (48 + 1e-4))
    np.testing.assert_allclose(model.layers[0].precision_update(state, 0)[0], (1e-4 + xi) / (3 + 1e-4))
    C = np.eye(16) / alpha + Phi / gamma @ Phi.conj().T
    likelihood = -3 * np.linalg.slogdet(np.pi * C)[1] - np.trace(y.conj().T @ np.linalg.solve(C, y)).real
    np.testing.assert_allclose(posterior.log_likelihood[0], likelihood)
    A = posterior.link.responses.at(state.directions).rows[0].numpy().conj().T
    spread = np.trace(A @ Sigma @ A.conj().T).real
    np.testing.assert_allclose(uncertainty(state).nmse[0], spread / (spread + np.linalg.norm(A @ mu) ** 2 / 3))


@pytest.mark.parametrize(("array", "name"), [("ula", "offgrid_uplink"), ("panel", "offgrid")])
def test_line_search_never_lowers_the_evidence(array, name):
    measurement = simulate(ARRAYS[array], 3)
    trace = double(name, layers=20, grid_points=40, grid_step=LineSearchStep())(measurement, trace=True).trace
    still = double(name, layers=20, grid_points=40, grid_step=None)(measurement, trace=True).trace
    assert trace.log_evidence.diff(dim=1).min() > -1e-9
    assert trace.log_evidence[:, -1].mean() > still.log_evidence[:, -1].mean() + 1


@pytest.mark.parametrize(
    ("name", "array", "options"),
    [
        ("offgrid", "ula", {"readout": "mean", "grid_points": 20}),
        ("offgrid", "short", {"grid_points": 12}),
        ("offgrid_uplink", "panel", {"readout": "mean", "grid_points": 12}),
        ("offgrid", "ula", {"readout": "mean", "grid_points": 20, "grid_step": LineSearchStep()}),
        ("learned_prior_uplink", "ula", {}),
        ("learned_prior", "panel", {}),
    ],
)
def test_gradcheck_through_a_stack(name, array, options):
    measurement, model = simulate(ARRAYS[array], 1, pilots=5), double(name, layers=3, **options)
    inputs = [tensor.to(torch.complex128).requires_grad_() for tensor in (measurement.y, measurement.X)]
    channel = model(changed(measurement, y=inputs[0], X=inputs[1])).channel
    assert all(gradient.abs().max() > 0.01 for gradient in torch.autograd.grad(channel.real.sum(), inputs))
    assert torch.autograd.gradcheck(
        lambda y, X: model(changed(measurement, y=y, X=X)).channel, inputs, fast_mode=True, nondet_tol=JITTER
    )


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.complex64, 1e-4), (torch.complex128, 1e-10)])
@pytest.mark.parametrize("array", [ula(64, 0.54), UNEVEN, panel(20, 20)], ids=["ula", "uneven", "panel"])
def test_tabulated_atoms_equal_computed_ones(array, dtype, tolerance, shared):
    pilots, columns = (torch.randn(2, 6, size, dtype=dtype, generator=rng(size)) for size in (array.antennas, 2))
    directions, tangent = (2 * torch.rand(2, 2, 50, array.dimensions, generator=rng()) - 1).to(dtype.to_real())
    directions[:, :2] = torch.tensor([1, -1])[:, None]
    pilots = pilots[:1] if shared else pilots
    aperture = simulate(array, 1).aperture()
    direct = Dictionary.of(aperture, Sensing.through(aperture, {0: pilots}), pilots)
    table = tabulated(direct, 1.0, 1000, pilots)
    assert isinstance(table, TabulatedDictionary)
    read, computed = table.at(directions), direct.at(directions)
    assert distance(read.rows, computed.rows) < tolerance**2
    assert distance(read.slopes(tangent), computed.slopes(tangent)) < (10 * tolerance) ** 2
    assert distance(read.slope_products(columns), computed.slope_products(columns)) < (10 * tolerance) ** 2
