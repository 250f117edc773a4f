"""Keeping the newest state on disk, also when the run is told to stop or runs out of time."""

import math
import signal
import threading
import time
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch import callbacks
from lightning.pytorch.plugins.environments import SLURMEnvironment

from .._base.errors import check_count
from ..io.atomic import replacing
from ..io.weights import read_stamped


def newest(folder: Path) -> tuple[Path | None, dict[str, Any]]:
    """The furthest checkpoint in `folder` and its content. Lightning writes its own before a SLURM requeue."""
    paths = [*folder.glob("last.ckpt"), *sorted(folder.glob("hpc_ckpt_*.ckpt"))]
    found = [(path, read_stamped("checkpoint", path)) for path in paths]
    return max(found, key=lambda entry: entry[1]["global_step"], default=(None, {}))


class Checkpoint(callbacks.Checkpoint):
    """Keeps the newest state in one file, which a kill at any moment leaves whole.

    It saves only once a step is over, with its validation and all other callbacks, since a state from within a step
    would not resume to the same weights. SIGTERM, SLURM's requeue signal and the end of `max_time` wait for that too.
    `max_time` is that of `lightning.Trainer`, but counts from this start, so that a repeated command gets further.
    """

    def __init__(self, path: Path, every: int, max_time: Any = None) -> None:
        self.path, self.every = path, check_count("checkpoint_every", every)
        self._seconds = math.inf if max_time is None else callbacks.Timer(max_time).time_remaining() or 0
        self._handlers: dict[int, Any] = {}
        self._received: set[int] = set()
        self._awaits_validation = False

    def on_train_start(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        self._step = self._saved_step = trainer.global_step
        self._deadline = time.monotonic() + self._seconds
        environment = getattr(trainer.strategy, "cluster_environment", None)
        requeue = environment.requeue_signal if isinstance(environment, SLURMEnvironment) else None
        if threading.current_thread() is threading.main_thread():  # Lightning puts its handlers back at the end
            for number in (requeue or getattr(signal, "SIGUSR1", None), signal.SIGTERM):
                if number is not None and callable(signal.getsignal(number)):
                    self._handlers[number] = signal.signal(number, lambda number, _: self._received.add(number))

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any, **__: Any) -> None:
        if trainer.global_step == self._step:  # it stands still while gradients accumulate
            return
        self._step = trainer.global_step
        is_last = trainer.global_step >= trainer.max_steps
        trainer.should_stop |= is_last  # which makes Lightning validate once more
        is_due = (trainer.fit_loop.total_batch_idx + 1) % (trainer.val_check_batch or math.inf) == 0
        self._awaits_validation = trainer.enable_validation and (is_last or is_due)
        if not self._awaits_validation:
            self._after_step(trainer)

    def on_validation_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        if self._awaits_validation:
            self._awaits_validation = False
            self._after_step(trainer)

    def on_train_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        if self._saved_step != trainer.global_step:
            self._save(trainer)

    def on_save_checkpoint(self, trainer: lightning.Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        may_stop = (trainer.min_steps or 0) <= trainer.global_step < trainer.max_steps
        checkpoint["stopped_early"] = bool(trainer.should_stop) and may_stop

    def _after_step(self, trainer: lightning.Trainer) -> None:
        # A signal may reach one process only, and all must save together.
        own = [time.monotonic() >= self._deadline, *(number in self._received for number in self._handlers)]
        counts = trainer.strategy.reduce(torch.tensor(own, device=trainer.strategy.root_device).float(), None, "sum")
        out_of_time, *anywhere = (counts > 0).tolist()
        received = [number for number, has_come in zip(self._handlers, anywhere, strict=True) if has_come]
        self._received -= set(received)
        if received or out_of_time or trainer.should_stop or trainer.global_step % self.every == 0:
            self._save(trainer)
        for number in received:
            if number != signal.SIGTERM:
                self._handlers[number](number, None)
            elif trainer.global_step < trainer.max_steps:
                trainer.print(f"Stopped by SIGTERM at step {trainer.global_step}; repeat the command to resume.")
                raise SystemExit(128 + number)
        if out_of_time and not trainer.should_stop:
            trainer.print(f"Out of time at step {trainer.global_step}; repeat the command to train on.")
            trainer.should_stop = True

    def _save(self, trainer: lightning.Trainer) -> None:
        self._saved_step = trainer.global_step
        if not trainer.is_global_zero:
            trainer.save_checkpoint(self.path, weights_only=False)  # writes nothing here, but every rank must take part
        else:
            with replacing(self.path) as temporary:
                trainer.save_checkpoint(temporary, weights_only=False)
        trainer.strategy.barrier()
