"""The tables of docs/, as Markdown, from the runs in outputs/."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean, median

from unfolded_sbl.evaluation.sionna_bench import LEADERBOARD, LS, PERFECT
from unfolded_sbl.evaluation.table import published
from unfolded_sbl.reports.rows import Row, group, read_rows

from .measuring import table

OUTPUTS, DOCS = Path("outputs"), Path("docs")
FIGURES = ("fig6a", "fig6b", "fig7a", "fig7b", "fig8a", "fig8b", "fig9a", "fig9b", "snr")
#: The method of each figure that is run again, as NAME_fitted, with a setting that was fitted to the paper.
FITTED = dict.fromkeys(FIGURES[:4], "offgrid_uplink") | dict.fromkeys(FIGURES[4:8], "offgrid")
WIDEBAND = {
    "squint": ("AMP-SBL's setting (`squint`)", 10),
    "near_field_5": ("Cui and Dai's (`near_field`), 5 m", 10),
    "near_field_10": ("the same, 10 m", 10),
    "city": ("`city`, 2 beams", 10),
    "city_all_antennas": ("`city_all_antennas`", -10),
    "office": ("`office`", 10),
}
LINKS = {
    "both_ends": ("`both_ends`: 64 × 16, T = 16", 10),
    "both_ends_38": ("the same, T = 38", 0),
    "both_ends_small": ("32 × 4, T = 12", 20),
}
PREDICTION = {
    **{f"prediction_{speed}": (f"`prediction`: the city, {speed} km/h", 10) for speed in (30, 120)},
    **{f"cdl_{m}_{speed}": (f"`prediction_cdl`: CDL-{m}, {speed} km/h", 10) for m in "AC" for speed in (30, 120)},
    "llm4cp": ("`llm4cp`", 18),
}
TDL = {f"tdl_{m}": (f"TDL-{m}", 10) for m in "AC"}
SPEEDS = (3, 30, 60, 120, 240)
#: The runs whose rows stand in docs/results.csv.
KEPT = (
    *(*FIGURES, *WIDEBAND, *LINKS, "score_based", *PREDICTION, *TDL, "measured", "measured_positions", "bound"),
    *("sionna_bench", "sionna_bler", *(f"speeds/{speed}" for speed in SPEEDS), "pusch", "throughput"),
    *("depth", "depth_uma", "joint", "joint_1", "ablation", "robustness", "estimators"),
    *(f"{name}_fitted" for name in FITTED),
)
#: The names of the robustness run's methods, and what the docs call them.
MODES = {"told": "known noise variance", "blind": "unknown noise variance"}


def in_db(ratio: float) -> float:
    return 10 * math.log10(ratio)


def results(name: str) -> list[Row]:
    """Of a run. For the methods that it lacks, those that docs/results.csv keeps."""
    path, kept = OUTPUTS / name / "results.csv", [row for row in read_rows(DOCS / "results.csv") if row["run"] == name]
    found = group(kept, ["method"]) | (group(read_rows(path), ["method"]) if path.exists() or not kept else {})
    return [{"run": name} | row for own in found.values() for row in own]


def curve(name: str, method: str) -> list[Row]:
    """One method's rows in a run."""
    return [row for row in results(name) if row["method"] == method]


def gains(rows: list[Row], method: str, reference: str) -> dict[int, float]:
    """How many dB `method` is below `reference`, for each T."""
    ours, theirs = ({r["pilots"]: r["nmse"] for r in rows if r["method"] == name} for name in (method, reference))
    return {pilots: in_db(theirs[pilots] / ours[pilots]) for pilots in ours if 40 <= pilots <= 100}


def margins() -> str:
    rows = []
    for name, scenario in (("fig6a", "Fig. 6, 0 dB"), ("fig6b", "Fig. 6, 10 dB"), ("fig8b", "Fig. 8 (UMa), 10 dB")):
        found = results(name)
        for suffix in ("", "_uplink")[: 1 if name == "fig8b" else 2]:
            rivals = [row for row in found if not row["method"].startswith(("learned", "oracle"))]
            rivals = [row for row in rivals if 40 <= row["pilots"] <= 100 and (suffix or "uplink" not in row["needs"])]
            best = [min(same, key=lambda row: row["nmse"]) for same in group(rivals, ["pilots"]).values()]
            both, method = found + [row | {"method": "best"} for row in best], f"learned_prior{suffix}"
            cells = [f"{fmean(gains(both, method, other).values()):.1f}" for other in (f"offgrid{suffix}", "best")]
            names = ", ".join(f"`{method}`" for (method,) in group(best, ["method"]))
            rows.append([scenario, f"`{method}`", *cells, names])
    return table(["mean gain in dB", "of", "over `offgrid`", "over the best baseline", "which is"], rows)


