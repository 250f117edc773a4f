"""Which resource elements carry pilots, and what is sent on each."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from jaxtyping import Bool, Complex, Int
from torch import Tensor

from ..algebra.sensing import Sensing, selected
from ..axes.aperture import Aperture


@dataclass(frozen=True)
class Pattern:
    """What maps a channel to y, whatever the geometry of its axes.

    Where the pilots differ by sounding or by subcarrier, or skip some resource elements, those axes of y become one
    list of E elements. It lies along the last axis, and the one before has length 1 if both are listed.

    Attributes:
        matrices: X and any other matrix through which y sees an axis, by the number of that axis.
        elements: for each listed axis, the entry of it at which each element lies.
    """

    matrices: Mapping[int, Complex[Tensor, "#B #E rows size"]]
    elements: Mapping[int, Int[Tensor, " E"]]

    @classmethod
    def of(
        cls, matrices: Mapping[int, Tensor], sounded: Bool[Tensor, "*last"] | None, sizes: tuple[int, ...], band: bool
    ) -> "Pattern":
        """From matrices [#B, *varied, rows, size]. Their `varied` axes and those of `sounded` are the last of `sizes`.

        Args:
            band: the last axis holds subcarriers. They are listed whenever the soundings are.
        """
        shapes = [matrix.shape[1:-2] for matrix in matrices.values()] + [() if sounded is None else sounded.shape]
        varied = torch.broadcast_shapes(*shapes)
        if math.prod(varied) == 1:
            return cls({axis: matrix.reshape(-1, 1, *matrix.shape[-2:]) for axis, matrix in matrices.items()}, {})
        count = 2 if band and math.prod(varied[:-1]) > 1 else 1
        last = sizes[-count:]
        listed = torch.ones(last, dtype=torch.bool, device="cpu") if sounded is None else _over(sounded, last)
        places = listed.nonzero().to(matrices[0].device).unbind(1)

        def by_element(matrix: Tensor) -> Tensor:
            if math.prod(matrix.shape[1:-2]) == 1:
                return matrix.reshape(-1, 1, *matrix.shape[-2:])
            everywhere = _over(matrix.movedim((-2, -1), (1, 2)), last, lead=3)
            return _at(everywhere, places).movedim(3, 1)

        elements = dict(enumerate(places, len(sizes) - count))
        return cls({axis: by_element(matrix) for axis, matrix in matrices.items()}, elements)

    @property
    def X(self) -> Complex[Tensor, "#B #E T N"]:
        """The station's pilots."""
        return self.matrices[0]

    @property
    def varies(self) -> bool:
        """Whether any matrix differs from one element to the next."""
        return any(matrix.shape[1] > 1 for matrix in self.matrices.values())

    def with_X(self, X: Complex[Tensor, "#B #E T N"]) -> "Pattern":
        """With other pilots at the station."""
        return replace(self, matrices={**self.matrices, 0: X})

    def listed(self, values: Tensor) -> Tensor:
        """`values` that have every sounding and subcarrier, at the elements alone."""
        if not self.elements:
            return values
        picked = _at(values, self.elements.values())
        return picked.unsqueeze(-2) if len(self.elements) == 2 else picked

    def entries_along(self, axis: int, values: Tensor) -> Tensor:
        """From a value for each entry of the last `axis`, one for each entry that y has there."""
        return values[self.elements[axis].to(values.device)] if axis in self.elements else values

    def select(self, channels: Tensor) -> "Pattern":
        """The pattern of some of the channels."""
        return replace(self, matrices={axis: selected(matrix, channels) for axis, matrix in self.matrices.items()})

    def sensing(self, aperture: Aperture, repeats: bool = True) -> Sensing:
        """The same map in factors. The last has a row for each element, and each row of the matrices that vary."""
        apart = {axis: matrix[:, 0] for axis, matrix in self.matrices.items() if matrix.shape[1] == 1}
        varied = {axis: self.matrices[axis] for axis in sorted(self.matrices.keys() - apart.keys())}
        counts = [matrix.shape[2] for matrix in varied.values()]
        joint = {axis: entries.repeat(math.prod(counts)) for axis, entries in self.elements.items()}
        for place, (axis, matrix) in enumerate(varied.items()):
            before, after = math.prod(counts[:place]), math.prod(counts[place + 1 :])
            rows = matrix.transpose(1, 2)[:, None, :, None]
            joint[axis] = rows.expand(-1, before, -1, after, -1, -1).flatten(1, 4)
        return replace(Sensing.of(aperture, apart, joint, repeats), pilots=self.X.shape[2])


def _at(values: Tensor, places: Iterable[Tensor]) -> Tensor:
    """The entries that `places` name, one list of them for each of the last axes."""
    index: tuple[Any, ...] = (..., *places)
    return values[index]


def _over(values: Tensor, sizes: tuple[int, ...], lead: int = 0) -> Tensor:
    """With `sizes` as the axes after the `lead` first. Those that `values` has there broadcast to them."""
    own = (1, *values.shape[lead:])[-len(sizes) :]
    return values.reshape(*values.shape[:lead], *own).expand(*values.shape[:lead], *sizes)
