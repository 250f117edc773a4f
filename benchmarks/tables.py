"""The tables of docs/, from the runs in outputs/. Each is a function of its name, and gives a table of texts."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import pandas as pd

from unfolded_sbl.evaluation.published import published
from unfolded_sbl.reports.rows import as_text, read_table
from unfolded_sbl.reports.summary import decibels

from .measuring import table

OUTPUTS, DOCS = Path("outputs"), Path("docs")
FIGURES = ("fig6a", "fig6b", "fig7a", "fig7b", "fig8a", "fig8b", "fig9a", "fig9b", "snr")
#: The method of each figure that is run again, as NAME_fitted, with a setting that was fitted to the paper.
FITTED = dict.fromkeys(FIGURES[:4], "offgrid_uplink") | dict.fromkeys(FIGURES[4:8], "offgrid")
#: The tables with a line for each of several runs: its label, and the SNR that is shown.
AT_ONE_SNR = {
    "wideband": {
        "squint": ("AMP-SBL's setting (`squint`)", 10),
        "near_field_5": ("Cui and Dai's (`near_field`), 5 m", 10),
        "near_field_10": ("the same, 10 m", 10),
        "city": ("`city`, 2 beams", 10),
        "city_all_antennas": ("`city_all_antennas`", -10),
        "office": ("`office`", 10),
    },
    "both_ends": {
        "both_ends": ("`both_ends`: 64 × 16, T = 16", 10),
        "both_ends_38": ("the same, T = 38", 0),
        "both_ends_small": ("32 × 4, T = 12", 20),
    },
    "prediction": {
        **{f"prediction_{speed}": (f"`prediction`: the city, {speed} km/h", 10) for speed in (30, 120)},
        **{f"cdl_{m}_{speed}": (f"`prediction_cdl`: CDL-{m}, {speed} km/h", 10) for m in "AC" for speed in (30, 120)},
        "llm4cp": ("`llm4cp`", 18),
    },
    "tdl": {f"tdl_{m}": (f"TDL-{m}", 10) for m in "AC"},
}
SPEEDS = (3, 30, 60, 120, 240)
#: The runs whose rows stand in docs/results.csv.
KEPT = (
    *(*FIGURES, *(name for runs in AT_ONE_SNR.values() for name in runs), "score_based", "diffuse", "bound"),
    *("measured", "measured_positions", "sionna_bench", "sionna_bler", *(f"speeds/{speed}" for speed in SPEEDS)),
    *("pusch", "throughput", "depth", "depth_uma", "joint", "joint_1", "ablation", "robustness", "estimators"),
    *("directions", "packets", *(f"{name}_fitted" for name in FITTED)),
)
TABLES: dict[str, Callable[[], pd.DataFrame]] = {}


def listed(make: Callable[[], pd.DataFrame]) -> Callable[[], pd.DataFrame]:
    """The docs ask for this table by its name."""
    return TABLES.setdefault(make.__name__, make)


def markdown(cells: pd.DataFrame) -> str:
    """The index becomes the first columns, under its names."""
    flat = cells.reset_index(allow_duplicates=True)
    return table(list(map(as_text, flat)), flat.map(as_text).to_numpy().tolist())


@cache
def _kept() -> pd.DataFrame:
    return read_table(DOCS / "results.csv")


def results(name: str, method: str | None = None) -> pd.DataFrame:
    """Of a run, or of one `method` in it. For the methods that it lacks, those that docs/results.csv keeps."""
    path, rows = OUTPUTS / name / "results.csv", _kept()[_kept().run == name]
    if rows.empty:
        rows = read_table(path).assign(run=name)
    elif path.exists():
        found = read_table(path).assign(run=name)
        curves = dict(list(rows.groupby("method", sort=False))) | dict(list(found.groupby("method", sort=False)))
        rows = pd.concat(curves.values(), ignore_index=True)
    return (rows if method is None else rows[rows.method == method]).infer_objects()


def wide(rows: pd.DataFrame, values: str, lines: str | list[str], columns: str) -> pd.DataFrame:
    """A column for each value under `columns`. Lines and columns stay in the order of the `rows`."""
    order = rows.set_index(lines).index.unique()
    return rows.pivot(index=lines, columns=columns, values=values).reindex(index=order, columns=rows[columns].unique())


def fixed(values: pd.DataFrame | pd.Series, form: str = ".1f") -> pd.DataFrame | pd.Series:
    """As texts, of which NaN is the empty one."""
    return values.map(lambda value: "" if pd.isna(value) else format(value, form))


def levels(rows: pd.DataFrame, lines: str | list[str] = "method", columns: str = "snr_db") -> pd.DataFrame:
    """The NMSE in dB."""
    return decibels(wide(rows, "nmse", lines, columns))


def code(name: str) -> str:
    return f"`{name}`"


def _gain(rows: pd.DataFrame, method: str, others: list[str]) -> float:
    """How many dB `method` is below the best of `others`, as the mean over T from 40 to 100."""
    own = levels(rows[rows.pilots.between(40, 100)], "pilots", "method")
    return (own[others].min(axis=1) - own[method]).mean()


@listed
def margins() -> pd.DataFrame:
    lines = []
    for name, scenario in (("fig6a", "Fig. 6, 0 dB"), ("fig6b", "Fig. 6, 10 dB"), ("fig8b", "Fig. 8 (UMa), 10 dB")):
        rows = results(name)
        for suffix in ("", "_uplink")[: 1 if name == "fig8b" else 2]:
            rivals = rows[~rows.method.str.startswith(("learned", "oracle")) & rows.pilots.between(40, 100)]
            rivals = rivals if suffix else rivals[~rivals.needs.str.contains("uplink", na=False)]
            best, method = list(levels(rivals, "pilots", "method").idxmin(axis=1).unique()), f"learned_prior{suffix}"
            gains = [f"{_gain(rows, method, others):.1f}" for others in ([f"offgrid{suffix}"], best)]
            lines.append([scenario, code(method), *gains, ", ".join(map(code, best))])
    return _from_lines(lines, "mean gain in dB", "of", "over `offgrid`", "over the best baseline", "which is")


def _from_lines(lines: list[list[object]], *header: str) -> pd.DataFrame:
    return pd.DataFrame(lines, columns=header).set_index(header[0])


def _gaps(rows: pd.DataFrame) -> pd.Series:
    """How many dB each row is above the paper's value."""
    return decibels(rows.nmse / published(rows))


