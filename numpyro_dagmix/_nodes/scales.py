"""Which columns are modelled as numbers, and on what scale.

A mixture of normal laws spends clusters on any shape that is not normal. So the model sees scores
that depend on a column's ranks alone, and skew, tails and outliers say nothing of subgroups. Plain
normal scores would also close the gaps between real groups, so `copula` keeps those open.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import ndtri

from numpyro_dagmix._errors import Notice, warn
from numpyro_dagmix._nodes.copula import WIDE_TIE, draw_within, fit_copula
from numpyro_dagmix._table.table import Column, Scale, Table
from numpyro_dagmix._table.values import plain
from numpyro_dagmix._words import keyword

FEWEST_VALUES = 7  # fewer distinct numbers are as often codes as amounts, and are cheap as levels
# Of the rows at one value. A smaller pile is read as censoring: cut into levels, it would be
# copied by a cluster.
LARGEST_TIE = 0.8
KNOT_SPACING = 0.4  # in normal scores
# The sum of squared gaps between a normal sample and its normal scores seldom passes this.
NORMAL_MISFIT = 5
COPULA_ROWS = 5000  # enough to place its groups; the knots come from all rows
FARTHEST = 6.0  # of any normal score

Values = Float[np.ndarray, " row"]


def numeric_columns(table: Table) -> list[str]:
    """The columns that the model with shared columns takes as numbers."""
    return [name for name, values in _amounts(table).items() if not _is_piled(values)]


def with_scales(table: Table) -> Table:
    """The table with a scale for each column that stays a number. Scales that it has are kept."""
    if table.scales is not None:
        return table
    amounts = _amounts(table)
    numbers = {name: amounts[name] for name in numeric_columns(table)}
    scales = dict(zip(numbers, _choose_scales(list(numbers.values())), strict=True))
    table = replace(table, scales=scales, numbers=table.numbers | numbers)
    return _noting_thirds(table, "Numeric columns with most rows at one value")


def in_levels(table: Table) -> Table:
    """The table for the paper's model, which has no numbers."""
    if table.scales == {}:
        return table
    return _noting_thirds(replace(table, scales={}), "Numeric columns")


def scales_by_place(table: Table) -> dict[int, Scale]:
    """The scale of each column that the model takes as numbers, by the column's position."""
    return {table.names.index(name): scale for name, scale in (table.scales or {}).items()}


def is_numeric(table: Table) -> Bool[np.ndarray, " column"]:
    """Whether the model takes each column as numbers."""
    return np.isin(table.names, list(table.scales or {}))


def model_values(table: Table) -> Float[np.ndarray, "row column"]:
    """What the nodes see of each cell: a level's code or a number's score, and NaN for a gap.

    Tied numbers are spread over their rounding interval, always in the same order, since a cluster
    of equal values would have no variance.
    """
    values = np.where(table.codes < 0, np.nan, table.codes).astype(np.float32)
    if not table.scales:
        return values
    drawn = _normal_scores(table.numbers[name] for name in table.scales)
    for (name, scale), scores in zip(table.scales.items(), drawn.T, strict=True):
        numbers = table.numbers[name]
        rising = np.lexsort([scores, numbers])[: np.count_nonzero(~np.isnan(numbers))]
        values[rising, table.names.index(name)] = scale.to_score(_spread(numbers))
    return values


def model_cuts(table: Table) -> Float[np.ndarray, "column cut"]:
    """Points such that a model value's code is the number of them below it. Padding is infinite."""
    cuts = np.full((len(table.columns), max(max(table.num_levels) - 1, 1)), np.inf, np.float32)
    for own, column in zip(cuts, table.columns, strict=True):
        count = len(column.levels) - 1
        if scale := (table.scales or {}).get(column.name):
            own[:count] = scale.to_score(_borders(column, table.numbers[column.name]))
        else:
            own[:count] = np.arange(count) + 0.5
    return cuts


def _amounts(table: Table) -> dict[str, Values]:
    """The columns of many rising numbers, but for those whose levels the user chose."""
    amounts = {}
    for column, codes in zip(table.columns, table.codes.T, strict=True):
        if not column.may_be_numeric:
            continue
        if column.name in table.numbers:
            amounts[column.name] = table.numbers[column.name]
        elif column.name in table.ordered and len(column.levels) >= FEWEST_VALUES:
            amounts[column.name] = np.array([*column.levels, np.nan], float)[codes]
    return amounts


def _is_piled(values: Values) -> bool:
    """Whether so many rows have one value, such as zero, that the column is nearly a category."""
    _, counts = _ties(values)
    return len(counts) < 3 or counts.max() > LARGEST_TIE * counts.sum()


