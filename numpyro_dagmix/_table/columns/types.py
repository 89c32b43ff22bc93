"""What a column holds: declared levels, numbers, truths, lists of choices, or text."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from numpyro_dagmix._table import doubts, kinds
from numpyro_dagmix._table.columns.cells import Cells
from numpyro_dagmix._table.columns.value_labels import labelled_cells, labels_as_markers
from numpyro_dagmix._table.kinds import NotAVariable
from numpyro_dagmix._table.limits import MAX_LEVELS, MAX_NUMERIC_LEVELS
from numpyro_dagmix._table.table import Level
from numpyro_dagmix._table.values import (
    TRUTH,
    are_lists,
    brief,
    is_number,
    listed,
    number,
    numbers,
    plain,
)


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
