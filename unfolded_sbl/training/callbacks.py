"""Validation, every so many optimiser steps."""

from typing import Any

import lightning
import torch
from matplotlib.figure import Figure
from torch import Tensor

from ..drawing.spectrum import draw_spectrum
from ..errors import check_count
from ..estimate import Estimate, layer_errors
from ..measurement import Measurement
from ..sbl import FixedSignStep, UnfoldedSBL
from ..sbl.inference import readout
from .loss import decibels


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
    """Scores the fixed validation batches before training and during it, for the console and TensorBoard."""

    def __init__(self, model: UnfoldedSBL, batches: list[Measurement], every: int) -> None:
        super().__init__(every)
        self.model, self.batches = model, batches
        self._classical: Tensor | None = None

    def on_train_start(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        super().on_train_start(trainer, pl_module)
        if trainer.global_step == 0:
            self.act(trainer)

    def _score(self, model: UnfoldedSBL, device: torch.device) -> tuple[list[Estimate], Tensor]:
        """The estimates, and their NMSE as [batch, channel, layer]."""
        estimates, errors = [], []
        for batch in self.batches:
            assert batch.h is not None
            estimates.append(model(batch.to(device), trace=True))
            errors.append(layer_errors(estimates[-1], batch.h.to(device)).cpu())
        return estimates, torch.stack(errors)

    @torch.no_grad()
    def act(self, trainer: lightning.Trainer) -> None:
        if not trainer.is_global_zero or not self.batches:
            return
        step, device = trainer.global_step, trainer.lightning_module.device
        estimates, errors = self._score(self.model.eval(), device)
        self.model.train()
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
        if self._classical is None:
            classical = UnfoldedSBL(self.model.depth, uplink=bool(self.model.needs), grid_step=FixedSignStep())
            self._classical = decibels(self._score(classical, device)[1].mean(1)).mean(0)
        learned, moves = decibels(errors.mean(1)).mean(0), self._moves(estimates[0], device)
        scalars |= {f"nmse_db_by_layer/{index + 1}": value for index, value in enumerate(learned)}
        scalars |= {f"step_by_layer/{index + 1}": value for index, value in enumerate(moves)}
        trainer.logger.log_metrics({key: float(value) for key, value in scalars.items()}, step)
        spectrum = Figure(figsize=(6, 3.5), layout="constrained")
        draw_spectrum(spectrum.subplots(), estimates[-1], self.batches[-1])
        figures = {
            "nmse_by_layer": _by_layer("NMSE (dB)", {"this network": learned, "classical": self._classical}),
            "learned_steps": _by_layer("step (direction cosine)", {"mean, weighted by final power": moves}),
            "angular_spectrum": spectrum,
        }
        for name, figure in figures.items():
            trainer.logger.experiment.add_figure(name, figure, step, close=False)  # type: ignore[attr-defined]

    def _moves(self, estimate: Estimate, device: torch.device) -> Tensor:
        """How far each layer moves the atoms that end up carrying the channel."""
        assert estimate.trace is not None and estimate.gains is not None
        state = self.model.initial_state(self.batches[0].to(device))
        start = readout.paths(state).directions
        moves = estimate.trace.directions.diff(dim=1, prepend=start[:, None]).norm(dim=-1)
        power = torch.atleast_3d(estimate.gains).abs().square().sum(-1)[:, None]
        return ((moves * power).sum(-1) / power.sum(-1)).mean(0).cpu()


def _by_layer(label: str, curves: dict[str, Tensor]) -> Figure:
    figure = Figure(figsize=(5, 3.5), layout="constrained")
    axes = figure.subplots()
    for name, values in curves.items():
        axes.plot(range(1, len(values) + 1), values, marker=".", label=name)
    axes.set(xlabel="layer", ylabel=label)
    axes.grid(alpha=0.3)
    axes.legend()
    return figure
