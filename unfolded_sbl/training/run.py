"""From a resolved configuration to model.pt."""

import inspect
import logging
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from .._base.config import build
from .._base.errors import InputError, check_choice, check_count
from .._base.precision import check_double_precision, in_precision
from .._base.randomness import global_streams
from ..io.migrations import continuing, fitting_weights, with_network_named
from ..io.pilots import write_pilots
from ..io.runs import check_folder, claim, essential, exclusive, read_run, with_sources
from ..io.sources import code_digests, file_digest, file_digests
from ..io.weights import write_model
from ..model.measurement import Measurement
from ..registry.loading import Blueprint
from ..reports.latex import write_tex
from ..reports.rows import write_rows
from .callbacks import Validation
from .checkpoint import Checkpoint, newest
from .inputs import input_for
from .module import Unfolding, give_up
from .pilots import LearnedPilots
from .scores import model_name, validation_rows
from .setup import make_data, make_task
from .task import Task

_OURS = ("self", "callbacks", "enable_checkpointing", "use_distributed_sampler", "default_root_dir")
#: What a resumed run may change: hardware, length and reporting.
FREE = ("output_dir", "trainer", "validation", "checkpoint_every", "activation_checkpointing", "threads", "trust")
_FILES = ("captures", "site", "pilot_file")


def settings(config: dict[str, Any]) -> dict[str, Any]:
    """What a resumed run may not change. Hardware, length and reporting may."""
    files = {key: file_digest(Path(config[key])) for key in _FILES if config[key] and Path(config[key]).is_file()}
    fixed = essential({key: value for key, value in config.items() if key not in FREE} | files)
    return with_sources(fixed, code_digests(fixed, [fixed.get("loss")]) | file_digests(fixed))


def _trainer_options(options: dict[str, Any]) -> dict[str, Any]:
    valid = [name for name in inspect.signature(lightning.Trainer.__init__).parameters if name not in _OURS]
    for key in options:
        check_choice("trainer option", key, valid)
    if str(options["precision"]) not in ("32", "32-true", "64", "64-true"):
        raise InputError(
            f"trainer.precision={options['precision']} is refused: torch has no complex Cholesky factorisation in "
            "half precision, and the covariance spans more digits than it holds; use 32 or 64"
        )
    check_count("trainer.max_steps", options["max_steps"])
    built = {key: build(value) for key, value in options.items()}
    check_double_precision(options["accelerator"])
    if options["accelerator"] in ("auto", "gpu") and torch.backends.mps.is_available():  # Lightning would take it
        check_double_precision("mps" if options["accelerator"] == "gpu" else "cpu")
        built["accelerator"] = "cpu"
    devices = options["devices"]
    one = devices == 1 or (devices in ("auto", -1) and torch.cuda.device_count() <= 1)
    if options["strategy"] == "ddp" or (options["strategy"] == "auto" and not (one and options["num_nodes"] == 1)):
        # A batch uses the weights of one geometry only.
        built["strategy"] = "ddp_find_unused_parameters_true"
    return built


def _make_trainer(options: dict[str, Any], folder: Path, callbacks: list[lightning.Callback]) -> lightning.Trainer:
    """It writes nothing yet. Lightning checks the options against this machine here."""
    logger = TensorBoardLogger(folder, name="", version="tensorboard", default_hp_metric=False)
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    try:
        return lightning.Trainer(
            **{"logger": logger, **options},
            callbacks=callbacks,
            default_root_dir=folder,
            enable_checkpointing=False,
            use_distributed_sampler=False,
        )
    except (MisconfigurationException, ValueError, TypeError, ImportError) as error:
        hardware = f"trainer.accelerator={options['accelerator']} and trainer.devices={options['devices']}"
        raise InputError(f"cannot set up the trainer, with {hardware}: {error}") from None


