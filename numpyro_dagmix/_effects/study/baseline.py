"""Which columns are baseline, and what the user's constraints say of them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from numpyro_dagmix._effects.study.comparison import Comparison
from numpyro_dagmix._model.constraints import Constraints, edge_rules, tier_ranks
from numpyro_dagmix._model.graphs import descendants
from numpyro_dagmix._table.table import Column, Table
from numpyro_dagmix._table.values import listed

NO_BASELINE = "(no baseline column)"


def _later(names: Sequence[str], constraints: Constraints, comparison: Comparison) -> np.ndarray:
    """The columns that the constraints put after the treatment, or let cause nothing."""
    cause, outcome = names.index(comparison.treatment), names.index(comparison.outcome)
    rules, ranks = edge_rules(constraints, names, [2] * len(names)), tier_ranks(constraints, names)
    if (
        ranks[cause] > ranks[outcome]
        or comparison.treatment in constraints.responses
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
) -> tuple[Table, Constraints, list[str]]:
    """The baseline columns, the constraints among them, and a notice of any others set aside."""
    names = [*table.names, *comparison.after]
    late = [
        n
        for n, later in zip(table.names, _later(names, constraints, comparison), strict=False)
        if later
    ]
    dropped = {comparison.treatment, comparison.outcome, *comparison.after, *late}
    baseline = table._take(np.arange(len(table.codes)), [n for n in names if n not in dropped])
    if not baseline.columns:
        codes, column = np.zeros((len(table.codes), 1), np.int8), Column(NO_BASELINE, ("everyone",))
        baseline = replace(baseline, codes=codes, columns=(column,))
    notice = (
        f"By the constraints, these columns come after the treatment or cause nothing, so they are "
        f"set aside and not adjusted for: {listed(late, 30)}."
    )
    return baseline, _without(constraints, dropped), [notice] * bool(late)
