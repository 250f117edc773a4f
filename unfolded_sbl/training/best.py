"""The best weights so far, and stopping once they have stood for long."""

import math
from typing import Any

import lightning

from .._base.errors import check_count
from ..io.runs import digest


class Best(lightning.Callback):
    """Follows the metric `monitor`. Its weights are part of the run's one checkpoint, so no kill can part the two.

    Args:
        validation: the settings of the validation set. A run that resumes on another set forgets its best.
        patience: stop after so many validations without a new best; None never does.
    """

    def __init__(self, monitor: str, validation: dict[str, Any], patience: int | None) -> None:
        self.monitor = monitor
        self.patience = math.inf if patience is None else check_count("patience", patience)
        self._channels = digest({key: value for key, value in validation.items() if key != "every"})
        self._best: dict[str, Any] = {"channels": self._channels, "loss": math.inf, "waited": 0}

    def on_validation_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        loss = float(trainer.callback_metrics[self.monitor])
        if loss < self._best["loss"]:
            weights = {key: value.detach().cpu().clone() for key, value in pl_module.state_dict().items()}
            self._best |= {"loss": loss, "waited": 0, "global_step": trainer.global_step, "state_dict": weights}
        else:
            self._best["waited"] += 1
        trainer.should_stop |= self._best["waited"] >= self.patience

    def on_save_checkpoint(self, trainer: lightning.Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["best"] = self._best

    def on_load_checkpoint(self, trainer: lightning.Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get("best", {}).get("channels") == self._channels:
            self._best = checkpoint["best"]