def _gaps(rows: list[Row]) -> list[float]:
    """How many dB each row is above the paper's value."""
    return [in_db(row["nmse"] / paper) for row, paper in zip(rows, published(rows), strict=True)]


def _range_of_gaps(rows: list[Row]) -> str:
    return f"{min(_gaps(rows)):+.1f} to {max(_gaps(rows)):+.1f}" if rows else ""


def against_the_paper() -> str:
    methods = ("paper", "offgrid", "offgrid_uplink", "sbl")
    rows = [
        [name, curve(name, "offgrid")[0]["trials"], *(_range_of_gaps(curve(name, method)) for method in methods)]
        for name in FIGURES[:-1]
    ]
    return table(["our NMSE minus the paper's, in dB", "channels", *(f"`{method}`" for method in methods)], rows)


def fitted_settings() -> str:
    rows = []
    for name, method in FITTED.items():
        fitted = curve(f"{name}_fitted", method)
        above = sum(gap > 1 for gap in _gaps(fitted))
        rows.append([name, f"`{method}`", fitted[0]["trials"], _range_of_gaps(fitted), f"{above} of {len(fitted)}"])
    header = ["figure", "method", "channels", "our NMSE minus the paper's, in dB", "points over 1 dB above the paper's"]
    return table(header, rows)


def figure_6() -> str:
    rows = []
    for name in ("fig6a", "fig6b"):
        curves = {method: [row for row in results(name) if row["method"] == method] for method in ("paper", "offgrid")}
        levels = {"published": published(curves["paper"])}
        levels |= {f"`{method}`": [row["nmse"] for row in own] for method, own in curves.items()}
        snr_db = curves["paper"][0]["snr_db"]
        rows += [[f"{label}, {snr_db} dB", *(f"{in_db(v):.1f}" for v in own)] for label, own in levels.items()]
    return table(["NMSE in dB at T =", *(str(row["pilots"]) for row in curves["paper"])], rows)


def _by_method(runs: dict[str, tuple[str, int]]) -> str:
    rows = []
    for name, (label, snr_db) in runs.items():
        found = [row for row in results(name) if row["snr_db"] == snr_db]
        rows.append([label, snr_db, *(f"{in_db(row['nmse']):.1f}" for row in found)])
    return table(["NMSE in dB", "SNR (dB)", *(f"`{row['method']}`" for row in found)], rows)


def score_based() -> str:
    curves = group(results("score_based"), ["method"])
    rows = [[f"`{method}`", *(f"{in_db(row['nmse']):.1f}" for row in own)] for (method,), own in curves.items()]
    return table(["NMSE in dB at an SNR of", *(str(row["snr_db"]) for row in curves["ls",])], rows)


def block_errors() -> str:
    curves = group(results("sionna_bler"), ["method"])
    rows = [[_label(method), *(f"{row['bler']:.3f}" for row in own)] for (method,), own in curves.items()]
    first = next(iter(curves.values()))
    return table(
        [f"BLER of {first[0]['codewords']} codewords at Eb/N0 =", *(str(row["snr_db"]) for row in first)], rows
    )


def pusch() -> str:
    curves, rows = group(results("pusch"), ["method"]), []
    for (method,), own in curves.items():
        needed, gap = ("" if own[0][key] == "" else f"{own[0][key]:.2f}" for key in ("ebno_db", "gap_db"))
        gap += f" ({own[0]['gap_low']:.2f} to {own[0]['gap_high']:.2f})" if own[0]["gap_low"] != "" else ""
        rows.append([method, *(f"{row['bler']:.3f}" for row in own), needed, gap * (own[0]["nmse"] > 0)])
    header = [f"BLER of {own[0]['blocks']} blocks at Eb/N0 =", *(str(row["snr_db"]) for row in own)]
    return table([*header, "dB for BLER 0.1", "over perfect knowledge (95%)"], rows)


