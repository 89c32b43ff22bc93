"""A table's coding as JSON values, for saved files."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Integer

from numpyro_dagmix._table.table import Column, Table


def describe_coding(table: Table) -> dict[str, Any]:
    """Everything but the arrays by row. JSON keeps 1, 1.0, true and "1" apart."""
    columns = [
        {
            "name": column.name,
            "levels": list(column.levels),
            "cuts": None if column.cuts is None else list(column.cuts),
            "note": column.note,
            "missing": list(column.missing),
        }
        for column in table.columns
    ]
    return {
        "columns": columns,
        "notices": list(table.notices),
        "left_out": list(table._left_out),
        "index_columns": list(table._index_columns),
        "encoding": table._encoding,
        "decimal": table._decimal,
        "ordered": list(table._ordered),
    }


def restore_table(
    codes: Integer[np.ndarray, "row column"],
    index: pd.Index,
    description: dict[str, Any],
    weights: Float[np.ndarray, " row"] | None = None,
) -> Table:
    """The inverse of `describe_coding`."""
    columns = tuple(
        Column(
            name=column["name"],
            levels=tuple(column["levels"]),
            cuts=None if column["cuts"] is None else tuple(column["cuts"]),
            note=column["note"],
            missing=tuple(column["missing"]),
        )
        for column in description["columns"]
    )
    codes = np.asarray(codes)
    if codes.shape != (len(index), len(columns)):
        raise ValueError(
            f"The saved codes have shape {codes.shape}, but {len(index)} rows and "
            f"{len(columns)} columns are described."
        )
    for column, cells in zip(columns, codes.T, strict=True):
        if not np.all((cells >= -1) & (cells < len(column.levels))):
            raise ValueError(f"The saved codes of column {column.name!r} lie outside its levels.")
    return Table(
        codes.astype(np.int8),
        columns,
        index,
        notices=tuple(description["notices"]),
        _left_out=tuple(description["left_out"]),
        _index_columns=tuple(description["index_columns"]),
        _encoding=description["encoding"],
        _decimal=description["decimal"],
        weights=weights,
        _ordered=tuple(description.get("ordered", ())),
    )
