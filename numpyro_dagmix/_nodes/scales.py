"""Which columns are modelled as numbers, and on what scale."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from numpyro_dagmix._table.table import Scale, Table


def with_scales(table: Table) -> Table:
    """The table with a scale for each column that stays a number. Scales that it has are kept."""
    if table.scales is not None:
        return table
    scales = {}
    for column in table.columns:
        if column.name in table.numbers and not column.has_given_cuts:
            values = table.numbers[column.name]
            mean, sd = float(np.nanmean(values)), float(np.nanstd(values))
            scales[column.name] = Scale((mean, mean + sd), (0.0, 1.0))
    return replace(table, scales=scales)


def model_values(table: Table) -> Float[np.ndarray, "row column"]:
    """What the nodes see of each cell: a level's code or a number's score, and NaN for a gap."""
    values = np.where(table.codes < 0, np.nan, table.codes).astype(np.float32)
    for name, scale in (table.scales or {}).items():
        values[:, table.names.index(name)] = scale.to_score(table.numbers[name])
    return values


def model_cuts(table: Table) -> Float[np.ndarray, "column cut"]:
    """Points such that a model value's code is the number of them below it. Padding is infinite."""
    cuts = np.full((len(table.columns), max(max(table.num_levels) - 1, 1)), np.inf, np.float32)
    for own, column in zip(cuts, table.columns, strict=True):
        scale, count = (table.scales or {}).get(column.name), len(column.levels) - 1
        own[:count] = scale.to_score(np.array(column.cuts)) if scale else np.arange(count) + 0.5
    return cuts
