"""Gathering the lines below a header into columns."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from numpyro_dagmix._table.layout.lines import Line, extent, is_blank
from numpyro_dagmix._table.values import listed

_BLOCK_CELLS = 200_000


def gather(
    lines: Iterable[Line], names: list[str], ragged: bool, notices: list[str]
) -> tuple[list[np.ndarray], list[int]]:
    """The columns, and the line number of each row."""
    width, least = len(names), 0 if ragged else extent(names)
    blocks, kept, empty = [], [], []
    block: list[Any] = []
    for place, cells in lines:
        if is_blank(cells):
            if ragged or len(cells) == width or width == 1:
                empty.append(place)
            continue
        if len(cells) != width:
            if len(cells) < least or not is_blank(cells[width:]):
                raise ValueError(
                    f"line {place} has {len(cells)} cells ({listed(cells, 3)}), but the header "
                    f"has {width}. Correct or delete the line, put quotes around a cell that "
                    "holds the separator, or check separator= (--separator)."
                )
            cells = [*cells[:width], *[""] * (width - len(cells))]
        kept.append(place)
        block.extend(cells)
        if len(block) >= _BLOCK_CELLS:
            blocks.append(_shared(block))
            block = []
    inner = [place for place in empty if kept and place < kept[-1]]
    if inner:
        notices.append(
            f"Rows with every cell empty were left out: line {listed(inner)}. To keep such a "
            "row, write NA in one of its cells."
        )
    return list(np.concatenate([*blocks, _shared(block)]).reshape(-1, width).T), kept


def _shared(cells: list[Any]) -> np.ndarray:
    """Cells as an array in which equal text is stored once."""
    array = np.fromiter(cells, dtype=object, count=len(cells))
    if pd.api.types.infer_dtype(array) != "string":
        return array
    positions, values = pd.factorize(array)
    return values[positions]
