"""Rewrites the tables and pictures in docs/ from the runs in outputs/; `make results` makes those runs.

A table stands between the lines <!-- NAME --> and <!-- /NAME --> of a page.
"""

import math
import re
import shutil
from pathlib import Path
from statistics import fmean

from unfolded_sbl.evaluation.plots import plot_nmse
from unfolded_sbl.evaluation.table import Row, group, published, read_rows, varying, write_rows

from .measuring import table

OUTPUTS, DOCS = Path("outputs"), Path("docs")
FIGURES = ("fig6a", "fig6b", "fig7a", "fig7b", "fig8a", "fig8b", "fig9a", "fig9b", "snr")
PICTURES = {name: f"{name}/nmse.png" for name in FIGURES} | {
    "fig2": "fig2/leakage.png",
    "fig5": "fig5/spectra.png",
    "depth": "depth/depth.png",
    "depth_uma": "depth_uma/depth.png",
    "nmse_time": "bench/nmse_time.png",
}
HEADLINE = ("nomp", "sbl", "offgrid", "offgrid_uplink", "learned_prior", "learned_prior_uplink", "oracle")
WIDEBAND = {
    "squint": ("`squint`", 10),
    "near_field_5": ("`near_field`, 5 m", 10),
    "near_field_10": ("`near_field`, 10 m", 10),
    "city": ("`city`", 10),
    "city_all_antennas": ("`city_all_antennas`", -10),
    "office": ("`office`", 10),
}
_SYMBOLS = {"pilots": "T", "grid_points": "L", "snr_db": "SNR (dB)"}


def results(name: str) -> list[Row]:
    return read_rows(OUTPUTS / name / "results.csv")


def curves(name: str) -> str:
    """Mean NMSE, with the published value in brackets."""
    rows = results(name)
    across = varying(rows)[0]
    for row, paper in zip(rows, published(rows), strict=True):
        row["cell"] = f"{row['nmse']:.2g}" + (f" ({paper:.2g})" if paper else "")
    methods = group(rows, ["method"])
    header = [_SYMBOLS[across], *(row[across] for row in next(iter(methods.values())))]
    return table(header, [[f"`{method}`", *(row["cell"] for row in own)] for (method,), own in methods.items()])


def gains(rows: list[Row], method: str, reference: str) -> dict[int, float]:
    """How many dB `method` is below `reference`, for each T."""
    ours, theirs = ({r["pilots"]: r["nmse"] for r in rows if r["method"] == name} for name in (method, reference))
    return {pilots: 10 * math.log10(theirs[pilots] / ours[pilots]) for pilots in ours if 40 <= pilots <= 100}


def margins() -> str:
    rows = []
    for name, scenario in (("fig6a", "Fig. 6, 0 dB"), ("fig6b", "Fig. 6, 10 dB"), ("fig8b", "UMa, 10 dB")):
        found = results(name)
        for suffix in ("", "_uplink")[: 1 if name == "fig8b" else 2]:
            method, classical = f"learned_prior{suffix}", f"offgrid{suffix}"
            rivals = [row for row in found if not row["method"].startswith(("learned", "oracle"))]
            rivals = [row for row in rivals if suffix or "uplink" not in row["needs"]]
            best = [min(same, key=lambda row: row["nmse"]) for same in group(rivals, ["pilots"]).values()]
            names = {row["pilots"]: row["method"] for row in best}
            for reference in (classical, "the best"):
                gain = gains(found + [row | {"method": "the best"} for row in best], method, reference)
                cells = [f"{value:.1f}" + f" {names[at]}" * (reference != classical) for at, value in gain.items()]
                label = f"`{method}` over " + (f"`{classical}`" if reference == classical else "the best baseline")
                rows.append([scenario, label, *cells, f"**{fmean(gain.values()):.2f}**"])
    return table(["", "gain in dB at T =", *map(str, range(40, 101, 10)), "mean"], rows)


