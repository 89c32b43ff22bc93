"""The posterior in which an effect is estimated: that of graphs with an edge from cause to outcome.

Averaging over graphs that lack the edge shrinks a weak effect to exactly 0, and its interval then
misses it. Nor can the edge be added to finished draws: where it was absent, the clusters have
formed so as to explain the association themselves. So the table is sampled with the edge in place.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from numpyro_dagmix._api.sampling import repeat
from numpyro_dagmix._model.graphs import Constraints, edge_rules
from numpyro_dagmix._model.prior import Prior
from numpyro_dagmix._queries.edges import average_edges
from numpyro_dagmix._queries.effects.identification import refuse_effect_back_in_time
from numpyro_dagmix._queries.effects.questions import Question
from numpyro_dagmix._queries.partition import pooled_labels
from numpyro_dagmix._queries.subgroups import subgroup_draws
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._words import keyword
from numpyro_dagmix._xla.arrays import flat

# With an edge this probable, the draws that lack it are too few to fill a tail of a 95% interval.
NEARLY_SURE = 0.975


def is_optional(prior: Prior, optional_edge: bool | None) -> bool:
    """What the argument `optional_edge` comes to: by default, true under the paper's prior only."""
    if optional_edge not in (None, True, False):
        raise ValueError(f"optional_edge must be True, False or None; got {optional_edge!r}.")
    return prior == Prior.paper() if optional_edge is None else bool(optional_edge)


def with_required_edges(
    constraints: Constraints, table: Table, questions: Iterable[Question]
) -> Constraints:
    """The constraints with each edge from a treatment to its outcome that they leave possible."""
    for question in questions:
        for treatment in np.flatnonzero(question.treatments):
            edge = table.names[treatment], table.names[question.outcome]
            edges = list(dict.fromkeys([*constraints.required, edge]))
            stricter = replace(constraints, required=edges)
            with suppress(ValueError):  # the edge is ruled out, or would close a cycle
                edge_rules(stricter, table.names, table.num_levels)
                constraints = stricter
    return constraints


def effect_posterior(
    posterior: Posterior, question: Question, optional_edge: bool, progress_bar: bool
) -> Posterior:
    """The draws that answer a question: the fit's own if they can, or else a further run's."""
    refuse_effect_back_in_time(posterior, question)
    if optional_edge:
        return posterior
    table = posterior.table
    constraints = with_required_edges(posterior.constraints, table, [question])
    added = edge_rules(constraints, table.names, table.num_levels).required
    added &= ~posterior.rules.required
    if not added.any() or _least_probability(posterior, added) >= NEARLY_SURE:
        return posterior
    if posterior.run.composed or posterior.run.with_term:
        edges = [
            edge for edge in constraints.required if edge not in posterior.constraints.required
        ]
        raise ValueError(
            "This fit's graphs often lack an edge from the treatment to the outcome, which "
            "shrinks the effect, and as part of a larger model it cannot be sampled again here. "
            f"Is the effect's size your question? Then run it with Constraints(required={edges}). "
            f"To average over the graphs as they are, pass {keyword('optional_edge', True)}."
        )
    return posterior.remember(constraints, lambda: repeat(posterior, constraints, progress_bar))


def _least_probability(posterior: Posterior, edges: np.ndarray) -> float:
    """The least probability of any of these edges, in any subgroup or over all subjects."""
    overall = average_edges(pooled_labels(posterior), flat(posterior.draws.parents))
    return min(overall[edges].min(), subgroup_draws(posterior).edges.mean[:, edges].min())
