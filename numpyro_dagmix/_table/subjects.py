"""A table's rows as subjects: their labels, counts and weights, and signs that these are amiss."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from numpyro_dagmix._table.codes import may_name_subjects, names_subjects
from numpyro_dagmix._table.columns import Cells, distinct_cells
from numpyro_dagmix._table.source import Source, check_size
from numpyro_dagmix._table.table import Column, Table
from numpyro_dagmix._table.values import numbers, row_labels
from numpyro_dagmix._words import brief, quoted

# Each subject's row in a frequency table, and None for any other table.
Rows: TypeAlias = Int[np.ndarray, " subject"] | None

_SURELY_COUNTS = re.compile(r"(?i)n|counts?|freq|_freq_|fweight")
_COUNTS = re.compile(
    r"(?i)frequency|total|num|number|cases|patients|subjects|people|persons|respondents"
    r"|(?:n|no|num|number)\W?(?:of)?[\W_]?(?:cases|patients|subjects|people|obs)|.*(?:\(n\)|\Wcount)"
    r"|anzahl|häufigkeit|effectifs?|nombre|fréquence|frecuencia|recuento|frequenza|frequência"
    r"|aantal|antal|人数|度数|频数"
)
_SHARES = re.compile(r"(?i)(?:cum\w*\W?)?(?:%|percent(?:age)?|pct|prop(?:ortion)?|share|prozent)")
_SURELY_WEIGHTS = re.compile(
    r"(?i)(?:survey|sampl\w*|design|final|person|post\w*|p)[\W_]?(?:weight|wgt|wght|wt)s?"
    r"|wt(?:int|mec)\w+|wtss\w*|_llcpwt|dweight|anweight|pspwght|perwt|pwgtp|gewichtung\w*"
    r"|pondération|ponderador"
)
_WEIGHTS = re.compile(r"(?i)(?:w|wt|wgt|weight|gewicht|poid|peso)s?")


def row_index(source: Source, labels: Sequence[str]) -> pd.Index:
    """The rows' labels: the named columns, or else the source's own index."""
    parts = []
    for name in labels:
        cells = source.columns[source.names.index(name)]
        part = row_labels(cells) if source.lines else pd.Index(cells, copy=True).infer_objects()
        parts.append(part.rename(name))
    if len(parts) > 1:
        return pd.MultiIndex.from_arrays(parts)
    return parts[0] if parts else source.index


def expand(
    source: Source, columns: dict[str, str], width: int
) -> tuple[Rows, pd.Index, Float[np.ndarray, " subject"] | None]:
    """Each subject's row, label and weight, from the `columns` of any "counts" and "weights"."""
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
    parsed = cells.values if cells.numeric else numbers(cells.plain_values, decimal, cells.name)
    values = np.array(parsed, dtype=float)
    bad = ~np.isfinite(values) | (values < 0) | (whole & (values != np.round(values)))
    if bad.any():
        first = int(bad.argmax())
        other = "; survey weights go in weights= (--weights)" if whole else ""
        raise ValueError(
            f"{where} holds {brief(cells.plain_values[first])} in {cells.where(first)}. "
            f"{wanted}{other}."
        )
    if not values.any():
        raise ValueError(f"{where} is 0 in every row. At least one row must count.")
    return values[cells.positions]


def unit_numbers(name: str, source: Source, rows: Rows) -> Float[np.ndarray, " subject"]:
    """A number for each distinct label in a column of units, with NaN where there is none."""
    cells = distinct_cells(name, source)
    positions = cells.without(cells.marked(())).positions[slice(None) if rows is None else rows]
    return np.where(positions < 0, np.nan, positions)


def about_rows(table: Table, source: Source, counted: bool, in_units: bool) -> Iterator[str]:
    """Notices that the rows may not be one subject each, or not of equal weight."""
    if counted:
        yield from _about_margins(table)
    elif not in_units:
        if table.index_columns and not table.index.is_unique:
            shared = table.index[table.index.duplicated()].unique().tolist()
            yield (
                f"Some rows share a label in index= (--index): {quoted(shared, 5)}. Each row is "
                "modelled as a separate subject. If subjects have several rows, name their column "
                "in units= (--units) for a study, and keep one row for each in a fit."
            )
        yield from _about_repeats(source, table.index_columns)
        yield from _about_counts(table)
    if table.weights is None:
        yield from _about_weights(table)


