"""A table of integer codes, with what it takes to decode them."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float, Int8, Integer

from numpyro_dagmix._errors import Notice
from numpyro_dagmix._files import Json

Level = str | int | float | bool
# Saved files record given cut points by this note alone, so its words must never change.
GIVEN_CUTS = "cut at the given points"
DECLARED_LEVELS = "declared levels"  # and so are levels that the user declared
KEPT_LEVELS = "each number kept as a level"  # and numbers that the user named in `categorical`
THIRDS = "cut at the 1/3 and 2/3 quantiles"


@dataclass(frozen=True)
class Column:
    """How one column was read.

    A cut column has one level more than it has `cuts`, and a value equal to a cut point lies in
    the interval below it. `missing` holds the markers that the user named, as text.
    """

    name: str
    levels: tuple[Level, ...]
    cuts: tuple[float, ...] | None = None
    note: str = ""
    missing: tuple[str, ...] = ()

    @property
    def has_given_cuts(self) -> bool:
        """Whether the column was cut at points that the user gave, and not at quantiles."""
        return self.note == GIVEN_CUTS

    @property
    def has_declared_levels(self) -> bool:
        """Whether the user or a categorical gave the levels, and not a package's value labels."""
        return self.note == DECLARED_LEVELS

    @property
    def may_be_numeric(self) -> bool:
        """Whether the levels are numbers or their intervals, and the user did not ask for them."""
        numbers = self.cuts is not None or not any(isinstance(level, str) for level in self.levels)
        return numbers and self.note not in (GIVEN_CUTS, DECLARED_LEVELS, KEPT_LEVELS)


@dataclass(frozen=True)
class Scale:
    """A rising map from a numeric column's values to the scores that the model sees.

    It is linear between its knots, and its first and last pieces go on for ever.
    """

    values: tuple[float, ...]
    scores: tuple[float, ...]

    def to_score(self, values: Float[np.ndarray, "*batch"]) -> Float[np.ndarray, "*batch"]:
        return scipy.interpolate.make_interp_spline(self.values, self.scores, 1)(values)

    def to_value(self, scores: Float[np.ndarray, "*batch"]) -> Float[np.ndarray, "*batch"]:
        return scipy.interpolate.make_interp_spline(self.scores, self.values, 1)(scores)

    def log_slope(self, values: Float[np.ndarray, "*batch"]) -> Float[np.ndarray, "*batch"]:
        """The log Jacobian, which turns a score's density into a value's."""
        return np.log(
            scipy.interpolate.make_interp_spline(self.values, self.scores, 1)(values, nu=1)
        )


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """A coded table, as `read_table` returns it.

    Attributes:
        codes: Positions in each column's levels, with -1 for a missing cell.
        columns: The name, levels and cut points of each column.
        index: The rows' labels.
        notices: What reading warned of.
        left_out: The source's columns that are not modelled. New rows may hold them.
        index_columns: The source's columns that label the rows, and so label new rows.
        encoding: The encoding that was given, which is assumed for new rows that are not Unicode.
        decimal: The source's decimal mark, which is assumed for new rows that leave it open.
        weights: Each row's survey weight, if a column was named for it.
        numbers: The values of each cut or numeric column, by name, with NaN for a missing
            cell. A fit that an earlier release saved lacks them.
        ordered: The columns whose levels rise in a meaningful order, not just by the alphabet.
        as_is: The columns that the user affirmed to be just what they were read as.
        scales: In a fit's table, the columns that are modelled as numbers, each with its scale.
            Such a column keeps its codes too, since a categorical child reads it by those.
    """

    codes: Int8[np.ndarray, "row column"]
    columns: tuple[Column, ...]
    index: pd.Index
    notices: tuple[Notice, ...] = ()
    left_out: tuple[str, ...] = ()
    index_columns: tuple[str, ...] = ()
    encoding: str | None = None
    decimal: str | None = None
    weights: Float[np.ndarray, " row"] | None = None
    numbers: dict[str, Float[np.ndarray, " row"]] = field(default_factory=dict)
    ordered: tuple[str, ...] = ()
    as_is: tuple[str, ...] = ()
    scales: dict[str, Scale] | None = None  # None until a model is chosen

    @property
    def names(self) -> tuple[str, ...]:
        """The columns' names."""
        return tuple(column.name for column in self.columns)

    @property
    def num_levels(self) -> tuple[int, ...]:
        """How many levels each column has."""
        return tuple(len(column.levels) for column in self.columns)

    def to_frame(self) -> pd.DataFrame:
        """The table as pandas categoricals, with NaN for missing cells."""
        data = {
            column.name: pd.Categorical.from_codes(
                codes.copy(), list(column.levels), ordered=column.cuts is not None
            )
            for column, codes in zip(self.columns, self.codes.T, strict=True)
        }
        return pd.DataFrame(data, index=self.index.copy())

    def describe(self) -> pd.DataFrame:
        """How each column was read: its `levels`, `cuts`, `missing` cell count and a `note`.

        A column of numbers has levels too, for where a model needs them. In a fit's table, the note
        says whether the model took its numbers.
        """
        rows = [
            (column.levels, column.cuts, int(np.count_nonzero(codes < 0)), note_on(self, column))
            for column, codes in zip(self.columns, self.codes.T, strict=True)
        ]
        names = pd.Index(self.names, name="column")
        return pd.DataFrame(rows, index=names, columns=["levels", "cuts", "missing", "note"])

    def __repr__(self) -> str:
        shown = self.columns[:30]
        width = max((len(column.name) for column in shown), default=0)
        lines = [f"Table of {len(self.codes):,} x {len(self.columns)} (rows x columns)"]
        for column, codes in zip(shown, self.codes.T, strict=False):
            levels = ", ".join(map(repr, column.levels[:6]))
            levels += f", ... ({len(column.levels)} levels)" if len(column.levels) > 6 else ""
            held = number_range(self, column) or levels
            gaps = np.count_nonzero(codes < 0)
            missing = f"  [{gaps:,} missing]" if gaps else ""
            lines.append(f"  {column.name:<{width}}  {held}{missing}")
        if len(self.columns) > len(shown):
            lines.append(f"  ... and {len(self.columns) - len(shown)} more: see describe()")
        return "\n".join(lines)


