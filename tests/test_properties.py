"""What must hold for every estimator, whatever its arithmetic."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from apertures import case, normal
from helpers import changed, distance, error, rng, simulate
from on_device import JITTER

import unfolded_sbl as usbl
from unfolded_sbl._base.gradients import is_plain_inference
from unfolded_sbl.arrays import circular, panel, scattered, steering, ula
from unfolded_sbl.channels import Ofdm
from unfolded_sbl.sbl import LineSearchStep

SBL = ["offgrid", "offgrid_uplink", "sbl", "learned_step", "learned_prior", "learned_prior_uplink"]
_SPECIAL = ("crb", "delay_profile", "root_music", "esprit", "aligned_mean")
NAMES = [name for name in usbl.estimator_names() if name not in _SPECIAL]
QUICK = {"dictionary": {"rounds": 2}, "held": {"estimator": {"layers": 10}}}
WORKING_SETS = [
    "near line",
    "line+user",
    "polarised+band",
    "unknown+time",
    "line+outside",
    "raw+observations+time+band",
    "panel+varied band",
    "line+user's beams",
]
ARRAYS = {"ula": ula(32), "panel": panel(6, 4)}


def load(name, array, dtype=torch.complex128):
    options = {"layers": 10, "grid_points": 60} if name in (*SBL[:3], "paper") else QUICK.get(name, {})
    model = usbl.load_estimator(name, dtype=dtype, **options)
    if "training data" in model.needs:
        model.fit(simulate(array, 100, seed=9).h, array)
    return model


@pytest.mark.parametrize("name", [name for name in NAMES if name != "paper"])
def test_units_do_not_matter(name):
    measurement, model = simulate(), load(name, ula(32), torch.complex64)
    expected = error(model, measurement)
    assert expected < (0.8 if name == "lamp" else 0.7)  # it comes untrained
    for gain, power in [(1e-9, 1), (1e9, 1), (1e9, 1e-9), (1e-9, 1e9)]:
        scaled = changed(
            measurement,
            y=measurement.y * (gain * power),
            X=measurement.X * power,
            h=measurement.h * gain,
            h_uplink=measurement.h_uplink / gain,
            noise_variance=measurement.noise_variance * (gain * power) ** 2,
        )
        scaled.rays = usbl.model.rays.Rays(measurement.rays.directions, measurement.rays.powers.double() * gain**2)
        assert error(model, scaled) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(("seed", "array"), list(enumerate(ARRAYS)))
@pytest.mark.parametrize("name", [*SBL, "overcomplete_l1", "nomp"])
def test_phase_shift_and_element_order_do_not_matter(name, array, seed):
    measurement, model = simulate(ARRAYS[array], 2, seed=seed), load(name, ARRAYS[array])
    expected = model(measurement).channel
    turn = torch.tensor(0.7j + seed * 1j, dtype=torch.complex128).exp()
    assert distance(model(changed(measurement, y=measurement.y.to(turn) * turn)).channel, expected * turn) < 1e-8
    assert distance(model(changed(measurement, positions=measurement.positions + 3.21)).channel, expected) < 1e-8
    order = torch.randperm(measurement.array.antennas, generator=rng(seed))
    shuffled = changed(
        measurement,
        X=measurement.X[..., order],
        positions=measurement.positions[order],
        h_uplink=measurement.h_uplink[:, order],
    )
    assert distance(model(shuffled).channel, expected[:, order]) < 1e-8


@pytest.mark.shapes
@pytest.mark.parametrize("name", NAMES)
def test_a_channel_does_not_depend_on_its_batch_and_zero_gives_zero(name):
    measurement, model = simulate(), load(name, ula(32))
    together = model(measurement).channel
    assert torch.equal(model(measurement).channel, together)
    assert distance(model(measurement[2]).channel, together[2:3]) < 1e-10
    keep = torch.tensor([1, 0, 1, 1])[:, None]
    silent = model(changed(measurement, y=measurement.y * keep, h_uplink=measurement.h_uplink * keep))
    assert not silent.channel[1].any()
    assert distance(silent.channel[[0, 2, 3]], together[[0, 2, 3]]) < 1e-10
    assert all(value.isfinite().all() for value in vars(silent).values() if value is not None)


@pytest.mark.filterwarnings("ignore:paths reach the Doppler", "ignore:y is too short")
@pytest.mark.parametrize(("index", "axes"), list(enumerate(WORKING_SETS)))
def test_a_working_set_has_these_properties_on_every_axis(index, axes):
    model = usbl.load_estimator(("learned_prior", "offgrid")[index % 2], layers=4, dtype=torch.complex128)
    measurement = case(axes)[[0, 0, 0]]
    assert model.initial_state(changed(measurement)).grid.exchanges
    expected = model(measurement).channel
    factors = torch.tensor([1e-9j, 0, 1e9 * (0.6 - 0.8j)], dtype=torch.complex128).reshape(
        3, *[1] * (expected.ndim - 1)
    )
    model.chunk_size = lambda _: 2
    found = model(changed(measurement, y=measurement.y * factors * 1e3, X=measurement.X * 1e3)).channel
    assert not found[1].any() and distance(found[::2], (expected * factors)[::2]) < 1e-8


@pytest.mark.parametrize("name", ["offgrid", "learned_step", "learned_prior"])
def test_a_working_set_does_not_depend_on_the_places_that_its_batch_needs(name):
    measurement = simulate(ula(8), 3, 6, torch.tensor([-25.0, 5, 30]), ofdm=Ofdm(24, 1e6), uplink=None)
    model = usbl.load_estimator(name, layers=5, dtype=torch.complex128)
    alone = torch.cat([model(measurement[row]).channel for row in range(3)])
    assert distance(alone, model(measurement).channel) < 1e-10


def mixed_batch(seed, by_subcarrier):
    """Channels that share only their shape: each has pilots of another kind, and its own SNR and flaws."""
    random, antennas, tones = np.random.default_rng(seed), 4, 24
    eye, shifts = np.eye(antennas), np.exp(2j * np.pi * np.outer(np.arange(tones), np.arange(antennas)) / antennas)
    kinds = [
        eye,
        3 * eye,
        np.fft.fft(eye) / 2,
        normal(random, 4, 4),
        eye * [1, 1, 1, 0],
        normal(random, 4, 2) @ normal(random, 2, 4),
    ]
    if by_subcarrier:
        kinds = [shifts, shifts[:, ::-1], 1j ** random.integers(0, 4, shifts.shape), normal(random, tones, antennas)]
        kinds = [kind[:, None] for kind in kinds]
    X = np.stack([kinds[index] for index in random.permutation(len(kinds))])
    count, real = len(X), np.where(random.random((len(X), 1, 1)) < 0.5, 1, normal(random, len(X), antennas, 1))
    turns = (
        np.exp(-2j * np.pi * random.uniform(0, reach, (count, 2, 1)) * np.arange(size))
        for reach, size in ((1, antennas), (0.2, tones))
    )
    h = real * np.einsum("bpn,bpk->bnk", *turns)
    y = np.einsum(
        "bktn,bnk->btk", np.broadcast_to(X if by_subcarrier else X[:, None], (count, tones, *X.shape[-2:])), h
    )
    noise = 10.0 ** random.integers(-7, 0, count)
    y = y + noise[:, None, None] ** 0.5 * normal(random, *y.shape)
    y[0, :, 1::2] = 0
    y[1] += normal(random, y.shape[1], 1) * normal(random, tones)
    options = {"subcarriers": 120e3, "squint": False, "noise_variance": noise * (random.random(count) < 0.7)}
    return usbl.Measurement(y, X, ula(antennas), **options)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("by_subcarrier", [False, True])
@pytest.mark.parametrize(("seed", "name"), list(enumerate(["offgrid", "learned_prior", "nomp", "ls"])))
def test_a_channel_does_not_depend_on_neighbours_with_other_pilots(seed, name, by_subcarrier):
    measurement = mixed_batch(seed, by_subcarrier)
    model = usbl.load_estimator(name, dtype=torch.complex128, **{"layers": 5} if name in SBL else {})
    together = model(measurement)
    for row in range(len(measurement)):
        alone = model(measurement[row])
        assert distance(together.channel[row : row + 1], alone.channel) < 1e-9
        if name in SBL:
            assert together.fits[row] == alone.fits and together.noise_variance[row] == pytest.approx(
                alone.noise_variance.item()
            )


class Weighted(torch.nn.Module):
    def __init__(self, weights):
        super().__init__()
        self.weights = weights

    def forward(self, state, link):
        return state.posteriors[link].second_moment * self.weights().to(state.points.device)


@pytest.mark.parametrize("training", [False, True])
def test_a_block_passes_the_gradient_to_a_tensor_of_an_outer_network(training):
    outer, measurement = torch.zeros(24, dtype=torch.float64, requires_grad=True), simulate(ula(16), 2, 10)

    def loss(outer):
        model = usbl.sbl.UnfoldedSBL(3, 24, readout="mean", precision_update=Weighted(outer.exp))
        return usbl.nmse(model.double().train(training)(measurement).channel, measurement.h).sum()

    assert torch.autograd.gradcheck(loss, outer, fast_mode=True, nondet_tol=JITTER)


def test_the_built_in_estimators_are_not_taken_for_a_users_code():
    measurement = simulate(ofdm=Ofdm(8, 1e5))
    assert all(is_plain_inference(usbl.load_estimator(name), measurement) for name in SBL)


def test_a_misspelt_change_is_refused():
    for name in ("noise_varience", "positions"):
        with pytest.raises(usbl.InputError, match=f"has no {name} to change"):
            simulate().changed(**{name: 1})


@pytest.mark.parametrize("options", [{}, {"layers": 9, "tied": False, "grid_step": usbl.sbl.ScaledSignStep()}])
def test_another_depth_is_saved(options, tmp_path):
    model, measurement = usbl.load_estimator("offgrid", **options).with_depth(7), simulate(panel(6, 4), 2)
    usbl.save_model(model, tmp_path / "model.pt")
    assert torch.equal(usbl.load_estimator(tmp_path / "model.pt")(measurement).channel, model(measurement).channel)


@pytest.mark.parametrize("name", ["offgrid", "learned_prior", "nomp"])
def test_chunks_and_shared_pilots_change_nothing(name):
    measurement, model = simulate(count=5), load(name, ula(32))
    expected = model(changed(measurement, X=measurement.X[0].repeat(5, 1, 1)))
    model.chunk_size = lambda _: 2
    chunked = model(changed(measurement, X=measurement.X[0]))
    assert distance(chunked.channel, expected.channel) < 1e-10
    assert distance(chunked.gains, expected.gains) < 1e-8


@pytest.mark.parametrize("array", [ula(32, 0.6), panel(6, 4), circular(20), scattered(20)], ids=range(4))
@pytest.mark.parametrize("name", ["offgrid", "learned_prior", "nomp", "overcomplete_l1"])
def test_paths_add_up_to_the_channel(name, array):
    measurement = simulate(array, 2)
    model = load(name, array)
    model.fallbacks = False  # they add a dense part
    estimate = model(changed(measurement, positions=measurement.positions + 0.4))
    positions = array.in_wavelengths() + 0.4 * array.frequency / usbl.arrays.SPEED_OF_LIGHT
    assert (
        distance((estimate.gains[:, None] @ steering(positions, estimate.directions))[:, 0], estimate.channel) < 1e-12
    )


@pytest.mark.parametrize("name", ["offgrid", "learned_prior", "nomp"])
def test_a_lone_path_is_found_off_the_grid(name):
    estimate = usbl.load_estimator(name)(simulate(snr_db=20, source=usbl.channels.FixedPaths([17.3])))
    strongest = estimate.directions[..., 0].gather(1, estimate.gains.abs().argmax(1, keepdim=True))
    assert (strongest.asin().rad2deg() - 17.3).abs().max() < 0.5  # a beam is 3.7° wide


def test_the_noise_variance_is_in_the_units_of_y():
    measurement = simulate(count=16, pilots=28, snr_db=0)
    estimate = usbl.load_estimator("learned_prior")(changed(measurement, y=measurement.y * 1e-3))
    assert 0.4e-6 < estimate.noise_variance.mean() < 2.5e-6


def test_tolerance_stops_each_channel_on_its_own():
    measurement = simulate(count=6)
    options = {"grid_points": 48, "dtype": torch.complex128, "fallbacks": False}
    stopped = usbl.load_estimator("offgrid_uplink", layers=80, tolerance=0.01, **options)(measurement, trace=True)
    assert len(stopped.layers.unique()) > 2 and stopped.layers.min() < 30
    assert distance(stopped.trace.channel[:, -1], stopped.channel) < 1e-12
    for row, layers in enumerate(stopped.layers.tolist()):
        alone = usbl.load_estimator("offgrid_uplink", layers=layers, **options)(measurement[row])
        assert distance(alone.channel, stopped.channel[row : row + 1]) < 1e-10


def test_the_trace_holds_what_a_shorter_stack_returns():
    measurement = simulate()
    trace = usbl.load_estimator("offgrid", layers=6)(measurement, trace=True).trace
    shorter = usbl.load_estimator("offgrid", layers=4, fallbacks=False)(measurement)
    assert distance(trace.channel[:, 3], shorter.channel) < 1e-10


@pytest.mark.parametrize("name", SBL)
def test_noiseless_and_degenerate_input_stays_finite(name):
    measurement = simulate(snr_db=200, source=usbl.channels.FixedPaths([3.0]))
    model = usbl.load_estimator(name)
    assert error(model, measurement) < 0.01
    repeated = measurement.X[:, :1].expand(-1, 16, -1)
    assert model(changed(measurement, X=repeated, y=measurement.y[:, :1].expand(-1, 16))).channel.isfinite().all()


@pytest.mark.parametrize("name", [*SBL, "nomp", "ls", "oracle"])
def test_no_tensor_is_made_on_the_default_device(name):
    """Stands in for a GPU: anything that ignores the input's device lands on `meta` and fails."""
    measurement, model = simulate(panel(6, 4), 2), load(name, None)
    expected = model(measurement).channel
    with torch.device("meta"):
        assert torch.equal(model(measurement).channel, expected)


