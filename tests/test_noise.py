"""Noise that is not white, rows that carry none, and a noise level that the user knows."""

import pytest
import torch
from helpers import changed, distance, error, rng, simulate
from on_device import JITTER

import unfolded_sbl as usbl
from unfolded_sbl.channels.source import complex_normal, random_phases

NAMES = ["offgrid", "learned_prior", "nomp"]


def load(name):
    return usbl.load_estimator(name, dtype=torch.complex128, **{"layers": 30} if name == "offgrid" else {})


@pytest.mark.parametrize("pilots", [16, 40])
@pytest.mark.parametrize("name", NAMES)
def test_padding_and_copies_change_nothing(name, pilots):
    measurement, model = simulate(pilots=pilots, uplink=None), load(name)
    expected = model(measurement)
    assert error(model, measurement) < 0.1
    for extra in (lambda rows: 0 * rows[:, :5], lambda rows: rows, lambda rows: rows[:, 3:6]):
        y, X = (torch.cat([rows[:, :7], extra(rows), rows[:, 7:]], dim=1) for rows in (measurement.y, measurement.X))
        assert distance(model(changed(measurement, y=y, X=X)).channel, expected.channel) < 1e-10


@pytest.mark.parametrize("name", NAMES)
def test_channels_padded_to_a_common_length_are_each_estimated_as_alone(name):
    measurement, model, lengths = simulate(pilots=24, uplink=None), load(name), torch.tensor([24, 12, 18, 12])
    keep = torch.arange(24) < lengths[:, None]
    padded = model(changed(measurement, y=measurement.y * keep, X=measurement.X * keep[..., None]))
    for row, length in enumerate(lengths):
        own = measurement[row]
        alone = model(changed(own, y=own.y[:, :length], X=own.X[:, :length]))
        assert distance(padded.channel[row : row + 1], alone.channel) < 1e-10
        assert distance(padded.gains[row : row + 1, : alone.gains.shape[1]], alone.gains) < 1e-8


def test_a_repeated_pilot_with_its_own_noise_is_kept():
    once, again = simulate(count=30, snr_db=0, uplink=None), complex_normal((30, 16), rng(1))
    y = torch.cat([once.y, (once.X @ once.h[..., None])[..., 0] + again], dim=1)
    model = usbl.load_estimator("learned_prior")
    assert error(model, changed(once, y=y, X=once.X.repeat(1, 2, 1))) < 0.7 * error(model, once)


@pytest.mark.parametrize("pilots", [20, 32, 64])
@pytest.mark.parametrize("name", NAMES)
def test_a_combiner_is_whitened(name, pilots):
    clean, model = simulate(uplink=None), load(name)
    W = random_phases((pilots, 32), rng()).to(torch.complex128)
    y = (clean.h + 0.1 * complex_normal((4, 32), rng(1))).to(W) @ W.T
    U, S, Vh = torch.linalg.svd(W, full_matrices=False)
    by_hand = changed(clean, y=y @ U.conj() / S, X=Vh, noise_variance=0.01)
    combined = changed(clean, y=y, X=W, noise_variance=0.01, combiner=True)
    assert distance(model(combined).channel, model(by_hand).channel) < 1e-9 and error(model, combined) < 0.01
    if pilots > 32:  # y then shows by itself that its noise went through W
        unsaid = changed(clean, y=y, X=W, noise_variance=0.32)
        assert distance(model(unsaid).channel, model(by_hand).channel) < 1e-9


@pytest.mark.parametrize("combiner", [False, True])
def test_a_known_covariance_sees_past_an_interferer(combiner):
    clean, size = simulate(count=8, pilots=20, snr_db=20, uplink=None), 32 if combiner else 20
    direction = complex_normal((8, size, 1), rng(1))
    noise = 0.1 * complex_normal((8, size, 1), rng(2)) + 5 * direction * complex_normal((8, 1, 1), rng(3))
    y = clean.X @ (clean.h[..., None] + noise) if combiner else clean.X @ clean.h[..., None] + noise
    covariance, model = 0.01 * torch.eye(size) + 25 * direction @ direction.mH, usbl.load_estimator("learned_prior")
    jammed = changed(clean, y=y[..., 0], noise_variance=None, blind=False, combiner=combiner)
    known = changed(jammed, combiner=combiner, noise_covariance=covariance)
    assert error(model, known) < min(0.01, 0.1 * error(model, jammed))
    torch.testing.assert_close(model(known).noise_variance, known.noise_variance, rtol=1e-4, atol=0)


def test_a_combiner_with_orthonormal_rows_passes_gradients():
    measurement, model = simulate(count=1, pilots=5), usbl.load_estimator("learned_prior", layers=2).double()
    X = torch.linalg.svd(measurement.X.to(torch.complex128), full_matrices=False).Vh.requires_grad_()
    assert torch.autograd.gradcheck(
        lambda X: model(changed(measurement, X=X, combiner=True)).channel, X, fast_mode=True, nondet_tol=JITTER
    )


@pytest.mark.parametrize(
    ("covariance", "message"),
    [(torch.ones(16, 16), "singular"), (-torch.eye(16), "positive"), (torch.ones(16, 16).triu(), "Hermitian")],
)
def test_a_covariance_that_is_none(covariance, message):
    with pytest.raises(usbl.InputError, match=message):
        usbl.load_estimator("ls")(changed(simulate(), noise_covariance=covariance))


@pytest.mark.parametrize("name", ["offgrid", "offgrid_uplink", "learned_step", "learned_prior"])
def test_a_stated_noise_level_is_used_and_a_simulated_one_is_not(name):
    simulated, model = simulate(count=4, pilots=32, snr_db=0, pilot_kind="dft"), usbl.load_estimator(name, layers=12)
    stated = changed(simulated, blind=False)
    torch.testing.assert_close(model(stated).noise_variance, stated.noise_variance, rtol=1e-5, atol=0)
    assert torch.equal(model(simulated).channel, model(changed(simulated, noise_variance=None)).channel)
    assert error(model, stated) < 0.05


def test_the_command_takes_a_combiner_as_it_is_written(command):
    clean, W = simulate(count=16, uplink=None), random_phases((32, 30), rng())
    y = (clean.h + 0.1 * complex_normal((16, 32), rng(1))) @ W.conj()
    torch.save({"y": y, "W": W}, "a.pt")
    with pytest.raises(SystemExit, match="--hermitian"):
        command("a.pt", "out.npz", "--ula", 32, "--key", "X=W")
    command("a.pt", "out.npz", "--ula", 32, "--key", "X=W", "--hermitian", "--combiner")
    expected = usbl.load_estimator("learned_prior")(usbl.Measurement(y, W.mH, clean.array, combiner=True)).channel
    assert distance(usbl.io.reading.read_channels("out.npz", 32)[..., 0], expected) < 1e-8
    assert usbl.nmse(expected, clean.h).mean() < 0.005


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["offgrid", "learned_prior"])
def test_a_blind_call_on_a_short_y_warns(name):
    model = load(name)
    with pytest.warns(UserWarning, match="too short .* 16 numbers.* noise_variance"):
        model(simulate(count=1, pilots=16))
    for enough in ({"pilots": 16, "blind": False}, {"pilots": 4, "observations": 5}):
        model(simulate(count=1, **enough))
    assert usbl.check_fit(model, simulate(count=8, pilots=17)).error is not None
