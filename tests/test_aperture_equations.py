"""The layer on subcarriers, in the near field and with two polarisations, against dense NumPy."""

import numpy as np
import pytest
import torch
from helpers import distance, simulate

import unfolded_sbl as usbl
from unfolded_sbl.arrays import SPEED_OF_LIGHT, panel, ula
from unfolded_sbl.channels import Clustered, Ofdm
from unfolded_sbl.sbl import FixedSignStep, Posterior
from unfolded_sbl.solver.posteriors.toeplitz import ToeplitzPosterior
from unfolded_sbl.solver.posteriors.weight_space import WeightPosterior

pytestmark = pytest.mark.shapes
FAR, NEAR = Clustered(2, 1, max_delay=4e-9, delay_spread=0), Clustered(2, 1, max_delay=4e-9, distance=(0.2, 1))
BAND, VARIED = Ofdm(5, 1e8), Ofdm(5, 1e8, vary_pilots=True)
CASES = {
    "line": (ula(6, frequency=1e10), 4, FAR, BAND),
    "many subcarriers": (ula(4, frequency=1e10), 2, FAR, Ofdm(40, 1e7, comb=2)),
    "varied pilots": (ula(6, frequency=1e10), 3, FAR, VARIED),
    "panel": (panel(3, 2, frequency=1e10), 4, FAR, BAND),
    "near": (ula(12, frequency=1e10), 8, NEAR, None),
    "near and wide": (ula(8, frequency=1e10), 4, NEAR, BAND),
    "polarised": (ula(16, frequency=1e10, polarisations=2), 12, FAR, None),
    "polarised and varied": (ula(4, frequency=1e10, polarisations=2), 4, FAR, VARIED),
}


def case(name, count=1, snr_db=15, repeats=1, **options):
    array, pilots, source, ofdm = CASES[name]
    return simulate(array, count, repeats * pilots, snr_db, source=source, ofdm=ofdm, snr_reference="entry", **options)


def responses(measurement, points, offsets):
    """[N, K, L, P] from the table in the docs, for points in the aperture's coordinates."""
    x = measurement.positions.numpy() - measurement.positions.numpy().mean(0)
    metres = x @ points[:, : x.shape[1]].T
    if measurement.min_distance is not None:
        metres = metres + (x**2 - np.mean(x**2)) / 2 * points[:, 1] / measurement.min_distance
    cycles = metres[:, None] * (measurement.frequency + offsets)[:, None] / SPEED_OF_LIGHT
    if measurement.wideband:
        sounded = measurement.subcarriers.numpy()
        cycles = cycles + (offsets - sounded.mean())[:, None] * points[:, -1] / (sounded[1] - sounded[0])
    labels = measurement.array.polarisation
    masks = np.ones((len(x), 1)) if labels is None else np.eye(2)[labels]
    return np.exp(-2j * np.pi * cycles)[..., None] * masks[:, None, None] / np.sqrt(len(x))


class Dense:
    """Eq. (36) and Lemmas 3 and 4 as printed, with every matrix written out."""

    def __init__(self, measurement, points, variances, noise):
        offsets = measurement.subcarriers.numpy() if measurement.wideband else np.zeros(1)
        y, X = measurement.y[0].numpy().astype(complex).ravel(), measurement.X[0].numpy().astype(complex)
        self.unit = np.sqrt(np.mean(abs(y) ** 2) / measurement.array.antennas), np.sqrt(np.mean(abs(X) ** 2))
        y, X = y / self.unit[0], np.broadcast_to(X / self.unit[1], (len(offsets), *X.shape[-2:]))
        phi = np.einsum("ktn,nklp->tklp", X, responses(measurement, points, offsets)).reshape(len(y), -1)
        columns = phi.shape[1] // len(points)
        prior = np.repeat(variances, columns)
        sigma = np.linalg.inv(phi.conj().T @ phi / noise + np.diag(1 / prior))
        self.mean = sigma @ phi.conj().T @ y / noise
        misfit = np.sum(abs(y - phi @ self.mean) ** 2) + np.trace(phi @ sigma @ phi.conj().T).real
        self.noise = (1e-4 + misfit) / (len(y) + 1e-4)
        moments = (np.diag(sigma).real + abs(self.mean) ** 2).reshape(-1, columns).sum(1)
        self.variances = (1e-4 + moments) / (columns + 1e-4)
        covariance = noise * np.eye(len(y)) + (phi * prior) @ phi.conj().T
        self.likelihood = -np.linalg.slogdet(np.pi * covariance)[1] - (y.conj() @ np.linalg.solve(covariance, y)).real