def measured() -> str:
    rows = []
    for name, label in (("measured", "{}"), ("measured_positions", "{}, with its positions")):
        for (place, snr_db), own in group(results(name), ["set", "snr_db"]).items():
            levels = [f"{in_db(row['nmse']):.1f}" for row in own]
            rows.append([label.format(place), snr_db, *levels, f"{in_db(own[-1]['expected_nmse']):.1f}"])
    return table(["NMSE in dB", "SNR (dB)", *(f"`{row['method']}`" for row in own), "its predicted NMSE"], rows)


def rivals() -> str:
    rows = []
    for (method,), own in group(results("rivals"), ["method"]).items():
        costs = own[0]["parameters"], own[0]["operations"] / 1e6, 1e3 * fmean(r["seconds_per_channel"] for r in own)
        rows.append([f"`{method}`", *(f"{in_db(row['nmse']):.1f}" for row in own), *(f"{v:,.0f}" for v in costs)])
    header = ["NMSE in dB at an SNR of", *(str(row["snr_db"]) for row in own)]
    return table([*header, "parameters", "million operations", "ms a channel"], rows)


def bound() -> str:
    curves, rows = group(results("bound"), ["method"]), []
    for (method,), own in curves.items():
        pairs = list(zip(own, curves["crb",], strict=True))
        keys = {"nmse": 1, "direction_rmse": 2, "delay_rmse": 2}
        cells = [
            " / ".join(f"{n * in_db(row[key] / least[key]):.1f}" for key, n in keys.items()) for row, least in pairs
        ]
        rows += [[f"`{method}`", *cells]] * (method != "crb")
    return table(
        ["dB over the bound in NMSE / direction / delay, at an SNR of", *(str(r["snr_db"]) for r in own)], rows
    )


def sionna_bench() -> str:
    rows, leaderboard = [], read_rows(LEADERBOARD)
    for (method,), own in group(results("sionna_bench"), ["method"]).items():
        if own[0]["nmse"] > 0:
            label = f"{method}, rerun here" if method.startswith("Sionna") else _named(method)
            rows.append([label, *(f"{in_db(row['nmse']):.1f}" for row in own)])
    for entry in leaderboard:
        name, *values = entry.values()
        if name.startswith(("RKHS", "Sionna", "LS")):
            rows.append([f"published: {name}", *(f"{in_db(value):.1f}" for value in values)])
    rows.append(
        [
            "lead of `learned_prior` with the pilots alone over RKHS, in distance from LS",
            *(f"{lead:.1f}" for lead in _leads()),
        ]
    )
    return table(["NMSE in dB at Eb/N0 =", *list(leaderboard[0])[1:]], rows)


def _label(method: str) -> str:
    return method if method in (LS, PERFECT) else _named(method)


def _named(method: str) -> str:
    name, _, rest = method.partition(", ")
    return f"`{name}`, {rest or 'with the data'}"


def throughput() -> str:
    rows = []
    for (mcs, positions, method), (first, *_) in group(results("throughput"), ["mcs", "positions", "method"]).items():
        needed, gap = ("not reached" if first[key] == "" else f"{first[key]:.2f}" for key in ("ebno_db", "gap_db"))
        gap += f" ({first['gap_low']:.2f} to {first['gap_high']:.2f})" if first["gap_low"] != "" else ""
        is_ours = first["nmse"] > 0
        rows.append(
            [mcs, positions, _named(method) if is_ours else method, needed, gap * (is_ours and first["gap_db"] != "")]
        )
    return table(["MCS", "DMRS positions", "", "Eb/N0 (dB) for BLER 0.1", "over perfect knowledge (95%)"], rows)


def _leads() -> list[float]:
    """How much further `learned_prior` is below LS on our slots than the leader is on the leaderboard's, in dB."""
    entries = {entry["method"]: entry for entry in read_rows(LEADERBOARD)}
    leads = []
    for least_squares, ours in zip(
        curve("sionna_bench", LS), curve("sionna_bench", "learned_prior, pilots alone"), strict=True
    ):
        level = str(ours["snr_db"])
        leaders_gain = in_db(entries["LS, linear interpolation"][level] / entries["RKHS"][level])
        leads.append(in_db(least_squares["nmse"] / ours["nmse"]) - leaders_gain)
    return leads


