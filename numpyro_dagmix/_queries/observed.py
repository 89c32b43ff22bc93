"""Rows as the nodes see them: a code for every cell, and a score for every number."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from numpyro_dagmix._errors import warn
from numpyro_dagmix._nodes.scales import is_numeric, model_values, scales_by_place
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._table.encode import encode_rows, encode_with_numbers
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._words import quoted
from numpyro_dagmix._xla.arrays import distinct_rows

MOST_DECIMALS = 5  # numbers with more are taken to be unrounded


class Observed(NamedTuple):
    """The known cells of some rows."""

    codes: Int[np.ndarray, "row column"]  # -1 where a cell is unknown
    # 0 wherever no number is known. It has no columns if the table has no numeric one.
    scores: Float[np.ndarray, "row column"]

    def take(self, rows: slice | np.ndarray) -> "Observed":
        return Observed(self.codes[rows], self.scores[rows])

    def without(self, columns: Bool[np.ndarray, " column"]) -> "Observed":
        """The same rows with these columns unknown."""
        scores = np.where(columns[: self.scores.shape[1]], 0, self.scores)
        return Observed(np.where(columns, np.int8(-1), self.codes), scores)

    def with_each_level(self, column: int, levels: int) -> "Observed":
        """Each row once for each level of a categorical column."""
        filled = self.take(np.repeat(np.arange(len(self.codes)), levels))
        filled.codes[:, column] = np.tile(np.arange(levels), len(self.codes))
        return filled

    def distinct(self) -> tuple["Observed", Int[np.ndarray, " row"]]:
        """The distinct rows, and each row's place among them."""
        ranks = [pd.factorize(column)[0] for column in self.scores.T if column.any()]
        keys = np.column_stack([self.codes, *ranks]) if ranks else self.codes
        example, pattern = distinct_rows(keys)
        return self.take(example), pattern

    def gap_patterns(self) -> list[Int[np.ndarray, " member"]]:
        """The rows, grouped by which of their cells are unknown."""
        _, kind = distinct_rows(self.codes < 0)
        return np.split(np.argsort(kind, kind="stable"), np.cumsum(np.bincount(kind))[:-1])


def fitted_rows(posterior: Posterior) -> Observed:
    """The table's own rows, as the sampler saw them. Cached."""

    def compute() -> Observed:
        table = posterior.table
        if not table.scales:
            return observe(table, table.codes)
        scores = np.nan_to_num(model_values(table)).astype(float)
        return Observed(table.codes, scores * is_numeric(table))

    return posterior.remember("fitted rows", compute)


def new_rows(table: Table, rows: object) -> tuple[Observed, pd.Index]:
    """A user's new rows, and their labels."""
    if not table.scales:
        codes, index = encode_rows(table, rows)
        return observe(table, codes), index
    codes, index, numbers = encode_with_numbers(table, rows)
    labelled = [
        name
        for name in table.scales
        if (np.isnan(numbers[name]) & (codes[:, table.names.index(name)] >= 0)).any()
    ]
    if labelled:
        warn(
            f"The fit takes {quoted(labelled)} as numbers, but some new rows give an interval. "
            "Each was taken as the median of the fitted values in it. Give the numbers if you can."
        )
    return observe(table, codes, numbers), index


def observe(
    table: Table,
    codes: Int[np.ndarray, "row column"],
    numbers: Mapping[str, Float[np.ndarray, " row"]] | None = None,
) -> Observed:
    """Coded rows, with their `numbers` by name. A level with no number stands for its median."""
    scores = np.zeros(codes.shape if table.scales else (len(codes), 0))
    for place, scale in scales_by_place(table).items():
        known = codes[:, place] >= 0
        values = (numbers or {}).get(table.names[place], np.full(len(codes), np.nan))[known]
        if np.isnan(values).any():
            medians = level_medians(table, place)[codes[known, place]]
            values = np.where(np.isnan(values), medians, values)
        scores[known, place] = scale.to_score(values)
    return Observed(codes, scores)


def level_medians(table: Table, place: int) -> Float[np.ndarray, " level"]:
    """The median of a numeric column's fitted values in each of its levels."""
    medians = pd.Series(table.numbers[table.names[place]]).groupby(table.codes[:, place]).median()
    # A level that no row has takes a neighbour's.
    return medians.reindex(range(table.num_levels[place])).ffill().bfill().to_numpy()


def log_jacobian(table: Table, rows: Observed) -> Float[np.ndarray, " row"]:
    """What turns the log density of the rows' scores into that of their values."""
    total = np.zeros(len(rows.codes))
    for place, scale in scales_by_place(table).items():
        known = rows.codes[:, place] >= 0
        total[known] += scale.log_slope(scale.to_value(rows.scores[known, place]))
    return total


def to_frame(table: Table, rows: Observed) -> pd.DataFrame:
    """Complete rows as the user's numbers and labels."""
    scales, columns = scales_by_place(table), {}
    for place, (column, codes) in enumerate(zip(table.columns, rows.codes.T, strict=True)):
        if place not in scales:
            columns[column.name] = pd.Categorical.from_codes(codes, pd.Index(column.levels))
        elif column.cuts is None:  # a count or a rating keeps to its few values
            columns[column.name] = np.array(column.levels)[codes]
        else:
            values = scales[place].to_value(rows.scores[:, place])
            columns[column.name] = _recorded_like(table.numbers[column.name], values)
    return pd.DataFrame(columns)


def _recorded_like(
    fitted: Float[np.ndarray, " fitted"], values: Float[np.ndarray, " row"]
) -> Float[np.ndarray, " row"]:
    """Values rounded as the fitted ones were, and at least 0 if all of those are."""
    fitted = fitted[~np.isnan(fitted)]
    values = np.maximum(values, 0) if fitted.min() >= 0 else values
    for decimals in range(MOST_DECIMALS + 1):
        if np.allclose(fitted.round(decimals), fitted, 1e-7, 0):  # float32 may have held them
            return values.round(decimals)
    return values
