"""Rewrites the tables and pictures in docs/ from the runs in outputs/; `make results` makes those runs.

A table stands between the lines <!-- NAME --> and <!-- /NAME --> of a page. What has not been run is named and left.
"""

import math
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import fmean, median

from unfolded_sbl.evaluation.plots import plot_nmse
from unfolded_sbl.evaluation.sionna_bench import LEADERBOARD
from unfolded_sbl.evaluation.table import Row, group, published, read_rows, write_rows

from .measuring import table

OUTPUTS, DOCS = Path("outputs"), Path("docs")
FIGURES = ("fig6a", "fig6b", "fig7a", "fig7b", "fig8a", "fig8b", "fig9a", "fig9b", "snr")
PICTURES = {name: f"{name}/nmse.png" for name in FIGURES} | {
    "fig2": "fig2/leakage.png",
    "fig5": "fig5/spectra.png",
    "depth": "depth/depth.png",
    "depth_uma": "depth_uma/depth.png",
    "sionna_bench": "sionna_bench/sionna_bench.png",
    "hardware": "hardware/hardware.png",
    "nmse_time": "bench/nmse_time.png",
}
HEADLINE = ("nomp", "sbl", "offgrid", "offgrid_uplink", "learned_prior", "learned_prior_uplink", "oracle")
WIDEBAND = {
    "squint": ("AMP-SBL's setting (`squint`)", 10),
    "near_field_5": ("Cui and Dai's (`near_field`), 5 m", 10),
    "near_field_10": ("the same, 10 m", 10),
    "city": ("`city`, 2 beams", 10),
    "city_all_antennas": ("`city_all_antennas`", -10),
    "office": ("`office`", 10),
}
MODES = ("blind", "told")


def in_db(ratio: float) -> float:
    return 10 * math.log10(ratio)


def results(name: str) -> list[Row]:
    return read_rows(OUTPUTS / name / "results.csv")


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
    return table(["mean gain in dB", "of", "over the paper's algorithm", "over the best baseline", "which is"], rows)


def against_the_paper() -> str:
    rows = []
    for name in FIGURES[:-1]:
        found = results(name)
        cells = []
        for method in ("offgrid_uplink", "offgrid", "sbl"):
            own = [row for row in found if row["method"] == method]
            gaps = [in_db(row["nmse"] / paper) for row, paper in zip(own, published(own), strict=True)]
            cells.append(f"{min(gaps):+.1f} to {max(gaps):+.1f}" if gaps else "")
        rows.append([name, found[0]["trials"], *cells])
    return table(["ours over published, dB", "trials", "`offgrid_uplink`", "`offgrid`", "`sbl`"], rows)


def wideband() -> str:
    rows = []
    for name, (label, snr_db) in WIDEBAND.items():
        found = [row for row in results(name) if row["snr_db"] == snr_db]
        rows.append([label, snr_db, *(f"{in_db(row['nmse']):.1f}" for row in found)])
    return table(["NMSE in dB", "SNR (dB)", *(f"`{row['method']}`" for row in found)], rows)


def sionna_bench() -> str:
    rows, leaderboard = [], read_rows(LEADERBOARD)
    for (method,), own in group(results("sionna_bench"), ["method"]).items():
        if own[0]["nmse"] > 0:
            label = f"`{method}`" if method.startswith("learned") else f"{method}, rerun here"
            rows.append([label, *(f"{in_db(row['nmse']):.1f}" for row in own)])
    for entry in leaderboard:
        name, *values = entry.values()
        if name.startswith(("RKHS", "Sionna", "LS")):
            rows.append([f"published: {name}", *(f"{in_db(value):.1f}" for value in values)])
    return table(["NMSE in dB at Eb/N0 =", *list(leaderboard[0])[1:]], rows)


def speeds() -> str:
    runs = {speed: results(f"speeds/{speed}")[:2] for speed in (3, 30, 60, 120, 240)}
    rows = [
        [same[0]["method"], *(f"{in_db(row['nmse']):.1f} ({in_db(row['expected_nmse']):.1f})" for row in same)]
        for same in zip(*runs.values(), strict=True)
    ]
    return table(["NMSE (and `err_var`) in dB, at km/h =", *map(str, runs)], rows)


