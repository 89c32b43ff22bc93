"""The user's options for reading, and what they ask of a source's columns."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from numpyro_dagmix._errors import column_position, suggestion, whole_number
from numpyro_dagmix._table.source import MAX_LEVELS, Source, check_size
from numpyro_dagmix._table.values import plain, tidy
from numpyro_dagmix._words import keyword, quoted

# "auto", None, the line of names, or exactly the lines that the header takes.
HeaderOption = str | int | tuple[int, ...] | None


@dataclass(frozen=True)
class Request:
    """What the user asks of one column."""

    cuts: tuple[float, ...] | None = None
    categorical: bool = False
    levels: tuple[object, ...] | None = None
    missing: tuple[str, ...] = ()
    as_is: bool = False  # whether its numbers are just amounts, however they look
    # Only a mark that the user named. The source's may have been inferred.
    decimal: str | None = None


@dataclass(frozen=True)
class Options:
    """The arguments of `read_table`. Those typed `object` are checked once the names are known."""

    columns: tuple[object, ...] | None = None
    exclude: tuple[object, ...] = ()
    index: tuple[object, ...] = ()
    set_aside: tuple[object, ...] = ()
    as_is: tuple[object, ...] = ()
    rows: object = None
    units: object = None  # a column that is not coded, and says which rows belong together
    counts: object = None
    weights: object = None
    cuts: object = None
    categorical: object = None
    missing: object = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None
    header: HeaderOption = "auto"
    # For a text file that is not Unicode, where `encoding` is not given.
    likely_encoding: str | None = None

    def check_size(self, num_rows: int, num_columns: int) -> None:
        """Refuse a table that is too large, whichever of its columns the names turn out to mean."""
        kept = num_columns if self.columns is None else len(self.columns)
        amounts = [name for name in (self.counts, self.weights, self.units) if name is not None]
        check_size(num_rows, kept - len([*self.exclude, *self.index, *self.set_aside, *amounts]))

    def checked_encoding(self) -> str | None:
        """The encoding that was given, if any. One that Python does not know is an error."""
        try:
            "a".encode("utf-8" if self.encoding is None else self.encoding)
        except (LookupError, TypeError):
            raise ValueError(
                f"{keyword('encoding')}: {self.encoding!r} is not known. Try 'utf-8' or 'cp1252'."
            ) from None
        return self.encoding

    def amounts(self, names: Sequence[str]) -> dict[str, str]:
        """The columns of counts and of weights, by argument."""
        given = {"counts": self.counts, "weights": self.weights}
        found = {k: find(v, names, keyword(k)) for k, v in given.items() if v is not None}
        if len(set(found.values())) < len(found):
            raise ValueError(
                f"{keyword('counts')} and {keyword('weights')} both name {found['counts']!r}. "
                "Keep one."
            )
        return found

    def affirmed(self, source: Source) -> tuple[str, ...]:
        """The names of `as_is`, which may be those of the rows' labels too."""
        names = [*source.names, *map(str, filter(None, source.index.names))]
        return tuple(find(name, names, keyword("as_is")) for name in self.as_is)

    def wanted_values(self, names: Sequence[str]) -> dict[str, list[str]]:
        """The values, by column, that `rows` asks of a row that is kept."""
        given = self.rows if isinstance(self.rows, Mapping) else {}
        return {
            find(name, names, keyword("rows")): _as_markers(values)
            for name, values in given.items()
        }

    def unit_column(self, source: Source) -> list[str]:
        """The column of `units` in a list, which is empty unless the source has it as a column."""
        in_index = self.units in source.index.names and str(self.units) not in source.names
        if self.units is None or in_index:
            return []
        return [find(self.units, source.names, keyword("units"))]

    def split(self, source: Source) -> tuple[list[str], list[str]]:
        """The names of the modelled columns, and of those that label the rows."""
        names = source.names
        wanted = [n for n in self.index if str(n) in names or n not in source.index.names]
        index = [find(name, names, keyword("index")) for name in wanted]
        # A name that several columns of a file share leaves them all out.
        known = [*names, *source.repeated.values()]
        dropped = {find(name, known, keyword("exclude")) for name in self.exclude}
        dropped |= {find(name, known, "after") for name in self.set_aside}
        dropped |= {copy for copy, name in source.repeated.items() if name in dropped}
        dropped |= {name for name, kept in self.wanted_values(names).items() if len(kept) == 1}
        amounts = [*self.amounts(names).values(), *self.unit_column(source)]
        if self.columns is not None:
            names = [find(name, names, keyword("columns")) for name in self.columns]
        dropped |= {*index, *amounts}
        kept = [name for name in dict.fromkeys(names) if name not in dropped]
        refuse_duplicates(source.names, [*kept, *index, *amounts])
        if not kept:
            raise ValueError(
                f"No column is left to model. Check {keyword('columns')}, {keyword('exclude')} "
                f"and {keyword('index')}."
            )
        check_size(len(source.index), len(kept))
        return kept, index

    @property
    def common_markers(self) -> list[str]:
        """The markers of missing cells that apply to every column."""
        missing = self.missing
        return _as_markers(missing.get(...) if isinstance(missing, Mapping) else missing)

    def requests(self, names: Sequence[str]) -> dict[str, Request]:
        """What `cuts`, `categorical` and `missing` ask of each column, by name."""
        cuts, categorical, missing = self.cuts, self.categorical, self.missing
        if cuts is not None and not isinstance(cuts, Mapping):
            raise ValueError(
                f"{keyword('cuts')} must map column names to cut points, as in "
                f"{{'age': [40, 65]}}; got {cuts!r}."
            )
        if not isinstance(categorical, Mapping):
            categorical = dict.fromkeys(as_list(categorical))
        own = (
            {k: v for k, v in missing.items() if k is not ...}
            if isinstance(missing, Mapping)
            else {}
        )

        def by_column(given: Mapping[object, object], argument: str) -> dict[str, list[object]]:
            return {find(name, names, argument): as_list(value) for name, value in given.items()}

        points = by_column(cuts or {}, keyword("cuts"))
        levels = by_column(categorical, keyword("categorical"))
        markers = by_column(own, keyword("missing"))
        if both := quoted(name for name in points if name in levels):
            raise ValueError(
                f"{keyword('cuts')} and {keyword('categorical')} both name {both}. Keep one."
            )
        return {
            name: Request(
                cuts=_checked_cuts(name, points[name]) if name in points else None,
                categorical=name in levels,
                levels=tuple(levels.get(name, ())) or None,
                missing=(*self.common_markers, *_as_markers(markers.get(name))),
                as_is=name in map(partial(closest, names=names), self.as_is),
                decimal=self.decimal,
            )
            for name in names
        }

    def chosen_part(self, names: Sequence[str], noun: str) -> str:
        """The one of a file's several tables that `sheet` gives, by name or by position."""
        sheet = self.sheet
        if sheet in names:
            return str(sheet)
        if str(sheet).isdecimal() and int(str(sheet)) < len(names):
            return names[int(str(sheet))]
        advice = suggestion(sheet, names)
        raise ValueError(f"{keyword('sheet')}: there is no {noun} {sheet!r}. {advice}")