def _range_of_gaps(rows: pd.DataFrame) -> str:
    return f"{_gaps(rows).min():+.1f} to {_gaps(rows).max():+.1f}" if len(rows) else ""


@listed
def against_the_paper() -> pd.DataFrame:
    methods = ("paper", "offgrid", "offgrid_uplink", "sbl")
    lines = [
        [name, results(name, "offgrid").trials.max(), *(_range_of_gaps(results(name, method)) for method in methods)]
        for name in FIGURES[:-1]
    ]
    return _from_lines(lines, "our NMSE minus the paper's, in dB", "channels", *map(code, methods))


@listed
def fitted_settings() -> pd.DataFrame:
    lines = []
    for name, method in FITTED.items():
        rows = results(f"{name}_fitted", method)
        above = f"{(_gaps(rows) > 1).sum()} of {len(rows)}"
        lines.append([name, code(method), rows.trials.max(), _range_of_gaps(rows), above])
    header = ("channels", "our NMSE minus the paper's, in dB", "points over 1 dB above the paper's")
    return _from_lines(lines, "figure", "method", *header)


def _at_one_snr(runs: dict[str, tuple[str, int]]) -> pd.DataFrame:
    rows = [results(name).query(f"snr_db == {level}").assign(run=label) for name, (label, level) in runs.items()]
    cells = fixed(levels(pd.concat(rows), ["run", "snr_db"], "method"))
    return cells.rename(columns=code).rename_axis(["NMSE in dB", "SNR (dB)"])


TABLES |= {name: partial(_at_one_snr, runs) for name, runs in AT_ONE_SNR.items()}


@listed
def score_based() -> pd.DataFrame:
    return fixed(levels(results("score_based"))).rename(code).rename_axis("NMSE in dB at an SNR of")


@listed
def diffuse() -> pd.DataFrame:
    cells = fixed(decibels(wide(results("diffuse"), "pooled_nmse", "method", "snr_db")))
    return cells.rename(code).rename_axis("total error over total energy in dB, at an SNR of")


@listed
def measured() -> pd.DataFrame:
    located = results("measured_positions")
    rows = pd.concat([results("measured"), located.assign(set=located["set"] + ", with its positions")])
    cells = levels(rows, ["set", "snr_db"], "method").rename(columns=code)
    cells["its predicted NMSE"] = decibels(wide(rows, "expected_nmse", ["set", "snr_db"], "method").iloc[:, -1])
    return fixed(cells).rename_axis(["NMSE in dB", "SNR (dB)"])


