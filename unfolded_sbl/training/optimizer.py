"""The optimiser and its schedule."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor


class MuonAndAdam(torch.optim.Optimizer):
    """Muon for weight matrices and Adam for the rest, as the one optimiser that Lightning expects."""

    def __init__(
        self, parameters: Iterable[Tensor], learning_rate: float, pilots: Sequence[Tensor] = (), pilot_rate: float = 0
    ) -> None:
        matrices: list[Tensor] = []
        others: list[Tensor] = []
        for parameter in parameters:
            wide = parameter.ndim == 2 and min(parameter.shape) >= 8 and not parameter.is_complex()
            (matrices if wide else others).append(parameter)
        self._parts: list[torch.optim.Optimizer] = []
        if matrices:
            self._parts.append(
                torch.optim.Muon(
                    matrices, learning_rate, weight_decay=0.02, momentum=0.9, adjust_lr_fn="match_rms_adamw"
                )
            )
        if others:
            self._parts.append(torch.optim.Adam(others, learning_rate, betas=(0.9, 0.98)))
        if pilots:
            self._parts.append(torch.optim.Adam(pilots, pilot_rate, betas=(0.9, 0.98)))
        super().__init__([part.param_groups[0] for part in self._parts], {})

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """A run may resume in another precision, to which torch brings the moments of real parameters only."""
        super().load_state_dict(state_dict)
        for parameter, moments in self.state.items():
            moments.update({name: moment.to(parameter) for name, moment in moments.items() if moment.is_complex()})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        for part, group in zip(self._parts, self.param_groups, strict=True):
            part.param_groups, part.state = [group], self.state  # loading a checkpoint replaces both
            part.step()
        return loss


def schedule(step: int, total: int) -> float:
    """The learning rate's factor: a short rise, a plateau, and a linear fall over the last 70% of the run."""
    return max(0.0, min((step + 1) / min(50, 0.1 * total + 1), 1.0, (total - step) / (0.7 * total)))
