"""Each atom's surroundings: its nearest atoms, and sums over wider regions. Distances are in natural units."""

import math
from abc import ABC, abstractmethod
from functools import lru_cache

import torch
from jaxtyping import Float, Int, Shaped
from torch import Tensor

from ...base.errors import InputError
from ...base.threads import cached_property
from ...solver.state import State, shared
from ...solver.support import Support

_NEAREST = 6  # in a working set
_AROUND, _ALONG = 12, 4  # channels that are summed all around an atom, and along each axis


class Neighbourhood(ABC):
    """The k nearest atoms of each.

    Attributes:
        index: which they are.
        gaps: the way to each.
        offsets: of each atom from its place on the lattice.
        spatial: how many axes are not delay.
    """

    #: How many channels `sums` takes, and how many it gives.
    inputs, outputs = 0, 0
    index: Int[Tensor, "#B L k"]
    gaps: Float[Tensor, "B L k D"]
    offsets: Float[Tensor, "B L D"]

    def __init__(self, state: State) -> None:
        link = state.downlink.link
        assert state.last_steps is not None
        self.spatial, self.last_steps = link.aperture.symmetric, state.last_steps * link.sharpness

    @cached_property
    def _rows(self) -> Tensor:
        batch, points, _ = self.last_steps.shape
        return (self.index + torch.arange(0, batch * points, points, device=self.index.device)[:, None, None]).flatten()

    def gather(self, values: Shaped[Tensor, "B L C"]) -> Shaped[Tensor, "B L k C"]:
        """The values of each atom's neighbours."""
        return values.flatten(0, 1).index_select(0, self._rows).unflatten(0, (*values.shape[:2], -1))

    @cached_property
    def squares(self) -> Float[Tensor, "B L k 1"]:
        """The squared length of each gap."""
        return self.gaps.square().sum(3, keepdim=True)

    @cached_property
    def bearings(self) -> Float[Tensor, "B L k D"]:
        """Toward each neighbour, and longest for one that is about a beamwidth away."""
        return self.of_present(self.gaps * (2 / (1 + self.squares)))

    def of_present(self, values: Float[Tensor, "B L k C"]) -> Float[Tensor, "B L k C"]:
        """With 0 for each neighbour that is a vacant place."""
        return values

    @abstractmethod
    def sums(self, values: Float[Tensor, "B L inputs"]) -> Float[Tensor, "B L outputs"]:
        """Weighted sums of `values` over regions of several sizes around each atom, and over slabs through it.

        Paths come in clusters, and many share one coordinate. No output depends on the order of the spatial axes.
        """


class OnLattice(Neighbourhood):
    """Neighbours keep their places. The lattice wraps around, as the response of a uniform array does."""

    inputs, outputs = _AROUND + _ALONG, _AROUND + 2 * _ALONG

    def __init__(self, state: State) -> None:
        super().__init__(state)
        grid, sharpness = lattice_of(state), state.downlink.link.sharpness
        self._shape, (self.index, moves) = grid.shape, _stencil(grid.shape, sharpness.device)
        self.offsets = (state.points - grid.start) * sharpness
        self.gaps = self.gather(self.offsets) - self.offsets[:, :, None] + moves * (grid.cell * sharpness)

    def sums(self, values: Tensor) -> Tensor:
        shape, axes = self._shape, tuple(range(-len(self._shape), 0))
        spectra = torch.fft.rfftn(values.mT.unflatten(2, shape), dim=axes)
        spectra = torch.cat([spectra, *[spectra[:, _AROUND:]] * (len(shape) - 1)], dim=1)
        blurred = torch.fft.irfftn(spectra * _blurs(shape, values.dtype, values.device), s=shape, dim=axes).flatten(2)
        slabs = blurred[:, _AROUND:].unflatten(1, (-1, _ALONG))
        return torch.cat([blurred[:, :_AROUND], slabs.mean(1), slabs.amax(1)], dim=1).mT


