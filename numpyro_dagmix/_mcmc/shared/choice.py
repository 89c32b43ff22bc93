"""Choosing between the paper's model and the one with shared columns."""

import math
from dataclasses import replace

import numpy as np

from numpyro_dagmix._model.graphs import Constraints, edge_rules
from numpyro_dagmix._model.prior import WIDEST_FOR_PAPER_PRIOR, Prior
from numpyro_dagmix._nodes.kinds import nodes_of
from numpyro_dagmix._nodes.node import MOST_PARENTS
from numpyro_dagmix._nodes.scales import in_levels, numeric_columns, with_scales
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._words import keyword


def settle_model(
    table: Table, prior: Prior, constraints: Constraints, sampler: str
) -> tuple[Table, Prior]:
    """The table with its scales, and the prior with nothing left automatic."""
    sharing = prior.sharing
    if sharing is True and sampler == "paper":
        raise ValueError(
            f"{keyword('sampler', 'paper')} is for the paper's model, which shares no column. "
            f"Leave it out, or give {keyword('sharing', False, of='Prior')}."
        )
    if sharing == "auto":
        wide = len(table.columns) > WIDEST_FOR_PAPER_PRIOR
        sharing = sampler != "paper" and (wide or bool(numeric_columns(table)))
    if not sharing:
        uncut = replace(table, scales=None) if table.scales else table
        return in_levels(uncut), prior.settled(False)
    scaled = with_scales(table)
    _require_room(scaled, constraints)
    if len(scaled.scales or {}) == len(scaled.columns) and isinstance(prior.strength, str):
        prior = replace(prior, strength=1.0)  # no column reads it, so there is nothing to learn
    return scaled, prior.settled(True)


def _require_room(table: Table, constraints: Constraints) -> None:
    """Refuse required edges that pass the caps of the model with shared columns."""
    required = edge_rules(constraints, table.names, table.num_levels).required
    (nodes, kinds), numbers = nodes_of(table), table.scales or {}
    for child, name in enumerate(table.names):
        node = nodes[kinds[child]]
        parents = [table.columns[p] for p in np.flatnonzero(required[:, child])]
        by_level = [p for p in parents if not (node.regresses and p.name in numbers)]
        configurations = math.prod(len(parent.levels) for parent in by_level)
        if len(parents) > MOST_PARENTS or configurations > node.most_configurations:
            raise ValueError(
                f"The edges that are required into {name!r} are too many for the model with shared "
                f"columns, which allows it {MOST_PARENTS} parents with {node.most_configurations} "
                "combinations of levels. Require fewer, or use the paper's model with "
                f"{keyword('sharing', False, of='Prior')}."
            )
