"""Time and memory, against the NumPy transcription. Run it on an idle machine: python -m benchmarks.speed."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import unfolded_sbl as usbl
from tests import transcription
from unfolded_sbl.channels import Clustered, Uplink, UrbanMacro, simulate
from unfolded_sbl.channels.source import seeded
from unfolded_sbl.drawing.style import save, styles
from unfolded_sbl.training.loss import nmse_loss
from unfolded_sbl.training.optimizer import MuonAndAdam

from .measuring import Cost, decibels, measure, table

ARRAY, PILOTS, POINTS, CHANNELS = usbl.arrays.ula(150, 0.5425), 70, 200, 64
OUTPUT = Path("outputs/bench")


def channels(count: int = CHANNELS, seed: int = 0) -> usbl.Measurement:
    return simulate(ARRAY, Clustered(), count, PILOTS, 10, seeded(seed, "bench"), uplink=Uplink())


def transcribed(batch: usbl.Measurement) -> torch.Tensor:
    positions = ARRAY.in_wavelengths()[:, 0].numpy()
    pairs = zip(batch.y.numpy().astype(complex), batch.X.numpy().astype(complex), strict=True)
    return torch.tensor(np.array([transcription.estimate(y, X, positions, POINTS, 133) for y, X in pairs]))


def timed(model: torch.nn.Module, measurement: usbl.Measurement, repeats: int = 1) -> Cost:
    model(measurement[:1])
    return measure(lambda: model(measurement).channel, repeats)


def headline() -> str:
    """The baseline and the estimators take turns, in rounds, so that a drifting machine slows all alike."""
    batch, rounds = channels(), 4
    models = {
        "offgrid": usbl.load_estimator("offgrid"),
        "offgrid, layers=133": usbl.load_estimator("offgrid", layers=133),
        "learned_prior": usbl.load_estimator("learned_prior"),
        "learned_prior, layers=4": usbl.load_estimator("learned_prior", layers=4),
    }
    baseline, together, alone = [], {name: [] for name in models}, {name: [] for name in models}
    for start in range(0, CHANNELS, CHANNELS // rounds):
        baseline.append(measure(partial(transcribed, batch[start : start + CHANNELS // rounds])))
        for name, model in models.items():
            together[name].append(timed(model, batch, 1 if name.startswith("offgrid") else 3))
            alone[name].append(timed(model, batch[:1], 7).seconds)
    seconds = sum(cost.seconds for cost in baseline) / CHANNELS
    level = decibels(torch.cat([cost.result for cost in baseline]), batch)
    rows = [["NumPy transcription", f"{1000 * seconds:.0f}", 1, f"{level:.2f}", baseline[0].memory, "", ""]]
    for name, costs in together.items():
        each, single = np.mean([cost.seconds for cost in costs]) / CHANNELS, np.mean(alone[name])
        scores = [f"{1000 * each:.1f}", f"{seconds / each:.0f}", f"{decibels(costs[0].result, batch):.2f}"]
        rows.append([f"`{name}`", *scores, costs[0].memory, f"{1000 * single:.0f}", f"{single / each:.1f}"])
    header = ["", "ms/channel", "speed-up", "NMSE (dB)", "peak MB", "one channel alone (ms)", "alone / batched"]
    return table(header, rows)


def convergence() -> str:
    """What stopping a settled channel gives away against the transcription's 133 iterations."""
    rows = []
    for seed in (1, 2, 3):
        batch = channels(seed=seed)
        estimate = usbl.load_estimator("offgrid")(batch)
        theirs, ours = decibels(transcribed(batch), batch), decibels(estimate.channel, batch)
        rows.append(
            [seed, f"{theirs:.2f}", f"{ours:.2f}", f"{ours - theirs:+.2f}", f"{estimate.layers.float().mean():.0f}"]
        )
    return table(["seed", "transcription (dB)", "`offgrid` (dB)", "difference", "mean layers"], rows)


def scaling() -> str:
    """Against the batch and the grid. `offgrid` runs 5 layers here: every layer costs the same."""
    models, some, rows = {"offgrid": {"layers": 5}, "learned_prior": {}}, channels(100), []
    for count in (100, 1000, 10000):
        batch = some[torch.arange(count) % 100]
        costs = [timed(usbl.load_estimator(name, **options), batch) for name, options in models.items()]
        rows.append([f"{count} channels", *(f"{1000 * c.seconds / count:.1f} ms, {c.memory} MB" for c in costs)])
    for points in (250, 500, 1000, 2000):
        costs = [timed(usbl.load_estimator(name, grid_points=points, **o), some[:32]) for name, o in models.items()]
        rows.append([f"{points} grid points", *(f"{1000 * c.seconds / 32:.1f} ms, {c.memory} MB" for c in costs)])
    return table(["time per channel, peak memory", "`offgrid`, 5 layers", "`learned_prior`"], rows)


