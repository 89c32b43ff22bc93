"""One reader for every kind of table."""

import os
from typing import Any

import numpy as np
import pandas as pd

from numpyro_dagmix._errors import warn
from numpyro_dagmix._table.table import Column, Table


def read_table(source: Any) -> Table:
    """Read a data frame, a dict of columns, a 2-D array or a CSV file as a coded table."""
    if isinstance(source, Table):
        return source
    if isinstance(source, str | os.PathLike):
        frame = pd.read_csv(source, keep_default_na=False, na_values=["", "NA", "?"])
    else:
        frame = pd.DataFrame(
            source if isinstance(source, dict | pd.DataFrame) else np.asarray(source)
        )
    coded = [_code(str(name), cells) for name, cells in frame.items()]
    codes = np.stack([codes for _, codes in coded], axis=1).astype(np.int8)
    return Table(codes, tuple(column for column, _ in coded), frame.index.copy())


def _code(name: str, cells: pd.Series) -> tuple[Column, np.ndarray]:
    values = pd.Categorical(cells)
    levels = values.categories.tolist()
    if cells.dtype.kind in "iuf" and len(levels) > 20:
        cuts = tuple(np.unique(cells.quantile([1 / 3, 2 / 3])).tolist())
        warn(f"Column {name!r} is numeric, and was cut at {cuts}.")
        values = pd.Categorical(pd.cut(cells, [-np.inf, *cuts, np.inf]))
        return Column(name, tuple(map(str, values.categories)), cuts), values.codes
    levels = [int(v) if isinstance(v, float) and v.is_integer() else v for v in levels]
    return Column(name, tuple(levels)), values.codes
