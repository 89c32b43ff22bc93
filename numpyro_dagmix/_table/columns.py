"""From a source's cells to typed columns."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Int8, Integer, Shaped

from numpyro_dagmix._table import doubts
from numpyro_dagmix._table import doubts as kinds
from numpyro_dagmix._table.doubts import NotAVariable, gap_codes
from numpyro_dagmix._table.source import MAX_LEVELS, MAX_NUMERIC_LEVELS, Source, check_size
from numpyro_dagmix._table.table import Level
from numpyro_dagmix._table.values import (
    MISSING,
    TRUTH,
    are_lists,
    brief,
    is_marked,
    is_number,
    listed,
    marker_keys,
    match_key,
    number,
    numbers,
    plain,
)


@dataclass(frozen=True)
class Cells:
    name: str
    values: Shaped[np.ndarray, " value"]
    # -1 is a missing cell.
    positions: Integer[np.ndarray, " row"]
    source: Source
    # The values are a categorical's declared categories, in their order.
    declared: bool = False
    ordered: bool = False
    # In a frequency table, each subject's row in the source.
    rows: Integer[np.ndarray, " row"] | None = None

    @property
    def numeric(self) -> bool:
        return self.values.dtype.kind in "iuf"

    def plain_values(self) -> list[Level]:
        return self._plain

    @cached_property
    def _plain(self) -> list[Level]:
        return [plain(value) for value in self.values]

    def counts(self) -> Integer[np.ndarray, " value"]:
        return np.bincount(self.positions + 1, minlength=len(self.values) + 1)[1:]

    def without(self, dropped: Bool[np.ndarray, " value"]) -> "Cells":
        """The same column with some values made missing."""
        if not dropped.any():
            return self
        moved = np.append(np.where(dropped, -1, np.cumsum(~dropped) - 1), -1)
        return replace(self, values=self.values[~dropped], positions=moved[self.positions])

    def sorted(self) -> "Cells":
        order = np.argsort(self.values)
        moved = np.append(np.argsort(order), -1)
        return replace(self, values=self.values[order], positions=moved[self.positions])

    def repeated(self, rows: Integer[np.ndarray, " subject"]) -> "Cells":
        cells = replace(self, positions=self.positions[rows], rows=rows)
        return cells if self.declared else cells.without(cells.counts() == 0)

    def marked(self, markers: Sequence[str], defaults: bool = True) -> Bool[np.ndarray, " value"]:
        """Which values are the user's missing markers, or the usual ones."""
        keys = marker_keys(markers)
        if self.numeric:
            marks = np.array([float(k) for k in keys if not isinstance(k, str) or k in _INFINITE])
            return np.isin(self.values, like(marks, self.values))
        found = [(defaults and v in MISSING) or is_marked(v, keys) for v in self.plain_values()]
        return np.array(found, dtype=bool)

    def spread(self, codes: Sequence[int] | np.ndarray) -> Int8[np.ndarray, " row"]:
        """From a code for each value to a code for each row."""
        return np.append(codes, -1).astype(np.int8)[self.positions]

    def spread_numbers(self, numbers: np.ndarray) -> Float[np.ndarray, " row"]:
        return np.append(numbers.astype(float), np.nan)[self.positions]

    def where(self, value: int) -> str:
        """The first row that holds a value, for a message."""
        row = int(np.argmax(self.positions == value))
        row = row if self.rows is None else int(self.rows[row])
        label = self.source.index[row : row + 1].tolist()[0]
        if self.source.lines:
            return f"row {label!r} (line {self.source.lines[row]} of the file)"
        counted = isinstance(label, int) and label == row
        return f"row {label!r}" + (" (counting from 0)" if counted else "")


_INFINITE = ("inf", "-inf")


