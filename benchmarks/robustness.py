"""The pretrained networks against the best baseline in each case, away from the paper's scenario.

python -m benchmarks.robustness [--factory FOLDER]
"""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

import unfolded_sbl as usbl
from unfolded_sbl.arrays import Array, circular, panel, scattered, ula
from unfolded_sbl.channels import Clustered, Motion, Ofdm, Uplink, UrbanMicro, simulate
from unfolded_sbl.channels.source import seeded
from unfolded_sbl.evaluation.sweep import sweep
from unfolded_sbl.model.validation import TOO_SHORT
from unfolded_sbl.reports.rows import write_rows
from unfolded_sbl.reports.summary import by_point, decibels

from .measuring import main, table

OUTPUT = Path("outputs/robustness")
SPARSE, RICH = Clustered(3, 1, sector_deg=60), Clustered(12, 20, sector_deg=80, elevation_deg=50)
#: label: channels, the paper's SNR, pilots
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

LEVELS = (-15, -5, 5, 20, 50)  # of an entry of y
FEW, NEAR = Clustered(3, 2, sector_deg=60, spread_deg=10), Clustered(3, 1, sector_deg=60, distance=(15, 60))
RAW, BAND = {"pilot_kind": "identity"}, Ofdm(64, 250e3)
#: label: array, T, trials, and what else differs from Gaussian pilots and six paths
SOUNDINGS: dict[str, tuple[Array, int, int, dict[str, Any]]] = {
    "ULA 4, T = 8": (ula(4), 8, 200, {}),
    "panel 2 × 2, identity": (panel(2, 2), 4, 200, {"pilot_kind": "identity"}),
    "ULA 8, T = 6": (ula(8), 6, 200, {}),
    "ULA 16, identity": (ula(16), 16, 100, {"pilot_kind": "identity"}),
    "ULA 64, 4 beams": (ula(64), 4, 100, {}),
    "ULA 64, ±1, T = 32": (ula(64), 32, 64, {"pilot_kind": "signs"}),
    "ULA 64, 32 DFT rows": (ula(64), 32, 64, {"pilot_kind": "dft"}),
    "ULA 64, 32 antennas at random": (ula(64), 32, 64, {"pilot_kind": "selection"}),
    "ULA 64, every second antenna": (ula(64), 32, 64, {"pilot_kind": "decimated"}),
    "ULA 64, identity": (ula(64), 64, 48, {"pilot_kind": "identity"}),
    "ULA 32, T = 96": (ula(32), 96, 48, {}),
    "ULA 32, T = 12, M = 256": (ula(32), 12, 8, {"observations": 256}),
    "panel 8 × 8, identity": (panel(8, 8), 64, 48, {"pilot_kind": "identity"}),
    "panel 4 × 4 × 2, T = 20": (panel(4, 4, polarisations=2), 20, 64, {}),
    "ULA 256, T = 64": (ula(256), 64, 32, {}),
    "ULA 1,024, T = 64": (ula(1024), 64, 12, {}),
    "panel 32 × 32, T = 64": (panel(32, 32), 64, 12, {}),
    "ULA 16, T = 8, 32 subcarriers": (ula(16), 8, 48, {"ofdm": Ofdm(32, 500e3)}),
    "panel 4 × 4, 2 beams on 64 of 128": (panel(4, 4), 2, 48, {"ofdm": Ofdm(128, 120e3, 2, True)}),
    "ULA 128, T = 48, near field": (ula(128, frequency=7e9), 48, 32, {"source": NEAR}),
    "ULA 16, T = 8, a user with 4": (ula(16), 8, 48, {"user_array": ula(4)}),
    "panel 4 × 4, T = 8, a user with 2 × 2 behind 3 beams": (
        panel(4, 4),
        8,
        48,
        {"user_array": panel(2, 2), "user_beams": 3},
    ),
    "ULA 16, T = 8, 8 soundings at 100 km/h": (ula(16), 8, 48, {"motion": Motion(8, speed_kmh=100)}),
    "ULA 8, identity, 1 ms after 12 soundings": (
        ula(8),
        8,
        48,
        RAW | {"motion": Motion(12, speed_kmh=100, ahead=1e-3)},
    ),
    "4 antennas of no geometry, 64 subcarriers": (ula(4), 4, 48, RAW | {"ofdm": BAND, "known_geometry": False}),
    "ULA 8, T = 4, a user with 2, 4 soundings, 64 subcarriers": (
        ula(8),
        4,
        24,
        {"user_array": ula(2), "motion": Motion(4), "ofdm": BAND},
    ),
}
URBAN = {f"SCM urban microcell, ULA 150, T = {pilots}": pilots for pilots in (50, 100)}


