"""Time and memory, against the NumPy transcription. Run it on an idle machine: python -m benchmarks.speed."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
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
from unfolded_sbl.drawing.style import published_name, styles
from unfolded_sbl.drawing.style import save as save_figure
from unfolded_sbl.evaluation.table import read_rows
from unfolded_sbl.training.loss import nmse_loss
from unfolded_sbl.training.optimizer import MuonAndAdam

from .measuring import OUTPUT, Cost, decibels, measure, save, table

ARRAY, PILOTS, POINTS, CHANNELS = usbl.arrays.ula(150, 0.5425), 70, 200, 64
BATCH, ITERATIONS = 512, 133


def channels(count: int = CHANNELS, seed: int = 0) -> usbl.Measurement:
    return simulate(ARRAY, Clustered(), count, PILOTS, 10, seeded(seed, "bench"), uplink=Uplink())


def transcribed(batch: usbl.Measurement) -> torch.Tensor:
    positions = ARRAY.in_wavelengths()[:, 0].numpy()
    pairs = zip(batch.y.numpy().astype(complex), batch.X.numpy().astype(complex), strict=True)
    return torch.tensor(np.array([transcription.estimate(y, X, positions, POINTS, ITERATIONS) for y, X in pairs]))


def timed(model: torch.nn.Module, measurement: usbl.Measurement, repeats: int = 1) -> Cost:
    model(measurement[:1])
    return measure(lambda: model(measurement).channel, repeats)


def headline() -> str:
    """The baseline and the estimators take turns, in rounds, so that a drifting machine slows all alike."""
    batch, rounds, share = channels(BATCH), 3, 8
    models = {name: usbl.load_estimator(name) for name in ("offgrid", "offgrid_uplink", "learned_prior")}
    baseline, costs = [], {name: [] for name in models}
    for start in range(0, rounds * share, share):
        baseline.append(measure(partial(transcribed, batch[start : start + share])))
        for name, model in models.items():
            costs[name].append(measure(partial(model, batch)))
    models["offgrid, layers=133"] = usbl.load_estimator("offgrid", layers=ITERATIONS)
    costs["offgrid, layers=133"] = [measure(partial(models["offgrid, layers=133"], batch))]
    seconds = sum(cost.seconds for cost in baseline) / (rounds * share)
    rows = [["NumPy transcription", f"{1000 * seconds:.0f}", 1, ITERATIONS, 1, "", baseline[0].memory, ""]]
    for name, runs in costs.items():
        each, estimate = np.mean([cost.seconds for cost in runs]) / BATCH, runs[0].result
        layers, alone = float(estimate.layers.float().mean()), timed(models[name], batch[:1], 5).seconds
        ratios = [f"{seconds / each:.0f}", f"{layers:.1f}", f"{seconds / each * layers / ITERATIONS:.0f}"]
        level = f"{decibels(estimate.channel, batch):.2f}"
        rows.append([f"`{name}`", f"{1000 * each:.1f}", *ratios, level, runs[0].memory, f"{1000 * alone:.0f}"])
    header = ["ms/channel", "speed-up", "layers", "at equal depth", "NMSE (dB)", "peak MB", "one channel alone (ms)"]
    return table(["", *header], rows)


def pinned(command: str, cores: int, root: str) -> tuple[float, np.ndarray]:
    """The seconds that a command takes on so many cores, in a new folder under `root`, and the numbers it writes."""
    (program, *arguments), folder = command.split(), Path(tempfile.mkdtemp(dir=root))
    held = ["taskset", "-c", ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))]
    environment = {key: value for key, value in os.environ.items() if not key.endswith("_NUM_THREADS")}
    line, start = [*held, Path(sys.executable).with_name(program), *arguments], time.perf_counter()
    subprocess.run(line, cwd=folder, env=environment, check=True, capture_output=True)
    seconds = time.perf_counter() - start
    if program == "sbl-estimate":
        return seconds, np.load(folder / "h.npz")["h"]
    return seconds, np.array([row["nmse"] for row in read_rows(folder / "results.csv")])


def cores() -> str:
    """Whole commands, with no flag, on one core, two, two and one, so that a steady drift cancels."""
    rows, batch = [], channels(BATCH)
    commands = {
        "`sbl-estimate --model offgrid`, 1,024 channels": "sbl-estimate ../1024.npz h.npz --model offgrid",
        "`sbl-estimate`, 8,192 channels": "sbl-estimate ../8192.npz h.npz",
        "`evaluate.py trials=200 pilots=70`": "sbl-evaluate trials=200 pilots=70 output_dir=.",
    }
    with tempfile.TemporaryDirectory() as root:
        for count in (1024, 8192):
            part = batch[torch.arange(count) % BATCH]
            np.savez(f"{root}/{count}.npz", y=part.y, X=part.X, positions=part.positions, frequency=part.frequency)
        for label, command in commands.items():
            seconds, numbers = zip(*(pinned(command, count, root) for count in (1, 2, 2, 1)), strict=True)
            one, two = (seconds[0] + seconds[3]) / 2, (seconds[1] + seconds[2]) / 2
            same = "yes" if all(np.array_equal(numbers[0], other) for other in numbers) else "no"
            rows.append([label, f"{one:.0f}", f"{two:.0f}", f"{one / two:.2f}", same])
    return table(["seconds", "one core", "two", "ratio", "the same numbers"], rows)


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
    """A layer that factors C once has a Gram matrix, two triangular products, a Cholesky factor and its inverse."""
    square, real = torch.randn(2048, 2048, dtype=torch.complex64), torch.randn(2048, 2048)
    products = {
        "torch, complex": (8, lambda: square @ square),
        "NumPy, complex": (8, lambda: square.numpy() @ square.numpy()),
        "torch, real": (2, lambda: real @ real),
        "NumPy, real": (2, lambda: real.numpy() @ real.numpy()),
    }
    if torch.backends.mkldnn.is_available():
        packed = real.to_mkldnn()
        products["oneDNN, real"] = (2, lambda: torch.nn.functional.linear(packed, packed))
    peak, name = max((terms * 2048**3 / measure(call, 5).seconds, name) for name, (terms, call) in products.items())
    short, long = (
        timed(usbl.load_estimator("offgrid", layers=layers, refresh=False), channels(BATCH), 3).seconds
        for layers in (2, 12)
    )
    seconds = (long - short) / (10 * BATCH)
    rate = 8 * (2 * PILOTS**2 * POINTS + PILOTS**3 / 3) / seconds
    cells = [f"{peak / 1e9:.0f} GFLOP/s ({name})", f"{1000 * seconds:.2f} ms/channel", f"{rate / 1e9:.0f} GFLOP/s"]
    return table(
        ["fastest 2048² product", "one `offgrid` layer", "its rate", "share"], [[*cells, f"{rate / peak:.0%}"]]
    )


def estimators() -> str:
    """Every estimator that serves the ULA as shipped, with the plot of NMSE against time; then the panel."""
    batch, rows, figure = channels(), [], Figure(figsize=(7.2, 4.2), layout="constrained")
    axes, style = figure.subplots(), styles(usbl.estimator_names())
    for name in sorted(set(usbl.estimator_names()) - {"crb", "delay_profile", "held", "lamp", "lista", "prony"}):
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
            label=published_name(name),
        )
    axes.set(xscale="log", xlabel="time per channel (ms)", ylabel="NMSE (dB)", title="N = 150, T = 70, SNR = 10 dB")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", fontsize="small", frameon=False)
    OUTPUT.mkdir(parents=True, exist_ok=True)
    save_figure(figure, OUTPUT / "nmse_time")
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
    parts = {part.__name__: part for part in (headline, cores, scaling, efficiency, estimators, training)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, nargs="+", default=list(parts))
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    flags = parser.parse_args()
    torch.set_num_threads(flags.threads)
    with threadpool_limits(flags.threads):
        for name in flags.only:
            save(name, parts[name]())


if __name__ == "__main__":
    main()
