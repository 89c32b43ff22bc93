"""Columns that say how many subjects a row stands for."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from numpyro_dagmix._table.columns.cells import Cells, distinct_cells
from numpyro_dagmix._table.limits import check_size
from numpyro_dagmix._table.source import Source
from numpyro_dagmix._table.values import brief, numbers


def subjects_of(
    source: Source, columns: dict[str, str], width: int
) -> tuple[Int[np.ndarray, " subject"] | None, pd.Index, Float[np.ndarray, " subject"] | None]:
    """Each subject's row if there are counts, its label, and its weight if there are weights."""
    found = {kind: _amounts(distinct_cells(name, source), kind) for kind, name in columns.items()}
    index, weights = source.index, found.get("weights")
    if "counts" not in found:
        return None, index, weights
    check_size(int(found["counts"].sum()), width)
    rows = np.repeat(np.arange(len(index)), found["counts"].astype(np.intp))
    index = pd.RangeIndex(len(rows)) if isinstance(index, pd.RangeIndex) else index[rows]
    if weights is not None and not weights[rows].any():
        raise ValueError("weights= (--weights): every row with a count has a weight of 0.")
    return rows, index, None if weights is None else weights[rows]


def _amounts(cells: Cells, kind: str) -> Float[np.ndarray, " row"]:
    whole, decimal = kind == "counts", cells.source.decimal
    cells = cells.without(cells.marked(()) | (cells.counts() == 0))
    where = f"{kind}= (--{kind}): column {cells.name!r}"
    wanted = f"Each row needs a {'whole' if whole else 'finite'} number, 0 or more"
    if (cells.positions < 0).any():
        raise ValueError(f"{where} has no value in {cells.where(-1)}. {wanted}.")
    parsed = cells.values if cells.numeric else numbers(cells.plain_values(), decimal, cells.name)
    values = np.array(parsed, dtype=float)
    bad = ~np.isfinite(values) | (values < 0) | (whole & (values != np.round(values)))
    if bad.any():
        first = int(bad.argmax())
        other = "; survey weights go in weights= (--weights)" if whole else ""
        raise ValueError(
            f"{where} holds {brief(cells.plain_values()[first])} in {cells.where(first)}. "
            f"{wanted}{other}."
        )
    if not values.any():
        raise ValueError(f"{where} is 0 in every row. At least one row must count.")
    return values[cells.positions]
