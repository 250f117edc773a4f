"""Time and memory, against the NumPy transcription. Run it on an idle machine: python -m benchmarks.speed."""

from functools import partial

import numpy as np
import torch

import unfolded_sbl as usbl
from tests import transcription
from unfolded_sbl.channels import Clustered, Uplink, UrbanMacro, simulate
from unfolded_sbl.channels.source import seeded
from unfolded_sbl.reports.rows import Row, write_rows
from unfolded_sbl.training.loss import nmse_loss
from unfolded_sbl.training.optimizer import MuonAndAdam

from .measuring import DEVICE, OUTPUT, SUFFIX, Cost, decibels, figure, load, main, measure, table, warm_up

ARRAY, PILOTS, POINTS, CHANNELS = usbl.arrays.ula(150, 0.5425), 70, 200, 64
BATCH, ITERATIONS = 512, 133


def channels(count: int = CHANNELS, seed: int = 0) -> usbl.Measurement:
    return simulate(ARRAY, Clustered(), count, PILOTS, 10, seeded(seed, "bench"), uplink=Uplink()).to(DEVICE)


def transcribed(batch: usbl.Measurement) -> torch.Tensor:
    positions = ARRAY.in_wavelengths()[:, 0].numpy()
    pairs = zip(batch.y.cpu().numpy().astype(complex), batch.X.cpu().numpy().astype(complex), strict=True)
    return torch.tensor(np.array([transcription.estimate(y, X, positions, POINTS, ITERATIONS) for y, X in pairs]))


def timed(model: torch.nn.Module, measurement: usbl.Measurement, repeats: int = 1) -> Cost:
    model(measurement[:1])
    return measure(lambda: model(measurement).channel, repeats)


def headline() -> str:
    """The baseline and the estimators take turns, in rounds, so that a drifting machine slows all alike."""
    batch, rounds, share = channels(BATCH), 3, 8
    models = {name: load(name) for name in ("offgrid", "offgrid_uplink", "learned_prior")}
    baseline, costs = [], {name: [] for name in models}
    for model in models.values():
        warm_up(partial(model, batch[:share]))
    for start in range(0, rounds * share, share):
        baseline.append(measure(partial(transcribed, batch[start : start + share])))
        for name, model in models.items():
            costs[name].append(measure(partial(model, batch)))
    costs["paper"] = [measure(partial(load("paper"), batch))]
    seconds = sum(cost.seconds for cost in baseline) / (rounds * share)
    rows = [["NumPy transcription", figure(1000 * seconds), 1, ITERATIONS, 1, "", baseline[0].memory]]
    for name, runs in costs.items():
        each, estimate = np.mean([cost.seconds for cost in runs]) / BATCH, runs[0].result
        layers = float(estimate.layers.float().mean())
        ratios = [f"{seconds / each:,.0f}", f"{layers:.1f}", f"{seconds / each * layers / ITERATIONS:,.0f}"]
        level = f"{decibels(estimate.channel, batch):.2f}"
        rows.append([f"`{name}`", figure(1000 * each), *ratios, level, runs[0].memory])
    header = ["ms/channel", "speed-up", "layers", "at equal depth", "NMSE (dB)", "peak MB"]
    return table(["", *header], rows)


def alone() -> str:
    """32 channels, one call each. A plan has as many layers as its estimator takes on average."""
    batch, rows = channels(32), []
    singles = [batch[index : index + 1] for index in range(len(batch))]
    for name in ("offgrid", "learned_prior"):
        model = load(name)
        layers = round(float(model(batch).layers.float().mean()))
        plan = model.with_depth(layers).plan(singles[0])
        forms = {"through a plan": plan, "compiled": torch.compile(plan, fullgraph=True)}
        if DEVICE.type == "cuda":
            forms["as a CUDA graph"] = plan.captured(singles[0].y)
        with torch.inference_mode():
            called = np.mean([measure(partial(model, single)).seconds for single in singles])
            planned = [measure(partial(module, singles[0].y), len(singles)).seconds for module in forms.values()]
        rows.append([f"`{name}`", layers, *(figure(1000 * seconds) for seconds in (called, *planned))])
    return table(["ms for one channel", "layers", "a call", *forms], rows)