def dense(measurement, state, points=None):
    points = state.points[0].numpy() if points is None else points
    return Dense(measurement, points, state.downlink.variances[0].numpy(), float(state.downlink.noise_variance))


def after(measurement, layers, **options):
    model = usbl.load_estimator("offgrid", layers=layers, dtype=torch.complex128, **options)
    return model, [state for state, _ in model.iterate(model.initial_state(measurement))]


@pytest.mark.parametrize("name", CASES)
def test_every_layer_on_a_lattice_matches_the_dense_equations(name):
    measurement = case(name)
    model, states = after(measurement, 3, grid="lattice", oversampling=1, readout="mean", grid_step=FixedSignStep())
    for before, state in zip([model.initial_state(measurement), *states], states, strict=False):
        points, variances = before.points[0].numpy(), before.downlink.variances[0].numpy()
        noise = dense(measurement, before).noise
        np.testing.assert_allclose(state.downlink.noise_variance[0], noise, rtol=1e-8)
        np.testing.assert_allclose(
            state.downlink.variances[0], Dense(measurement, points, variances, noise).variances, 1e-8
        )
    expected, wanted = dense(measurement, states[-1]), measurement.channel_subcarriers
    atoms = responses(measurement, states[-1].points[0].numpy(), np.zeros(1) if wanted is None else wanted.numpy())
    channel = atoms.reshape(*atoms.shape[:2], -1) @ expected.mean * (expected.unit[0] / expected.unit[1])
    assert distance(model(measurement).channel, torch.tensor(channel).reshape(measurement.h.shape)) < 1e-16


