"""Rewrites the tables and pictures in docs/ from the runs in outputs/; `make results` makes those runs.

A table stands between the lines <!-- NAME --> and <!-- /NAME --> of a page. What has not been run is named and left.
"""

import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from unfolded_sbl.evaluation.published import published
from unfolded_sbl.evaluation.run import KINDS
from unfolded_sbl.evaluation.sionna_bench import leaderboard
from unfolded_sbl.reports.plots import plot
from unfolded_sbl.reports.rows import write_rows
from unfolded_sbl.reports.style import styles
from unfolded_sbl.reports.views import View, nmse_views

from . import link_tables  # noqa: F401 (it adds to TABLES)
from .tables import DOCS, FIGURES, FITTED, KEPT, OUTPUTS, TABLES, levels, markdown, results

#: The pictures whose rows docs/results.csv does not keep.
COPIED = {"fig2": "leakage", "fig5": "spectra"} | {
    name: name for name in ("hardware", "site", "sum_rate", "feedback", "extrapolation")
}
HEADLINE = ("nomp", "sbl", "offgrid", "offgrid_uplink", "learned_prior", "learned_prior_uplink", "oracle")


def _rewrite_tables() -> None:
    def block(found: re.Match) -> str:
        name, saved = found[1], OUTPUTS / "bench" / f"{found[1]}.md"
        with _unless_missing(f"table {name}"):
            text = markdown(TABLES[name]()) if name in TABLES else saved.read_text(encoding="utf-8")
            return f"<!-- {name} -->\n{text.strip()}\n<!-- /{name} -->"
        return found[0]

    for page in DOCS.glob("*.md"):
        text = re.sub(r"(?s)<!-- (\w+) -->\n.*?<!-- /\1 -->", block, page.read_text(encoding="utf-8"))
        page.write_text(text, encoding="utf-8")


def _as_its_run_draws(name: str, kind: str) -> Figure:
    return plot(KINDS[kind][1](results(name), {})[kind])


def _beside_the_paper(rows: pd.DataFrame) -> list[View]:
    return nmse_views(rows.assign(published=published(rows)))["nmse"]


def _fitted_picture() -> Figure:
    """Each of the paper's curves that depends on a fitted setting, beside ours without and with that setting."""
    views = []
    for name, method in FITTED.items():
        (view,) = _beside_the_paper(results(name, method))
        fitted = results(f"{name}_fitted", method).assign(method=f"{method}, with the fitted setting")
        views.append(replace(view, rows=pd.concat([view.rows, fitted]), panels=["figure"]))
    return plot(views)


def _front_picture() -> Figure:
    """For the README: ours beside the leader of Sionna Bench and Sionna's own, each curve named at its end."""
    theirs, ours = levels(leaderboard()), levels(results("sionna_bench"))
    names = {"LS, linear interpolation": "Sionna's LS", "Sionna's LMMSE": "Sionna's LMMSE", "RKHS": "Leader (RKHS)"}
    curves = [(label, theirs.loc[name], {"color": "0.45", "mfc": "white"}, 0) for name, label in names.items()]
    for name, label, lift in (("offgrid", "Ours, untrained", 4), ("learned_prior", "Ours, pretrained", -5)):
        curves.append((label, ours.loc[f"{name}, pilots alone"], styles([name])[name], lift))  # they end close together
    figure = Figure(figsize=(6.4, 3.7), layout="constrained")
    axes = figure.subplots()
    for label, points, look, lift in curves:
        axes.plot(points, ms=4, **look | {"marker": "o"})
        end = points.index[-1], points.iloc[-1]
        axes.annotate(label, end, (8, lift), textcoords="offset points", va="center", color=look["color"])
    title = "Channel estimation error on Sionna Bench, from the pilots alone"
    axes.set(xlabel="Eb/N0 (dB)", ylabel="NMSE (dB)", xticks=theirs.columns, title=title)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    return figure


def _pictures() -> dict[str, Callable[[], Figure]]:
    def against_time() -> Figure:
        rows = results("estimators").query("case == 'ULA 150'").assign(antennas=150, pilots=70, snr_db=10)
        return plot([View(rows, "nmse", "milliseconds", scale="log")])

    def headline() -> Figure:
        rows = pd.concat(map(results, FIGURES[:2]), ignore_index=True)
        return plot(_beside_the_paper(rows[rows.method.isin(HEADLINE)]))

    kinds = {"depth_uma": "depth"} | {name: name for name in ("depth", "sionna_bench", "pusch", "throughput")}
    return {
        **{name: lambda name=name: plot(_beside_the_paper(results(name))) for name in FIGURES},
        **{name: partial(_as_its_run_draws, name, kind) for name, kind in kinds.items()},
        "bound": lambda: plot([View(results("bound"), "direction_rmse", "snr_db")]),
        "headline": headline,
        "nmse_time": against_time,
        "fitted": _fitted_picture,
        "front": _front_picture,
    }


def _rewrite_pictures() -> None:
    for name, source in COPIED.items():
        with _unless_missing(f"picture {name}"):
            shutil.copy(OUTPUTS / name / f"{source}.png", DOCS / "figures" / f"{name}.png")
    for name, draw in _pictures().items():
        with _unless_missing(f"picture {name}"):
            draw().savefig(DOCS / "figures" / f"{name}.png", dpi=130 if name == "front" else 170)


def _rewrite_rows() -> None:
    tables = []
    for name in KEPT:
        with _unless_missing(f"rows of {name}"):
            tables.append(results(name))
    # These runs share the machine, so their times mean nothing; performance.md has the timings.
    rows = pd.concat(tables).drop(columns="seconds_per_channel", errors="ignore").dropna(axis=1, how="all")
    write_rows(DOCS / "results.csv", rows)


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
