"""Results on the console, and beside the paper's."""

from collections.abc import Sequence
from pathlib import Path

from ..reports.rows import Row, group, ordered, read_rows, varying

PUBLISHED = Path(__file__).with_name("published_nmse.csv")
_POINT = ("figure", "method", "antennas", "clusters", "sector_deg", "snr_db", "pilots", "grid_points")


def published(rows: Sequence[Row]) -> list[float | None]:
    """The paper's NMSE for each row, where it has that figure, method and point."""
    values = {tuple(row[key] for key in _POINT): row["nmse"] for row in read_rows(PUBLISHED)}
    named = (row | {"method": "offgrid"} if row["method"] == "paper" else row for row in rows)
    return [values.get(tuple(row[key] for key in _POINT)) for row in named]


def format_table(rows: Sequence[Row], extra: Sequence[str] = (), metric: str = "nmse") -> str:
    """The mean score, with a line for each method and a column for each value of the main setting."""
    across, *others = varying(rows, extra)
    blocks = []
    for values, block in group(rows, others).items():
        columns = ordered(row[across] for row in block)
        lines = [[f"{metric.replace('nmse', 'NMSE')} at {across} =", *map(str, columns), "ms/channel", "needs"]]
        for (method,), own in group(block, ["method"]).items():
            cells = {row[across]: f"{row[metric]:.3g}" for row in own}
            milliseconds = 1000 * sum(row["seconds_per_channel"] for row in own) / len(own)
            lines.append(
                [str(method), *(cells.get(column, "") for column in columns), f"{milliseconds:.1f}", own[0]["needs"]]
            )
        widths = [max(len(line[index]) for line in lines) for index in range(len(lines[0]))]
        title = [", ".join(f"{key} = {value}" for key, value in zip(others, values, strict=True))] if others else []
        blocks.append("\n".join(title + ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]))
    return "\n\n".join(blocks)