def speeds() -> str:
    runs = {speed: [row for row in results(f"speeds/{speed}") if row["nmse"] > 0] for speed in SPEEDS}
    rows = [
        [_label(same[0]["method"]), *(f"{in_db(row['nmse']):.1f} ({in_db(row['expected_nmse']):.1f})" for row in same)]
        for same in zip(*runs.values(), strict=True)
    ]
    return table(["NMSE (and `err_var`) in dB, at km/h =", *map(str, runs)], rows)


def depth() -> str:
    rows = []
    for name, label in (("depth", "Fig. 6, T = 70"), ("depth_uma", "UMa, T = 80")):
        at = {(row["method"], row["layers"]): row["nmse"] for row in results(name)}
        points = [("offgrid_mean", 12), ("offgrid", 12), ("offgrid", 50), ("offgrid", 133), ("learned_step", 12)]
        rows.append([label, *(f"{at[point]:.2g}" for point in points)])
    header = ["`offgrid`, 12 layers, posterior mean", "12 layers, least squares", "50 layers", "133 layers"]
    return table(["NMSE at 10 dB", *header, "`learned_step`, 12 layers"], rows)


def joint() -> str:
    alone = {row["method"]: row["nmse"] for row in results("joint_1")}
    rows = [[f"`{r['method']}`", alone[r["method"]], r["nmse"]] for r in results("joint")]
    cells = [[name, f"{one:.2g}", f"{four:.2g}", f"{in_db(one / four):z.1f}"] for name, one, four in rows]
    return table(["estimator", "one at a time", "M = 4 jointly", "gain (dB)"], cells)


def ablation() -> str:
    by_snr = group(results("ablation"), ["snr_db"])
    methods = [method for (method,) in group(results("ablation"), ["method"]) if method != "offgrid"]
    rows = [
        [name, *(f"{fmean(gains(own, name, 'offgrid').values()):.1f}" for own in by_snr.values())] for name in methods
    ]
    return table(["mean gain over `offgrid` (dB)", *(f"{snr_db} dB" for (snr_db,) in by_snr)], rows)


def _cells(mode: str) -> list[Row]:
    """Each case's row for a `mode`, with its gain over the best baseline in dB."""
    by_method = group(results("robustness"), ["method"])
    pairs = zip(by_method[mode,], by_method["best baseline",], strict=True)
    return [own | {"gain": in_db(best["nmse"] / own["nmse"]), "baseline": best["baseline"]} for own, best in pairs]


def robustness() -> str:
    behind = sorted((row for row in _cells("told") if row["gain"] < -0.5), key=lambda row: row["gain"])
    rows = [
        [r["case"], r["condition"], f"{in_db(r['nmse']):.1f}", f"{-r['gain']:.1f}", f"`{r['baseline']}`"]
        for r in behind
    ]
    return table(["case", "condition", "NMSE (dB)", "dB behind", "the best baseline"], rows)


def robustness_summary() -> str:
    rows = []
    for mode, label in MODES.items():
        cells = _cells(mode)
        misses = [
            (0.5, [-row["gain"] for row in cells]),
            (0, [in_db(row["nmse"]) for row in cells]),
            (3, [abs(in_db(row["expected_nmse"] / row["nmse"])) for row in cells]),
        ]
        counts = [
            f"{sum(value > limit for value in values)} (at most {max(values):.1f} dB)" for limit, values in misses
        ]
        rows.append([label, f"{median(row['gain'] for row in cells):.1f} dB", *counts])
    header = ["median gain", "over 0.5 dB behind", "NMSE above 0 dB", "predicted NMSE off by over 3 dB"]
    return table([f"of {len(cells)} cases", *header], rows)


def by_name() -> dict[str, Callable[[], str]]:
    """What makes each table."""
    makers = (sionna_bench, block_errors, speeds, score_based, margins, against_the_paper, figure_6, depth, joint)
    made = {
        make.__name__: make
        for make in (
            *makers,
            fitted_settings,
            pusch,
            throughput,
            measured,
            rivals,
            bound,
            ablation,
            robustness,
            robustness_summary,
        )
    }
    runs = {"wideband": WIDEBAND, "both_ends": LINKS, "prediction": PREDICTION, "tdl": TDL}
    made |= {name: partial(_by_method, own) for name, own in runs.items()}
    return made
