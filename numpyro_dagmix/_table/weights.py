"""Columns that say how many subjects a row stands for."""

import numpy as np
from jaxtyping import Float, Int

from numpyro_dagmix._table.cells import Cells
from numpyro_dagmix._table.limits import check_size
from numpyro_dagmix._table.values import brief, numbers


def row_weights(cells: Cells, decimal: str | None) -> Float[np.ndarray, " row"]:
    return _amounts(cells, decimal, "weights= (--weights)", whole=False)


def counted_rows(cells: Cells, decimal: str | None, width: int) -> Int[np.ndarray, " subject"]:
    """Each subject's row in a frequency table."""
    counts = _amounts(cells, decimal, "counts= (--counts)", whole=True)
    check_size(int(counts.sum()), width)
    return np.repeat(np.arange(len(counts)), counts.astype(np.intp))


def _amounts(
    cells: Cells, decimal: str | None, argument: str, whole: bool
) -> Float[np.ndarray, " row"]:
    cells = cells.without(cells.marked(()) | (cells.counts() == 0))
    where = f"{argument}: column {cells.name!r}"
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
