"""The closed-form updates of α, γ and τ."""

from jaxtyping import Float
from torch import Tensor, nn

from ...state import State
from ...supports.support import HYPERPRIOR


class ExactNoiseUpdate(nn.Module):
    """Lemma 3: α = (T + a) / (b + η), unless it is known."""

    def forward(self, state: State, link: int) -> Float[Tensor, " B"]:
        """The new 1 / α of one link."""
        posterior = state.posteriors[link]
        count = posterior.length * posterior.observations
        estimated = (HYPERPRIOR + posterior.expected_misfit) / (count + HYPERPRIOR)
        return state.grid.next_noise(posterior, estimated)


class ExactPrecisionUpdate(nn.Module):
    """Lemma 4: γ = (a + 1) / (b + Ξ). With the uplink, γ = (a + 2) / (b + Ξ + τ Ξ̄) and then τ = 1 / (γ Ξ̄)."""

    def forward(self, state: State, link: int) -> Float[Tensor, "B L"]:
        """The new prior variances of one link: 1 / γ for the downlink, 1 / (γτ) for the uplink."""
        if link > 0:
            # τ has no hyperprior to keep it finite when the uplink is silent.
            return state.posteriors[link].second_moment.clamp(min=1e-20)
        moments = state.downlink.draws * state.downlink.second_moment
        for uplink in state.posteriors[1:]:
            moments = moments + uplink.draws * state.downlink.variances / uplink.variances * uplink.second_moment
        return (HYPERPRIOR + moments) / (HYPERPRIOR + sum(posterior.draws for posterior in state.posteriors))
