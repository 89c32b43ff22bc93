"""The user's options, checked against the columns that a source has."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from numpyro_dagmix._errors import column_position, whole_number
from numpyro_dagmix._table.columns import Request
from numpyro_dagmix._table.levels import checked_cuts
from numpyro_dagmix._table.source import HeaderOption, Source, check_size
from numpyro_dagmix._table.values import listed, plain, tidy


@dataclass(frozen=True)
class Selection:
    columns: list[Any] | None
    exclude: list[Any]
    index: list[Any]
    counts: Any = None
    weights: Any = None
    set_aside: Sequence[Any] = ()

    def check(self, names: Sequence[str], num_rows: int) -> None:
        """Refuse a table that is too large, whichever of its columns the names turn out to mean."""
        kept = len(names) if self.columns is None else len(self.columns)
        amounts = [name for name in (self.counts, self.weights) if name is not None]
        check_size(num_rows, kept - len([*self.exclude, *self.index, *self.set_aside, *amounts]))

    def amounts(self, names: Sequence[str]) -> dict[str, str]:
        """The columns of counts and of weights, by argument."""
        given = {"counts": self.counts, "weights": self.weights}
        found = {k: find(v, names, f"{k}= (--{k})") for k, v in given.items() if v is not None}
        if len(set(found.values())) < len(found):
            raise ValueError(
                f"counts= (--counts) and weights= (--weights) both name {found['counts']!r}. "
                "Keep one."
            )
        return found

    def split(self, source: Source) -> tuple[list[str], list[str]]:
        """The names of the modelled columns, and of those that label the rows."""
        names = source.names
        wanted = [n for n in self.index if str(n) in names or n not in source.index.names]
        index = [find(name, names, "index= (--index)") for name in wanted]
        # A name that several columns of a file share leaves them all out.
        known = [*names, *source.repeated.values()]
        dropped = {find(name, known, "exclude= (--exclude)") for name in self.exclude}
        dropped |= {find(name, known, "after") for name in self.set_aside}
        dropped |= {copy for copy, name in source.repeated.items() if name in dropped}
        amounts = list(self.amounts(names).values())
        dropped |= set(amounts)
        if self.columns is not None:
            names = [find(name, names, "columns= (--columns)") for name in self.columns]
        kept = [name for name in dict.fromkeys(names) if name not in dropped and name not in index]
        refuse_duplicates(source.names, [*kept, *index, *amounts])
        if not kept:
            raise ValueError(
                "No column is left to model. Check columns= (--columns), exclude= (--exclude) "
                "and index= (--index)."
            )
        check_size(len(source.index), len(kept))
        return kept, index


def checked_header(header: Any) -> HeaderOption:
    if header is None or (isinstance(header, str) and header == "auto"):
        return header
    try:
        lines = [whole_number(line, "", 0) for line in as_list(header)]
    except ValueError:
        lines = []
    if not lines or lines != sorted(lines) or (len(lines) > 1 and lines[0] == 0):
        raise ValueError(
            "header= (--header) must be a line's number, counting from 1, a list of the header's "
            f"first and last lines, or None; got {header!r}."
        )
    return tuple(lines) if isinstance(header, Iterable) else lines[0]


def as_list(value: Any) -> list[Any]:
    """One value stands for a list of one."""
    single = isinstance(value, str | bytes) or not isinstance(value, Iterable)
    return [] if value is None else [value] if single else list(value)


def closest(name: Any, names: Sequence[str]) -> str:
    """The column that a name means but for stray spaces, or else the name as text."""
    if str(name) in names:
        return str(name)
    return next((other for other in names if tidy(other) == tidy(str(name))), str(name))


def find(name: Any, names: Sequence[str], argument: str) -> str:
    return names[column_position(closest(name, names), names, argument)]


def refuse_duplicates(names: Sequence[str], used: Iterable[str]) -> None:
    counts = Counter(names)
    twice = [name for name in dict.fromkeys(used) if counts[name] > 1]
    if twice:
        raise ValueError(
            f"Duplicate column names: {listed(twice)}. Give each column a name of its own, or "
            "leave them out with exclude= (--exclude)."
        )


def requests(
    source: Source, cuts: Any, categorical: Any, missing: Any, decimal: str | None
) -> dict[str, Request]:
    """What is asked of each column. All share the source's list of notices."""
    if cuts is not None and not isinstance(cuts, Mapping):
        raise ValueError(
            "cuts= (--cut COLUMN=a,b) must map column names to cut points, as in "
            f"{{'age': [40, 65]}}; got {cuts!r}."
        )
    if not isinstance(categorical, Mapping):
        categorical = dict.fromkeys(as_list(categorical))
    if not isinstance(missing, Mapping):
        missing = dict.fromkeys(source.names, as_list(missing))
    points = _by_column(cuts or {}, source.names, "cuts= (--cut)")
    levels = _by_column(categorical, source.names, "categorical= (--categorical)")
    markers = _by_column(missing, source.names, "missing= (--missing)")
    if both := [name for name in points if name in levels]:
        raise ValueError(
            f"cuts= (--cut) and categorical= (--categorical) both name {listed(both)}. Keep one."
        )
    return {
        name: Request(
            cuts=checked_cuts(name, points[name]) if name in points else None,
            categorical=name in levels,
            levels=tuple(levels.get(name, ())) or None,
            missing=tuple(str(plain(mark)) for mark in markers.get(name, ()) if mark is not None),
            decimal=source.decimal,
            stated=decimal is not None,
            from_file=source.from_file,
            notices=source.notices,
        )
        for name in source.names
    }


def _by_column(given: Mapping[Any, Any], names: list[str], argument: str) -> dict[str, list[Any]]:
    return {find(name, names, argument): as_list(value) for name, value in given.items()}
