"""Counts wrong answers on ordinary scenes.

python -m benchmarks.wrong_answers --seed 1
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch
from tqdm import tqdm

import unfolded_sbl as usbl

from .measuring import main, table
from .ordinary_scenes import Scene, drawn


def _decibels(estimate: Any, h: np.ndarray) -> float:
    return 10 * np.log10(np.sum(abs(np.asarray(estimate) - h) ** 2) / np.sum(abs(h) ** 2))


@torch.no_grad()
def judged(model: Any, scene: Scene) -> dict[str, Any]:
    """An answer is wrong if it is 1 dB behind least squares, 3 dB behind the Wiener filter, or 0.5 dB behind both that
    filter and zero. A warning does not make it right."""
    measurement = usbl.Measurement(**scene.arguments)
    with warnings.catch_warnings(record=True, action="always") as said:
        estimate = model(measurement)
    plain = _decibels(usbl.load_estimator("ls")(measurement).channel, scene.h)
    error, wiener = _decibels(estimate.channel, scene.h), _decibels(scene.wiener, scene.h)
    wrong, warned = error > min(plain + 1, wiener + 3, max(wiener, 0) + 0.5), bool(said)
    return {
        "wrong": wrong,
        "wrong with no warning": wrong and not warned,
        "warned": warned,
        "prediction 10 dB too low": error > 10 * float(estimate.expected_nmse.mean().log10()) + 10,
        "gain": min(plain, wiener) - error,
    }


def ordinary_scenes(seed: int, scenes: int, estimators: str) -> str:
    rows = []
    for name in estimators.split(","):
        model = usbl.load_estimator(name)
        for index in tqdm(range(scenes), desc=name, unit="scene", disable=None):
            scene = drawn(seed * 1_000_000 + index)
            noise = "known or shown" if scene.shows_its_noise else "hidden"
            rows.append({"noise": noise, "estimator": f"`{name}`"} | judged(model, scene))
    groups = pd.DataFrame(rows).groupby(["noise", "estimator"])
    means = groups.mean().sort_index(ascending=[False, True])
    lines = [
        [*key, groups.size()[key], *(f"{share:.1%}" for share in row.iloc[:-1]), f"{row['gain']:.1f}"]
        for key, row in means.iterrows()
    ]
    return table(["noise", "estimator", "scenes", *means.columns[:-1], "mean gain (dB)"], lines)


if __name__ == "__main__":
    main(ordinary_scenes, seed=0, scenes=1000, estimators="learned_prior,offgrid")