def against_the_paper() -> str:
    rows = []
    for name in FIGURES[:-1]:
        found = results(name)
        cells = []
        for method in ("offgrid_uplink", "offgrid", "sbl"):
            own = [row for row in found if row["method"] == method]
            gaps = [10 * math.log10(row["nmse"] / paper) for row, paper in zip(own, published(own), strict=True)]
            cells.append(f"{min(gaps):+.1f} to {max(gaps):+.1f}" if gaps else "")
        rows.append([name, found[0]["trials"], *cells])
    return table(["ours over published, dB", "trials", "`offgrid_uplink`", "`offgrid`", "`sbl`"], rows)


def wideband() -> str:
    rows = []
    for name, (label, snr_db) in WIDEBAND.items():
        found = [row for row in results(name) if row["snr_db"] == snr_db]
        rows.append([label, snr_db, *(f"{10 * math.log10(row['nmse']):.1f}" for row in found)])
    return table(["NMSE in dB", "SNR (dB)", *(f"`{row['method']}`" for row in found)], rows)


def forecast() -> str:
    rows = []
    for (method,), own in group(results("fig6a") + results("fig6b"), ["method"]).items():
        if own[0]["expected_nmse"] != "":
            ratios = [row["expected_nmse"] / row["nmse"] for row in own]
            rows.append([f"`{method}`", f"{min(ratios):.2f} to {max(ratios):.2f}"])
    return table(["estimator", "mean forecast over mean NMSE, across the 16 points"], rows)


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
    cells = [[name, f"{one:.2g}", f"{four:.2g}", f"{10 * math.log10(one / four):.1f}"] for name, one, four in rows]
    return table(["estimator", "one at a time", "M = 4 jointly", "gain (dB)"], cells)


def ablation() -> str:
    by_snr = group(results("ablation"), ["snr_db"])
    methods = [method for (method,) in group(results("ablation"), ["method"]) if method != "offgrid"]
    rows = [
        [name, *(f"{fmean(gains(own, name, 'offgrid').values()):.1f}" for own in by_snr.values())] for name in methods
    ]
    return table(["mean gain over `offgrid` (dB)", *(f"{snr_db} dB" for (snr_db,) in by_snr)], rows)


def robustness() -> str:
    """Blind NMSE, and in bold the gain over the best baseline, which is named."""
    tables = []
    for rows in group(read_rows(OUTPUTS / "robustness" / "robustness.csv"), ["table"]).values():
        cases = group(rows, ["case"])
        cells = [
            [case, *(f"{r['blind_db']:.1f} (**{r['baseline_db'] - r['blind_db']:+.1f}** {r['baseline']})" for r in own)]
            for (case,), own in cases.items()
        ]
        tables.append(table(["", *(row["condition"] for row in next(iter(cases.values())))], cells))
    return "\n\n".join(tables)


def main() -> None:
    tables = {name: curves(name) for name in FIGURES}
    tables |= {
        make.__name__: make()
        for make in (wideband, margins, against_the_paper, forecast, depth, joint, ablation, robustness)
    }
    tables |= {path.stem: path.read_text(encoding="utf-8").strip() for path in (OUTPUTS / "bench").glob("*.md")}
    for page in DOCS.glob("*.md"):
        text = re.sub(
            r"(?s)<!-- (\w+) -->\n.*?<!-- /\1 -->",
            lambda found: f"<!-- {found[1]} -->\n{tables[found[1]]}\n<!-- /{found[1]} -->",
            page.read_text(encoding="utf-8"),
        )
        page.write_text(text, encoding="utf-8")
    for name, source in PICTURES.items():
        shutil.copy(OUTPUTS / source, DOCS / "figures" / f"{name}.png")
    headline = [row for row in results("fig6a") + results("fig6b") if row["method"] in HEADLINE]
    plot_nmse(headline, overlay=True).savefig(DOCS / "figures" / "headline.png", dpi=130)
    # These runs share the machine, so their times mean nothing; performance.md has the timings.
    rows = [row for name in FIGURES for row in results(name)]
    write_rows(DOCS / "results.csv", [{k: v for k, v in row.items() if k != "seconds_per_channel"} for row in rows])


if __name__ == "__main__":
    main()
