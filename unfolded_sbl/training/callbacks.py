"""Validation, every so many optimiser steps."""

import copy
from typing import Any

import lightning
import torch
from matplotlib.figure import Figure
from torch import Tensor

from .._base.errors import check_count
from .._base.precision import in_precision
from ..model.estimate import Estimate, layer_errors, nmse
from ..model.measurement import Measurement
from ..reports.spectrum import draw_spectrum
from ..sbl import SignOrNewtonStep, UnfoldedSBL
from ..sbl.readout import channel as readout
from .loss import decibels, held_out_errors
from .task import Task


def precision(trainer: lightning.Trainer) -> torch.dtype:
    """The real type that it trains in."""
    return torch.float64 if str(trainer.precision).startswith("64") else torch.float32


class Periodic(lightning.Callback):
    """Calls `act` after every so many steps, and after the last."""

    def __init__(self, every: int) -> None:
        check_count("a number of steps", every)
        self.every, self._last = every, 0

    def act(self, trainer: lightning.Trainer) -> None:
        raise NotImplementedError

    def on_train_start(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        self._last = trainer.global_step

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any, **__: Any) -> None:
        if trainer.global_step != self._last:  # it stands still while gradients accumulate
            self._last = trainer.global_step
            self.after_step(trainer)

    def after_step(self, trainer: lightning.Trainer) -> None:
        if trainer.global_step % self.every == 0 or trainer.global_step == trainer.max_steps or trainer.should_stop:
            self.act(trainer)


class Validation(Periodic):
    """Scores the fixed validation batches before training and during it, for the console and TensorBoard.

    `task` must still have its first weights, before any checkpoint is loaded.
    """

    def __init__(self, task: Task, batches: list[Measurement], every: int) -> None:
        super().__init__(every)
        self.task, self.model, self.batches = task, task.model, batches
        # Other starts and readouts gain much by themselves, so only the first of these shows what training adds.
        self._rivals = {"before training": copy.deepcopy(task)}
        if task.layered:
            classical = UnfoldedSBL(self.model.depth, uplink=bool(self.model.needs), grid_step=SignOrNewtonStep())
            self._rivals["offgrid"] = Task(classical, site=task.site)
        self._rival_curves: dict[str, Tensor] = {}

    def on_train_start(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        super().on_train_start(trainer, pl_module)
        if trainer.global_step == 0:
            self.act(trainer)

    def _score(self, task: Task, device: torch.device) -> tuple[list[Estimate], Tensor]:
        """The estimates, and their NMSE as [batch, channel, layer]."""
        estimates, errors = [], []
        for batch in self.batches:
            assert batch.h is not None
            estimates.append(task.estimate(batch.to(device), trace=True))
            estimate, h = estimates[-1], batch.h.to(device)
            errors.append((layer_errors(estimate, h) if task.layered else nmse(estimate.channel, h)[:, None]).cpu())
        return estimates, torch.stack(errors)

    @torch.no_grad()
    def act(self, trainer: lightning.Trainer) -> None:
        if not trainer.is_global_zero or not self.batches:
            return
        step, device = trainer.global_step, trainer.lightning_module.device
        self.model.eval()
        (self._score_held_out if self.batches[0].h is None else self._score_channels)(trainer, step, device)
        self.model.train()

    def _score_held_out(self, trainer: lightning.Trainer, step: int, device: torch.device) -> None:
        generator, batch = torch.Generator().manual_seed(0), self.batches[0].to(device)
        errors = torch.stack([held_out_errors(self.task.estimate, batch, generator) for _ in range(4)]).mean(0)
        level, mean = float(decibels(errors).mean()), float(errors.mean())
        trainer.print(
            f"step {step}: validation loss {level:.2f} dB, mean error of held-out pilots {mean:.4f}", flush=True
        )
        if trainer.logger is not None:
            trainer.logger.log_metrics({"validation/loss_db": level, "validation/held_out_error": mean}, step)

    def _score_channels(self, trainer: lightning.Trainer, step: int, device: torch.device) -> None:
        estimates, errors = self._score(self.task, device)
        final = errors[..., -1]
        names = [f"T{batch.y.shape[1]}" for batch in self.batches]
        scalars = {"validation/loss_db": decibels(final).mean(), "validation/mean_nmse": final.mean()}
        scalars |= {f"validation/mean_nmse_{name}": row.mean() for name, row in zip(names, final, strict=True)}
        by_pilots = ", ".join(f"{name}: {row.mean():.4f}" for name, row in zip(names, final, strict=True))
        trainer.print(
            f"step {step}: validation loss {scalars['validation/loss_db']:.2f} dB, mean NMSE {by_pilots}", flush=True
        )
        if trainer.logger is None:
            return
        for name in self._rivals.keys() - self._rival_curves.keys():
            rival = self._rivals[name]
            for module in filter(None, (rival.model, rival.pilots)):
                in_precision(module.to(device), precision(trainer)).eval()
            self._rival_curves[name] = _curve(self._score(rival, device)[1])
        learned = _curve(errors)
        curves = {"this network": learned} | {name: self._rival_curves[name] for name in self._rivals}
        scalars["validation/gain_from_training_db"] = curves["before training"][-1] - learned[-1]
        if not self.task.layered:
            trainer.logger.log_metrics({key: float(value) for key, value in scalars.items()}, step)
            return
        moves = self._moves(estimates[0], device)
        scalars |= {f"nmse_db_by_layer/{index + 1}": value for index, value in enumerate(learned)}
        scalars |= {f"step_by_layer/{index + 1}": value for index, value in enumerate(moves)}
        trainer.logger.log_metrics({key: float(value) for key, value in scalars.items()}, step)
        figures = {"nmse_by_layer": _by_layer("NMSE (dB)", curves)}
        if estimates[-1].directions is not None:
            figures["angular_spectrum"] = Figure(figsize=(6, 3.5), layout="constrained")
            draw_spectrum(figures["angular_spectrum"].subplots(), estimates[-1], self.batches[-1])
        if len(moves):
            figures["learned_steps"] = _by_layer("step (direction cosine)", {"mean, weighted by final power": moves})
        for name, figure in figures.items():
            trainer.logger.experiment.add_figure(name, figure, step, close=False)  # type: ignore[attr-defined]

    def _moves(self, estimate: Estimate, device: torch.device) -> Tensor:
        """How far each layer moves the atoms that end up carrying the channel. A working set keeps no such atoms."""
        assert estimate.trace is not None and estimate.gains is not None
        state = self.model.initial_state(self.batches[0].to(device))
        if state.grid.exchanges:
            return torch.empty(0)
        start = readout.paths(state)[0]["directions"]
        moves = estimate.trace.directions.diff(dim=1, prepend=start[:, None]).norm(dim=-1)
        power = torch.atleast_3d(estimate.gains).flatten(2).abs().square().sum(-1)[:, None]
        return ((moves * power).sum(-1) / power.sum(-1)).mean(0).cpu()


def _curve(errors: Tensor) -> Tensor:
    """From [batch, channel, layer] to each layer's level in dB."""
    return decibels(errors.mean(1)).mean(0)


def _by_layer(label: str, curves: dict[str, Tensor]) -> Figure:
    figure = Figure(figsize=(5, 3.5), layout="constrained")
    axes = figure.subplots()
    for name, values in curves.items():
        axes.plot(range(1, len(values) + 1), values, marker=".", label=name)
    axes.set(xlabel="layer", ylabel=label)
    axes.grid(alpha=0.3)
    axes.legend()
    return figure
