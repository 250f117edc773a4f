"""From the keys `trainer.*` to Lightning's trainer."""

import inspect
import logging
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from .._base.config import build
from .._base.errors import InputError, check_choice, check_count
from .._base.precision import check_double_precision
from .checkpoint import Checkpoint
from .targets import instantiate_all

#: Arguments that follow from the run's folder and from `validation.*`, or that an endless stream leaves no choice in.
_OURS = (
    "self",
    "default_root_dir",
    "enable_checkpointing",
    "use_distributed_sampler",
    "val_check_interval",
    "check_val_every_n_epoch",
    "limit_val_batches",
)
_DATA_PARALLEL = ("ddp", "ddp_spawn", "ddp_fork", "ddp_notebook")


def precision_of(options: dict[str, Any]) -> torch.dtype:
    """The real type that it trains in."""
    if str(options["precision"]) not in ("32", "32-true", "64", "64-true"):
        raise InputError(
            f"trainer.precision={options['precision']} is refused: torch has no complex Cholesky factorisation in "
            "half precision, and the covariance spans more digits than it holds; use 32 or 64"
        )
    return torch.float64 if str(options["precision"]).startswith("64") else torch.float32


def make_trainer(
    config: dict[str, Any], folder: Path, callbacks: list[lightning.Callback], validates: bool
) -> lightning.Trainer:
    """With these `callbacks` before the user's. It writes nothing yet, but checks the options against this machine."""
    options = dict(config["trainer"])
    valid = [name for name in inspect.signature(lightning.Trainer.__init__).parameters if name not in _OURS]
    for key in options:
        check_choice("trainer option", key, valid)
    check_count("trainer.max_steps", options["max_steps"])
    every = check_count("validation.every", config["validation"]["every"])
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    try:
        own = instantiate_all("trainer.callbacks", options.pop("callbacks", None), lightning.Callback)
        checkpoint = Checkpoint(folder / "last.ckpt", config["checkpoint_every"], options.pop("max_time", None))
        loggers = _loggers(options.pop("logger", True), folder)
        built = {key: build(value) for key, value in options.items()} | _hardware(options)
        return lightning.Trainer(
            **{"num_sanity_val_steps": -1, **built},  # the sanity check is the validation before training
            logger=loggers or False,
            callbacks=[*callbacks, *own, checkpoint],
            default_root_dir=folder,
            use_distributed_sampler=False,
            val_check_interval=every * options["accumulate_grad_batches"],
            check_val_every_n_epoch=None,
            limit_val_batches=None if validates else 0,
        )
    except InputError:
        raise
    except (MisconfigurationException, ValueError, TypeError, ImportError) as error:
        hardware = f"trainer.accelerator={options['accelerator']} and trainer.devices={options['devices']}"
        raise InputError(f"cannot set up the trainer, with {hardware}: {error}") from None


def _loggers(specs: Any, folder: Path) -> list[Logger]:
    if specs is True:
        return [TensorBoardLogger(folder, name="", version="tensorboard", default_hp_metric=False)]
    return instantiate_all("trainer.logger", specs, Logger)  # type: ignore[type-abstract]


def _hardware(options: dict[str, Any]) -> dict[str, Any]:
    """The accelerator and the strategy, where Lightning's own choice would not serve."""
    chosen = {}
    check_double_precision(options["accelerator"])
    if options["accelerator"] in ("auto", "gpu") and torch.backends.mps.is_available():  # Lightning would take it
        check_double_precision("mps" if options["accelerator"] == "gpu" else "cpu")
        chosen["accelerator"] = "cpu"
    devices, strategy = options["devices"], options["strategy"]
    one = devices == 1 or (devices in ("auto", -1) and torch.cuda.device_count() <= 1)
    if strategy == "auto" and not (one and options["num_nodes"] == 1):
        strategy = "ddp"
    if strategy in _DATA_PARALLEL:  # a batch uses the weights of one geometry only
        chosen["strategy"] = f"{strategy}_find_unused_parameters_true"
    return chosen
