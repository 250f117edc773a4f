"""The Lightning module."""

from collections import deque
from typing import Any, NoReturn

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from .._base.errors import InputError
from .._base.randomness import global_streams
from ..channels.source import seeded
from ..io.versions import stamp
from .callbacks import precision
from .captures import Captures
from .data import TrainingData
from .inputs import input_for
from .optimizer import MuonAndAdam, schedule
from .task import Task

_WINDOW = 40  # batches over which "mostly skipped" is judged


def give_up(bad: int, total: int) -> NoReturn:
    """Raise, since too many batches were skipped."""
    raise FloatingPointError(
        f"{bad} of the last {total} batches had a non-finite loss or gradient; "
        "lower learning_rate or try trainer.precision=64"
    )


class Unfolding(lightning.LightningModule):
    """Trains `task` on `data`. `rates` are the learning rates of the network and of the pilots.

    The loaders only tick. Each step draws its own batch from a counter that is in the checkpoint, so the
    stream resumes exactly, whatever a loader had fetched ahead.
    """

    def __init__(
        self, task: Task, data: TrainingData | Captures, rates: tuple[float, float], stages: list[dict[str, Any]]
    ) -> None:
        super().__init__()
        self.task, self.model, self.pilots, self.data, self.rates = task, task.model, task.pilots, data, rates
        self.batches_drawn, self.skipped, self._stages = 0, 0, stages
        self._recent: deque[bool] = deque(maxlen=_WINDOW)

    def train_dataloader(self) -> DataLoader:
        ticks: Any = range(2**31 - 1)
        return DataLoader(ticks, batch_size=None)

    def training_step(self, *_: Any) -> Tensor:
        number = self.batches_drawn
        self.batches_drawn += 1
        batch = self.data.batch(number, self.global_rank).to(self.device)
        batch = input_for(self.model, batch, precision(self.trainer))
        generator = seeded(self.data.seed, "hold out", number, self.global_rank)
        # A module's dropout is then a function of the batch's number too.
        with global_streams(seeded(self.data.seed, "module", number, self.global_rank).initial_seed()):
            loss, forecasts = self.task.losses(batch, self.data.layers(number), generator)
        if not loss.requires_grad:
            raise InputError("no parameter of this model acts on this data, so there is nothing to train")
        self.log(
            "train/loss_db" if self.task.loss is None else "train/loss", loss, prog_bar=True, batch_size=len(batch)
        )
        loss = loss + 0.3 * forecasts
        # A bad loss becomes a NaN gradient, which DDP's averaging shows to every rank, so all skip together.
        return loss * torch.where(loss.isfinite(), 1.0, torch.nan)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        norm = torch.nn.utils.get_total_norm([p.grad for p in self.parameters() if p.grad is not None])
        bad = not norm.isfinite()
        if bad:
            optimizer.zero_grad(set_to_none=True)
        self.skipped += bad
        self._recent.append(bad)
        self.log_dict({"train/skipped_batches": float(self.skipped), "train/gradient_norm": norm})
        if sum(self._recent) > _WINDOW / 2:
            give_up(sum(self._recent), len(self._recent))

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        """Of the layers and the pilots. The forecasts would learn too little from the batches that go badly."""
        clipped = [
            *(self.model.layers if self.task.layered else self.model).parameters(),
            *([] if self.pilots is None else self.pilots.parameters()),
        ]
        if gradient_clip_val and gradient_clip_algorithm == "value":
            torch.nn.utils.clip_grad_value_(clipped, gradient_clip_val)
        elif gradient_clip_val:
            torch.nn.utils.clip_grad_norm_(clipped, gradient_clip_val)

    @property
    def stages(self) -> list[dict[str, Any]]:
        """The trainer's settings so far, each with the step up to which it held."""
        return [*self._stages[:-1], self._stages[-1] | {"steps": self.global_step}]

    def configure_optimizers(self) -> Any:
        weights = [weight for weight in self.model.parameters() if weight.requires_grad]
        pilots = [] if self.pilots is None else [self.pilots.free]
        optimizer, total = MuonAndAdam(weights, self.rates[0], pilots, self.rates[1]), self.trainer.max_steps
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: schedule(step, total))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(
            stamp("checkpoint"), batches_drawn=self.batches_drawn, skipped=self.skipped, stages=self.stages
        )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.batches_drawn, self.skipped = checkpoint["batches_drawn"], checkpoint["skipped"]