@pytest.mark.parametrize(
    "options", [{"grid": "angle"}, {"grid": "lattice"}, {"grid_step": LineSearchStep()}, {"readout": "mean"}]
)
def test_each_variant_beats_the_still_grid(options):
    measurement = simulate(count=16, snr_db=20)
    moving = usbl.load_estimator("offgrid", grid_points=52, **options)
    assert error(moving, measurement) < 0.6 * error(usbl.load_estimator("sbl", grid_points=52), measurement)


@pytest.mark.parametrize("name", ["offgrid", "learned_prior"])
def test_joint_observations_beat_separate_ones(name):
    measurement = simulate(ula(48), 12, pilots=13, source=usbl.channels.Clustered(paths=3), observations=4, uplink=None)
    model = usbl.load_estimator(name)
    separate = [error(model, changed(measurement, y=measurement.y[..., m], h=measurement.h[..., m])) for m in range(4)]
    assert model(measurement).channel.shape == (12, 48, 4)
    assert error(model, measurement) < 0.32 * sum(separate) / 4


def test_importing_loads_nothing_heavy():
    heavy = "{'lightning', 'matplotlib', 'sionna', 'h5py'}"
    code = "import sys; from unfolded_sbl.cli import evaluate, merge, start, train; "
    code += "assert 'torch' not in sys.modules; import unfolded_sbl as u; u.load_estimator('learned_prior'); "
    code += f"print({heavy} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
