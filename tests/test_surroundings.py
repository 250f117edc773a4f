"""What a user's block sees around an atom is near it, on every kind of array and grid."""

import pytest
import torch
from helpers import simulate

import unfolded_sbl as usbl
from unfolded_sbl.arrays import panel, ula
from unfolded_sbl.channels import Ofdm

pytestmark = pytest.mark.shapes


def state_after(layers, array, grid, **scene):
    model = usbl.load_estimator("offgrid", layers=3, grid=grid)
    first = model.initial_state(simulate(array, 2, **scene))
    return [first, *(state for state in model.iterate(first))][layers]


@pytest.mark.parametrize(("array", "grid"), [(ula(16), "sine"), (ula(16), "lattice"), (panel(6, 4), "lattice")])
def test_pixels_that_touch_are_one_step_apart_along_one_coordinate(array, grid):
    state = state_after(0, array, grid)
    coordinates = state.directions.unbind(2)
    image = state.as_image(*coordinates)
    assert image.ndim == 4 and torch.equal(image.flatten(2), torch.stack(coordinates, dim=1))
    for coordinate, axis in enumerate(range(4 - len(coordinates), 4)):
        steps = image.diff(dim=axis).movedim(1, -1).reshape(-1, len(coordinates))
        expected = steps[0, coordinate] * torch.eye(len(coordinates))[coordinate]
        assert expected.sum() > 0 and torch.allclose(steps, expected, atol=1e-5)


@pytest.mark.parametrize(("scene", "message"), [({}, "grid=lattice"), ({"ofdm": Ofdm(8, 1e6)}, "working set")])
def test_atoms_that_form_no_image_are_refused(scene, message):
    state = state_after(0, panel(4, 4), "sine", **scene)
    with pytest.raises(usbl.InputError, match=message):
        state.as_image(state.downlink.variances)


@pytest.mark.parametrize(
    ("layers", "array", "grid", "scene"),
    [
        (2, ula(16), "sine", {}),
        (2, panel(6, 4), "sine", {}),
        (2, panel(6, 4), "lattice", {}),
        (0, ula(16), "auto", {"ofdm": Ofdm(8, 1e6)}),
        (1, ula(16), "auto", {"ofdm": Ofdm(8, 1e6)}),
    ],
)
def test_neighbours_are_the_nearest_atoms(layers, array, grid, scene):
    state = state_after(layers, array, grid, **scene)
    near = state.neighbours(5)
    places = state.directions[0] / torch.tensor([own.span / own.cells for own in state.grid.aperture.coordinates])
    held = range(len(places)) if state.occupied is None else state.occupied[0].nonzero()[:, 0].tolist()
    for atom in range(0, len(places), 7):
        distances = sorted(float((places[other] - places[atom]).norm()) for other in held if other != atom)[:5]
        assert near.present[0, atom].sum() == len(distances)
        assert near.gaps[0, atom].norm(dim=1).tolist() == pytest.approx([*distances, *[0] * 5][:5], abs=1e-4)
    variances = state.downlink.variances
    assert torch.equal(near.gather(variances)[1], variances[1][near.index[1]] * near.present[1])
