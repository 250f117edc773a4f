"""The Lightning module."""

from collections import deque
from typing import Any, NoReturn, cast

import lightning
import torch
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.utils.data import DataLoader

from .._base.errors import InputError
from .._base.randomness import global_streams
from ..channels.source import seeded
from ..io.versions import stamp
from ..model.measurement import Measurement
from .data import TrainingData
from .datasets import GivenData
from .inputs import input_for
from .optimizer import Optimization
from .task import Task
from .validation import Score, describe, metrics, monitored, score

_WINDOW = 40  # batches over which "mostly skipped" is judged


def give_up(bad: int, total: int) -> NoReturn:
    """Raise, since too many batches were skipped."""
    raise FloatingPointError(
        f"{bad} of the last {total} batches had a non-finite loss or gradient; "
        "lower learning_rate or try trainer.precision=64"
    )


class Unfolding(lightning.LightningModule):
    """Trains `task` on `data`, and scores it on the `validation` batches.

    The training loader only ticks. Each step draws its own batch from a counter that is in the checkpoint, so the
    stream resumes exactly, whatever a loader had fetched ahead.

    Attributes:
        scores: of the latest validation, for callbacks to read.
    """

    def __init__(
        self,
        task: Task,
        data: TrainingData | GivenData,
        validation: list[Measurement],
        optimization: Optimization,
        stages: list[dict[str, Any]],
    ) -> None:
        super().__init__()
        self.task, self.model, self.pilots, self.array = task, task.model, task.pilots, task.array
        self.data, self.validation, self.optimization = data, validation, optimization
        self.batches_drawn, self.skipped, self._stages = 0, 0, stages
        self.scores: list[Score] = []
        self._recent: deque[bool] = deque(maxlen=_WINDOW)

    def train_dataloader(self) -> DataLoader:
        ticks: Any = range(2**31 - 1)
        return DataLoader(ticks, batch_size=None)

    def training_step(self, *_: Any) -> Tensor:
        number = self.batches_drawn
        self.batches_drawn += 1
        batch = self.data.batch(number, self.global_rank).to(self.device)
        batch = input_for(self.model, batch, cast(torch.dtype, self.dtype))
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

    def val_dataloader(self) -> DataLoader:
        batches: Any = self.validation
        return DataLoader(batches, batch_size=None)

    def on_validation_epoch_start(self) -> None:
        self.scores = []

    def validation_step(self, batch: Measurement) -> None:
        self.scores.append(score(self.task, batch, trace=bool(self.loggers)))

    def on_validation_epoch_end(self) -> None:
        found = self.trainer.strategy.broadcast(metrics(self.scores))  # so that all processes decide alike
        self.trainer.print(f"step {self.global_step}: {describe(self.scores)}", flush=True)
        self.log_dict(found, logger=False, sync_dist=True)
        for logger in self.loggers:  # Lightning's own logging would leave out the validation before training
            logger.log_metrics(found, self.global_step)
        if isinstance(scheduler := self.lr_schedulers(), ReduceLROnPlateau):
            scheduler.step(found[monitored(self.task)])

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
        """Of all but the forecasts. They would learn too little from the batches that go badly."""
        clipped = [
            *(self.model.layers if self.task.layered else self.model).parameters(),
            *([] if self.pilots is None else self.pilots.parameters()),
            *([] if self.array is None else self.array.parameters()),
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
        optimizer, scheduler = self.optimization.build(self.task, self.trainer.max_steps)
        if scheduler is None:
            return optimizer
        # Lightning would step a scheduler that follows the loss only after the checkpoint is saved. So it is given the
        # interval of an epoch, which never ends, and each validation steps it.
        interval = "epoch" if isinstance(scheduler, ReduceLROnPlateau) else "step"
        timing = {"scheduler": scheduler, "interval": interval, "monitor": monitored(self.task)}
        return {"optimizer": optimizer, "lr_scheduler": timing}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(
            stamp("checkpoint"), batches_drawn=self.batches_drawn, skipped=self.skipped, stages=self.stages
        )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.batches_drawn, self.skipped = checkpoint["batches_drawn"], checkpoint["skipped"]
