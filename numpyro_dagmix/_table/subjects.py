"""A table's rows as subjects: their labels, counts and weights, and signs that these are amiss."""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from numpyro_dagmix._asking import Ambiguity, Answer, Ask, as_is
from numpyro_dagmix._errors import Notice, suggestion
from numpyro_dagmix._table.choices import Options, Request, find
from numpyro_dagmix._table.codes import may_name_subjects, names_subjects
from numpyro_dagmix._table.columns import Cells, distinct_cells
from numpyro_dagmix._table.source import Source, check_size
from numpyro_dagmix._table.table import Column, Table
from numpyro_dagmix._table.values import numbers, row_labels
from numpyro_dagmix._words import brief, keyword

# Each subject's row in the source, or None if they are the source's rows as they stand.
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
    r"(?i)(?:survey|sampl\w*|design|final|person|post[\W_]?strat\w*)[\W_]?(?:weight|wgt|wght|wt)s?"
    r"|wt(?:int|mec)\w+|wtss\w*|_llcpwt|dweight|anweight|pspwght|perwt|pwgtp|gewichtung\w*"
    r"|p[\W_]?(?:weight|wgt|wght)s?|pondération|ponderador"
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


def chosen_rows(source: Source, options: Options) -> Bool[np.ndarray, " row"]:
    """The source's rows that the option `rows` keeps."""
    chosen = np.ones(len(source.index), bool)
    if isinstance(options.rows, str):
        if not any(source.index.names):
            raise ValueError(
                f"rows={options.rows!r} keeps one row of each subject, so it needs "
                f"{keyword('index')}, the column that names them."
            )
        return (
            ~source.index.duplicated(options.rows)
            | source.index.to_frame().isna().any(axis=1).array
        )
    for name, values in options.wanted_values(source.names).items():
        cells = distinct_cells(name, source)
        for value in values:
            if not cells.holding([value]).any():
                advice = suggestion(value, cells.plain_values[:1000])
                raise ValueError(
                    f"{keyword('rows')}: no cell of {name!r} holds {value!r}. {advice}"
                )
        chosen &= np.append(cells.holding(values), False)[cells.positions]
    if not chosen.any():
        raise ValueError(f"{keyword('rows')}: no row has all of those values. Ask for fewer.")
    return chosen


def expand(
    source: Source, chosen: Bool[np.ndarray, " row"], columns: dict[str, str], width: int
) -> tuple[Rows, pd.Index, Float[np.ndarray, " subject"] | None]:
    """Each subject's row, label and weight.

    Args:
        source: The table as it came.
        chosen: Its rows that are kept.
        columns: The columns of any "counts" and "weights".
        width: The number of modelled columns, by which too long a table is refused.
    """
    found = {kind: _amounts(distinct_cells(name, source), kind) for kind, name in columns.items()}
    index, weights = source.index, found.get("weights")
    if "counts" not in found and chosen.all():
        return None, index, weights
    counts = chosen * found.get("counts", 1)
    check_size(int(counts.sum()), width)
    rows = np.repeat(np.arange(len(index)), counts.astype(np.intp))
    if not len(rows) or (weights is not None and not weights[rows].any()):
        raise ValueError("Every row that is kept has a count or a weight of 0.")
    numbered = isinstance(index, pd.RangeIndex) or (source.numbered and index.names == [None])
    index = pd.RangeIndex(len(rows)) if numbered and "counts" in found else index[rows]
    return rows, index, None if weights is None else weights[rows]


def _amounts(cells: Cells, kind: str) -> Float[np.ndarray, " row"]:
    whole, decimal = kind == "counts", cells.source.decimal
    cells = cells.without(cells.marked(()) | (cells.counts() == 0))
    where = f"{keyword(kind)}: column {cells.name!r}"
    wanted = f"Each row needs a {'whole' if whole else 'finite'} number, 0 or more"
    if (cells.positions < 0).any():
        raise ValueError(f"{where} has no value in {cells.where(-1)}. {wanted}.")
    parsed = cells.values if cells.numeric else numbers(cells.plain_values, decimal, cells.name)
    values = np.array(parsed, dtype=float)
    bad = ~np.isfinite(values) | (values < 0) | (whole & (values != np.round(values)))
    if bad.any():
        first = int(bad.argmax())
        other = f"; survey weights go in {keyword('weights')}" if whole else ""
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


class Repeats(Ambiguity):
    """That several rows share an identifier. A study has other answers than these, a fit's."""

    finding: str


def about_rows(table: Table, source: Source, rows: Rows, counted: bool) -> list[Notice]:
    """Doubts that each row is one subject, of equal weight. With counts, it is `counted`."""
    if counted:
        found: list[Notice] = [*_about_margins(table)]
    else:
        found = [*_about_repeats(table, source, rows), *_about_counts(table)]
    found += _about_weights(table) if table.weights is None else []
    return [notice for notice in found if notice.column not in table.as_is]


def ask_about_rows(table: Table, ask: Ask) -> None:
    """Ask whatever reading left open of whether each row is one subject, of equal weight."""
    for notice in table.notices:
        if isinstance(notice, Ambiguity):
            ask(notice)


def with_roles(table: Table, names: Collection[object]) -> Table:
    """A table with no doubt that these columns, such as an outcome, are counts or weights."""
    moot = [n for n in table.notices if n.kind == "subjects" and n.column and n.column in names]
    return replace(table, notices=tuple(notice for notice in table.notices if notice not in moot))


