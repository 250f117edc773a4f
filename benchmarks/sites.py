"""Calibration, fine-tuning and learned pilots, scored on users that no fit saw.

python -m benchmarks.sites --data FOLDER
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

import unfolded_sbl as usbl
from unfolded_sbl.channels import ChannelSource, Hardware, OnHardware, RayTable, UrbanMicro, simulate
from unfolded_sbl.channels.source import seeded
from unfolded_sbl.io.pilots import read_pilots

from .measuring import DATA, decibels, main, table

RUNS, PANEL = Path("outputs/sites"), usbl.arrays.panel(8, 8, frequency=3.5e9)
SPLIT = (200 / 282, 0, 82 / 282)  # of the city's users


def level(model: torch.nn.Module, batch: usbl.Measurement) -> str:
    return f"{decibels(model(batch).channel, batch):.1f}"


def draw(
    source: ChannelSource, purpose: str, count: int, pilots: int, seed: int, **options: object
) -> usbl.Measurement:
    array = options.pop("array", PANEL)
    return simulate(array, source.part(purpose), count, pilots, 10, seeded(seed, f"sites {purpose}"), **options)


def calibration(data: Path, seed: int) -> str:
    city, model, rows = RayTable(data / "munich/rays.npz", split=SPLIT), usbl.load_estimator("learned_prior"), []
    perfect, faulty = level(model, draw(city, "evaluate", 820, 24, seed)), Hardware(2, 180, seed=seed)
    cases = [
        (label, draw(source, "train", count, 24, seed), draw(source, "evaluate", 820, 24, seed), perfect)
        for label, source, count in (
            ("city, random phases and 2 dB", OnHardware(city, faulty), 200),
            ("the same", OnHardware(city, faulty), 2000),
            ("city, perfect array", city, 200),
        )
    ]
    for label, captures, test, ideal in cases:
        sited = usbl.load_estimator("learned_prior", site=usbl.calibrate(captures).site)
        rows.append([label, len(captures), level(model, test), level(sited, test), ideal])
    return table(["NMSE in dB", "captures", "no site", "with the site", "perfect array"], rows)


def train(name: str, *overrides: str) -> Path:
    """It resumes, or finds the run finished."""
    quiet = ["validation.pilots=[]", "trainer.enable_progress_bar=false", f"output_dir={RUNS / name}"]
    subprocess.run([sys.executable, "train.py", *overrides, *quiet], check=True)
    return RUNS / name


def finetuning(seed: int) -> str:
    array, cells = usbl.arrays.ula(64), []
    captures, test = (draw(UrbanMicro(), use, 2000, 32, seed, array=array) for use in ("train", "evaluate"))
    for name, keys in (("without_h", ()), ("with_h", ("h",))):
        path = RUNS / f"{name}-{seed}.npz"
        if not path.exists():
            np.savez(path, **{key: getattr(captures, key) for key in ("y", "X", "positions", "frequency", *keys)})
        cells.append(train(path.stem, "recipe=finetune", f"captures={path}") / "model.pt")
    levels = [f"{decibels(usbl.load_estimator(model)(test).channel, test):.2f}" for model in ("learned_prior", *cells)]
    return table(["NMSE in dB", "as shipped", "fine-tuned without `h`", "with `h`"], [["SCM, ULA 64, T = 32", *levels]])


def pilots(data: Path, seed: int) -> str:
    path, model = data.resolve() / "munich/rays.npz", usbl.load_estimator("learned_prior")
    city = RayTable(path, split=SPLIT)
    scene = ["channel=rays", f"channel.path={path}", f"channel.split={list(SPLIT)}", f"seed={seed}", "array=panel"]
    scene += ["array.columns=8", "array.rows=8", "array.frequency=3.5e9"]
    cells = [level(model, draw(city, "evaluate", 820, 10, seed))]
    for constraint in ("power", "modulus"):
        folder = train(f"{constraint}-{seed}", "recipe=pilots", f"learn_pilots={constraint}", *scene)
        cells.append(level(model, draw(city, "evaluate", 820, 10, seed, X=read_pilots(folder / "pilots.npz", 64))))
    return table(["NMSE in dB", "Gaussian pilots", "learned", "at constant modulus"], [["city, T = 10", *cells]])


if __name__ == "__main__":
    RUNS.mkdir(parents=True, exist_ok=True)
    main(calibration, finetuning, pilots, data=DATA, seed=0)
