"""What each validation logs beyond its loss: the gain from training, and what happens from layer to layer."""

from collections.abc import Sequence
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from torch import Tensor

from .._base.precision import in_precision
from ..model.estimate import layer_errors
from ..reports.spectrum import draw_spectrum
from ..sbl import UnfoldedSBL
from ..sbl.readout.units import paths_of
from .comparison import offgrid_beside
from .loss import decibels
from .task import Task
from .validation import Score, score


class Curves(lightning.Callback):
    """Every logger gets the numbers, and TensorBoard also the figures."""

    def __init__(self, untrained: Task) -> None:
        # Other starts and readouts gain much by themselves, so only the first of these shows what training adds.
        self._rivals = {"before training": untrained}
        if untrained.layered:
            self._rivals["offgrid"] = offgrid_beside(untrained, untrained.model.depth)
        self._rival_curves: dict[str, Tensor] = {}

    def on_validation_end(self, trainer: lightning.Trainer, pl_module: Any) -> None:
        scores: list[Score] = pl_module.scores
        if not (trainer.is_global_zero and trainer.loggers) or scores[0].estimate is None:
            return
        for name in self._rivals.keys() - self._rival_curves.keys():
            rival = self._rivals[name]
            for module in filter(None, (rival.model, rival.pilots)):
                in_precision(module.to(pl_module.device), pl_module.dtype).eval()
            self._rival_curves[name] = _curve([score(rival, own.batch, trace=True) for own in scores])
        learned = _curve(scores)
        curves = {"this network": learned} | {name: self._rival_curves[name] for name in self._rivals}
        scalars = {"validation/gain_from_training_db": curves["before training"][-1] - learned[-1]}
        figures = {}
        if pl_module.task.layered:
            moves = _moves(pl_module.model, scores[0])
            scalars |= {f"nmse_db_by_layer/{layer}": value for layer, value in enumerate(learned, 1)}
            scalars |= {f"step_by_layer/{layer}": value for layer, value in enumerate(moves, 1)}
            figures = _figures(curves, moves, scores[-1])
        for logger in trainer.loggers:
            logger.log_metrics({name: float(value) for name, value in scalars.items()}, trainer.global_step)
            if isinstance(logger, TensorBoardLogger):
                for name, figure in figures.items():
                    logger.experiment.add_figure(name, figure, trainer.global_step, close=False)


def _curve(scores: Sequence[Score]) -> Tensor:
    """Each layer's level in dB, averaged over the batches. A module without layers has one."""
    levels = []
    for batch, errors, estimate, _ in scores:
        assert estimate is not None and batch.h is not None
        levels.append(
            decibels((errors[:, None] if estimate.trace is None else layer_errors(estimate, batch.h)).mean(0))
        )
    return torch.stack(levels).mean(0).cpu()


def _moves(model: UnfoldedSBL, scored: Score) -> Tensor:
    """How far each layer moves the atoms that end up carrying the channel. A working set keeps no such atoms."""
    estimate, state = scored.estimate, model.initial_state(scored.batch)
    assert estimate is not None and estimate.trace is not None and estimate.gains is not None
    if state.grid.exchanges:
        return torch.empty(0)
    start = paths_of(state)[0]["directions"]
    moves = estimate.trace.directions.diff(dim=1, prepend=start[:, None]).norm(dim=-1)
    power = torch.atleast_3d(estimate.gains).flatten(2).abs().square().sum(-1)[:, None]
    return ((moves * power).sum(-1) / power.sum(-1)).mean(0).cpu()


def _figures(curves: dict[str, Tensor], moves: Tensor, scored: Score) -> dict[str, Figure]:
    figures = {"nmse_by_layer": _by_layer("NMSE (dB)", curves)}
    if scored.estimate is not None and scored.estimate.directions is not None:
        figures["angular_spectrum"] = Figure(figsize=(6, 3.5), layout="constrained")
        draw_spectrum(figures["angular_spectrum"].subplots(), scored.estimate, scored.batch)
    if len(moves):
        figures["learned_steps"] = _by_layer("step (direction cosine)", {"mean, weighted by final power": moves})
    return figures


def _by_layer(label: str, curves: dict[str, Tensor]) -> Figure:
    figure = Figure(figsize=(5, 3.5), layout="constrained")
    axes = figure.subplots()
    for name, values in curves.items():
        axes.plot(range(1, len(values) + 1), values, marker=".", label=name)
    axes.set(xlabel="layer", ylabel=label)
    axes.grid(alpha=0.3)
    axes.legend()
    return figure
