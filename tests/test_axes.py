"""One suite for every axis and every pair of axes, against dense NumPy."""

import functools
import itertools

import numpy as np
import pytest
import torch
from apertures import CASES, SINGLES, case, responses, sensed
from helpers import distance, simulate
from on_device import JITTER

import unfolded_sbl as usbl
from unfolded_sbl.algebra.posteriors.toeplitz import ToeplitzPosterior
from unfolded_sbl.algebra.posteriors.weight_space import WeightPosterior
from unfolded_sbl.arrays import ula
from unfolded_sbl.axes.axis import lattice
from unfolded_sbl.axes.streams import Streams
from unfolded_sbl.model.path_fields import coordinates
from unfolded_sbl.sbl import FixedSignStep, Posterior

EVERY = [pytest.param(name, marks=[pytest.mark.shapes] * (name in SINGLES)) for name in CASES]


def atoms(measurement, state, points, wanted=False):
    """[N, U, own, S, K, L, P] at `points` of the solver, in its scale and phase."""
    values, phases = state.grid.aperture.meaning(torch.as_tensor(points)[None])
    paths = {name: value[0].numpy() for name, value in values.items()}
    return responses(measurement, paths, wanted) * phases[0, :, None].numpy() / np.sqrt(state.downlink.link.antennas)


class Dense:
    """Eq. (35) and Lemmas 3 and 4 as printed, with every matrix written out."""

    def __init__(self, measurement, state, points=None, noise=None):
        link, variances = state.downlink.link, state.downlink.variances[0].numpy()
        points, noise = state.points[0] if points is None else points, noise or float(state.downlink.noise_variance)
        y, self.unit = measurement.y.numpy().ravel() / float(link.observation_unit), float(link.channel_unit)
        phi = sensed(measurement, atoms(measurement, state, points)) * (self.unit / float(link.observation_unit))
        columns, phi = phi.shape[2], phi.reshape(len(y), -1)
        prior = np.repeat(variances, columns)
        sigma = np.linalg.inv(phi.conj().T @ phi / noise + np.diag(1 / prior))
        self.mean = (sigma @ phi.conj().T @ y / noise).reshape(-1, columns)
        misfit = np.sum(abs(y - phi @ self.mean.ravel()) ** 2) + np.sum(phi @ sigma * phi.conj()).real
        self.noise = (1e-4 + misfit) / (len(y) + 1e-4)
        moments = np.diag(sigma).real.reshape(-1, columns) + abs(self.mean) ** 2
        self.variances = (1e-4 + moments.sum(1)) / (columns + 1e-4)
        log_determinant = len(y) * np.log(np.pi * noise) + np.sum(np.log(prior)) - np.linalg.slogdet(sigma)[1]
        self.likelihood = -log_determinant - (y.conj() @ (y - phi @ self.mean.ravel())).real / noise


def after(measurement, layers, **options):
    model = usbl.load_estimator("offgrid", layers=layers, dtype=torch.complex128, fallbacks=False, **options)
    start = model.initial_state(measurement)
    return model, [start, *model.iterate(start)]