def _noting_thirds(table: Table, subject: str) -> Table:
    """The table with a notice, which is also given, of the columns that the model sees cut."""
    cut = "; ".join(
        f"{column.name!r} at {' and '.join(str(plain(point)) for point in column.cuts)}"
        for column in table.columns
        if column.cuts and not column.has_given_cuts and column.name not in (table.scales or {})
    )
    if not cut:
        return table
    notice = Notice(
        f"{subject} were cut into thirds, at quantiles: {cut}. Choose the points with "
        f"{keyword('cuts')}, or keep the values as levels with {keyword('categorical')}.",
        "thirds",
    )
    warn(notice)
    others = (each for each in table.notices if getattr(each, "kind", None) != "thirds")
    return replace(table, notices=(*others, notice))


def _borders(column: Column, numbers: Values) -> Float[np.ndarray, " cut"]:
    """The points between a column's levels, halfway between the values on their two sides."""
    if column.cuts is None:
        levels = np.array(column.levels, float)
        return (levels[1:] + levels[:-1]) / 2
    distinct = _ties(numbers)[0]
    above = np.searchsorted(distinct, column.cuts, side="right").clip(1, len(distinct) - 1)
    return (distinct[above - 1] + distinct[above]) / 2


def _choose_scales(columns: list[Values]) -> list[Scale]:
    if not columns:
        return []
    drawn = _normal_scores(columns)
    copula = fit_copula(np.random.default_rng(0).permutation(drawn)[:COPULA_ROWS])
    scales = []
    for place, values in enumerate(columns):
        spread = _spread(values)
        normal = ndtri((np.arange(len(spread)) + 0.5) / len(spread))
        scores = copula.column_scores(normal, place)
        scales.append(_scale_through(spread, scores, _knots(values, normal)))
    return scales


def _knots(values: Values, normal: Values) -> Int[np.ndarray, " knot"]:
    """Ranks at even steps of the normal scores, and at both ends of each wide tie."""
    steps = np.searchsorted(normal, np.arange(normal[0], normal[-1], KNOT_SPACING))
    _, counts = _ties(values)
    last = np.cumsum(counts) - 1
    first = last - counts + 1
    wide = normal[last] - normal[first] > WIDE_TIE
    return np.unique([*steps, *first[wide], *last[wide], len(normal) - 1])


def _scale_through(rising: Values, scores: Values, knots: Int[np.ndarray, " knot"]) -> Scale:
    """A standardised scale through these knots, or a straight one if it is as good."""
    seen = np.interp(rising, rising[knots], scores[knots])
    mean, sd = float(rising.mean()), float(rising.std())
    if (((seen - seen.mean()) / seen.std() - (rising - mean) / sd) ** 2).sum() < NORMAL_MISFIT:
        return Scale((mean, mean + sd), (0.0, 1.0))
    values, first = np.unique(rising[knots], return_index=True)
    standard = (scores[knots][first] - seen.mean()) / seen.std()
    return Scale(tuple(values.tolist()), tuple(standard.tolist()))


def _normal_scores(columns: Iterable[Values]) -> Float[np.ndarray, "row column"]:
    """Each cell's normal score. That of a tie or a gap is drawn from those that it could have."""
    bounds = []
    for values in columns:
        distinct, counts = _ties(values)
        edges = ndtri(np.r_[0, np.cumsum(counts)] / counts.sum()).clip(-FARTHEST, FARTHEST)
        place = np.searchsorted(distinct, values)  # a gap sorts last, and may have any score
        bounds.append([np.r_[edges[:-1], -FARTHEST][place], np.r_[edges[1:], FARTHEST][place]])
    return draw_within(*np.transpose(bounds, (1, 2, 0)))


def _spread(values: Values) -> Float[np.ndarray, " observed"]:
    """The values in rising order, with each run of ties set evenly over its rounding interval."""
    distinct, counts = _ties(values)
    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    # A value far from all others was not rounded more coarsely than they were.
    widths = np.minimum(np.minimum(gaps[1:], gaps[:-1]), np.median(gaps[1:-1]))
    owner = np.repeat(np.arange(len(distinct)), counts)
    within = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    return distinct[owner] + widths[owner] * ((within + 0.5) / counts[owner] - 0.5)


def _ties(values: Values) -> tuple[Float[np.ndarray, " value"], Int[np.ndarray, " value"]]:
    """The distinct values that were observed, and how many rows have each."""
    return np.unique(values[~np.isnan(values)].astype(float), return_counts=True)
