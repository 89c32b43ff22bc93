"""From a source's cells to typed columns: numbers, text, or levels that were declared."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int8, Integer, Real, Shaped

from numpyro_dagmix._errors import NoticeKind
from numpyro_dagmix._table import doubts
from numpyro_dagmix._table.choices import Request
from numpyro_dagmix._table.codes import names_labels
from numpyro_dagmix._table.doubts import NotAVariable
from numpyro_dagmix._table.measurements import (
    about_limits,
    is_currency,
    measured_values,
    split_measurement,
)
from numpyro_dagmix._table.source import MAX_LEVELS, MAX_NUMERIC_LEVELS, RawColumn, Source
from numpyro_dagmix._table.table import Level
from numpyro_dagmix._table.values import (
    MISSING,
    TRUTH,
    are_lists,
    days_of,
    is_duration,
    is_marked,
    match_key,
    number,
    numbers,
    plain,
    spells_number,
)
from numpyro_dagmix._words import brief, keyword, quoted

_BELOW_LIMIT = re.compile(r"(?i)[<>≤≥].*|b[dq]l|blq|bl?lo[dq]|l?lo[dq]|undetect.*|not detected")
_WORLD_REGIONS = frozenset({"APAC", "APJ", "EMEA", "LATAM", "MENA"})


@dataclass(frozen=True)
class Cells:
    """A column as its distinct values, and the position among them of each row's value."""

    name: str
    values: Shaped[np.ndarray, " value"]
    positions: Integer[np.ndarray, " row"]  # -1 is a missing cell
    source: Source
    request: Request
    # The values are a categorical's declared categories, in their order.
    declared: bool = False
    ordered: bool = False
    # In a frequency table, each subject's row in the source.
    rows: Integer[np.ndarray, " row"] | None = None

    @property
    def numeric(self) -> bool:
        return self.values.dtype.kind in "iuf"

    @cached_property
    def plain_values(self) -> list[Level]:
        return [plain(value) for value in self.values]

    @cached_property
    def labels(self) -> dict[Level, Level]:
        """The label of each code, where a statistical package has given them."""
        given = self.source.value_labels.get(self.name, {})
        return {plain(code): plain(text) for code, text in given.items()}

    def counts(self) -> Integer[np.ndarray, " value"]:
        return np.bincount(self.positions + 1, minlength=len(self.values) + 1)[1:]

    def take(self, kept: Integer[np.ndarray, " kept"]) -> Self:
        """The column with the values at these positions, in this order, and the rest missing."""
        moved = np.full(len(self.values) + 1, -1)
        moved[kept] = np.arange(len(kept))
        return replace(self, values=self.values[kept], positions=moved[self.positions])

    def without(self, dropped: Bool[np.ndarray, " value"]) -> Self:
        return self.take(np.flatnonzero(~dropped)) if dropped.any() else self

    def repeated(self, rows: Integer[np.ndarray, " subject"]) -> Self:
        cells = replace(self, positions=self.positions[rows], rows=rows)
        return cells if self.declared else cells.without(cells.counts() == 0)

    def marked(self, markers: Sequence[str], defaults: bool = True) -> Bool[np.ndarray, " value"]:
        """Which values are among `markers` or, with `defaults`, among the usual ones."""
        if self.numeric:
            keys = map(match_key, markers)
            marks = [float(k) for k in keys if not isinstance(k, str) or k in ("inf", "-inf")]
            return np.isin(self.values, like(np.array(marks), self.values))
        found = [(defaults and v in MISSING) or is_marked(v, markers) for v in self.plain_values]
        return np.array(found, dtype=bool)

    def holding(self, markers: Sequence[str]) -> Bool[np.ndarray, " value"]:
        """Which values are among `markers`, or have a label that is."""
        found = self.marked(markers, defaults=False)
        if codes := {code for code, text in self.labels.items() if is_marked(text, markers)}:
            found |= np.array([value in codes for value in self.plain_values], dtype=bool)
        return found

    def spread(self, codes: Sequence[int] | np.ndarray) -> Int8[np.ndarray, " row"]:
        """From a code for each value to a code for each row."""
        return np.append(codes, -1).astype(np.int8)[self.positions]

    def spread_numbers(self, numbers: np.ndarray) -> Float[np.ndarray, " row"]:
        return np.append(numbers.astype(float), np.nan)[self.positions]

    def note(self, kind: NoticeKind, *predicates: str) -> None:
        """Give a notice for each predicate, with the column as its subject."""
        self.source.note(kind, *(f"Column {self.name!r} {text}" for text in predicates))

    def where(self, value: int) -> str:
        """The first row that holds a value, for a message."""
        row = int(np.argmax(self.positions == value))
        row = row if self.rows is None else int(self.rows[row])
        label = self.source.index[row : row + 1].tolist()[0]
        if self.source.lines:
            return f"row {label!r} (line {self.source.lines[row]} of the file)"
        counted = isinstance(label, int) and label == row
        return f"row {label!r}" + (" (counting from 0)" if counted else "")