@listed
def rivals() -> pd.DataFrame:
    rows = results("rivals")
    costs = rows.groupby("method")[["parameters", "operations", "seconds_per_channel"]].mean() * (1, 1e-6, 1e3)
    costs.columns = ["parameters", "million operations", "ms a channel"]
    return fixed(levels(rows)).join(fixed(costs, ",.0f")).rename(code).rename_axis("NMSE in dB at an SNR of")


@listed
def bound() -> pd.DataFrame:
    parts = []
    for score, power in {"nmse": 1, "direction_rmse": 2, "delay_rmse": 2}.items():
        errors = wide(results("bound"), score, "method", "snr_db")
        parts.append(fixed(power * decibels(errors.drop("crb") / errors.loc["crb"])))
    cells = parts[0] + " / " + parts[1] + " / " + parts[2]
    return cells.rename(code).rename_axis("dB over the bound in NMSE / direction / delay, at an SNR of")


@listed
def depth() -> pd.DataFrame:
    points = {
        "`offgrid`, 12 layers, posterior mean": ("offgrid_mean", 12),
        "12 layers, least squares": ("offgrid", 12),
        "50 layers": ("offgrid", 50),
        "133 layers": ("offgrid", 133),
        "`learned_step`, 40 layers": ("learned_step", 40),
    }
    lines = [
        [label, *fixed(results(name).set_index(["method", "layers"]).nmse[list(points.values())], ".2g")]
        for name, label in (("depth", "Fig. 6, T = 70"), ("depth_uma", "UMa, T = 80"))
    ]
    return _from_lines(lines, "NMSE (not in dB) at an SNR of 10 dB", *points)


@listed
def directions() -> pd.DataFrame:
    rows = results("directions").query("sweep == 'snr_db' and snr_db in (-5, 0, 10, 30)")
    cells = fixed(wide(rows, "direction_rmse", "method", "snr_db"), "#.2g").rename(columns="{:g} dB".format)
    names = {"learned_prior": code("find_paths"), "crb": "Cramér-Rao bound"}
    return cells.rename(lambda name: names.get(name, code(name))).rename_axis("RMSE of sin θ")


@listed
def packets() -> pd.DataFrame:
    rows = results("packets")
    noise = rows.snr_db.map({100: "as captured", 10: "noise at 10 dB"})
    cells = fixed(levels(rows.assign(case=rows.pattern + ", " + noise), columns="case"))
    return cells.rename(lambda name: "last packet" if name == "ls" else code(name)).rename_axis("NMSE in dB")


@listed
def joint() -> pd.DataFrame:
    alone, together = (results(name).set_index("method").nmse for name in ("joint_1", "joint"))
    cells = fixed(pd.DataFrame({"one at a time": alone, "M = 4 jointly": together}), ".2g")
    cells["gain (dB)"] = fixed(decibels(alone / together), "z.1f")
    return cells.rename(code).rename_axis("estimator")


@listed
def ablation() -> pd.DataFrame:
    gains = {
        f"{snr_db:g} dB": {name: _gain(rows, name, ["offgrid"]) for name in rows.method.unique()}
        for snr_db, rows in results("ablation").groupby("snr_db")
    }
    return fixed(pd.DataFrame(gains).drop("offgrid")).rename_axis("mean gain over `offgrid` (dB)")


def _cases(mode: str) -> pd.DataFrame:
    """Each case's row for a `mode`, with its gain over the best baseline in dB."""
    own, best = (results("robustness", method).set_index(["case", "condition"]) for method in (mode, "best baseline"))
    return own.assign(gain=decibels(best.nmse / own.nmse))


@listed
def robustness_summary() -> pd.DataFrame:
    lines = []
    for mode, label in {"told": "known noise variance", "blind": "unknown noise variance"}.items():
        rows = _cases(mode)
        misses = [(0.5, -rows.gain), (0, decibels(rows.nmse)), (3, decibels(rows.expected_nmse / rows.nmse).abs())]
        counts = [f"{(values > limit).sum()} (at most {values.max():.1f} dB)" for limit, values in misses]
        lines.append([label, f"{rows.gain.median():z.1f} dB", *counts])
    header = ("median gain", "over 0.5 dB behind", "NMSE above 0 dB", "predicted NMSE off by over 3 dB")
    return _from_lines(lines, f"of {len(rows)} cases", *header)
