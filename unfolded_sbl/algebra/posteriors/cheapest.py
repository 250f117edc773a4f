"""Which form of the posterior is cheapest."""

from jaxtyping import Float
from torch import Tensor

from ..dictionary import Atoms
from ..link import Link
from .posterior import Posterior
from .toeplitz import ToeplitzPosterior
from .weight_space import WeightPosterior

_LONG = 48  # a shorter line has little to save, and the Toeplitz form takes many more calls


def cheapest_posterior(
    link: Link, atoms: Atoms, variances: Float[Tensor, "B L"], noise_variance: Float[Tensor, " B"]
) -> Posterior:
    """The posterior in the form whose matrix is the smaller, or has structure."""
    length, form = link.observations.shape[1], Posterior
    if variances.shape[1] * link.dictionary.gains < length:
        form = WeightPosterior
    elif length >= _LONG and link.even_line:
        form = ToeplitzPosterior
    return form(link, atoms, variances, noise_variance)