def like(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Points at the precision of the values, so that float32's 0.1 equals 0.1."""
    with np.errstate(over="ignore"):
        return points.astype(values.dtype) if values.dtype.kind == "f" else points


def distinct_cells(name: str, source: Source) -> Cells:
    data = source.columns[source.names.index(name)]
    if isinstance(data.dtype, pd.CategoricalDtype):
        declared = pd.Categorical(data)
        positions = declared.codes.astype(np.intp)
        return Cells(
            name, _as_array(declared.categories), positions, source, True, bool(declared.ordered)
        )
    if isinstance(data, np.ndarray) and not data.dtype.isnative:
        data = data.astype(data.dtype.newbyteorder("="))
    try:
        positions, values = pd.factorize(data)
    except (TypeError, NotImplementedError):
        raise ValueError(
            f"Column {name!r} holds lists or other nested values. Give each cell one value, or "
            "leave the column out with exclude= (--exclude)."
        ) from None
    cells = Cells(name, _as_array(values), positions, source)
    # Arrow and nullable floats can hold NaN beside their own null.
    return cells.without(np.asarray(pd.isna(cells.values)))


def _as_array(values: Any) -> np.ndarray:
    if values.dtype.kind in "iuf":
        return np.asarray(values)
    if values.dtype.kind in "mM":
        values = pd.Series(values)
    return np.asarray(values.astype(object))


_NO_ANSWER = re.compile(
    r"(?i)\W*(?:refus(?:ed|al)|declined|no answer|not (?:answered|applicable|asked|ascertained)"
    r"|inapplicable|do(?:n.?t| not) know)\b.*"
)


def _labels_of(cells: Cells) -> list[Level | None]:
    """The label of each distinct code, where it has one."""
    known = {plain(code): plain(text) for code, text in _labels(cells).items()}
    return [known.get(code) for code in cells.plain_values()]


def _labels(cells: Cells) -> dict[Any, str]:
    return cells.source.value_labels.get(cells.name, {})


def labels_as_markers(cells: Cells, markers: tuple[str, ...]) -> tuple[str, ...]:
    """The markers, and the labels of the codes among them, which new rows may hold."""
    keys = marker_keys(markers)
    texts = [
        str(plain(text)) for code, text in _labels(cells).items() if is_marked(plain(code), keys)
    ]
    # A label that is a number, or that another code shares, would mark more than its own code.
    every = [str(plain(text)) for text in _labels(cells).values()]
    own = [text for text in texts if isinstance(match_key(text), str) and every.count(text) == 1]
    return tuple(dict.fromkeys((*markers, *own)))


def held_markers(cells: Cells, markers: Iterable[str]) -> set[str]:
    """The markers that some cell holds, as its value or as its label."""
    labels = [text for text in _labels_of(cells) if text is not None] if _labels(cells) else []
    return {
        marker
        for marker in markers
        if cells.marked([marker], False).any()
        or any(is_marked(text, marker_keys([marker])) for text in labels)
    }


def labelled_cells(
    cells: Cells,
    markers: Sequence[str],
    levels: Sequence[Any] | None,
    notices: list[str],
) -> Cells:
    """Labels in place of codes, in the codes' order. Markers and `levels` may give either.

    `levels` is empty for a column that is to be cut, and None if they are still open.
    """
    if not _labels(cells):
        return cells
    keys = marker_keys(markers)
    marked = [text is not None and is_marked(text, keys) for text in _labels_of(cells)]
    empty = [code == "" for code in cells.plain_values()]
    cells = cells.without(
        cells.marked(markers, False) | np.array(marked, bool) | np.array(empty, bool)
    )
    cells = cells.sorted()
    codes, texts = cells.plain_values(), _labels_of(cells)
    if levels is not None:
        wanted = {match_key(plain(level)) for level in levels}
        named = [code if text is None else text for code, text in zip(codes, texts, strict=True)]
        by_label, by_code = (sum(match_key(v) in wanted for v in side) for side in (named, codes))
        use_labels = by_label >= by_code if levels else all(map(is_number, named))
        return replace(cells, values=np.array(named, object)) if use_labels else cells
    pairs = {f"{c} = {text}": (c, text) for c, text in zip(codes, texts, strict=True) if text}
    if len(set(texts) - {None}) < len(codes):
        if pairs:
            notices.append(
                f"Column {cells.name!r} keeps its codes, since not each has a label of its own: "
                f"{listed(pairs)}. Name any code that marks a gap in missing= (--missing)."
            )
        return cells
    if gaps := [pair for pair, (_, text) in pairs.items() if text in MISSING]:
        notices.append(
            f"Column {cells.name!r} has {listed(gaps)}, which was read as missing. To keep it, "
            "declare the column's levels in categorical= (--levels)."
        )
    far = gap_codes(cells.values) if cells.numeric and codes else []
    odd = {p: c for p, (c, text) in pairs.items() if c in far or _NO_ANSWER.fullmatch(str(text))}
    if odd := {pair: code for pair, code in odd.items() if pair not in gaps}:
        notices.append(
            f"Column {cells.name!r} has {listed(odd)} as a level. If that marks a gap, give "
            f"missing={list(odd.values())!r} (--missing)."
        )
    cells = replace(cells, values=np.array(texts, object), declared=True, ordered=True)
    return cells.without(np.array([text in MISSING for text in texts], bool))


@dataclass(frozen=True)
class Request:
    """What the user and the source say about one column."""

    cuts: tuple[float, ...] | None = None
    categorical: bool = False
    levels: tuple[Any, ...] | None = None
    missing: tuple[str, ...] = ()
    decimal: str | None = None
    # The user named the decimal mark; otherwise other columns showed it.
    stated: bool = False
    # A file's "1" is the number 1, while a frame's "1" stays text.
    from_file: bool = False
    notices: list[str] = field(default_factory=list)


class Typed(NamedTuple):
    kind: Literal["given", "declared", "numbers", "truths", "lists", "text"]
    cells: Cells
    request: Request
    values: Any  # one for each of the cells' values, but for levels that the user has given
    spelled: list[Level] | None = None  # numbers that keep their text as levels


def typed_column(cells: Cells, request: Request) -> Typed:
    fixed = () if request.cuts else request.levels
    cells = labelled_cells(cells, request.missing, fixed, request.notices)
    request = replace(request, missing=labels_as_markers(cells, request.missing))
    if request.levels is not None:
        return Typed("given", cells, request, request.levels)
    if cells.declared and request.cuts is None:
        cells = cells.without(cells.marked(request.missing, False))
        return Typed("declared", cells, request, cells.values)
    free = request.cuts is None and not request.categorical
    if free and not cells.numeric:
        _refuse_early(cells)
    cells = cells.without(cells.marked(request.missing))
    if not len(cells.values):
        raise NotAVariable("has no values: every cell is missing")
    if cells.numeric:
        return Typed("numbers", cells, request, cells.values)
    if free:
        kinds.refuse_dates(cells.values)
    return _type_of_objects(cells, request)


def _refuse_early(cells: Cells) -> None:
    """A million identifiers are refused from a sample, before each is looked at."""
    if len(cells.values) > 100 * MAX_LEVELS:
        sample = cells.values[:200]
        if sum(is_number(plain(value)) for value in sample) < len(sample) / 2:
            kinds.refuse_dates(sample)
            kinds.refuse_text(cells.name, cells.values, int(cells.counts().sum()))


def _type_of_objects(cells: Cells, request: Request) -> Typed:
    values = cells.plain_values()
    labels = [str(value) for value in values]
    text, lists = Typed("text", cells, request, labels), Typed("lists", cells, request, labels)
    truths = [TRUTH.get(label.casefold()) for label in labels]
    all_text = all(isinstance(value, str) for value in values)
    keep_text = all_text and not request.from_file
    if None not in truths and not keep_text and request.cuts is None:
        return Typed("truths", cells, request, [bool(truth) for truth in truths])
    if request.categorical and all_text and request.decimal != "," and "," in "".join(labels):
        return text
    if request.cuts is None and not request.stated and are_lists(values, cells.source.separator):
        if not keep_text:
            request.notices.append(
                f"Column {cells.name!r} holds {listed([v for v in labels if ',' in v], 3)}, which "
                "was read as text: a list of choices. If these are numbers, give decimal=','"
                " (--decimal)."
            )
        return lists
    parsed = numbers(values, request.decimal, cells.name)
    if request.stated and request.decimal == "." and "," in "".join(labels):
        parsed = list(map(number, values))
        if request.cuts is None and None in parsed and all(map(is_number, values)):
            return lists
    found = [value for value in parsed if value is not None]
    if len(found) < len(parsed):
        many = len(set(found)) > MAX_NUMERIC_LEVELS and 2 * len(found) > len(parsed)
        padded = all(str(v).isdigit() for v, n in zip(values, parsed, strict=True) if n is None)
        if request.cuts is not None and padded:
            found = [int(v) if n is None else n for v, n in zip(values, parsed, strict=True)]
            return Typed("numbers", cells, request, np.array(found, dtype=float))
        if request.cuts is not None or (many and not padded and not request.categorical):
            raise _stray_text(cells, values, parsed.index(None), request)
        return text
    spelled_twice = len(set(found)) < len(set(values))
    if request.categorical and all_text and spelled_twice:
        return text
    if spelled_twice:
        request.notices.extend(doubts.about_spellings(cells.name, values, found))
    array = np.array(found)
    if array.dtype.kind not in "iu":
        array = array.astype(float)
    spelled = values if keep_text and not spelled_twice else None
    return Typed("numbers", cells, request, array, spelled)


def _stray_text(cells: Cells, values: list[Level], stray: int, request: Request) -> ValueError:
    found = f"{brief(values[stray])} in {cells.where(stray)}"
    advice = f"correct it, or if it marks a gap give missing=[{brief(values[stray])}] (--missing)"
    if request.cuts is None:
        return NotAVariable(f"holds numbers, but also {found}: {advice}")
    return ValueError(
        f"cuts= (--cut): column {cells.name!r} holds {found}, which is not a number: {advice}."
    )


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