def number_range(table: Table, column: Column) -> str:
    """The span in words of a column that a model takes or may take as numbers, and else ""."""
    numeric = table.numbers if table.scales is None else table.scales
    if column.name not in numeric or not column.may_be_numeric:
        return ""
    values = table.numbers[column.name]
    return f"numbers from {np.fmin.reduce(values):.6g} to {np.fmax.reduce(values):.6g}"


def note_on(table: Table, column: Column) -> str:
    """A column's note, which says that numbers were cut only once a model has cut them."""
    if not (span := number_range(table, column)):
        return column.note
    role = f"{span}, {THIRDS} where a model needs levels" if table.scales is None else span
    return "; ".join(filter(None, [column.note.removesuffix(THIRDS).removesuffix("; "), role]))


def subtable(table: Table, rows: Integer[np.ndarray, " taken"], names: Sequence[str]) -> Table:
    """Some rows, by position, and some columns, with their levels as they are."""
    places = [table.names.index(name) for name in names]
    return replace(
        table,
        codes=np.ascontiguousarray(table.codes[rows][:, places]),
        columns=tuple(table.columns[place] for place in places),
        index=table.index[rows],
        weights=None if table.weights is None else table.weights[rows],
        left_out=(*table.left_out, *(name for name in table.names if name not in names)),
        numbers={name: table.numbers[name][rows] for name in names if name in table.numbers},
        ordered=tuple(name for name in names if name in table.ordered),
        scales=table.scales
        and {name: table.scales[name] for name in names if name in table.scales},
    )


def describe_coding(table: Table) -> Json:
    """All of a table but its arrays by row, for JSON, which keeps 1, 1.0, true and "1" apart."""
    return {
        "columns": [asdict(column) for column in table.columns],
        "notices": table.notices,
        "notice_kinds": [getattr(notice, "kind", "other") for notice in table.notices],
        "left_out": table.left_out,
        "index_columns": table.index_columns,
        "encoding": table.encoding,
        "decimal": table.decimal,
        "ordered": table.ordered,
        "as_is": table.as_is,
        "scales": table.scales and {name: asdict(scale) for name, scale in table.scales.items()},
    }


def restore_table(
    codes: Integer[np.ndarray, "row column"],
    index: pd.Index,
    description: Json,
    weights: Float[np.ndarray, " row"] | None = None,
) -> Table:
    """A table from its arrays by row, and from what `describe_coding` gave for the rest."""
    columns = tuple(
        Column(
            name=column["name"],
            levels=tuple(column["levels"]),
            cuts=None if column["cuts"] is None else tuple(column["cuts"]),
            note=column["note"],
            missing=tuple(column["missing"]),
        )
        for column in description["columns"]
    )
    # Older files do not record the kinds.
    kinds = description.get("notice_kinds", ["other"] * len(description["notices"]))
    scales = description.get("scales", {})  # and their models had no numbers
    codes = np.asarray(codes)
    if codes.shape != (len(index), len(columns)):
        raise ValueError(
            f"The saved codes have shape {codes.shape}, but {len(index)} rows and "
            f"{len(columns)} columns are described."
        )
    for column, cells in zip(columns, codes.T, strict=True):
        if not np.all((cells >= -1) & (cells < len(column.levels))):
            raise ValueError(f"The saved codes of column {column.name!r} lie outside its levels.")
    return Table(
        codes.astype(np.int8),
        columns,
        index,
        notices=tuple(map(Notice, description["notices"], kinds)),
        left_out=tuple(description["left_out"]),
        index_columns=tuple(description["index_columns"]),
        encoding=description["encoding"],
        decimal=description["decimal"],
        weights=weights,
        ordered=tuple(description.get("ordered", ())),
        as_is=tuple(description.get("as_is", ())),
        scales=scales
        and {name: Scale(tuple(s["values"]), tuple(s["scores"])) for name, s in scales.items()},
    )