def train(config: dict[str, Any], folder: Path) -> Path:
    """Train, or resume what `folder` holds, and return the path of model.pt."""
    config, network = _fitting_what_is_stored(config, folder)
    options = _trainer_options(config["trainer"])
    data = make_data(config)
    task = make_task(config | {"model": network}, data)
    dtype = torch.float64 if str(options["precision"]).startswith("64") else torch.float32
    in_precision(task.model, dtype)  # Lightning's own cast passes over complex weights
    batches = [input_for(task.model, batch, dtype) for batch in data.validation_batches()]
    validation = Validation(task, batches, config["validation"]["every"])
    trainer = _make_trainer(options, folder, [validation, Checkpoint(folder / "last.ckpt", config["checkpoint_every"])])
    path = folder / "model.pt"
    with exclusive(folder) if trainer.is_global_zero else nullcontext():
        recorded = settings(config)
        earlier = check_folder(folder, recorded) or config
        checkpoint, saved = newest(folder)
        done = saved.get("global_step", 0)
        # A checkpoint without `stages` was trained with what the folder's record says.
        stages = saved.get("stages", [{"steps": done, "trainer": earlier["trainer"]}] if done else [])
        if done >= config["trainer"]["max_steps"]:
            if not path.exists():
                _write(path, earlier, saved["state_dict"], stages, saved["skipped"])
            if not (folder / "results.csv").exists():
                _restore(task, path, saved["state_dict"], dtype)
                _score(task, batches, config, folder)
            print(f"{path} has had {done} steps, and stays as it is; raise trainer.max_steps to train on.")
            return path
        if trainer.is_global_zero:
            claim(folder, recorded, config)
            for name in ("results.csv", "results.tex"):  # or a merge would take them for this longer run's
                (folder / name).unlink(missing_ok=True)
        if not stages or stages[-1]["trainer"] != config["trainer"]:
            stages.append({"steps": done, "trainer": config["trainer"]})
        module = Unfolding(task, data, (config["learning_rate"], config["pilot_learning_rate"]), stages).train()
        _fit(trainer, module, checkpoint)
        if trainer.is_global_zero and trainer.global_step > done:
            _write(path, config, module.state_dict(), module.stages, module.skipped)
            _score(task, batches, config, folder)
    return path


def _fitting_what_is_stored(config: dict[str, Any], folder: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The configuration to record and the network to build, if `folder` or `init` is of an earlier release."""
    weights = newest(folder)[1].get("state_dict", {})
    if (stored := read_run(folder)) is not None and "trainer" in stored["config"]:
        config = continuing(config, stored["config"], weights, FREE)
    if config["init"] is not None:
        first = Blueprint.find(config["init"])
        config = config | {"model": fitting_weights(config["model"], first.config)}
        weights = weights or first.weights or {}
    return config, with_network_named(config["model"], weights)


def _fit(trainer: lightning.Trainer, module: Unfolding, checkpoint: Path | None) -> None:
    with warnings.catch_warnings(), global_streams(0):  # each step seeds its own, so this serves the validations
        # The loader only ticks, so Lightning's advice on its workers and on resuming it does not apply.
        warnings.filterwarnings("ignore", ".*(does not have many workers|ended before the epoch ended|LeafSpec).*")
        warnings.filterwarnings("ignore", "the estimated .* is not finite")  # such a batch is skipped and counted
        trainer.fit(module, ckpt_path=checkpoint, weights_only=True)


def _restore(task: Task, model_file: Path, state: dict[str, Any], dtype: torch.dtype) -> None:
    """Give `task` the weights and the pilots of a finished run."""
    Blueprint.find(model_file).fill(task.model)
    in_precision(task.model, dtype)
    if task.pilots is not None:
        task.pilots.load_state_dict({"free": state["pilots.free"]})


def _score(task: Task, batches: list[Measurement], config: dict[str, Any], folder: Path) -> None:
    task.model.cpu().eval()
    if rows := validation_rows(task, batches, model_name(config["model"]), config["validation"]["snr_db"]):
        write_rows(folder / "results.csv", rows)
        write_tex(folder / "results.tex", rows)


def _write(path: Path, config: dict[str, Any], state: dict[str, Any], stages: list[dict[str, Any]], bad: int) -> None:
    """Save model.pt. Each of the `stages` holds the trainer's settings, and the step up to which they held."""
    if bad > stages[-1]["steps"] / 2:
        give_up(bad, stages[-1]["steps"])
    record = {key: value for key, value in config.items() if key not in ("model", "output_dir")}
    for key in ("init", *_FILES):  # no private path
        record[key] = config.get(key) and "/".join(Path(config[key]).parts[-2:])
    record |= stages[-1] | {"skipped_batches": bad, "earlier_stages": stages[:-1]}
    if "pilots.free" in state:
        pilots = LearnedPilots(torch.view_as_complex(state["pilots.free"]), config["learn_pilots"])
        for suffix in (".npz", ".mat"):
            write_pilots(path.with_name("pilots" + suffix), pilots.X)
        print(f"Wrote pilots.npz and pilots.mat in {path.parent}; give either to evaluate.py as pilot_file.")
    weights = {key.removeprefix("model."): value for key, value in state.items() if key.startswith("model.")}
    write_model(path, config["model"], weights, record)
    print(f"Wrote {path} after {record['steps']} steps, {bad} of them skipped.")
