"""The elements of an array, in the far field: p is a position in wavelengths, and u holds direction cosines."""

from collections.abc import Mapping

import torch
from jaxtyping import Float
from torch import Tensor

from ..arrays import Array
from .axis import Axis, Meaning


class Antennas(Axis):
    """A line or a plane of elements. Two polarisations share each path, but not its gain.

    Args:
        carrier: in Hz.
        all_visible: seek every visible direction, as several frequencies call for, and not one period of the response.
    """

    directional = True

    def __init__(
        self,
        array: Array,
        carrier: float,
        name: str = "directions",
        squints: bool = False,
        all_visible: bool = False,
    ) -> None:
        positions = array.in_wavelengths(carrier)
        self.given_axes = array.axes
        self.carrier, self.squints, self.centre = carrier, squints, positions.mean(0)
        self.frame = array.row_axes  # so that a lattice follows the rows and columns of a panel
        places = (positions - self.centre) @ self.frame
        reaches = [1.0 if all_visible or squints else _period(column) / 2 for column in places.detach().T]
        super().__init__(places, [(-reach, reach) for reach in reaches], name, groups=array.polarisation)

    def meaning(self, points: Float[Tensor, "B L d"]) -> Meaning:
        directions = points[..., : len(self.frame)] @ self.frame.T.to(points)
        return Meaning({self.name: directions}, directions @ self.centre.to(points))

    def locate(self, values: Mapping[str, Tensor]) -> Float[Tensor, "B L d"]:
        return values[self.name] @ self.frame.to(values[self.name])

    def outside(self, points: Float[Tensor, "B L d"]) -> Float[Tensor, "B L"]:
        return points[..., : len(self.frame)].square().sum(2) - 1

    def unturned(self) -> Axis:
        return self.changed(places=self.places @ self.frame.T, frame=torch.eye(len(self.frame), device="cpu").double())

    def retuned(self, ratios: Float[Tensor, " R"]) -> Axis:
        return self.changed(places=(ratios[:, None, None] * self.places).flatten(0, 1))


def _period(coordinates: Tensor) -> float:
    """The period in u of the response along one axis, or the visible range 2 if that is shorter."""
    gaps = coordinates.sort().values.diff()
    gaps = gaps[gaps > 1e-3]
    if len(gaps) == 0:
        return 2.0
    steps = (gaps / gaps.min()).round()
    pitch = float(gaps.sum() / steps.sum())
    cells = (coordinates - coordinates.min()) / pitch
    # With room above half a wavelength, so that the grid of the commonest array stands still as its elements move.
    return 1 / pitch if pitch > 0.5001 and (cells - cells.round()).abs().max() < 0.01 else 2.0
