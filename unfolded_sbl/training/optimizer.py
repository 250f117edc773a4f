"""The default optimiser and schedule, and building any other from its `_target_`."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from .._base.errors import InputError
from .targets import factory, instantiate
from .task import Task


class MuonAndAdam(Optimizer):
    """Muon for weight matrices and Adam for the rest, as the one optimiser that Lightning expects."""

    def __init__(self, params: Iterable[Tensor] | Iterable[dict[str, Any]], lr: float) -> None:
        self._parts: list[Optimizer] = []
        for group in Optimizer(params, {"lr": lr}).param_groups:
            if matrices := [weight for weight in group["params"] if _is_matrix(weight)]:
                self._parts.append(
                    torch.optim.Muon(
                        matrices, group["lr"], weight_decay=0.02, momentum=0.9, adjust_lr_fn="match_rms_adamw"
                    )
                )
            if others := [weight for weight in group["params"] if not _is_matrix(weight)]:
                self._parts.append(torch.optim.Adam(others, group["lr"], betas=(0.9, 0.98)))
        super().__init__([part.param_groups[0] for part in self._parts], {"lr": lr})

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


def _is_matrix(weight: Tensor) -> bool:
    return weight.ndim == 2 and min(weight.shape) >= 8 and not weight.is_complex()


def rise_and_fall(optimizer: Optimizer, max_steps: int) -> LambdaLR:
    """A short rise of the learning rate, a plateau, and a linear fall over the last 70% of the run."""
    rise, fall = min(50, 0.1 * max_steps + 1), 0.7 * max_steps
    return LambdaLR(optimizer, lambda step: max(0.0, min((step + 1) / rise, 1.0, (max_steps - step) / fall)))


@dataclass(frozen=True)
class Optimization:
    """The keys of train.yaml that have these names."""

    optimizer: dict[str, Any]
    scheduler: dict[str, Any] | None
    learning_rate: float
    pilot_learning_rate: float
    array_learning_rate: float

    def build(self, task: Task, max_steps: int) -> tuple[Optimizer, LRScheduler | None]:
        """For the weights of `task` that are not frozen. A scheduler with an argument `max_steps` is given it."""
        if "lr" in (self.optimizer or {}):
            raise InputError("the optimizer's lr is the key learning_rate; set that in place of optimizer.lr")
        weights = [weight for weight in task.model.parameters() if weight.requires_grad]
        groups: list[dict[str, Any]] = [{"params": weights}] if weights else []
        if task.pilots is not None:
            groups.append({"params": [task.pilots.free], "lr": self.pilot_learning_rate})
        if task.array is not None:
            groups.append({"params": list(task.array.parameters()), "lr": self.array_learning_rate})
        optimizer = instantiate("optimizer", self.optimizer, Optimizer, groups, lr=self.learning_rate)
        if not self.scheduler:
            return optimizer, None
        make = factory("scheduler", self.scheduler)
        length = {"max_steps": max_steps} if "max_steps" in inspect.signature(make.func).parameters else {}
        return optimizer, instantiate("scheduler", length | self.scheduler, LRScheduler, optimizer)
