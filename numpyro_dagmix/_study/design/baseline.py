"""Which columns are a study's baseline, and what its mixture sees of them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from numpyro_dagmix._errors import Notice
from numpyro_dagmix._model.graphs import Constraints, descendants, edge_rules, tier_ranks
from numpyro_dagmix._study.design.comparison import Comparison
from numpyro_dagmix._table.table import Column, Table, subtable
from numpyro_dagmix._words import quoted

NO_BASELINE = "(no baseline column)"


def _later(names: Sequence[str], constraints: Constraints, comparison: Comparison) -> np.ndarray:
    """The columns that the constraints put after the treatment, or let cause nothing."""
    cause, outcome = names.index(comparison.treatment), names.index(comparison.outcome)
    rules, ranks = edge_rules(constraints, names, [2] * len(names)), tier_ranks(constraints, names)
    if (
        ranks[cause] > ranks[outcome]
        or comparison.treatment in constraints.responses
        or comparison.outcome in constraints.exogenous
        or (comparison.treatment, comparison.outcome) in constraints.forbidden
    ):
        raise ValueError(
            f"The constraints rule out an edge from {comparison.treatment!r} to "
            f"{comparison.outcome!r}, whose size is the question. Leave that constraint out."
        )
    asked = np.isin(np.arange(len(names)), [cause, outcome])
    later = descendants(rules.required, asked) | np.isin(names, constraints.responses)
    return ~asked & (later | (ranks > ranks[cause]) | (ranks > ranks[outcome]))


def _without(constraints: Constraints, dropped: set[str]) -> Constraints:
    def kept(names: Sequence[str]) -> list[str]:
        return [name for name in names if name not in dropped]

    return replace(
        constraints,
        responses=kept(constraints.responses),
        exogenous=kept(constraints.exogenous),
        tiers=[tier for tier in map(kept, constraints.tiers) if tier],
        forbidden=[edge for edge in constraints.forbidden if not dropped & set(edge)],
        required=[edge for edge in constraints.required if not dropped & set(edge)],
    )


def split_baseline(
    table: Table, constraints: Constraints, comparison: Comparison
) -> tuple[Table, Constraints, list[Notice]]:
    """The baseline columns, the constraints among them, and a notice of any others set aside."""
    roles = [name for name in (*comparison.outcome_columns[1:], comparison.units) if name]
    names = list(dict.fromkeys([*table.names, *comparison.after, *roles]))
    late = [
        n
        for n, later in zip(table.names, _later(names, constraints, comparison), strict=False)
        if later and n not in roles
    ]
    dropped = {comparison.treatment, comparison.outcome, *roles, *comparison.after, *late}
    baseline = subtable(table, np.arange(len(table.codes)), [n for n in names if n not in dropped])
    if not baseline.columns:
        codes, column = np.zeros((len(table.codes), 1), np.int8), Column(NO_BASELINE, ("everyone",))
        baseline = replace(baseline, codes=codes, columns=(column,))
    notice = (
        f"By the constraints, these columns come after the treatment or cause nothing, so they are "
        f"set aside and not adjusted for: {quoted(late, 30)}."
    )
    return baseline, _without(constraints, dropped), [Notice(notice)] * bool(late)


def constant_within(baseline: Table, unit: Int[np.ndarray, " row"]) -> Bool[np.ndarray, " column"]:
    """The columns that have one value in each unit."""
    by_unit = pd.DataFrame(baseline.codes).where(baseline.codes >= 0).groupby(unit)
    return (by_unit.nunique() <= 1).all().to_numpy()


def units_are_subjects(constant: Bool[np.ndarray, " column"]) -> bool:
    """Whether half of the columns or more describe the unit, as where its rows are visits."""
    return bool(2 * constant.sum() >= len(constant))


def mixture_table(
    baseline: Table, constraints: Constraints, comparison: Comparison
) -> tuple[Table, Constraints]:
    """The mixture's table, and the constraints among its columns.

    A column that repeats itself within units would make a cluster of each unit. If half of the
    columns or more do, as with visits, the mixture has a row for each unit and those columns. If
    not, as with villages, it has every row and the other columns.
    """
    if (unit := comparison.unit) is None or unit.max() + 1 == len(unit):
        return baseline, constraints
    constant = constant_within(baseline, unit)
    once_each = units_are_subjects(constant)
    names = [
        name for name, fixed in zip(baseline.names, constant, strict=True) if fixed == once_each
    ]
    rows = np.unique(unit, return_index=True)[1] if once_each else np.arange(len(unit))
    table = subtable(baseline, rows, names)
    if once_each:  # a value may be written in any one of a unit's rows
        codes = pd.DataFrame(baseline.codes).groupby(unit).max().to_numpy(np.int8)[:, constant]
        table = replace(table, codes=np.ascontiguousarray(codes))
    return table, _without(constraints, set(baseline.names) - set(names))


def mixture_rows(mixture: Table, comparison: Comparison) -> Int[np.ndarray, " row"]:
    """Each row's place in the mixture's table."""
    rows = len(comparison.arm)
    return np.arange(rows) if len(mixture.codes) == rows else comparison.unit_of_rows


def readings(baseline: Table) -> dict[str, str]:
    """How the outcome regression takes each baseline column, by name."""
    found = {}
    for column in baseline.columns:
        ordered = column.name in baseline.ordered
        numbers = not any(isinstance(level, str) for level in column.levels)
        if column.cuts is None and len(column.levels) <= 2:
            found[column.name] = "two levels" if len(column.levels) == 2 else "constant"
        elif column.cuts is not None or (ordered and numbers):
            found[column.name] = "numbers"
        else:
            found[column.name] = "ordered levels" if ordered else "labels with no order"
    return {name: reading for name, reading in found.items() if name != NO_BASELINE}
