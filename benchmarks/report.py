"""Rewrites the tables and pictures in docs/ from the runs in outputs/; `make results` makes those runs.

A table stands between the lines <!-- NAME --> and <!-- /NAME --> of a page. What has not been run is named and left.
"""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager

from matplotlib.figure import Figure

from unfolded_sbl.drawing.style import styles
from unfolded_sbl.evaluation.plots import plot_nmse
from unfolded_sbl.evaluation.sionna_bench import LEADERBOARD
from unfolded_sbl.results.rows import read_rows, write_rows

from .tables import DOCS, FIGURES, KEPT, OUTPUTS, by_name, in_db, results

PICTURES = {
    "fig2": "fig2/leakage.png",
    "fig5": "fig5/spectra.png",
    "depth": "depth/depth.png",
    "depth_uma": "depth_uma/depth.png",
    "sionna_bench": "sionna_bench/sionna_bench.png",
    "pusch": "pusch/pusch.png",
    "bound": "bound/direction_rmse.png",
    "hardware": "hardware/hardware.png",
    "nmse_time": "bench/nmse_time.png",
}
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
    for name, source in PICTURES.items():
        with _unless_missing(f"picture {name}"):
            shutil.copy(OUTPUTS / source, DOCS / "figures" / f"{name}.png")
    pictures = {name: results(name) for name in FIGURES}
    pictures["headline"] = [row for row in pictures["fig6a"] + pictures["fig6b"] if row["method"] in HEADLINE]
    for name, rows in pictures.items():
        plot_nmse(rows, overlay=True).savefig(DOCS / "figures" / f"{name}.png", dpi=170)


def _front_picture() -> None:
    """For the README: ours beside the leader of Sionna Bench and Sionna's own, each curve named at its end."""
    published = {row.pop("method"): row for row in read_rows(LEADERBOARD)}
    names = {"LS, linear interpolation": "Sionna's LS", "Sionna's LMMSE": "Sionna's LMMSE", "RKHS": "Leader (RKHS)"}
    grey = {"color": "0.45", "marker": "o", "mfc": "white"}
    curves = [(label, {int(x): y for x, y in published[name].items()}, grey) for name, label in names.items()]
    for name, label in (("offgrid", "Ours, untrained"), ("learned_prior", "Ours, pretrained")):
        own = {row["snr_db"]: row["nmse"] for row in results("sionna_bench") if row["method"] == name}
        curves.append((label, own, styles([name])[name] | {"marker": "o"}))
    figure = Figure(figsize=(6.4, 3.7), layout="constrained")
    axes = figure.subplots()
    for index, (label, points, look) in enumerate(curves):
        x, y = list(points), list(map(in_db, points.values()))
        axes.plot(x, y, ms=4, **look)
        lift = {3: 4, 4: -5}.get(index, 0)  # our two end close together
        axes.annotate(label, (x[-1], y[-1]), (8, lift), textcoords="offset points", va="center", color=look["color"])
    axes.set(xlabel="Eb/N0 (dB)", ylabel="NMSE (dB)", xticks=x, title="Channel estimation error on Sionna Bench")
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