def _cases(factory: str | None) -> list[dict[str, str]]:
    labels = [*ARRAYS, *(f"{label}, with uplink" for label in WITH_UPLINK)]
    cases = [{"case": label, "condition": condition} for label in labels for condition in CONDITIONS]
    cases += [{"case": label, "condition": f"{level} dB"} for label in SOUNDINGS for level in LEVELS]
    cases += [{"case": label, "condition": "10 dB"} for label in URBAN]
    files = sorted(Path(factory).glob("*.npz")) if factory else []
    return cases + [{"case": f"factory, {path.name}", "condition": "10 dB", "file": str(path)} for path in files]


def _data(seed: int, case: str, condition: str, file: str | None = None) -> usbl.Measurement:
    if file is not None:
        batch = usbl.read_measurement(file)
        # The files do not state their noise variance, which most baselines need.
        noise = (batch.y - batch.h @ batch.X.T).abs().square().mean()
        return batch.changed(noise_variance=noise.expand(len(batch)), blind=True)
    if case in URBAN:
        return simulate(ula(150, 0.5425), UrbanMicro(), 50, URBAN[case], 10, seeded(seed, "robustness scm"))
    if case in SOUNDINGS:
        (array, pilots, trials, changes), level = SOUNDINGS[case], int(condition.removesuffix(" dB"))
        options = {"source": FEW, "snr_reference": "entry", "generator": seeded(seed, f"{case} {level}")} | changes
        return simulate(array, count=trials, pilots=pilots, snr_db=level, **options)
    label = case.removesuffix(", with uplink")
    (array, pilots, trials), (source, snr_db, kind) = ARRAYS[label], CONDITIONS[condition]
    generator = seeded(seed, f"robustness {label} {condition}")
    batch = simulate(array, source, trials, pilots, snr_db, generator, pilot_kind=kind, uplink=Uplink())
    return batch if label == case else batch[: trials // 2]


#: Every method that needs no training data or true paths, at each setting that can be its best.
BASELINES: dict[str, list[dict]] = {
    "ls": [{}],
    "overcomplete_l1": [{"radius": radius} for radius in (0.3, 0.7, 1.0)],
    "nomp": [{}, {"false_alarm": 0.01}, {"false_alarm": 0.01, "budget": 1.0, "refinements": 12}, {"budget": 0.4}],
    "offgrid": [{}, {"readout": "mean"}],
    "offgrid_uplink": [{}, {"readout": "mean"}],
}


def best_baseline(batch: usbl.Measurement, uplink: bool) -> dict[str, Any]:
    """The errors and the name of the baseline with the least NMSE, told the noise or not."""
    plain = batch.aperture().directional and batch.array.polarisation is None
    runs = [("offgrid", {}, batch)]
    for name, settings in BASELINES.items():
        if (uplink or not name.endswith("_uplink")) and (plain or name != "overcomplete_l1"):
            runs += [(name, options, batch.changed(blind=False)) for options in settings]
    scores = [{"nmse": torch.ones(len(batch)), "baseline": "zero"}]
    for name, options, data in runs:
        scores.append({"nmse": usbl.nmse(usbl.load_estimator(name, **options)(data).channel, data.h), "baseline": name})
    return min(scores, key=lambda own: own["nmse"].mean())


def measure(case: dict[str, Any], method: str) -> Iterator[dict[str, Any]]:
    batch, uplink = _data(**case), case["case"].endswith("with uplink")
    if method == "best baseline":
        yield best_baseline(batch, uplink)
    else:
        estimate = usbl.load_estimator("learned_prior" + "_uplink" * uplink)(batch.changed(blind=method == "blind"))
        yield {"nmse": usbl.nmse(estimate.channel, batch.h), "expected_nmse": estimate.expected_nmse}


def robustness_cases(seed: int, factory: str | None) -> str:
    """Every case. The report makes the tables of docs/robustness.md from the rows that this writes."""
    points = [(case, method) for case in _cases(factory) for method in ("best baseline", "blind", "told")]
    trials = sweep({"seed": seed}, points, measure, OUTPUT).drop(columns="file", errors="ignore")
    trials["nmse_worst"] = trials.groupby(["case", "condition", "method"]).nmse.transform("max")
    rows = by_point(trials, ["case", "condition"], score=None)
    write_rows(OUTPUT / "results.csv", rows)
    levels = (
        rows.pivot_table("nmse", ["case", "condition"], "method", sort=False).apply(decibels).round(1).reset_index()
    )
    return table(list(levels), levels.to_numpy().tolist())


if __name__ == "__main__":
    warnings.filterwarnings("ignore", TOO_SHORT)
    main(robustness_cases, seed=2, factory=None)
