"""The array's errors and the captures' paths, moved together to their most probable values.

Paths absorb much of an error, and of a smooth one nearly all. Fitting the two in turn would therefore crawl.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from .errors import ArrayErrors
from .fitted_paths import FittedPaths
from .priors import Prior

_STEPS = 30  # of L-BFGS: the next round goes on from there, with better paths
_PROBES = 8  # that estimate the Fisher information: more make the steps and the priors steadier, and take longer
_LEAST_NOISE = 1e-7  # of the power of y: single precision cannot fit it more closely


@torch.enable_grad()
def fit_jointly(errors: ArrayErrors, priors: Sequence[Prior], paths: Sequence[FittedPaths]) -> None:
    """Update the `priors`; then change their parameters, and the points of the `paths`."""
    errors.requires_grad_(False)
    noises = [own.noise(errors()) for own in paths]
    # Captures count by how well their paths explain them. A short one may seem to fit far better than it does.
    typical = torch.cat(noises).median() + _LEAST_NOISE
    weights = [((noise + typical) / 2).rsqrt()[:, None, None] for noise in noises]
    unknowns = [*(prior.parameter for prior in priors), *(own.points for own in paths)]
    for unknown in unknowns:
        unknown.requires_grad_()

    def residuals() -> Iterator[Tensor]:  # one part at a time, so that memory does not grow with the captures
        for own, weight in zip(paths, weights, strict=True):
            yield torch.view_as_real((own.residual(errors()) * weight).resolve_conj())

    def costs() -> Iterator[Tensor]:
        yield from (residual.square().sum(dtype=torch.float64) for residual in residuals())
        yield from ((prior.parameter.square() / prior.variance).sum() / 2 for prior in priors)

    slopes, information = _slopes_and_information(residuals(), unknowns)
    for prior, slope, own in zip(priors, slopes, information, strict=False):
        prior.update(slope, own)
        prior.parameter.data[prior.unsupported] = 0
    precisions = [1 / prior.variance for prior in priors] + [1] * len(paths)  # a point's range is about 1 long
    _minimise(costs, unknowns, [(own + more).rsqrt() for own, more in zip(information, precisions, strict=True)])
    errors.requires_grad_(False)


def _slopes_and_information(
    residuals: Iterable[Tensor], unknowns: Sequence[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    """−2 Jᵀr for the Jacobian J of the residuals r; and the diagonal of 2 JᵀJ, from Jᵀ times white noise."""
    generator = torch.Generator().manual_seed(0)
    slopes, information = ([torch.zeros_like(own) for own in unknowns] for _ in range(2))
    for residual in residuals:
        pulled = partial(torch.autograd.grad, residual, unknowns, retain_graph=True, materialize_grads=True)
        for total, pull in zip(slopes, pulled(residual.detach()), strict=True):
            total -= 2 * pull
        for _ in range(_PROBES):
            probe = torch.randn(residual.shape, generator=generator, device="cpu").to(residual)
            for total, pull in zip(information, pulled(probe), strict=True):
                total += 2 * pull.square() / _PROBES
    return slopes, information


def _minimise(costs: Callable[[], Iterable[Tensor]], unknowns: Sequence[Tensor], units: Sequence[Tensor]) -> None:
    """The sum of the `costs`. In these `units`, about one standard error each, all unknowns are equally stiff."""
    starts = [own.detach().clone() for own in unknowns]
    steps = [own.new_zeros(own.shape) for own in starts]

    def place() -> None:
        for unknown, start, unit, step in zip(unknowns, starts, units, steps, strict=True):
            unknown.data, unknown.grad = start + unit * step, None

    def total() -> float:
        place()
        value = 0.0
        for cost in costs():
            cost.backward()
            value += cost.item()
        for unknown, unit, step in zip(unknowns, units, steps, strict=True):
            assert unknown.grad is not None
            step.grad = (unit * unknown.grad).contiguous()
        return value

    torch.optim.LBFGS(steps, max_iter=_STEPS, tolerance_change=1e-3, line_search_fn="strong_wolfe").step(total)
    place()
