"""Rewrites the tables and pictures in docs/ from the runs in outputs/; `make results` makes those runs.

A table stands between the lines <!-- NAME --> and <!-- /NAME --> of a page. What has not been run is named and left.
"""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager

from matplotlib.figure import Figure

from unfolded_sbl.evaluation import depth, pusch, sionna_bench, throughput
from unfolded_sbl.evaluation.plots import plot_nmse
from unfolded_sbl.evaluation.table import published
from unfolded_sbl.reports.rows import read_rows, varying, write_rows
from unfolded_sbl.reports.style import AXIS_LABELS, plotted_name, styles

from .speed import plot_against_time
from .tables import DOCS, FIGURES, FITTED, KEPT, OUTPUTS, by_name, curve, in_db, results

#: The pictures whose rows docs/results.csv does not keep.
COPIED = {"fig2": "fig2/leakage.png", "fig5": "fig5/spectra.png", "hardware": "hardware/hardware.png"}
HEADLINE = ("nomp", "sbl", "offgrid", "offgrid_uplink", "learned_prior", "learned_prior_uplink", "oracle")


def _rewrite_tables() -> None:
    made = by_name()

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
    for name, source in COPIED.items():
        with _unless_missing(f"picture {name}"):
            shutil.copy(OUTPUTS / source, DOCS / "figures" / f"{name}.png")
    headline = [row for row in results("fig6a") + results("fig6b") if row["method"] in HEADLINE]
    pictures = {name: plot_nmse(results(name), overlay=True) for name in FIGURES} | {
        "headline": plot_nmse(headline, overlay=True),
        "fitted": _fitted_picture(),
        "depth": depth.plot(results("depth"), "Fig. 6's channels at a line of 150, T = 70, SNR = 10 dB"),
        "depth_uma": depth.plot(results("depth_uma"), "UMa at a 20 × 10 panel, T = 80, SNR = 10 dB"),
        "sionna_bench": sionna_bench.plot(results("sionna_bench")),
        "pusch": pusch.plot(results("pusch")),
        "throughput": throughput.plot(results("throughput")),
        "bound": plot_nmse(results("bound"), overlay=False, metric="direction_rmse"),
        "nmse_time": plot_against_time([row for row in results("estimators") if row["case"] == "ULA 150"]),
    }
    for name, figure in pictures.items():
        figure.savefig(DOCS / "figures" / f"{name}.png", dpi=170)


def _fitted_picture() -> Figure:
    """Each of the paper's curves that depends on a fitted setting, beside ours without and with that setting."""
    figure = Figure(figsize=(11, 5.4), layout="constrained")
    for axes, (name, method) in zip(figure.subplots(2, 4).flat, FITTED.items(), strict=True):
        stated = curve(name, method)
        across = varying(stated)[0]
        x = [row[across] for row in stated]
        colour = styles([method])[method]["color"]
        axes.plot(x, [in_db(value) for value in published(stated)], "ko", mfc="none", label="published")
        axes.plot(x, [in_db(row["nmse"]) for row in stated], ":", color=colour, label="ours, at the stated settings")
        fitted = [in_db(row["nmse"]) for row in curve(f"{name}_fitted", method)]
        axes.plot(x, fitted, ".-", color=colour, label="ours, with the fitted setting")
        axes.set(xlabel=AXIS_LABELS[across], ylabel="NMSE (dB)")
        axes.set_title(f"Fig. {stated[0]['figure']}: {plotted_name(method)}", fontsize="small")
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def _front_picture() -> None:
    """For the README: ours beside the leader of Sionna Bench and Sionna's own, each curve named at its end."""
    published = {row.pop("method"): row for row in read_rows(sionna_bench.LEADERBOARD)}
    names = {"LS, linear interpolation": "Sionna's LS", "Sionna's LMMSE": "Sionna's LMMSE", "RKHS": "Leader (RKHS)"}
    grey = {"color": "0.45", "marker": "o", "mfc": "white"}
    curves = [(label, {int(x): y for x, y in published[name].items()}, grey) for name, label in names.items()]
    for name, label in (("offgrid", "Ours, untrained"), ("learned_prior", "Ours, pretrained")):
        own = {
            row["snr_db"]: row["nmse"] for row in results("sionna_bench") if row["method"] == f"{name}, pilots alone"
        }
        curves.append((label, own, styles([name])[name] | {"marker": "o"}))
    figure = Figure(figsize=(6.4, 3.7), layout="constrained")
    axes = figure.subplots()
    for index, (label, points, look) in enumerate(curves):
        x, y = list(points), list(map(in_db, points.values()))
        axes.plot(x, y, ms=4, **look)
        lift = {3: 4, 4: -5}.get(index, 0)  # our two end close together
        axes.annotate(label, (x[-1], y[-1]), (8, lift), textcoords="offset points", va="center", color=look["color"])
    axes.set(
        xlabel="Eb/N0 (dB)",
        ylabel="NMSE (dB)",
        xticks=x,
        title="Channel estimation error on Sionna Bench, from the pilots alone",
    )
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    figure.savefig(DOCS / "figures" / "front.png", dpi=130)


def _rewrite_rows() -> None:
    rows = []
    for name in KEPT:
        with _unless_missing(f"rows of {name}"):
            rows += results(name)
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
    with _unless_missing("the README's picture"):
        _front_picture()
    _rewrite_rows()
