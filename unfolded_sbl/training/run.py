"""From a resolved configuration to model.pt."""

import copy
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import lightning

from .._base.errors import InputError, check_choice
from .._base.precision import in_precision
from .._base.randomness import global_streams
from ..io.migrations import continuing, fitting_weights, with_network_named
from ..io.pilots import write_pilots
from ..io.runs import check_folder, claim, essential, exclusive, read_run, with_sources
from ..io.sources import code_digests, file_digest, file_digests
from ..io.weights import read_stamped, write_model
from ..registry.loading import Blueprint
from ..sites.site import Site
from .best import Best
from .checkpoint import newest
from .comparison import compare, format_results
from .curves import Curves
from .inputs import input_for
from .module import Unfolding, give_up
from .optimizer import Optimization
from .scores import SCORE_FILES, write_scores
from .setup import make_data, make_task, with_depth_chosen
from .trainer import make_trainer, precision_of
from .validation import metrics, monitored, score

#: What a resumed run may change: hardware, length and reporting.
FREE = ("output_dir", "trainer", "validation", "checkpoint_every", "activation_checkpointing", "threads", "trust")
_FILES = ("captures", "site", "pilot_file")


def settings(config: dict[str, Any]) -> dict[str, Any]:
    """What a resumed run may not change. Hardware, length and reporting may."""
    files = {key: file_digest(Path(config[key])) for key in _FILES if config[key] and Path(config[key]).is_file()}
    fixed = essential({key: value for key, value in config.items() if key not in FREE} | files)
    return with_sources(fixed, code_digests(fixed, [fixed.get("loss")]) | file_digests(fixed))


def train(config: dict[str, Any], folder: Path) -> Path:
    """Train, or resume what `folder` holds, and return the path of model.pt."""
    run = Run(config, folder)
    run.complete()
    return run.path


