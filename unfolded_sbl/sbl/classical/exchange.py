"""Which atoms a working set holds: those that raise the log evidence by more than it costs to say where they are."""

import math

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn

from ..geometry.grid import WorkingSet
from ..geometry.scan import peaks
from ..inference.posterior import Posterior
from ..inference.state import VACANT, State
from ..linalg import energy, inverse_factor

_CANDIDATES = 8
_RIVAL = 0.3  # a newcomer is worth at least this share of the best one; less may be only its leakage
_CORE = 0.2  # in lattice steps: how near another atom's coordinate counts as the same


class EvidenceExchange(nn.Module):
    """Drops the atoms that are not worth their price, and admits the peaks of the residual that are."""

    def forward(
        self, state: State, steps: Float[Tensor, "B L D"]
    ) -> tuple[Bool[Tensor, "B L"], Float[Tensor, "B new D"], list[Tensor]]:
        """The arguments of `State.exchanged`, for a state whose points are about to move by `steps`."""
        points, found = _candidates(state)
        offers = [_offer(posterior, points) for posterior in state.posteriors]
        worth = torch.stack([worth for worth, _ in offers]).sum(0) * found
        # While an atom is still on its way, the residual holds its misfit, which is no new path.
        pending = (torch.stack([state.gradient(axis) for axis in range(steps.shape[2])], dim=2) * steps).abs().sum(2)
        least = torch.maximum(
            price(state, points) + 0.5 * pending.amax(1, keepdim=True), _RIVAL * worth.amax(1, keepdim=True)
        )
        return (
            _kept(state),
            points,
            [torch.where(found & (worth > least), variances, VACANT) for _, variances in offers],
        )


def price(state: State, points: Float[Tensor, "B P D"] | None = None) -> Float[Tensor, "B P"]:
    """−ln of the prior odds of a path at each of `points`; by default of each atom, given the others.

    Paths come in clusters, and a reflection keeps some coordinates of the ray that it mirrors. So along each axis the
    prior gathers round the other atoms, equally on every scale. It also grows with their number.
    """
    grid, occupied = state.grid, state.occupied
    assert isinstance(grid, WorkingSet) and occupied is not None
    others = occupied[:, None]
    if points is None:
        points, others = state.points, others & ~torch.eye(others.shape[2], dtype=torch.bool, device=others.device)
    likelier = sum(_crowding(state, axis, points[..., axis], others) for axis in range(grid.dimensions))
    return grid.price - likelier - 0.5 * others.sum(2).to(points).log1p()


def _crowding(state: State, axis: int, values: Float[Tensor, "#B P"], others: Bool[Tensor, "B #P L"]) -> Tensor:
    """ln of the prior density at `values` of one coordinate, over the uniform one."""
    assert isinstance(state.grid, WorkingSet)
    size = len(state.grid.lines[axis])
    gaps = (values[..., None] - state.points[:, None, :, axis]).detach().abs() / state.grid.interval[axis]
    kernel = size / (2 * math.log1p(size / (2 * _CORE))) / (_CORE + gaps)
    return ((0.5 + (kernel * others).sum(2)) / (0.5 + others.sum(2))).log()


def _worth(fit: Tensor, draws: int) -> Tensor:
    """What an atom with q / s = `fit` adds to the log evidence, at its best variance."""
    fit = fit.detach().clamp(min=1)
    return draws * (fit - 1 - fit.log())


def _kept(state: State) -> Bool[Tensor, "B L"]:
    worth = strength = torch.zeros_like(state.downlink.variances)
    for posterior in state.posteriors:
        doubt = (1 - posterior.variances * posterior.sparsity).clamp(min=1e-6)  # takes the atom's own part out of q / s
        worth = worth + _worth(posterior.quality / (posterior.sparsity * doubt).clamp(min=1e-30), posterior.draws)
        norms = posterior.by_point(posterior.atoms.columns.gram.diagonal(dim1=1, dim2=2).real[..., None]).mean(2)
        strength = strength + energy(posterior.mean) * norms / posterior.loading[:, None]
    cost, occupied = price(state), state.occupied
    assert occupied is not None
    poor = occupied & (worth < cost)
    # Strong atoms that are worth little stand in for each other, so only one of them may go at a time.
    covered = poor & (strength > 4 * cost)
    first = torch.where(covered, worth, torch.inf).argmin(1, keepdim=True)
    return (occupied & ~poor) | covered.scatter(1, first, False)


def _candidates(state: State) -> tuple[Float[Tensor, "B new D"], Bool[Tensor, "B new"]]:
    """The highest peaks of the residuals' scans and the prior together, and which of them exist."""
    powers = []
    for posterior in state.posteriors:
        assert posterior.link.scan is not None
        scan = posterior.link.scan
        powers.append(scan((posterior.residual * posterior.loading.sqrt()[:, None, None]).detach()))
    assert state.occupied is not None
    likelier = state.points.new_zeros(len(state.points))
    for axis, line in enumerate(scan.lines):
        crowding = _crowding(state, axis, line[None], state.occupied[:, None])
        likelier = likelier[..., None] + crowding.reshape(len(crowding), *[1] * axis, -1)
    heights, indices = peaks(sum(powers, likelier), _CANDIDATES)
    return scan.points(indices), heights > -math.inf


def _offer(posterior: Posterior, points: Float[Tensor, "B new D"]) -> tuple[Tensor, Tensor]:
    """The worth and the best variance of each point, once those before it are in: a side lobe then has none."""
    columns = posterior.link.dictionary.at(points).columns
    alone = columns.gram.diagonal(dim1=1, dim2=2).real / posterior.loading[:, None]
    whitener = inverse_factor(
        posterior.overlap(columns) + torch.diag_embed(1e-4 * alone), 1e-6 * alone.amax(1) + VACANT
    )
    fit = energy(posterior.by_point(whitener @ columns.products(posterior.residual))) / posterior.draws
    sparsity = posterior.by_point(whitener.diagonal(dim1=1, dim2=2).real[..., None] ** -2).mean(2)
    # Unless the noise is known, it falls by the share of the residual that the newcomer explains.
    room = posterior.length / posterior.polarisations
    worth = _worth(-room * (1 - fit.detach() / room).clamp(min=1e-3).log(), posterior.draws)
    if (known := posterior.link.known_noise) is not None:
        worth = torch.where(known[:, None] > 0, _worth(fit, posterior.draws), worth)
    return worth, ((fit - 1).clamp(min=0.1) / sparsity).clamp(1e-15, posterior.link.antennas)
