"""The equations of Castelletti and Ferrini, each in its plain form and with its number.

The sampler and the effects use faster forms, which tests/_model/test_equations.py holds to these.
A DAG is a list of each column's parents, and a table has an axis for each parent, then the child's.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.special import gammaln

Rows = Int[np.ndarray, "row column"]
Levels = Sequence[int]
Dag = Sequence[Sequence[int]]
Table = Float[np.ndarray, "*parent level"]


def prior_count(strength: Any, cells: Any) -> Any:
    """Section 3.1: BDeu spreads the strength a evenly over a table's cells. For any arrays."""
    return strength / cells


def count_cells(rows: Rows, levels: Levels, columns: Sequence[int]) -> Table:
    """The counts n of Equation 2: how many rows have each setting of these columns."""
    counts = np.zeros([levels[column] for column in columns])
    np.add.at(counts, tuple(rows[:, columns].T), 1)
    return counts


def table_posterior(rows: Rows, levels: Levels, dag: Dag, strength: float) -> list[Table]:
    """Equation 12: each column's Dirichlet parameters, along the last axis of its table."""
    counts = [count_cells(rows, levels, [*parents, child]) for child, parents in enumerate(dag)]
    return [table + prior_count(strength, table.size) for table in counts]


def log_marginal_likelihood(rows: Rows, levels: Levels, dag: Dag, strength: float) -> float:
    """Equations 13 and 14: the prior's normalising constants over the posterior's."""

    def log_constant(tables: list[Table]) -> float:
        return sum(gammaln(table.sum(-1)).sum() - gammaln(table).sum() for table in tables)

    prior, posterior = (table_posterior(seen, levels, dag, strength) for seen in (rows[:0], rows))
    return log_constant(prior) - log_constant(posterior)


def predictive_in_cluster(
    row: Int[np.ndarray, " column"], others: Rows, levels: Levels, dag: Dag, strength: float
) -> float:
    """Proposition 4.1, Equation 16: a row's probability given a cluster's other rows."""
    tables, probability = table_posterior(others, levels, dag, strength), 1.0
    for child, parents in enumerate(dag):
        given = tables[child][tuple(row[list(parents)])]
        probability *= given[row[child]] / given.sum()
    return probability


def predictive_in_new_cluster(levels: Levels) -> float:
    """Proposition 4.2, Equation 17: it depends neither on the row nor on the DAG."""
    return 1 / float(np.prod(levels, dtype=float))


def log_dag_ratio(
    rows: Rows,
    levels: Levels,
    current: Dag,
    proposed: Dag,
    strength: float,
    edge_weights: Float[np.ndarray, " count"],
    log_proposal_ratio: float,
) -> float:
    """Equation 18: the DAG's acceptance ratio. `edge_weights` is its log prior, by its edges."""

    def log_posterior(dag: Dag) -> float:
        log_prior = edge_weights[sum(map(len, dag))]
        return log_marginal_likelihood(rows, levels, dag, strength) + log_prior

    return log_posterior(proposed) - log_posterior(current) + log_proposal_ratio


def post_intervention(
    dag: Dag, tables: Sequence[Table], treatment: int, level: int
) -> Float[np.ndarray, "*column"]:
    """Equation 3: the joint law when the treatment is set, by the truncated factorisation."""
    operands: list[Any] = [np.eye(tables[treatment].shape[-1])[level], [treatment]]
    for child, parents in enumerate(dag):
        operands += [tables[child], [*parents, child]] if child != treatment else []
    return np.einsum(*operands, list(range(len(dag))))


def causal_effect(dag: Dag, tables: Sequence[Table], treatment: int, outcome: int) -> float:
    """Equations 4 to 6: the chance of the outcome's level 1, under level 1 less under level 0."""
    treated, control = (post_intervention(dag, tables, treatment, level) for level in (1, 0))
    return float((treated - control).take(1, outcome).sum())