class Run:
    """One training, in its folder. Making it checks the settings, and writes nothing."""

    def __init__(self, config: dict[str, Any], folder: Path) -> None:
        config, network = _fitting_what_is_stored(config, folder)
        self.config, self.folder, self.path = config, folder, folder / "model.pt"
        self.dtype, self.data = precision_of(config["trainer"]), make_data(config)
        self.task = make_task(config | {"model": network}, self.data)
        in_precision(self.task.model, self.dtype)  # Lightning's own cast passes over complex weights
        self.untrained = copy.deepcopy(self.task)
        self.batches = [input_for(self.task.model, batch, self.dtype) for batch in self.data.validation_batches()]
        self.trainer = make_trainer(config, folder.absolute(), self._callbacks(), bool(self.batches))
        self.optimization = Optimization(
            config["optimizer"],
            config["scheduler"],
            config["learning_rate"],
            config["pilot_learning_rate"],
            config["array_learning_rate"],
        )
        self.optimization.build(self.task, self.trainer.max_steps)

    def _callbacks(self) -> list[lightning.Callback]:
        check_choice("keep", self.config["keep"], ("last", "best"))
        callbacks: list[lightning.Callback] = [Curves(self.untrained)]
        if self.config["keep"] == "best" or self.config["patience"] is not None:
            if not self.batches:
                raise InputError("keep=best and patience follow the validation loss, and validation.pilots is empty")
            callbacks.append(Best(monitored(self.task), self.config["validation"], self.config["patience"]))
        return callbacks

    def complete(self) -> None:
        """Train for the steps that remain, and write the files. `task` then has the weights of model.pt."""
        is_first_process = self.trainer.is_global_zero
        with exclusive(self.folder) if is_first_process else nullcontext():
            trained_under = check_folder(self.folder, settings(self.config)) or self.config
            checkpoint, saved = newest(self.folder)
            done = saved.get("global_step", 0)
            # A checkpoint without `stages` was trained with what the folder's record says.
            stages = saved.get("stages", [{"steps": done, "trainer": trained_under["trainer"]}] if done else [])
            if saved.get("stopped_early"):
                print(f"{self.path} stopped early at step {done}, and stays as it is; to train on, give it as init.")
            elif done >= self.trainer.max_steps:
                print(f"{self.path} has had {done} steps, and stays as it is; raise trainer.max_steps to train on.")
            else:
                self._fit(checkpoint, done, stages)
                trained_under, saved = self.config, newest(self.folder)[1]
                if saved.get("stopped_early"):
                    self.trainer.print(f"Stopped early, at step {saved['global_step']} of {self.trainer.max_steps}.")
            if is_first_process:
                self._write({"stages": stages} | saved, trained_under)

    def _fit(self, checkpoint: Path | None, done: int, stages: list[dict[str, Any]]) -> None:
        if self.trainer.is_global_zero:
            claim(self.folder, settings(self.config), self.config)
            for name in reversed(SCORE_FILES):  # or a merge would take them for this longer run's
                (self.folder / name).unlink(missing_ok=True)
        if done:
            self.trainer.print(f"Resuming {self.folder} from step {done} of {self.trainer.max_steps}.")
        if not stages or stages[-1]["trainer"] != self.config["trainer"]:
            stages = [*stages, {"steps": done, "trainer": self.config["trainer"]}]
        module = Unfolding(self.task, self.data, self.batches, self.optimization, stages).train()
        with warnings.catch_warnings(), global_streams(0):
            # The loaders hold nothing to load, so Lightning's advice on their workers and on resuming does not apply.
            warnings.filterwarnings("ignore", ".*(does not have many workers|ended before the epoch ended|LeafSpec).*")
            warnings.filterwarnings("ignore", "the estimated .* is not finite")  # such a batch is skipped and counted
            self.trainer.fit(module, ckpt_path=checkpoint, weights_only=True)

    def _write(self, saved: dict[str, Any], config: dict[str, Any]) -> None:
        """Whichever files lag behind the checkpoint. They come from it, since another process may have trained."""
        steps = saved["global_step"]
        kept = saved | saved["best"] if config["keep"] == "best" else saved
        self._restore(kept["state_dict"])
        if not self.path.exists() or read_stamped("model", self.path)["training"].get("steps", steps) != steps:
            self._write_model(saved, kept, config)
        write_scores(self.folder, self.task, self.batches, self.config | {"model": config["model"]})

    def _restore(self, state: dict[str, Any]) -> None:
        for prefix, module in (("model.", self.task.model), ("pilots.", self.task.pilots), ("array.", self.task.array)):
            if module is not None:
                module.cpu().eval().load_state_dict(_under(prefix, state))

    def _write_model(self, saved: dict[str, Any], kept: dict[str, Any], config: dict[str, Any]) -> None:
        """Each of the `saved` stages holds the trainer's settings, and the step up to which they held."""
        steps, skipped, (*earlier_stages, stage) = saved["global_step"], saved["skipped"], saved["stages"]
        if skipped > steps / 2:
            give_up(skipped, steps)
        record = {key: value for key, value in config.items() if key not in ("model", "output_dir")}
        for key in ("init", *_FILES):  # no private path
            record[key] = config.get(key) and "/".join(Path(config[key]).parts[-2:])
        record |= stage | {"skipped_batches": skipped, "earlier_stages": earlier_stages}
        record |= {"kept_step": kept["global_step"]}
        if self.task.pilots is not None:
            for suffix in (".npz", ".mat"):
                write_pilots(self.folder / f"pilots{suffix}", self.task.pilots.X)
            print(f"Wrote pilots.npz and pilots.mat in {self.folder}; give either to evaluate.py as pilot_file.")
        # A site that was only named stays the file that it is.
        site = self.task.array.site() if self.task.array is not None else None if config["site"] else self.task.site
        variables = site.variables() if isinstance(site, Site) else None
        write_model(self.path, config["model"], _under("model.", kept["state_dict"]), record, variables)
        best = f" It has the best weights, those of step {kept['global_step']}." if config["keep"] == "best" else ""
        print(f"Wrote {self.path} after {steps} steps, {skipped} of them skipped.{best}")

    def report(self) -> float | None:
        """Print how a completed run compares with `offgrid`, and return its validation loss, if it validates."""
        if not (self.batches and self.trainer.is_global_zero):
            return None
        for module in filter(None, (self.untrained.model, self.untrained.pilots, self.untrained.array)):
            module.cpu().eval()
        error = "error of held-out pilots" if self.batches[0].h is None else "NMSE"
        print(f"Mean {error} in dB on {sum(map(len, self.batches))} validation channels, and time for each:")
        columns = [f"T={batch.y.shape[1]}" for batch in self.batches]
        print(format_results(compare(self.task, self.untrained, self.batches), columns))
        return metrics([score(self.task, batch) for batch in self.batches])[monitored(self.task)]


def _fitting_what_is_stored(config: dict[str, Any], folder: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The configuration to record and the network to build, if `folder` or `init` is of an earlier release."""
    weights = newest(folder)[1].get("state_dict", {})
    if (stored := read_run(folder)) is not None and "trainer" in stored["config"]:
        config = continuing(config, stored["config"], weights, FREE)
    if config["init"] is not None:
        first = Blueprint.find(config["init"])
        config = config | {"model": fitting_weights(config["model"], first.config)}
        weights = weights or first.weights or {}
    return with_depth_chosen(config), with_network_named(config["model"], weights)


def _under(prefix: str, state: dict[str, Any]) -> dict[str, Any]:
    return {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}