def scaling() -> str:
    """Against the batch and the grid. `offgrid` runs 5 layers here: every layer costs the same."""
    models, some, rows = {"offgrid": {"layers": 5}, "learned_prior": {}}, channels(100), []
    for count in (100, 1000, 10000):
        batch = some[torch.arange(count) % 100]
        costs = [timed(load(name, **options), batch) for name, options in models.items()]
        rows.append([f"{count:,} channels", *(_each(cost, count) for cost in costs)])
    for points in (250, 500, 1000, 2000):
        costs = [timed(load(name, grid_points=points, **o), some[:32]) for name, o in models.items()]
        rows.append([f"{points:,} grid points", *(_each(cost, 32) for cost in costs)])
    return table(["time per channel, peak memory", "`offgrid`, 5 layers", "`learned_prior`"], rows)


def _each(cost: Cost, count: int) -> str:
    return f"{figure(1000 * cost.seconds / count)} ms, {cost.memory} MB"


def estimators() -> str:
    """Every estimator that serves the ULA as shipped, and some at the panel. The report draws its rows."""
    batch, rows = channels(), []
    special = {"aligned_mean", "crb", "delay_profile", "esprit", "held", "lamp", "lista", "prony", "root_music"}
    for name in sorted(set(usbl.estimator_names()) - special):
        model = load(name)
        if "training data" in model.needs:
            model.fit(Clustered().draw(ARRAY, 2000, seeded(0, "fit")).downlink[..., 0].to(DEVICE), ARRAY)
        rows.append(_row(name, "ULA 150", timed(model, batch), batch))
    batch = simulate(usbl.arrays.panel(20, 10), UrbanMacro(), 16, 80, 10, seeded(0, "bench"), uplink=Uplink())
    for name in ("offgrid", "learned_step", "learned_prior", "learned_prior_uplink", "nomp"):
        rows.append(_row(name, "panel 20 × 10", timed(load(name), batch.to(DEVICE)), batch))
    (folder := OUTPUT.with_name(f"estimators{SUFFIX}")).mkdir(parents=True, exist_ok=True)
    write_rows(folder / "results.csv", rows)
    return table(list(rows[0]), [[f"{v:.3g}" if isinstance(v, float) else v for v in row.values()] for row in rows])


def _row(name: str, case: str, cost: Cost, batch: usbl.Measurement) -> Row:
    level, each = decibels(cost.result, batch), 1000 * cost.seconds / len(batch)
    megabytes = cost.memory if cost.megabytes is None else round(cost.megabytes)
    return {"method": name, "case": case, "nmse": 10 ** (level / 10), "milliseconds": each, "megabytes": megabytes}


def training() -> str:
    """One step on a batch of 8: forward, backward and the optimiser."""
    small, rows = simulate(usbl.arrays.ula(64), Clustered(), 8, 30, 10, seeded(0, "bench")).to(DEVICE), []
    for name, batch, layers, checkpointing in (
        ("learned_prior", small, 10, False),
        ("learned_prior", channels(8), 10, False),
        ("learned_step", channels(8), 12, False),
        ("learned_step", channels(8), 100, True),
    ):
        model = load(name, pretrained=False, layers=layers).train()
        model.checkpointing = checkpointing
        step = partial(_step, model, MuonAndAdam(model.parameters(), 1e-3), batch)
        cost, is_on = measure(step, 1 if checkpointing else 5), "yes" if checkpointing else "no"
        rows.append([f"`{name}`", batch.antennas, layers, is_on, f"{cost.seconds:.2f}", cost.memory])
    return table(["training step", "antennas", "layers", "activation checkpointing", "seconds", "peak MB"], rows)


def _step(model: torch.nn.Module, optimizer: MuonAndAdam, batch: usbl.Measurement) -> None:
    optimizer.zero_grad()
    nmse_loss(model(batch), batch.h, 0).backward()
    optimizer.step()


if __name__ == "__main__":
    main(headline, alone, scaling, estimators, training)