def efficiency() -> str:
    """A layer has four T × T × L products, three Cholesky factors and their inverses, and one T³ product."""
    square = torch.randn(1024, 1024, dtype=torch.complex64)
    peak = 8 * 1024**3 / measure(lambda: square @ square, 9).seconds
    short, long = (timed(usbl.load_estimator("offgrid", layers=layers), channels(), 3).seconds for layers in (2, 12))
    seconds = (long - short) / (10 * CHANNELS)
    rate = 8 * (4 * PILOTS**2 * POINTS + 2 * PILOTS**3) / seconds
    header = ["1024² complex64 product", "one `offgrid` layer", "its rate", "share"]
    return table(
        header,
        [
            [
                f"{peak / 1e9:.0f} GFLOP/s",
                f"{1000 * seconds:.2f} ms/channel",
                f"{rate / 1e9:.0f} GFLOP/s",
                f"{rate / peak:.0%}",
            ]
        ],
    )


def estimators() -> str:
    """Every estimator at the ULA, with the plot of NMSE against time; then the panel."""
    batch, rows, figure = channels(), [], Figure(figsize=(7.2, 4.2), layout="constrained")
    axes, style = figure.subplots(), styles(usbl.estimator_names())
    for name in usbl.estimator_names():
        model = usbl.load_estimator(name)
        if "training data" in model.needs:
            model.fit(Clustered().draw(ARRAY, 2000, seeded(0, "fit")).downlink[..., 0], ARRAY)
        cost = timed(model, batch)
        milliseconds, level = 1000 * cost.seconds / CHANNELS, decibels(cost.result, batch)
        rows.append([f"`{name}`", "ULA", f"{milliseconds:.1f}", f"{level:.1f}", cost.memory])
        axes.plot(
            milliseconds,
            level,
            color=style[name]["color"],
            marker=style[name]["marker"] or "_",
            ms=9,
            ls="",
            label=name,
        )
    axes.set(xscale="log", xlabel="time per channel (ms)", ylabel="NMSE (dB)", title="N = 150, T = 70, SNR = 10 dB")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", fontsize="small", frameon=False)
    save(figure, OUTPUT / "nmse_time")
    batch = simulate(usbl.arrays.panel(20, 10), UrbanMacro(), 16, 80, 10, seeded(0, "bench"), uplink=Uplink())
    for name in ("offgrid", "learned_step", "learned_prior", "learned_prior_uplink", "nomp"):
        cost = timed(usbl.load_estimator(name), batch)
        rows.append(
            [
                f"`{name}`",
                "panel",
                f"{1000 * cost.seconds / 16:.1f}",
                f"{decibels(cost.result, batch):.1f}",
                cost.memory,
            ]
        )
    return table(["estimator", "array", "ms/channel", "NMSE (dB)", "peak MB"], rows)


def training() -> str:
    """One step on a batch of 8: forward, backward and the optimiser."""
    batch, rows = channels(8), []
    for name, layers, checkpointing in (
        ("learned_step", 12, False),
        ("learned_prior", 10, False),
        ("learned_step", 100, True),
    ):
        model = usbl.load_estimator(name, pretrained=False, layers=layers).train()
        model.checkpointing = checkpointing
        optimizer = MuonAndAdam(model.parameters(), 1e-3)

        def step(model: torch.nn.Module = model, optimizer: MuonAndAdam = optimizer) -> None:
            optimizer.zero_grad()
            nmse_loss(model(batch), batch.h, 0).backward()
            optimizer.step()

        cost = measure(step, 1 if checkpointing else 3)
        rows.append([f"`{name}`", layers, "yes" if checkpointing else "no", f"{cost.seconds:.2f}", cost.memory])
    return table(["training step", "layers", "activation checkpointing", "seconds", "peak MB"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (headline, convergence, scaling, efficiency, estimators, training)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, nargs="+", default=list(parts))
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    flags = parser.parse_args()
    OUTPUT.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(flags.threads)
    with threadpool_limits(flags.threads):
        for name in flags.only:
            text = parts[name]()
            (OUTPUT / f"{name}.md").write_text(text + "\n", encoding="utf-8")
            print(f"{name}, on {flags.threads} threads\n{text}\n", flush=True)


if __name__ == "__main__":
    main()