@pytest.mark.parametrize("name", EVERY)
def test_posterior_gradient_and_scan(name):
    measurement = case(name)
    state = after(measurement, 2, grid="working_set")[1][-1]
    posterior, expected, points = state.downlink, Dense(measurement, state), state.points[0]
    np.testing.assert_allclose(posterior.log_likelihood[0], expected.likelihood, rtol=1e-7)
    np.testing.assert_allclose(posterior.expected_misfit[0] / measurement.y.numel(), expected.noise, rtol=1e-3)
    gains = posterior.link.sensing.shaped_gains(posterior.mean, state.grid.aperture)
    np.testing.assert_allclose(gains.reshape(expected.mean.shape), expected.mean, rtol=1e-6, atol=1e-9)

    for axis, interval in enumerate(state.grid.interval):
        step = torch.zeros_like(points)
        step[0, axis] = 1e-5 * interval
        ahead, behind = (Dense(measurement, state, points + sign * step).likelihood for sign in (1, -1))
        np.testing.assert_allclose(state.gradient(axis)[0, 0] * interval, (ahead - behind) / 2e-5, rtol=1e-3, atol=1e-3)

    check_forms_agree(state)

    # A scan's atoms are approximate, and it evens out their norms only roughly.
    scanned = posterior.link.scan(posterior.link.observations).power.flatten()
    places = lattice(state.grid.lines)
    chosen = torch.cat(
        [scanned.topk(min(10, len(places))).indices, torch.arange(len(places))[:: len(places) // 30 + 1]]
    )
    chosen = chosen[state.grid.aperture.outside(places[chosen][None])[0] < 0]
    phi = sensed(measurement, atoms(measurement, state, places[chosen]))
    power = (abs(np.einsum("tlp,t->lp", phi.conj(), measurement.y.numpy().ravel())) ** 2).sum(1)
    assert np.corrcoef(scanned[chosen], power / (abs(phi) ** 2).sum((0, 2)))[0, 1] > 0.97


def test_posterior_of_streams_that_share_pilots():
    code = torch.tensor([[1, 1], [1, -1]] * 6, dtype=torch.complex128)
    y = code[:, 0] * torch.exp(0.3j * torch.arange(12)) + 0.7 * code[:, 1]
    band = {"subcarriers": 30e3 * np.arange(12), "delay_range": (-4e-6, 4e-6)}
    measurement = usbl.Measurement(
        y[None, None, None], extra_axes=[Streams(2, code[:, None])], noise_variance=0.01, **band
    )
    state = after(measurement, 5)[1][-1]
    assert state.points[0, :, 0].unique().tolist() == pytest.approx([0, 1])
    check_forms_agree(state)


def check_forms_agree(state):
    own = state.downlink
    forms = [form(own.link, own.atoms, own.variances, own.noise_variance) for form in (Posterior, WeightPosterior)]
    for one, other in zip(*(read(form, state) for form in forms), strict=True):
        torch.testing.assert_close(one, other, rtol=1e-6, atol=1e-7 * float(one.abs().max()))


def read(form, state):
    keys = ("mean", "residual", "quality", "sparsity", "second_moment", "expected_misfit", "inverse_trace")
    wanted, tangent = form.link.responses.at(state.directions).columns, torch.ones_like(state.points)
    others = [form.gradient(tangent), *form.errors(wanted), form.overlap(form.atoms.derivatives)]
    return [getattr(form, key) for key in (*keys, "log_likelihood")] + others


@pytest.mark.parametrize("name", ["panel", "polarised", "line+user", "line+time", "line+band", "raw+varied band"])
def test_every_layer_on_a_whole_lattice(name):
    measurement = case(name)
    model, states = after(measurement, 3, grid="lattice", oversampling=1, readout="mean", grid_step=FixedSignStep())
    for before, state in itertools.pairwise(states):
        noise = Dense(measurement, before).noise
        np.testing.assert_allclose(state.downlink.noise_variance[0], noise, rtol=1e-8)
        np.testing.assert_allclose(state.downlink.variances[0], Dense(measurement, before, noise=noise).variances, 1e-8)
    expected = Dense(measurement, state)
    channel = (atoms(measurement, state, state.points[0], wanted=True) * expected.mean).sum((-2, -1)) * expected.unit
    assert distance(model(measurement).channel, torch.tensor(channel).reshape(measurement.h.shape)) < 1e-14


@functools.cache
def estimator(name):
    return usbl.load_estimator(
        name, dtype=torch.complex128, **{} if name == "nomp" else {"layers": 6, "fallbacks": False}
    )


@pytest.mark.filterwarnings("ignore:paths reach the Doppler")
@pytest.mark.parametrize("name", CASES)
def test_the_reported_paths_give_the_channel(name):
    measurement, models = case(name, noise=0.01, pilots=16), ["offgrid", "learned_prior", "nomp"]
    for model in models if name in SINGLES else [models[CASES.index(name) % 3]]:
        estimate = estimator(model)(measurement.at_the_pilots() if model == "nomp" else measurement)
        paths = {key: own[0].numpy() for key, own in coordinates(estimate).items()}
        # nomp takes observations one at a time, and then reports no paths.
        assert bool(paths) != (model == "nomp" and measurement.repeated)
        if paths:
            values = responses(measurement, paths, model != "nomp")
            channel = (values * estimate.gains[0].numpy().reshape(values.shape[-2:])).sum((-2, -1))
            most = 1e-4 if "near" in name else 1e-14  # a faint atom may lie where no distance describes it
            assert distance(estimate.channel, torch.tensor(channel).reshape(estimate.channel.shape)) < most, model
        if name in SINGLES and model != "nomp":
            assert distance(estimate.channel, measurement.h) < {"offgrid": 0.005, "learned_prior": 0.03}[model]


@pytest.mark.parametrize(
    ("name", "grid"),
    [
        ("line+band", "lattice"),
        ("near panel", "working_set"),
        ("polarised+varied band", "working_set"),
        ("line+user's beams", "lattice"),
        ("raw+97 even tones", "working_set"),
    ],
)
def test_gradients_match_finite_differences(name, grid):
    measurement = case(name)
    model = usbl.load_estimator("offgrid", layers=3, grid=grid, oversampling=1, readout="mean", dtype=torch.complex128)

    def channel(y, X):
        measurement.y, measurement.X = y, X
        return model(measurement).channel

    inputs = [measurement.y.requires_grad_(), measurement.X.requires_grad_("raw" not in name)]
    assert torch.autograd.gradcheck(channel, inputs, fast_mode=True, atol=1e-6, rtol=1e-4, nondet_tol=JITTER)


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
    *_, state = model.iterate(model.initial_state(measurement))
    ours, tangent = state.posteriors[1], state.grid.tangent(state.points, 0)
    plain = Posterior(ours.link, ours.atoms, ours.variances, ours.noise_variance)
    assert type(ours) is ToeplitzPosterior
    for name in ("residual", "inverse_trace", "norms", "correlation", "sparsity", "expected_misfit", "log_likelihood"):
        torch.testing.assert_close(getattr(ours, name), getattr(plain, name), rtol=1e-8, atol=1e-9)
    torch.testing.assert_close(ours.gradient(tangent), plain.gradient(tangent), rtol=1e-8, atol=1e-8)