def _about_repeats(source: Source, labels: Sequence[str]) -> Iterator[str]:
    """A notice for each identifier that recurs, as in a file with a row for each visit."""
    for name in [name for name in source.names if may_name_subjects(name) and name not in labels]:
        try:
            cells = distinct_cells(name, source)
        except ValueError:  # nested values, in a column that was left out
            continue
        cells = cells.without(cells.marked(()) | (cells.counts() == 0))
        counts = cells.counts()
        if counts.max(initial=0) > 1 and names_subjects(name, cells.values, counts):
            yield (
                f"Subjects seem to have several rows: {name!r} has {len(counts):,} values in "
                f"{counts.sum():,} rows. Each row is modelled as a separate subject, so intervals "
                f"are too narrow. For a study, give units={name!r} (--units). For a fit, reshape "
                f"the table to one row each, and give {name!r} as index= (--index)."
            )


def _about_counts(table: Table) -> Iterator[str]:
    """Notices of whole numbers beside columns in which no combination of levels recurs."""
    for place, column in enumerate(table.columns):
        others = [c for c in range(len(table.columns)) if c != place]
        size = math.prod(table.num_levels[c] for c in others)
        sure = _SURELY_COUNTS.fullmatch(column.name)
        named = sure or _COUNTS.fullmatch(column.name)
        rows = len(table.codes)
        # Among subjects, some rows * rows / (2 * size) pairs would agree in every other column.
        crowded = size <= max(1.25 * rows, rows * rows / 8)
        labelled = any(table.num_levels[c] == rows for c in others)
        complete = len(others) > 1 and 4 <= rows <= size and crowded and not labelled
        if not others or not (named or complete):
            continue
        values = _numbers(table, column)
        if not np.all((values >= 0) & (values == np.round(values))):
            continue
        if values.max() < 2 or (not named and values.mean() < 5):
            continue
        distinct = not pd.DataFrame(table.codes[:, others]).duplicated().any()
        if distinct or (sure and table.left_out and not table.index_columns):
            yield (
                f"Column {column.name!r} looks like counts, but each row was read as one subject. "
                f"If the {len(values):,} rows stand for {int(values.sum()):,} subjects, name it in "
                "counts= (--counts)."
            )


def _about_margins(table: Table) -> Iterator[str]:
    """Notices of sums and shares, which a frequency table may hold beside its cells."""
    for place, column in enumerate(table.columns):
        codes = table.codes[:, place]
        if _SHARES.fullmatch(column.name):
            yield (
                f"Column {column.name!r} seems to restate the counts, but is modelled as a "
                "variable. If it does, leave it out with exclude= (--exclude)."
            )
        sizes = np.bincount(codes[codes >= 0], minlength=1)
        if len(table.columns) < 2 or len(column.levels) < 3 or 2 * sizes.max() != len(codes):
            continue
        inside, others = codes == sizes.argmax(), np.delete(table.codes, place, axis=1)
        own, rest = (part[np.lexsort(part.T)] for part in (others[inside], others[~inside]))
        if np.array_equal(own, rest):
            yield (
                f"In column {column.name!r}, the counts of {column.levels[sizes.argmax()]!r} are "
                "the sums of the other levels' counts. If those rows are totals, delete them."
            )


def _about_weights(table: Table) -> Iterator[str]:
    for column in table.columns:
        sure = _SURELY_WEIGHTS.fullmatch(column.name)
        if sure or _WEIGHTS.fullmatch(column.name):
            values = _numbers(table, column)
            # No body weighs so little.
            if values.min() >= 0 and (sure or (column.cuts and values.min() < 1 < values.max())):
                yield (
                    f"Column {column.name!r} looks like survey weights, but is modelled as a "
                    "variable. If it is, name it in weights= (--weights)."
                )


def _numbers(table: Table, column: Column) -> np.ndarray:
    """A column's number in each row, or NaN."""
    if column.name in table.numbers:
        return table.numbers[column.name]
    values = [level if type(level) in (int, float) else np.nan for level in column.levels]
    return np.array([*values, np.nan], float)[table.codes[:, table.names.index(column.name)]]
