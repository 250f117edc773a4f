"""From a resolved configuration to model.pt."""

import inspect
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger

from ..channels import Ofdm, Uplink
from ..config import build, call, in_use, merge
from ..errors import InputError, check_choice, check_count
from ..files.runs import check_folder, claim
from ..files.weights import write_model
from ..loading import Blueprint
from ..precision import check_double_precision
from ..sbl import UnfoldedSBL
from .callbacks import Validation
from .checkpoint import Checkpoint, newest
from .clipping import clip_between_layers
from .data import Scenario, TrainingData
from .module import Unfolding, give_up

_OURS = ("self", "callbacks", "enable_checkpointing", "use_distributed_sampler", "default_root_dir")


def settings(config: dict[str, Any]) -> dict[str, Any]:
    """What a resumed run may not change. Hardware, length and reporting may."""
    free = ("output_dir", "trainer", "validation", "checkpoint_every", "activation_checkpointing", "threads", "trust")
    return in_use({key: value for key, value in config.items() if key not in free})


def make_data(config: dict[str, Any]) -> TrainingData:
    """The training stream and validation set that `config` describes."""
    keys = ("array", "channel", "pilots", "snr_db", "batch_size", "pilot_kind", "observations", "uplink")
    base = {key: config[key] for key in (*keys, "ofdm", "snr_reference")}

    def scenario(changes: dict[str, Any], purpose: str) -> Scenario:
        arguments = {key: build(value) for key, value in merge(base, changes).items()}
        uplink = call(Uplink, arguments["uplink"]) if config["model"].get("uplink") else None
        ofdm = call(Ofdm, arguments["ofdm"]) if "ofdm" in in_use(arguments) else None
        return call(
            Scenario, arguments | {"uplink": uplink, "ofdm": ofdm, "channel": arguments["channel"].part(purpose)}
        )

    check = config["validation"]
    fixed = {"snr_db": check["snr_db"], "batch_size": check["channels"], "pilot_kind": "gaussian", "observations": 1}
    counts = check["pilots"] if isinstance(check["pilots"], list) else [check["pilots"]]
    if not isinstance(config["pilot_kind"], list) and not isinstance(config["observations"], list):
        fixed |= {"pilot_kind": config["pilot_kind"], "observations": config["observations"]}
    validation = [scenario({**fixed, "pilots": pilots}, "validate") for pilots in counts]
    return TrainingData([scenario(changes, "train") for changes in config["mix"] or [{}]], validation, config["seed"])


def make_model(config: dict[str, Any]) -> UnfoldedSBL:
    """The network at the start of training."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(config["seed"])
        model = build(config["model"])
    if not isinstance(model, UnfoldedSBL) or not list(model.parameters()):
        raise InputError("this model has nothing to train; choose learned_step, learned_prior or learned_prior_uplink")
    if config["init"] is not None:
        Blueprint.find(config["init"]).fill(model)
    model.checkpointing = config["activation_checkpointing"]
    if config["channel_clipping"] is not None:
        clip_between_layers(model, config["channel_clipping"])
    return model.float()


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


def train(config: dict[str, Any], folder: Path) -> Path:
    """Train, or resume what `folder` holds, and return the path of model.pt."""
    if not 0 <= config["inner_weight"] <= 1 or not config["learning_rate"] > 0:
        raise InputError("inner_weight must be from 0 to 1, and learning_rate positive")
    options, model, data = _trainer_options(config["trainer"]), make_model(config), make_data(config)
    data.batch(0)  # so that a bad range stops the run before it claims the folder
    validation = Validation(model, data.validation_batches(), config["validation"]["every"])
    saving, path = Checkpoint(folder / "last.ckpt", config["checkpoint_every"]), folder / "model.pt"
    earlier = check_folder(folder, settings(config))
    checkpoint, saved = newest(folder)
    done = saved.get("global_step", 0)
    # A checkpoint without `stages` was trained with what the folder's record says.
    stages = saved.get("stages", [{"steps": done, "trainer": (earlier or config)["trainer"]}] if done else [])
    if done >= config["trainer"]["max_steps"]:
        if not path.exists():
            weights = {key.removeprefix("model."): value for key, value in saved["state_dict"].items()}
            _write(path, earlier or config, weights, stages, saved["skipped"])
        print(f"{path} has had {done} steps, and stays as it is; raise trainer.max_steps to train on.")
        return path
    claim(folder, settings(config), config)
    logger = TensorBoardLogger(folder, name="", version="tensorboard", default_hp_metric=False)
    trainer = lightning.Trainer(
        **{"logger": logger, **options},
        callbacks=[validation, saving],
        default_root_dir=folder,
        enable_checkpointing=False,
        use_distributed_sampler=False,
    )
    if not stages or stages[-1]["trainer"] != config["trainer"]:
        stages.append({"steps": done, "trainer": config["trainer"]})
    module = Unfolding(model.train(), data, config["learning_rate"], config["inner_weight"], stages)
    trainer.fit(module, ckpt_path=checkpoint, weights_only=True)
    if trainer.is_global_zero and trainer.global_step > done:
        _write(path, config, model.state_dict(), module.stages, module.skipped)
    return path


def _write(path: Path, config: dict[str, Any], weights: dict[str, Any], stages: list[dict[str, Any]], bad: int) -> None:
    """Save model.pt. Each of the `stages` holds the trainer's settings, and the step up to which they held."""
    if bad > stages[-1]["steps"] / 2:
        give_up(bad, stages[-1]["steps"])
    record = {key: value for key, value in config.items() if key not in ("model", "output_dir")}
    record["init"] = config["init"] and "/".join(Path(config["init"]).parts[-2:])  # no private path
    record |= stages[-1] | {"skipped_batches": bad, "earlier_stages": stages[:-1]}
    write_model(path, config["model"], weights, record)
    print(f"Wrote {path} after {record['steps']} steps, {bad} of them skipped.")