def like(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Points at the precision of the values, so that float32's 0.1 equals 0.1."""
    with np.errstate(over="ignore"):
        return points.astype(values.dtype) if values.dtype.kind == "f" else points


def distinct_cells(name: str, source: Source, request: Request | None = None) -> Cells:
    """The named column of a source, with its nulls as missing cells."""
    data, request = source.columns[source.names.index(name)], request or Request()
    if isinstance(data.dtype, pd.CategoricalDtype):
        data = pd.Categorical(data)
        values, positions = _as_array(data.categories), data.codes.astype(np.intp)
        return Cells(name, values, positions, source, request, True, bool(data.ordered))
    if isinstance(data, np.ndarray) and not data.dtype.isnative:
        data = data.astype(data.dtype.newbyteorder("="))
    try:
        positions, values = pd.factorize(data)
    except (TypeError, NotImplementedError):
        raise ValueError(
            f"Column {name!r} holds lists or other nested values. Give each cell one value, or "
            f"leave the column out with {keyword('exclude')}."
        ) from None
    cells = Cells(name, _as_array(values), positions, source, request)
    # Arrow and nullable floats can hold NaN beside their own null.
    return cells.without(np.asarray(pd.isna(cells.values)))


def _as_array(values: RawColumn) -> np.ndarray:
    if values.dtype.kind in "iuf":
        return np.asarray(values)
    if values.dtype.kind in "mM":
        values = pd.Series(values)
    return np.asarray(values.astype(object))


def labelled_cells(cells: Cells, levels: Sequence[object] | None) -> Cells:
    """A column with labels in place of its codes, in the codes' order, where that is wanted.

    Markers and `levels` may give either. `levels` is empty for a column that is to be cut, and
    None if they are still open.
    """
    if not cells.labels:
        return cells
    empty = np.array([code == "" for code in cells.plain_values], dtype=bool)
    cells = cells.without(cells.holding(cells.request.missing) | empty)
    cells = cells.take(np.argsort(cells.values))
    codes = cells.plain_values
    texts = list(map(cells.labels.get, codes))
    if levels is not None:
        wanted = {match_key(plain(level)) for level in levels}
        named = [cells.labels.get(code, code) for code in codes]
        by_label, by_code = (sum(match_key(v) in wanted for v in side) for side in (named, codes))
        use_labels = by_label >= by_code if levels else all(map(spells_number, named))
        return replace(cells, values=np.array(named, object)) if use_labels else cells
    pairs = {f"{c} = {text}": (c, text) for c, text in zip(codes, texts, strict=True) if text}
    if len(set(texts) - {None}) < len(codes):
        if pairs:
            cells.note(
                "levels",
                f"keeps its codes, since not each has a label of its own: {quoted(pairs)}. Name "
                f"any code that marks a gap in {keyword('missing')}.",
            )
        return cells
    if gaps := [pair for pair, (_, text) in pairs.items() if text in MISSING]:
        cells.note(
            "missing",
            f"has {quoted(gaps)}, which was read as missing. To keep it, declare the column's "
            f"levels, as in {_declaring(cells.name)}.",
        )
    far = doubts.gap_codes(cells.values) if cells.numeric and codes else []
    odd = {
        p: c for p, (c, text) in pairs.items() if c in far or doubts.NO_ANSWER.fullmatch(str(text))
    }
    if odd := {pair: code for pair, code in odd.items() if pair not in gaps}:
        cells.note(
            "missing", f"has {quoted(odd)} as a level. {doubts.if_gaps(cells.name, odd.values())}"
        )
    cells = replace(cells, values=np.array(texts, object), declared=True, ordered=True)
    return cells.without(np.array([text in MISSING for text in texts], bool))


def _declaring(name: str) -> str:
    return keyword("categorical", {name: ["NA", "..."]})


def _with_labels_as_markers(cells: Cells) -> Cells:
    """A column whose markers include the labels of the marked codes, which new rows may hold."""
    markers, every = cells.request.missing, list(map(str, cells.labels.values()))
    texts = [str(text) for code, text in cells.labels.items() if is_marked(code, markers)]
    # A label that is a number, or that another code shares, would mark more than its own code.
    own = [text for text in texts if isinstance(match_key(text), str) and every.count(text) == 1]
    request = replace(cells.request, missing=tuple(dict.fromkeys((*markers, *own))))
    return replace(cells, request=request)


class Typed(NamedTuple):
    """A column, and what its distinct values are taken to be."""

    kind: Literal["declared", "numbers", "truths", "lists", "text"]
    cells: Cells
    levels: Sequence[Level] = ()  # of each value; for numbers, only if they keep their text
    numbers: np.ndarray = np.empty(0)
    unit: str = ""  # that the numbers were written with
    note: str = ""  # how numbers were taken from cells that hold more than a number


def are_few(values: Real[np.ndarray, " value"], counts: Integer[np.ndarray, " value"]) -> bool:
    """Whether numbers are few enough to be levels. Fractions must also recur, as doses do."""
    count = len(np.unique(values))
    whole = values.dtype.kind != "f" or bool(np.all(values == np.round(values)))
    return count <= MAX_NUMERIC_LEVELS and (whole or count <= max(3, counts.sum() / 2))


def typed_column(cells: Cells) -> Typed:
    """Decide what a column holds, and make missing the cells that mark gaps."""
    cells = labelled_cells(cells, () if cells.request.cuts else cells.request.levels)
    cells = _with_labels_as_markers(cells)
    request = cells.request
    if request.levels is not None:
        return Typed("declared", cells)
    if cells.declared and request.cuts is None:
        return Typed("declared", cells.without(cells.marked(request.missing, defaults=False)))
    if (days := in_days(cells)) is not cells:
        cells.note("levels", "holds durations, which were read as numbers of days.")
        return Typed("numbers", days, numbers=days.values, note="durations, in days")
    free_text = request.cuts is None and not request.categorical and not cells.numeric
    # A million identifiers are refused from a sample, before each is looked at.
    if free_text and len(cells.values) > 100 * MAX_LEVELS:
        sample = cells.values[:200]
        if sum(bool(split_measurement(plain(value))) for value in sample) < len(sample) / 2:
            doubts.refuse_dates(sample)
            doubts.refuse_text(cells.name, cells.values, int(cells.counts().sum()))
    with_gaps, cells = cells, cells.without(cells.marked(request.missing))
    if not len(cells.values):
        raise NotAVariable("has no values: every cell is missing")
    if free_text:
        doubts.refuse_dates(cells.values)
    date_format = cells.source.date_formats.get(cells.name)
    if date_format and request.cuts is None and not request.categorical:
        raise NotAVariable(f"holds dates or times, by its format {date_format}")
    if not cells.numeric and not is_marked("NA", request.missing):
        _note_na_among_codes(with_gaps, cells.plain_values)
    return Typed("numbers", cells, numbers=cells.values) if cells.numeric else _typed_objects(cells)


def in_days(cells: Cells) -> Cells:
    """A column of durations as numbers of days. Any other column is returned as it is."""
    if cells.numeric or not any(map(is_duration, cells.values[:10])):
        return cells
    known = cells.without(cells.marked(cells.request.missing))
    if not all(map(is_duration, known.values)):
        return cells
    return replace(known, values=days_of(known.values))


def _note_na_among_codes(cells: Cells, others: Sequence[Level]) -> None:
    """Give a notice if NA was read as missing where it may be North America, or Namibia."""
    if len(others) > MAX_LEVELS or "NA" not in cells.plain_values:
        return
    capitals = {str(label) for label in others if re.fullmatch("[A-Z]{2,5}", str(label))}
    alike = any(len(label) == 2 or label in _WORLD_REGIONS for label in capitals)
    if (alike or names_labels(cells.name)) and 2 * len(capitals - {"YES", "NO"}) > len(others):
        count = cells.counts()[[value == "NA" for value in cells.plain_values]].sum()
        cells.note(
            "missing",
            f"has 'NA' in {count:,} of its rows, which was read as missing, beside codes such as "
            f"{quoted(sorted(capitals)[:3])}. If it is a code too, declare the levels, as in "
            f"{_declaring(cells.name)}. If it is a gap, give {doubts.as_gaps(cells.name, ['NA'])}.",
        )


def _typed_objects(cells: Cells) -> Typed:
    """Type a column of text, or of Python objects of several types."""
    request, source, values = cells.request, cells.source, cells.plain_values
    labels = [str(value) for value in values]
    text, lists = Typed("text", cells, labels), Typed("lists", cells, labels)
    all_text, commas = all(isinstance(value, str) for value in values), "," in "".join(labels)
    # A file's "1" is the number 1, while a frame's "1" stays text.
    keep_text = all_text and not source.lines
    if all(label.casefold() in TRUTH for label in labels) and not keep_text and not request.cuts:
        return Typed("truths", cells, [TRUTH[label.casefold()] for label in labels])
    if request.categorical and all_text and source.decimal != "," and commas:
        return text
    if not request.cuts and not request.decimal and are_lists(values, source.separator):
        if not keep_text:
            cells.note(
                "levels",
                f"holds {quoted([v for v in labels if ',' in v], 3)}, which was read as text: a "
                f"list of choices. If these are numbers, give {keyword('decimal', ',')}.",
            )
        return lists
    parsed = numbers(values, source.decimal, cells.name)
    if request.decimal == "." and commas:
        parsed = list(map(number, values))
        if not request.cuts and None in parsed and all(map(spells_number, values)):
            return lists
    found = [value for value in parsed if value is not None]
    if len(found) < len(parsed):
        padded = all(str(v).isdigit() for v, n in zip(values, parsed, strict=True) if n is None)
        if request.cuts and padded:
            found = [int(v) if n is None else n for v, n in zip(values, parsed, strict=True)]
            return Typed("numbers", cells, numbers=np.array(found, dtype=float))
        if padded or request.categorical:
            return text
        return _typed_measurements(cells) or text
    spelled_twice = len(set(found)) < len(set(values))
    if request.categorical and all_text and spelled_twice:
        return text
    if spelled_twice:
        cells.note("levels", *doubts.about_spellings(values, found))
    array = np.array(found)
    if array.dtype.kind not in "iu":
        array = array.astype(float)
    return Typed("numbers", cells, values if keep_text and not spelled_twice else (), array)


def _typed_measurements(cells: Cells) -> Typed | None:
    """Type cells such as 65.9% and <5 as numbers, or give None if they are better kept as labels.

    Other text, or another unit, is an error among numbers that are to be cut.
    """
    parts = {p: part for p, v in enumerate(cells.plain_values) if (part := split_measurement(v))}
    units = Counter(part.unit for part in parts.values())
    unit = max(units, key=units.__getitem__, default="")
    # Beside 65%, a bare 0.65 could be either of two numbers. Beside $65 it could not.
    parts = {
        place: part
        for place, part in parts.items()
        if part.has_unit(unit) or (not part.unit and (is_currency(unit) or str(part.digits) == "0"))
    }
    parsed = measured_values(list(parts.values()), cells.source.decimal, cells.name)
    found = {place: value for place, value in zip(parts, parsed, strict=True) if value is not None}
    exact = [value for place, value in found.items() if not parts[place].limit]
    stray = next((place for place in range(len(cells.values)) if place not in found), None)
    if cells.request.cuts is None:
        few = are_few(np.array(exact), cells.counts())
        if stray is not None:
            # Labels such as "3 days" and "1 week" can be levels, if each has several rows.
            recur = len(cells.values) <= min(MAX_LEVELS, cells.counts().sum() / 2)
            few = len(set(exact)) <= MAX_NUMERIC_LEVELS or (bool(unit) and recur)
        if few or 2 * len(exact) <= len(cells.values):
            return None
    if stray is not None:
        raise _stray_text(cells, stray)
    limits = {place: value for place, value in found.items() if parts[place].limit}
    note_limits(cells, limits)
    notes = [f"numbers in {unit}"] * bool(unit) + ["limits read as numbers"] * bool(limits)
    values = np.array(list(found.values()), float)
    return Typed("numbers", cells, numbers=values, unit=unit, note="; ".join(notes))


def note_limits(cells: Cells, taken: dict[int, float]) -> None:
    """Give a notice of the numbers that were taken for limits, by position among the values."""
    if taken:
        limits = [cells.plain_values[place] for place in taken]
        num_rows = int(cells.counts()[list(taken)].sum())
        cells.note("limits", about_limits(limits, list(taken.values()), num_rows))


def _stray_text(cells: Cells, stray: int) -> ValueError:
    value = cells.plain_values[stray]
    shown = brief(value)
    found = f"{shown} in {cells.where(stray)}"
    advice = f"correct it, or if it marks a gap give {doubts.as_gaps(cells.name, [value])}"
    if split_measurement(value):
        advice = "write every cell with the same unit and decimal mark"
    elif _BELOW_LIMIT.fullmatch(str(value)):
        advice = "write the limit in its place, as in '<5'"
    if cells.request.cuts is None:
        return NotAVariable(f"holds numbers, but also {found}: {advice}")
    return ValueError(
        f"{keyword('cuts')}: column {cells.name!r} holds {found}, which is not a number: {advice}."
    )
