import math

import numpy as np
import pytest
import scipy.sparse
import torch
from helpers import changed, distance, rng, simulate

import unfolded_sbl as usbl
from unfolded_sbl.arrays import Array, circular, panel, steering, ula
from unfolded_sbl.sbl.supports.choosing import make_grid


@pytest.mark.parametrize("name", ["y", "X", "h", "h_uplink", "noise_variance", "positions"])
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_bad_values_name_the_argument_and_the_row(name, bad):
    measurement = simulate()
    values = getattr(measurement, name).clone()
    values[2] = bad
    with pytest.raises(usbl.InputError, match=f"^{name} has NaN or inf in row 2"):
        changed(measurement, **{name: values})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"X": np.ones((16, 31))}, r"X has shape \[16, 31\].*\[16, 32\]"),
        ({"X": np.zeros((16, 32))}, "X is all zero"),
        ({"y": np.ones((4, 16, 2, 2))}, "y must be"),
        ({"y": np.ones((0, 16))}, "non-empty"),
        ({"y": "text"}, "y must hold numbers"),
        ({"h": np.ones((3, 32))}, "h has shape"),
        ({"h_uplink": np.ones((4, 31))}, "h_uplink has shape"),
        ({"uplink_frequency": None}, "needs uplink_frequency"),
        ({"uplink_frequency": 1.98}, "check the units"),
        ({"frequency": 2.17}, "check the units"),
        ({"frequency": -1}, "positive"),
        ({"frequency": [1e9, 2e9]}, "one number"),
        ({"positions": 69.0 * np.arange(32)}, "check the units"),
        ({"positions": np.zeros(32)}, "same place twice"),
        ({"positions": np.random.default_rng(0).random((32, 3))}, "one plane"),
        ({"noise_variance": -1}, "negative"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(usbl.InputError, match=message):
        changed(simulate(), **changes)


def test_numpy_vectors_and_real_pilots_are_taken():
    measurement, model = simulate(count=1), usbl.load_estimator("offgrid", layers=5)
    pilots = measurement.X[0].real
    plain = usbl.Measurement(
        measurement.y[0].numpy().astype(">c16"), pilots.numpy(), measurement.positions[:, 0].tolist(), 2.17e9
    )
    assert distance(model(plain).channel, model(changed(measurement, X=pilots + 0j)).channel) < 1e-8


def test_steering_follows_equation_4():
    expected = np.exp(-2j * np.pi * 0.5 * np.arange(5) * np.sin(0.3))
    np.testing.assert_allclose(steering(ula(5).in_wavelengths(), torch.tensor([np.sin(0.3)])), expected)


def test_circular_neighbours_are_one_spacing_apart():
    positions = circular(9, 0.4).in_wavelengths()
    np.testing.assert_allclose((positions - positions.roll(1, 0)).norm(dim=1), 0.4)


@pytest.mark.parametrize("array", [ula(8), panel(4, 3)], ids=["line", "plane"])
def test_slanted_positions_keep_their_distances(array):
    frame = torch.linalg.qr(torch.tensor([[1.0, 2, 3], [-1, 0.5, 2], [0.3, 1, -1]]).double()).Q[: array.dimensions]
    slanted = Array(array.positions @ frame + 1, array.frequency)
    assert slanted.dimensions == array.dimensions
    torch.testing.assert_close(torch.pdist(slanted.positions), torch.pdist(array.positions))


def test_the_sine_grid_spans_one_period_unless_the_uplink_needs_more():
    alone, with_uplink = map(simulate(ula(16, 0.625)).aperture, (False, True))
    np.testing.assert_allclose(make_grid("sine", alone, 8).start.sin()[:, 0], np.arange(-0.7, 0.8, 0.2))
    np.testing.assert_allclose(make_grid("sine", with_uplink, 4).start.sin()[:, 0], [-0.75, -0.25, 0.25, 0.75])


@pytest.mark.parametrize("size", [(8, 4), (6, 6)])
def test_the_lattice_follows_a_turned_panel(size):
    turn = torch.tensor([[math.cos(0.5), math.sin(0.5)], [-math.sin(0.5), math.cos(0.5)]], dtype=torch.float64)
    array = Array(panel(*size).positions @ turn, 2.17e9)
    grid, positions = make_grid("lattice", simulate(array).aperture(), oversampling=1), array.in_wavelengths()
    atoms = steering(positions, grid.aperture.meaning(grid.start[None])[0]["directions"][0])
    np.testing.assert_allclose((atoms @ atoms.mH).abs() / len(positions), np.eye(len(positions)), atol=1e-5)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("ofgrid", {}, "did you mean offgrid.*choose from"),
        ("offgrid", {"layer": 3}, "its options are layers"),
        ("offgrid", {"layers": 0}, "layers must be"),
        ("offgrid", {"readout": "ls"}, "least_squares, mean"),
        ("offgrid", {"grid_points": 10**7}, "above the limit"),
        ("offgrid", {"tolerance": -1}, "tolerance must be"),
        ("offgrid", {"dtype": torch.float16}, "dtype"),
    ],
)
def test_bad_options_are_named(name, options, message):
    with pytest.raises(usbl.InputError, match=message):
        usbl.load_estimator(name, **options)