@pytest.mark.parametrize("grid", ["lattice", "working_set"])
@pytest.mark.parametrize("name", CASES)
def test_evidence_mean_and_gradient_match_the_dense_equations(name, grid):
    measurement = case(name)
    state = after(measurement, 3, grid=grid)[1][-1]
    expected, points = dense(measurement, state), state.points[0].numpy()
    np.testing.assert_allclose(state.downlink.log_likelihood[0], expected.likelihood, rtol=1e-8)
    np.testing.assert_allclose(state.downlink.mean[0].flatten(), expected.mean, rtol=1e-6, atol=1e-9)
    strongest = int(state.downlink.variances.argmax())
    for axis in range(points.shape[1]):
        step = np.zeros_like(points)
        step[strongest, axis] = 1e-6
        rise = dense(measurement, state, points + step).likelihood - dense(measurement, state, points - step).likelihood
        np.testing.assert_allclose(state.gradient(axis)[0, strongest], rise / 2e-6, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("grid", ["lattice", "working_set"])
@pytest.mark.parametrize("name", CASES)
def test_the_two_forms_of_the_posterior_agree(name, grid):
    measurement = case(name, 2, observations=1 if CASES[name][3] else 3)
    state = after(measurement, 2, grid=grid, uplink=True)[1][-1]
    tangent = torch.randn(state.points.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    for old in state.posteriors:
        forms = [form(old.link, old.atoms, old.variances, old.noise_variance) for form in (Posterior, WeightPosterior)]
        read = ("mean", "residual", "quality", "sparsity", "second_moment", "expected_misfit", "inverse_trace")
        wanted = old.link.responses.at(state.directions).columns
        first, second = (
            [getattr(form, key) for key in (*read, "log_likelihood")]
            + [form.gradient(tangent), *form.errors(wanted), form.overlap(old.atoms.derivatives)]
            for form in forms
        )
        for one, other in zip(first, second, strict=True):
            torch.testing.assert_close(one, other, rtol=1e-6, atol=1e-7 * float(one.abs().max()))


@pytest.mark.parametrize("model", ["offgrid", "nomp"])
@pytest.mark.parametrize("name", CASES)
def test_the_reported_paths_give_the_channel(name, model):
    measurement = case(name, snr_db=25, repeats=3)
    estimate = usbl.load_estimator(model, dtype=torch.complex128)(measurement)
    x, u = measurement.positions.numpy(), estimate.directions[0].numpy()
    offsets = measurement.channel_subcarriers.numpy() if measurement.wideband else np.zeros(1)
    centred, longer = x - x.mean(0), (x - x.mean(0)) @ u.T
    if estimate.distances is not None:
        longer = longer + centred**2 * (1 - u[:, 0] ** 2) / (2 * estimate.distances[0].numpy())
    seconds = longer[:, None] / SPEED_OF_LIGHT + (0 if estimate.delays is None else estimate.delays[0].numpy())
    cycles = (longer + x.mean(0) @ u.T)[:, None] * (measurement.frequency / SPEED_OF_LIGHT) + offsets[:, None] * seconds
    gains, labels = estimate.gains[0].numpy(), measurement.array.polarisation
    channel = (np.exp(-2j * np.pi * cycles) * (gains if labels is None else gains.T[labels, None])).sum(2)
    assert distance(estimate.channel, torch.tensor(channel).reshape(measurement.h.shape)) < 1e-16
    assert distance(estimate.channel, measurement.h) < 0.01


@pytest.mark.parametrize("grid", ["lattice", "working_set"])
@pytest.mark.parametrize("name", ["line", "near", "polarised and varied"])
def test_gradients_match_finite_differences(name, grid):
    measurement = case(name)
    model = usbl.load_estimator("offgrid", layers=3, grid=grid, oversampling=1, readout="mean", dtype=torch.complex128)

    def channel(y, X):
        measurement.y, measurement.X = y, X
        return model(measurement).channel

    inputs = [values.to(torch.complex128).requires_grad_() for values in (measurement.y, measurement.X)]
    assert torch.autograd.gradcheck(channel, inputs, fast_mode=True, atol=1e-6, rtol=1e-4)


@pytest.mark.parametrize("model", ["offgrid", "offgrid_uplink", "learned_prior", "nomp", "ls"])
def test_one_subcarrier_equals_the_narrowband_result(model):
    plain, estimator = simulate(), usbl.load_estimator(model)
    others = {key: getattr(plain, key) for key in ("uplink_frequency", "noise_variance", "blind")}
    single = usbl.Measurement(
        plain.y[..., None], plain.X[:, None], plain.array, subcarriers=[0], h_uplink=plain.h_uplink[..., None], **others
    )
    assert torch.equal(estimator(single).channel[..., 0], estimator(plain).channel)


@pytest.mark.shapes
@pytest.mark.parametrize(("order", "observations"), [(1, 1), (-1, 3), (1, 5)])
def test_the_toeplitz_form_agrees_with_the_plain_one(order, observations):
    measurement = simulate(usbl.arrays.Array(order * ula(50, 0.54).positions, 2.17e9), 2, observations=observations)
    measurement.h_uplink = (measurement.h_uplink[..., None] * torch.arange(1, observations + 1)).squeeze(2)
    model = usbl.load_estimator("offgrid_uplink", layers=4, dtype=torch.complex128)
    *_, (state, _) = model.iterate(model.initial_state(measurement))
    ours, tangent = state.posteriors[1], state.grid.tangent(state.points, 0)
    plain = Posterior(ours.link, ours.atoms, ours.variances, ours.noise_variance)
    assert type(ours) is ToeplitzPosterior
    for name in ("residual", "inverse_trace", "norms", "correlation", "sparsity", "expected_misfit", "log_likelihood"):
        torch.testing.assert_close(getattr(ours, name), getattr(plain, name), rtol=1e-8, atol=1e-9)
    torch.testing.assert_close(ours.gradient(tangent), plain.gradient(tangent), rtol=1e-8, atol=1e-8)
