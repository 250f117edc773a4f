"""Keeping the newest state on disk, also when the run is told to stop."""

import signal
import threading
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.environments import SLURMEnvironment

from ..io.atomic import replacing
from ..io.weights import read_stamped
from .callbacks import Periodic


def newest(folder: Path) -> tuple[Path | None, dict[str, Any]]:
    """The furthest checkpoint in `folder` and its content. Lightning writes its own before a SLURM requeue."""
    paths = [*folder.glob("last.ckpt"), *sorted(folder.glob("hpc_ckpt_*.ckpt"))]
    found = [(path, read_stamped("checkpoint", path)) for path in paths]
    return max(found, key=lambda entry: entry[1]["global_step"], default=(None, {}))


class Checkpoint(Periodic):
    """Keeps the newest state in one file, which a kill at any moment leaves whole.

    SIGTERM and SLURM's requeue signal wait for the end of the step, since a state from within one would not resume
    to the same weights. Lightning's own handlers are put back when training ends.
    """

    def __init__(self, path: Path, every: int) -> None:
        super().__init__(every)
        self.path = path
        self._handlers: dict[int, Any] = {}
        self._received: set[int] = set()

    def on_train_start(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        super().on_train_start(trainer, pl_module)
        environment = getattr(trainer.strategy, "cluster_environment", None)
        requeue = environment.requeue_signal if isinstance(environment, SLURMEnvironment) else None
        if threading.current_thread() is threading.main_thread():
            for number in (requeue or getattr(signal, "SIGUSR1", None), signal.SIGTERM):
                if number is not None and callable(signal.getsignal(number)):
                    self._handlers[number] = signal.signal(number, lambda number, _: self._received.add(number))

    def after_step(self, trainer: lightning.Trainer) -> None:
        # A signal may reach one process only, and all must save together.
        own = torch.tensor([float(number in self._received) for number in self._handlers])
        anywhere = trainer.strategy.reduce(own.to(trainer.strategy.root_device), reduce_op="sum").tolist()
        received = [number for number, count in zip(self._handlers, anywhere, strict=True) if count]
        if not received:
            super().after_step(trainer)
            return
        self._received -= set(received)
        self.act(trainer)
        for number in received:
            if number != signal.SIGTERM:
                self._handlers[number](number, None)
            elif trainer.global_step < trainer.max_steps:
                trainer.print(f"Stopped by SIGTERM at step {trainer.global_step}; repeat the command to resume.")
                raise SystemExit(128 + number)

    def act(self, trainer: lightning.Trainer) -> None:
        if not trainer.is_global_zero:
            trainer.save_checkpoint(self.path, weights_only=False)  # writes nothing here, but every rank must take part
        else:
            with replacing(self.path) as temporary:
                trainer.save_checkpoint(temporary, weights_only=False)
        trainer.strategy.barrier()