@pytest.mark.parametrize(
    ("name", "need"),
    [
        ("offgrid_uplink", "uplink"),
        ("nomp", "noise level"),
        ("dft_l1", "noise level"),
        ("lmmse", "training data"),
        ("dictionary", "training data"),
        ("oracle", "noise level"),
    ],
)
def test_a_method_says_what_it_needs(name, need):
    with pytest.raises(usbl.InputError, match=f"needs (the )?{need}"):
        usbl.load_estimator(name)(changed(simulate(), h_uplink=None, noise_variance=None))


@pytest.mark.parametrize(
    "index", [2, -2, np.int64(2), torch.tensor(2), np.array(2), [2], np.arange(4) == 2, slice(2, 1, -1)], ids=range(8)
)
def test_every_kind_of_index_gives_a_batch(index):
    measurement = simulate()
    part = measurement[index]
    assert torch.equal(part.y, measurement.y[2:3]) and torch.equal(part.X, measurement.X[2:3])
    assert torch.equal(part.rays.powers, measurement.rays.powers[2:3])


@pytest.mark.parametrize("kind", [np.int64, np.uint8, np.array, torch.tensor])
def test_numpy_and_torch_scalars_are_numbers(kind):
    expected = simulate(ula(32), 4, 16, 10)
    measurement = simulate(ula(kind(32), np.float32(0.5)), kind(4), kind(16), kind(10))
    assert torch.equal(measurement.y, expected.y)
    assert usbl.load_estimator("offgrid", layers=kind(3), oversampling=kind(2))(measurement).layers.tolist() == [3] * 4


def test_nmse_takes_numpy_and_a_lone_channel():
    assert usbl.nmse(torch.tensor([1j, 1]), np.array([2j, 0])).tolist() == [0.5]


@pytest.mark.parametrize(
    "form", [np.bool_, np.uint16, np.longdouble, scipy.sparse.csr_array, lambda X: torch.tensor(X).to_sparse()]
)
def test_selection_pilots_in_any_type_and_an_array_for_positions(form):
    array, X = ula(8), np.eye(8)[::2]
    measurement = usbl.Measurement(np.ones(4), form(X), array)
    np.testing.assert_array_equal(measurement.X, X)
    assert torch.equal(measurement.positions, array.positions) and measurement.frequency == array.frequency


def test_what_would_be_dropped_in_silence_is_refused():
    measurement = simulate()
    with pytest.raises(usbl.InputError, match="no gradient flows to frequency"):
        changed(measurement, frequency=torch.tensor(2e9, requires_grad=True))
    with pytest.raises(usbl.InputError, match="masked"):
        changed(measurement, y=np.ma.masked_where(np.eye(4, 16), measurement.y.numpy()))


@pytest.mark.parametrize("size", [(32, 1), (8, 4), (6, 6)])
@pytest.mark.parametrize(("frequency", "decimals"), [(3.5e9, 3), (28e9, 4), (12e9, 3)])
def test_rounded_surveys_are_flattened_and_evened(size, frequency, decimals):
    array = panel(*size, frequency=frequency)
    frame = torch.linalg.qr(torch.tensor([[1.0, 2, 3], [-1, 0.5, 2], [0.3, 1, -1]]).double()).Q[: array.dimensions]
    surveyed = Array((array.positions @ frame + 1).round(decimals=decimals), frequency)
    assert surveyed.dimensions == array.dimensions
    assert (torch.pdist(surveyed.positions) - torch.pdist(array.positions)).square().mean() < (0.2 / 10**decimals) ** 2


def test_an_uneven_survey_is_flattened_but_not_evened():
    places = 0.05 * (0.4 + torch.rand(20, generator=rng(), dtype=torch.float64)).cumsum(0)
    surveyed = Array((places[:, None] * torch.tensor([0.6, 0.8])).round(decimals=3), 3.5e9)
    assert (surveyed.positions[:, 0].diff() - places.diff()).abs().max() < 0.0015