class InSet(Neighbourhood):
    """Neighbours are found anew in each layer. If `steady`, their places are read as constants."""

    inputs, outputs = 9 * _ALONG, 11 * _ALONG
    CROWDS = 3

    def __init__(self, state: State, steady: bool) -> None:
        super().__init__(state)
        points = (state.points.detach() if steady else state.points) * state.downlink.link.sharpness
        self._occupied = state.held
        self._apart = points.mT[:, :, None] - points.mT[..., None]  # [B, D, from, to]
        self._squares = self._apart.square()
        ranked = self._squares.detach().sum(1).masked_fill(~self._occupied[:, None], math.inf)
        # Newcomers lie on a lattice, so distances tie; the stronger atom then comes first, whatever the batch.
        ranked *= 1 + 1e-4 * torch.arange(points.shape[1], device=points.device)
        ranked.diagonal(dim1=1, dim2=2).fill_(math.inf)
        nearest, self.index = ranked.topk(min(_NEAREST, points.shape[1]), largest=False)
        self._present = nearest.isfinite()[..., None].to(points)
        self.gaps, self.offsets = self.gather(points) - points[:, :, None], torch.zeros_like(points)

    def of_present(self, values: Tensor) -> Tensor:
        return values * self._present

    def sums(self, values: Tensor) -> Tensor:
        """A set's atoms differ by decades, and a sum of their powers says more than one of their logarithms."""
        return self._linear_sums(values.clamp(-20, 20).sinh()).asinh() / math.sqrt(2)

    def _linear_sums(self, values: Tensor) -> Tensor:
        parts = iter((values * self._occupied[..., None]).split(_ALONG, dim=2))

        def within(squares: Tensor, width: float) -> Tensor:
            kernel = (squares + width**2).pow(-2)
            return (kernel.flatten(1, -2) @ (width**4 * next(parts))).unflatten(1, kernel.shape[1:-1])

        distances, sideways = self._squares.sum(1), self._squares[:, : self.spatial]
        sideways = sideways if self.spatial else torch.zeros_like(self._squares)  # with no direction, all share it
        sums = [within(distances, width) for width in (2, 5, 15)]
        for width in (0.4, 2):
            slabs = within(sideways, width)
            sums += [slabs.mean(1), slabs.amax(1)]
        if self._squares.shape[1] == self.spatial:
            return torch.cat(sums + [torch.zeros_like(sums[0])] * 4, dim=2)
        sums += [within(self._squares[:, -1], width) for width in (0.3, 2, 12)]
        return torch.cat([*sums, (-2 * self._apart[:, -1] - 2).sigmoid() @ next(parts)], dim=2)  # and all earlier atoms

    def crowds(self, weights: Float[Tensor, "B L"]) -> tuple[Tensor, Tensor, Tensor]:
        """For each coordinate, the others that nearly share it: their weight, the way to their middle, their spread.

        Each is [B, L, D, 3]: for a tight crowd, a loose one, and a loose one of atoms that are otherwise near too.
        """
        others = weights[:, None, None] * (1 - torch.eye(weights.shape[1], device=weights.device))
        tight, loose = (others / (1 + self._squares / width**2).square() for width in (0.4, 1.5))
        kernels = (tight, loose, loose / (1 + self._squares.sum(1, keepdim=True) / 100))
        moments = [
            [k.sum(3) + 0.3, *(torch.linalg.vecdot(k, x) for x in (self._apart, self._squares))] for k in kernels
        ]
        mass, first, second = (torch.stack(parts, dim=3).transpose(1, 2) for parts in zip(*moments, strict=True))
        return mass, first / mass, (second / mass - (first / mass).square()).clamp(min=0)


def lattice_of(state: State) -> Support:
    """The lattice that the atoms lie on, or came from."""
    if not state.grid.lines:
        raise InputError("this network needs grid='auto', 'lattice' or 'working_set'")
    return state.grid


@shared
def neighbourhood(state: State, steady: bool) -> Neighbourhood:
    """Of each atom."""
    return InSet(state, steady) if state.grid.exchanges else OnLattice(state)


@lru_cache(maxsize=8)
@torch.inference_mode(False)  # what is cached may later be needed for a gradient
def _stencil(shape: tuple[int, ...], device: torch.device) -> tuple[Int[Tensor, "1 L k"], Int[Tensor, "k D"]]:
    """Each point's neighbours, and the steps to them: two each way on a line, and otherwise one."""
    units = torch.eye(len(shape), dtype=torch.long, device="cpu")
    moves = torch.cat([units, 2 * units] if len(shape) == 1 else [units])
    moves, places = torch.cat([moves, -moves]), torch.arange(math.prod(shape), device="cpu").reshape(shape)
    index = [places.roll((-move).tolist(), list(range(len(shape)))).flatten() for move in moves]
    return torch.stack(index, dim=1)[None].to(device), moves.to(device)


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def _blurs(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """The spectra of Gaussian kernels: round ones over 1.5 to 24 points in all, then slabs across each axis."""
    lines = [torch.fft.fftfreq(size, dtype=dtype, device=device).square() for size in shape]
    lines[-1] = lines[-1][: shape[-1] // 2 + 1]
    squares, axes = torch.stack(torch.meshgrid(*lines, indexing="ij"), dim=-1), len(shape)
    widths = [[(1.5 * 16 ** (index / (_AROUND - 1))) ** (1 / axes)] * axes for index in range(_AROUND)]
    for axis in range(axes):
        slabs = ((0.7, 3), (0.7, 30), (1.5, 5), (1.5, 30))
        widths += [[thin if other == axis else wide for other in range(axes)] for thin, wide in slabs]
    exponents = -2 * math.pi**2 * squares @ squares.new_tensor(widths).square().T
    return exponents.clamp(min=-30).exp().movedim(-1, 0)
