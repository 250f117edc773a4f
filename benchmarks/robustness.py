"""Each pretrained network against the best baseline in each case, away from the paper's scenario.

python -m benchmarks.robustness [--factory FOLDER]
"""

import argparse
import copy
import json
from collections.abc import Iterator
from pathlib import Path

import torch

import unfolded_sbl as usbl
from unfolded_sbl.arrays import Array, circular, panel, scattered, ula
from unfolded_sbl.channels import Clustered, Uplink, UrbanMicro, simulate
from unfolded_sbl.channels.source import seeded
from unfolded_sbl.files.atomic import write_text

from .measuring import decibels, table

OUTPUT = Path("outputs/robustness")
SPARSE, RICH = Clustered(3, 1, sector_deg=60), Clustered(12, 20, sector_deg=80, elevation_deg=50)
#: label: channels, SNR, pilots
CONDITIONS = {
    "sparse, −10 dB": (SPARSE, -10, "gaussian"),
    "sparse, 30 dB": (SPARSE, 30, "gaussian"),
    "rich, −10 dB": (RICH, -10, "gaussian"),
    "rich, 30 dB": (RICH, 30, "gaussian"),
    "clustered, QPSK": (Clustered(), 10, "qpsk"),
    "clustered, DFT rows": (Clustered(), 10, "dft"),
}


def _disguised(array: Array) -> Array:
    """Turned by 30°, mirrored (which is the other phase sign) and renumbered."""
    turn = torch.tensor([[0.75**0.5, 0.5], [-0.5, 0.75**0.5]], dtype=torch.float64)
    return Array(-array.positions[torch.randperm(array.antennas, generator=seeded(0, "order"))] @ turn, array.frequency)


#: label: array, T, trials
ARRAYS = {
    "ULA 16": (ula(16), 10, 200),
    "ULA 64, 0.25 λ": (ula(64, 0.25), 24, 100),
    "ULA 512": (ula(512), 100, 16),
    "uneven line 48": (Array(torch.rand(48, generator=seeded(0, "line")) * 4, 2.17e9), 24, 100),
    "panel 4 × 4": (panel(4, 4), 10, 200),
    "panel 12 × 6, turned, mirrored, renumbered": (_disguised(panel(12, 6)), 32, 50),
    "circle 64": (circular(64), 32, 24),
    "scattered 64": (scattered(64), 32, 32),
}
WITH_UPLINK = ("ULA 16", "uneven line 48", "panel 4 × 4")


def _cases(seed: int, factory: Path | None) -> Iterator[tuple[str, str, bool, usbl.Measurement]]:
    for label, (array, pilots, trials) in ARRAYS.items():
        for condition, (source, snr_db, kind) in CONDITIONS.items():
            generator = seeded(seed, f"robustness {label} {condition}")
            batch = simulate(array, source, trials, pilots, snr_db, generator, pilot_kind=kind, uplink=Uplink())
            yield label, condition, False, batch
            if label in WITH_UPLINK:
                yield f"{label}, with uplink", condition, True, batch[: trials // 2]
    for pilots in (50, 100):
        batch = simulate(ula(150, 0.5425), UrbanMicro(), 50, pilots, 10, seeded(seed, "robustness scm"))
        yield f"SCM urban microcell, ULA 150, T = {pilots}, 10 dB", "", False, batch
    for path in sorted(factory.glob("*.npz")) if factory else []:
        batch = usbl.read_measurement(path)
        # The files do not state their noise variance, which most baselines need.
        batch.noise_variance = (batch.y - batch.h @ batch.X.T).abs().square().mean().expand(len(batch))
        batch.blind = True
        yield f"factory, {path.name}", "", False, batch


#: Every method that needs no training data or true paths, at each setting that can be its best.
BASELINES: dict[str, list[dict]] = {
    "ls": [{}],
    "overcomplete_l1": [{"radius": radius} for radius in (0.3, 0.7, 1.0)],
    "nomp": [{}, {"false_alarm": 0.01}, {"false_alarm": 0.01, "budget": 1.0, "refinements": 12}, {"budget": 0.4}],
    "offgrid": [{}, {"readout": "mean"}],
    "offgrid_uplink": [{}, {"readout": "mean"}],
}


def _decibels(model: str, batch: usbl.Measurement, **options: object) -> float:
    return decibels(usbl.load_estimator(model, **options)(batch).channel, batch)


def best_baseline(batch: usbl.Measurement, uplink: bool) -> tuple[float, str]:
    """The least NMSE of any baseline, told the noise, and its name."""
    told, levels = copy.copy(batch), [(0.0, "zero")]
    told.blind = False
    for name, settings in BASELINES.items():
        if uplink or not name.endswith("_uplink"):
            levels += [(_decibels(name, told, **options), name) for options in settings]
    return min([*levels, (_decibels("offgrid", batch), "offgrid")])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--factory", type=Path, help="folder of the ray-traced measurement files")
    parser.add_argument("--seed", type=int, default=2)
    flags = parser.parse_args()
    OUTPUT.mkdir(parents=True, exist_ok=True)
    saved = OUTPUT / f"baselines-{flags.seed}.json"  # the slow half; delete it after changing a case or a baseline
    best = json.loads(saved.read_text()) if saved.exists() else {}
    cells: dict[str, list[str]] = {}
    for label, condition, uplink, batch in _cases(flags.seed, flags.factory):
        key = f"{label}: {condition}"
        if key not in best:
            best[key] = best_baseline(batch, uplink)
            write_text(saved, json.dumps(best))
        level, (other, name) = _decibels("learned_prior" + "_uplink" * uplink, batch), best[key]
        cells.setdefault(label, []).append(f"{level:.1f} (**{other - level:+.1f}** {name})")
        print(key, cells[label][-1], flush=True)
    rows = [[label, *row] for label, row in cells.items()]
    text = table(["array", *CONDITIONS], [row for row in rows if len(row) > 2])
    text += "\n\n" + table(["channels never trained on", "`learned_prior`"], [row for row in rows if len(row) == 2])
    (OUTPUT / "table.md").write_text(text + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
