"""What a run leaves for its reader: one table, and the views of it on the console, in LaTeX and as figures."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from .latex import write_views
from .plots import plot
from .rows import write_rows
from .style import save
from .views import View, format_view

#: Under the name of its files, each figure's views; or a drawing that is not made of curves.
Figures = Mapping[str, list[View] | Figure]


def write_results(folder: Path, table: pd.DataFrame, figures: Figures) -> None:
    """results.csv comes last, so that it marks a finished run."""
    views: list[View] = []
    for name, own in figures.items():
        save(plot(own) if isinstance(own, list) else own, folder / name)
        if isinstance(own, list) and (tabulated := [view for view in own if view.tabulated != ()]):
            write_views(folder / f"{name}.tex", tabulated)
            views += tabulated
    for view in views:
        print(format_view(view), end="\n\n")
    if views:
        write_views(folder / "results.tex", views)
    write_rows(folder / "results.csv", table, keep_earlier=True)
    print(f"Wrote results.csv, {'results.tex, ' * bool(views)}{'.pdf, '.join(figures)}.pdf in {folder}")
    print(f"The plot is {folder / next(iter(figures))}.png")