def checked_options(**given: object) -> Options:
    """`Options` from the keyword arguments of `read_table`, where one name stands for a list."""
    given = {name: value for name, value in given.items() if value is not None or name == "header"}
    for name in given.keys() & {"columns", "exclude", "index", "set_aside", "as_is"}:
        given[name] = tuple(as_list(given[name]))
    given["header"] = _checked_header(given.get("header", "auto"))
    if given.get("decimal", ".") not in (".", ","):
        raise ValueError(f"{keyword('decimal')} must be '.' or ','; got {given['decimal']!r}.")
    if not isinstance(rows := given.get("rows", {}), Mapping) and str(rows) not in (
        "first",
        "last",
    ):
        raise ValueError(
            f'{keyword("rows")} must be "first", "last", or values by column, as in '
            f"{{'visit': ['Week 12']}}; got {rows!r}."
        )
    return Options(**given)  # type: ignore[arg-type]


def _checked_header(header: object) -> HeaderOption:
    if header is None or (isinstance(header, str) and header == "auto"):
        return header
    try:
        lines = [whole_number(line, "", 0) for line in as_list(header)]
    except ValueError:
        lines = []
    if not lines or lines != sorted(lines) or (len(lines) > 1 and lines[0] == 0):
        raise ValueError(
            f"{keyword('header')} must be a line's number, counting from 1, a list of the "
            f"header's first and last lines, or None; got {header!r}."
        )
    return tuple(lines) if isinstance(header, Iterable) else lines[0]


def _checked_cuts(name: str, points: list[object]) -> tuple[float, ...]:
    try:
        cuts = tuple(float(plain(point)) for point in points)
    except ValueError:
        cuts = ()
    rising = all(low < high for low, high in itertools.pairwise(cuts))
    if not (0 < len(cuts) < MAX_LEVELS and rising and all(map(math.isfinite, cuts))):
        raise ValueError(
            f"{keyword('cuts')}: column {name!r} needs 1 to {MAX_LEVELS - 1} finite numbers in "
            f"increasing order, such as [40, 65]; got {points!r}. The lowest and highest "
            "intervals are open-ended, so give inner points only."
        )
    return cuts


def _as_markers(values: object) -> list[str]:
    """Values that the user named, as the text by which cells are matched."""
    return [str(plain(value)) for value in as_list(values) if value is not None]


def as_list(value: object) -> list[object]:
    """An argument's items: none for None, and one for a string or any other single value."""
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return list(value)
    return [] if value is None else [value]


def closest(name: object, names: Sequence[str]) -> str:
    """The column that a name means but for stray spaces, or else the name as text."""
    if str(name) in names:
        return str(name)
    return next((other for other in names if tidy(other) == tidy(str(name))), str(name))


def find(name: object, names: Sequence[str], argument: str) -> str:
    """The column that a name means. If there is none, the error blames `argument`."""
    return names[column_position(closest(name, names), names, argument)]


def refuse_duplicates(names: Sequence[str], used: Iterable[str]) -> None:
    counts = Counter(names)
    if twice := [name for name in dict.fromkeys(used) if counts[name] > 1]:
        raise ValueError(
            f"Duplicate column names: {quoted(twice)}. Give each column a name of its own, or "
            f"leave them out with {keyword('exclude')}."
        )
