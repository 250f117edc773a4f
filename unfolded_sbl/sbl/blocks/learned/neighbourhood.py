"""Each atom's surroundings: its nearest atoms, and sums over wider regions. Distances are in natural units."""

import math
from abc import ABC, abstractmethod

import torch
from jaxtyping import Float, Int, Shaped
from torch import Tensor

from ...._base.constants import constant, identity, indices, kept, scalar
from ...._base.errors import InputError
from ...._base.threads import cached_property
from ...state import State, shared
from ...supports.support import Support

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
        return self.index.add(indices(batch, self.index.device)[:, None, None], alpha=points).flatten()

    def gather(self, values: Shaped[Tensor, "B L C"]) -> Shaped[Tensor, "B L k C"]:
        """The values of each atom's neighbours."""
        return values.flatten(0, 1).index_select(0, self._rows).unflatten(0, (*values.shape[:2], -1))

    @cached_property
    def squares(self) -> Float[Tensor, "B L k 1"]:
        """The squared length of each gap."""
        return self.gaps.square().sum(3, keepdim=True)

    @cached_property
    def nearness(self) -> Float[Tensor, "B L k 1"]:
        """2 for a neighbour in the same place, and 1 for one that is a natural unit away."""
        return scalar(2, self.squares) / (1 + self.squares)

    @cached_property
    def bearings(self) -> Float[Tensor, "B L k D"]:
        """Toward each neighbour, and longest for one that is about a beamwidth away."""
        return self.of_present(self.gaps * self.nearness)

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
        self._distances = self._squares.sum(1, keepdim=True)
        ranked = self._distances[:, 0].detach().where(self._occupied[:, None], scalar(math.inf, points))
        # Newcomers lie on a lattice, so distances tie; the stronger atom then comes first, whatever the batch.
        ranked *= _tie_breakers(points.shape[1], points.device)
        ranked.diagonal(dim1=1, dim2=2).fill_(math.inf)
        nearest, self.index = ranked.topk(min(_NEAREST, points.shape[1]), largest=False)
        self._present = (nearest < math.inf)[..., None].to(points)
        self.gaps = self.gather(points) - points[:, :, None]
        self.offsets = scalar(0, points).expand_as(points)

    def of_present(self, values: Tensor) -> Tensor:
        return values * self._present

    def sums(self, values: Tensor) -> Tensor:
        """A set's atoms differ by decades, and a sum of their powers says more than one of their logarithms."""
        return self._linear_sums(values.clamp(-20, 20).sinh()).asinh() / math.sqrt(2)

    def _linear_sums(self, values: Tensor) -> Tensor:
        parts = (values * self._occupied[..., None]).unflatten(2, (-1, _ALONG)).transpose(1, 2)
        for_balls, for_slabs, for_delays, for_earlier = parts.split([3, 2, 3, 1], dim=1)
        balls = _within(self._distances, (2, 5, 15), for_balls)[:, :, 0]
        # With no direction, all atoms share it.
        sideways = self._squares[:, : self.spatial] if self.spatial else scalar(0, values).expand_as(self._squares)
        slabs = _within(sideways, (0.4, 2), for_slabs)
        slabs = torch.stack([slabs.mean(2), slabs.amax(2)], dim=2).flatten(1, 2)
        if self._squares.shape[1] == self.spatial:
            along_delay = [torch.zeros_like(slabs)]
        else:
            earlier = (-2 * self._apart[:, -1:] - 2).sigmoid() @ for_earlier
            along_delay = [_within(self._squares[:, -1:], (0.3, 2, 12), for_delays)[:, :, 0], earlier]
        return torch.cat([sums.transpose(1, 2) for sums in (balls, slabs, *along_delay)], dim=2).flatten(2)

    def crowds(self, weights: Float[Tensor, "B L"]) -> tuple[Tensor, Tensor, Tensor]:
        """For each coordinate, the others that nearly share it: their weight, the way to their middle, their spread.

        Each is [B, L, D, 3]: for a tight crowd, a loose one, and a loose one of atoms that are otherwise near too.
        """
        one = scalar(1, weights)
        others = weights[:, None, None]
        others = others.addcmul(others, identity(weights.shape[1], weights), value=-1)
        narrowness = constant([0.4**-2, 1.5**-2], weights).reshape(2, 1, 1, 1, 1)
        tight_and_loose = others / one.addcmul(self._squares, narrowness).square()
        local = tight_and_loose[1:] / one.add(self._distances, alpha=0.01)
        kernels = torch.cat([tight_and_loose, local])
        mass = kernels.sum(4) + 0.3
        middle = torch.linalg.vecdot(kernels, self._apart) / mass
        spread = (torch.linalg.vecdot(kernels, self._squares) / mass).addcmul(middle, middle, value=-1).clamp(min=0)
        return mass.permute(1, 3, 2, 0), middle.permute(1, 3, 2, 0), spread.permute(1, 3, 2, 0)


def _within(
    squares: Float[Tensor, "B kinds L L"], widths: tuple[float, ...], values: Float[Tensor, "B widths L C"]
) -> Float[Tensor, "B widths kinds L C"]:
    """Sums of `values` around each atom, for each of the `widths` and each kind of squared distance."""
    squared_widths = constant([width**2 for width in widths], values)[:, None, None]
    kernels = (squared_widths / (squares.flatten(1, 2)[:, None] + squared_widths)).square()
    return (kernels @ values).unflatten(2, squares.shape[1:3])


@kept
def _tie_breakers(count: int, device: torch.device) -> Float[Tensor, " count"]:
    return 1 + 1e-4 * torch.arange(count, device=device)


def lattice_of(state: State) -> Support:
    """The lattice that the atoms lie on, or came from."""
    if not state.grid.lines:
        raise InputError("this network needs grid='auto', 'lattice' or 'working_set'")
    return state.grid


@shared
def neighbourhood(state: State, steady: bool) -> Neighbourhood:
    """Of each atom."""
    return InSet(state, steady) if state.grid.exchanges else OnLattice(state)


@kept
def _stencil(shape: tuple[int, ...], device: torch.device) -> tuple[Int[Tensor, "1 L k"], Int[Tensor, "k D"]]:
    """Each point's neighbours, and the steps to them: two each way on a line, and otherwise one."""
    axes = list(range(len(shape)))
    steps = (1, 2, -1, -2) if len(shape) == 1 else (1, -1)
    moves = [[step * (other == axis) for other in axes] for step in steps for axis in axes]
    places = torch.arange(math.prod(shape), device=device).reshape(shape)
    index = [places.roll([-step for step in move], axes).flatten() for move in moves]
    return torch.stack(index, dim=1)[None], torch.tensor(moves, device=device)


@kept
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
