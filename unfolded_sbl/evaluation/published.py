"""The values that the paper prints."""

from pathlib import Path

import pandas as pd

from ..reports.rows import read_table
from ..reports.views import FIRST_COLUMNS

PUBLISHED = Path(__file__).with_name("published_nmse.csv")


def published(table: pd.DataFrame) -> pd.Series:
    """The paper's NMSE for each row, where it has that figure, method and point."""
    values = read_table(PUBLISHED).set_index(list(FIRST_COLUMNS)).nmse.to_dict()
    points = table.replace({"method": {"paper": "offgrid"}})[list(FIRST_COLUMNS)].itertuples(index=False, name=None)
    return pd.Series([values.get(point) for point in points], table.index, float)
