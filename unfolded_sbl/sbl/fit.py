"""One run of the stack on one problem, and the evidence by which runs are compared."""

import math
from dataclasses import dataclass, replace

from jaxtyping import Complex, Float, Int
from torch import Tensor

from .._base.linalg import real_dot, squared, total_energy
from .._base.records import joined, rows_of
from ..algebra.posteriors.posterior import Posterior
from ..model.estimate import Trace
from ..model.problem import Problem
from .state import State, shared


@dataclass(frozen=True)
class Fit:
    """Where a run ended.

    Attributes:
        state: the one to answer from.
        layers: how many the run took for each channel.
    """

    problem: Problem
    state: State
    layers: Int[Tensor, " B"]
    trace: Trace | None = None

    def __len__(self) -> int:
        return len(self.layers)

    def select(self, channels: Int[Tensor, " some"]) -> "Fit":
        """The fit of some of its `channels`, given in rising order."""
        if len(channels) == len(self):
            return self
        problem, state = self.problem.select(channels), self.state.select(channels)
        return Fit(problem, state, self.layers[channels], rows_of(self.trace, channels))

    def merged(self, channels: Int[Tensor, " some"], other: "Fit") -> "Fit":
        """With those `channels` taken from an`other` fit of the same problem."""
        trace = joined([(slice(None), self.trace), (channels, other.trace)], len(self))
        return replace(self, state=self.state.merged(channels, other.state), trace=trace)

    def evidence(self, penalty_scale: float = 1) -> Float[Tensor, " B"]:
        """ln p(y) in the input's units, less the cost of its interferers and the scaled penalty of its paths."""
        noise = self.problem.noise
        whitening = self.problem.y[0, 0].numel() * noise.log_determinant
        return log_likelihood(self.state.downlink) - whitening - noise.cost - penalty_scale * cost_of_paths(self.state)

    def evidence_against_crowds(self, weight: float = 0.5) -> Float[Tensor, " B"]:
        """A strong path's place must be stated more finely than to a cell, and a crowd of them can fit anything so.

        Each coordinate of a path is charged `weight` times ln SNR. Laplace's approximation has ½.
        """
        posterior = self.state.downlink
        present = self.state.masked(presence(posterior))
        snr = posterior.draws * present / (1 - present).clamp(min=1e-7)
        return self.evidence() - weight * self.state.grid.dimensions * (present * snr.log1p()).sum(1)


def over_white(state: State, likelihood: Float[Tensor, " B"]) -> Float[Tensor, " B"]:
    """What a log `likelihood` of y gains over taking it for white noise."""
    link = state.downlink.link
    count = link.observations[0].numel()
    power = total_energy(link.observations) / count * link.observation_unit.square()
    return likelihood + count * ((math.pi * power).log() + 1)


def presence(posterior: Posterior) -> Float[Tensor, "B L"]:
    """How far the data determine each atom: from 0 for an idle one to 1."""
    return (posterior.variances * posterior.sparsity).clamp(0, 1)


def residual_by_row(state: State) -> Complex[Tensor, "B T n"]:
    """What the posterior's mean leaves of y, in the link's units."""
    posterior = state.downlink
    return posterior.link.sensing.by_row(posterior.residual * posterior.loading[:, None, None])


@shared
def typical_residual(state: State) -> Float[Tensor, " B"]:
    """The power of its entries, but for loud ones."""
    return (squared(residual_by_row(state)).flatten(1).median(1).values / math.log(2)).clamp(min=1e-30)


def cost_of_paths(state: State) -> Float[Tensor, " B"]:
    """In log evidence."""
    present = presence(state.downlink)
    return (state.grid.path_penalties(state.points, present) * present).sum(1)


def log_likelihood(posterior: Posterior) -> Float[Tensor, " B"]:
    """Of the link's y, in the units that it had before it was rescaled.

    It is taken at the best common scale of the noise and the prior, which changes no estimate, so no network learns it.
    """
    y = posterior.link.observations
    count = y[0].numel()
    scale = (real_dot(y.flatten(1), posterior.residual.flatten(1)) / count).clamp(min=1e-3)
    at_best_scale = posterior.log_likelihood + count * (scale - 1 - scale.log())
    return at_best_scale - 2 * count * posterior.link.observation_unit.log()


@shared
def crowd(state: State) -> Float[Tensor, " B"] | None:
    """The most atoms that only X tells apart, over its rows. None for a whole grid, or if X hides nothing."""
    link = state.downlink.link
    dictionary = link.dictionary
    if link.scan is None or (0,) not in dictionary.factors or link.sensing.matrix(0) is None:
        return None
    rows = link.sensing.rows((0,))
    if rows >= dictionary.antennas:
        return None
    alike = presence(state.downlink)[:, None]
    points = dictionary.aperture.split(state.directions)
    for index in dictionary.axes.keys() - {0}:
        axis = dictionary.aperture.axes[index]
        responses = axis.response(points[index])
        alike = alike * (responses @ responses.mH / axis.size).abs().square()
    return alike.sum(2).amax(1) / rows