def affirm(table: Table, names: Sequence[object]) -> Table:
    """A table that was read already, with these columns taken as they are."""
    known = [*table.names, *table.left_out, *map(str, filter(None, table.index.names))]
    as_is = (*table.as_is, *(find(name, known, keyword("as_is")) for name in names))
    kept = tuple(notice for notice in table.notices if notice.column not in as_is)
    return replace(table, as_is=as_is, notices=kept)


def _about_repeats(table: Table, source: Source, rows: Rows) -> Iterator[Repeats]:
    """A question for each identifier that recurs, as in a file with a row for each visit."""
    index = table.index
    labels = {str(name): k for k, name in enumerate(index.names) if name is not None}
    for name in dict.fromkeys([*labels, *source.names]):
        whole_label = name in labels and labels[name] == 0 and not index.is_unique
        if not (whole_label or may_name_subjects(name)):
            continue
        if name in labels:
            positions, values = pd.factorize(index.get_level_values(labels[name]))
            cells = Cells(name, np.asarray(values), positions, source, Request())
        else:
            try:
                cells = distinct_cells(name, source)
            except ValueError:  # nested values, in a column that was left out
                continue
            cells = cells if rows is None else cells.repeated(rows)
        cells = cells.without(cells.marked(()) | (cells.counts() == 0))
        counts = cells.counts()
        if counts.max(initial=0) > 1 and (
            whole_label or names_subjects(name, cells.values, counts)
        ):
            yield _repeats(name, f"{name!r} has {len(counts):,} values in {counts.sum():,} rows.")


def _repeats(name: str, finding: str) -> Repeats:
    answers = [
        Answer(f"They do, so keep the {end} of each", {"index": [name], "rows": end}, reading=True)
        for end in ("first", "last")
    ]
    question = (
        f"{finding} Do subjects have several rows? A study allows for that with "
        f"{keyword('units')}, but a fit would count a subject once for each."
    )
    found = Repeats(question, [*answers, as_is("Each row is a subject", name)], name, "repeats")
    found.finding = finding
    return found


def _about_counts(table: Table) -> Iterator[Ambiguity]:
    """Questions on whole numbers beside columns in which no combination of levels recurs."""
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
        # Beside measurements, rows differ anyway, and N may be a stage or "cell count" a test.
        measured = any(table.columns[c].name in table.numbers for c in others)
        if not others or not (complete or (named and (crowded or (sure and not measured)))):
            continue
        values = numbers_by_row(table, column)
        if not np.all((values >= 0) & (values == np.round(values))):
            continue
        if values.max() < 2 or (not named and values.mean() < 5):
            continue
        distinct = not pd.DataFrame(table.codes[:, others]).duplicated().any()
        if distinct or (sure and table.left_out and not (measured or table.index_columns)):
            question = (
                f"Is {column.name!r} a column of counts, so that the {len(values):,} rows stand "
                f"for {int(values.sum()):,} subjects?"
            )
            answers = [
                Answer("It is", {"counts": column.name}, reading=True),
                as_is("Each row is one subject", column.name),
            ]
            yield Ambiguity(question, answers, column.name, "subjects")


def _about_margins(table: Table) -> Iterator[Ambiguity]:
    """Questions on sums and shares, which a frequency table may hold beside its cells."""
    for place, column in enumerate(table.columns):
        codes = table.codes[:, place]
        if _SHARES.fullmatch(column.name):
            answers = [
                Answer("It does", {"exclude": [column.name]}, reading=True),
                as_is("It is a variable", column.name),
            ]
            question = f"Does {column.name!r} only restate the counts?"
            yield Ambiguity(question, answers, column.name, "subjects")
        sizes = np.bincount(codes[codes >= 0], minlength=1)
        if len(table.columns) < 2 or len(column.levels) < 3 or 2 * sizes.max() != len(codes):
            continue
        inside, others = codes == sizes.argmax(), np.delete(table.codes, place, axis=1)
        own, rest = (part[np.lexsort(part.T)] for part in (others[inside], others[~inside]))
        if np.array_equal(own, rest):
            total = column.levels[sizes.argmax()]
            cells = {column.name: [level for level in column.levels if level != total]}
            answers = [
                Answer("They are, so keep the others", {"rows": cells}, reading=True),
                as_is("They are subjects of their own", column.name),
            ]
            question = (
                f"In column {column.name!r}, the counts of {total!r} are the sums of the other "
                "levels' counts. Are those rows totals?"
            )
            yield Ambiguity(question, answers, column.name, "totals")


def _about_weights(table: Table) -> Iterator[Ambiguity]:
    """Questions on columns that have the name and the numbers of survey weights."""
    for column in table.columns:
        sure = _SURELY_WEIGHTS.fullmatch(column.name)
        if sure or _WEIGHTS.fullmatch(column.name):
            values = numbers_by_row(table, column)
            # No body weighs so little.
            if values.min() >= 0 and (sure or (column.cuts and values.min() < 1 < values.max())):
                question = f"Does {column.name!r} hold survey weights?"
                answers = [
                    Answer("It does", {"weights": column.name}, reading=True),
                    as_is("It is a variable", column.name),
                ]
                yield Ambiguity(question, answers, column.name, "subjects")


def numbers_by_row(table: Table, column: Column) -> Float[np.ndarray, " row"]:
    """A column's number in each row, or NaN."""
    if column.name in table.numbers:
        return table.numbers[column.name]
    values = [level if type(level) in (int, float) else np.nan for level in column.levels]
    return np.array([*values, np.nan], float)[table.codes[:, table.names.index(column.name)]]