def depth() -> str:
    rows = []
    for name, label in (("depth", "Fig. 6, T = 70"), ("depth_uma", "UMa, T = 80")):
        at = {(row["method"], row["layers"]): row["nmse"] for row in results(name)}
        points = [("offgrid_mean", 12), ("offgrid", 12), ("learned_step", 12), ("offgrid", 50), ("offgrid", 133)]
        rows.append([label, *(f"{at[point]:.2g}" for point in points)])
    header = ["12 fixed-sign, mean readout", "12 fixed-sign, least squares", "`learned_step`", "50 fixed-sign", "133"]
    return table(["NMSE at 10 dB", *header], rows)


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


def _cells() -> list[Row]:
    return read_rows(OUTPUTS / "robustness" / "robustness.csv")


def robustness() -> str:
    def cell(row: Row) -> str:
        blind, told = (row["baseline_db"] - row[f"{mode}_db"] for mode in MODES)
        mark = "**" * (blind < -0.5 or row["blind_db"] > 0)
        return f"{mark}{row['blind_db']:.1f}{mark} ({blind:+.1f}, {told:+.1f} {row['baseline']})"

    tables = []
    for rows in group(_cells(), ["table"]).values():
        cases = group(rows, ["case"])
        header = ["", *(row["condition"] for row in next(iter(cases.values())))]
        tables.append(table(header, [[case, *map(cell, own)] for (case,), own in cases.items()]))
    return "\n\n".join(tables)


def robustness_summary() -> str:
    cells, rows = _cells(), []
    for mode in MODES:
        gain = [row["baseline_db"] - row[f"{mode}_db"] for row in cells]
        misses = [
            (0.5, [-value for value in gain]),
            (0, [row[f"{mode}_db"] for row in cells]),
            (3, [abs(row[f"{mode}_forecast_db"]) for row in cells]),
        ]
        counts = [
            f"{sum(value > limit for value in values)} (at most {max(values):.1f} dB)" for limit, values in misses
        ]
        rows.append([mode, f"{median(gain):.1f} dB", *counts])
    header = ["median gain", "over 0.5 dB behind", "worse than zero", "forecast off by over 3 dB"]
    return table([f"of {len(cells)} cases", *header], rows)


def _rewrite_tables() -> None:
    makers = (sionna_bench, speeds, wideband, margins, against_the_paper, depth, joint, ablation)
    made = {make.__name__: make for make in (*makers, robustness, robustness_summary)}

    def block(found: re.Match) -> str:
        name = found[1]
        with _unless_missing(f"table {name}"):
            text = made[name]() if name in made else (OUTPUTS / "bench" / f"{name}.md").read_text(encoding="utf-8")
            return f"<!-- {name} -->\n{text.strip()}\n<!-- /{name} -->"
        return found[0]

    for page in DOCS.glob("*.md"):
        text = re.sub(r"(?s)<!-- (\w+) -->\n.*?<!-- /\1 -->", block, page.read_text(encoding="utf-8"))
        page.write_text(text, encoding="utf-8")


def _rewrite_pictures() -> None:
    for name, source in PICTURES.items():
        with _unless_missing(f"picture {name}"):
            shutil.copy(OUTPUTS / source, DOCS / "figures" / f"{name}.png")
    with _unless_missing("picture headline"):
        headline = [row for row in results("fig6a") + results("fig6b") if row["method"] in HEADLINE]
        plot_nmse(headline, overlay=True).savefig(DOCS / "figures" / "headline.png", dpi=130)


def _rewrite_rows() -> None:
    kept, rows = read_rows(DOCS / "results.csv"), []
    for name in (*FIGURES, *WIDEBAND):
        own = [row for row in kept if row["run"] == name]
        with _unless_missing(f"rows of {name}"):
            own = [{"run": name} | row for row in results(name)]
        rows += own
    # These runs share the machine, so their times mean nothing; performance.md has the timings.
    write_rows(DOCS / "results.csv", [{k: v for k, v in row.items() if k != "seconds_per_channel"} for row in rows])


@contextmanager
def _unless_missing(what: str) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError as error:
        print(f"left as it was: {what}, for want of {error.filename}")


if __name__ == "__main__":
    _rewrite_tables()
    _rewrite_pictures()
    _rewrite_rows()
