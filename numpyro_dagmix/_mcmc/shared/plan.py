"""What the sampler with shared columns knows of a table, and how much of each move it makes."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Int8
from scipy.special import xlogy

from numpyro_dagmix._mcmc.padding import padded_size
from numpyro_dagmix._mcmc.plan import cumulative_mix
from numpyro_dagmix._model.graphs import EdgeRules
from numpyro_dagmix._model.target import on_host
from numpyro_dagmix._nodes.kinds import nodes_of
from numpyro_dagmix._nodes.node import Node
from numpyro_dagmix._nodes.scales import is_numeric, model_cuts, model_values
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._xla.arrays import evenly_spaced

OPENING, MOST_TRIALS = 30, 24  # sweeps
ASSOCIATION_ROWS = 5000
GAPS_AT_ONCE = 16
OUTLIERS, OUTLIER_ENTRIES = 16, 64


class Entries(NamedTuple):
    """A table's cells, padded to a standard number of rows."""

    codes: Int8[Array, "column row"]
    values: Float[Array, "column row"]  # as the nodes see them


class Gaps(NamedTuple):
    """The missing cells, column by column."""

    rows: Int[Array, " missing"]
    starts: Int[Array, " column_and_end"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SharedPlan:
    """A sweep of the sampler with shared columns. All but `nodes` and `axis` is traced."""

    nodes: tuple[Node, ...] = field(metadata={"static": True})  # the kinds that the table has
    kinds: Int[Array, " column"]  # places in `nodes`
    numeric: Bool[Array, " column"]
    cells: Entries  # with 0 in a missing one
    cuts: Float[Array, "column cut"]
    gaps: Gaps | None
    # A child is offered a parent that is drawn uniformly from its row of `partners`.
    partners: Int[Array, "child entry"]
    log_preference: Float[Array, "child parent"]  # that chance, over the uniform one
    mix: Float[Array, " kind"]  # cumulative over dags.KINDS
    proposals: Int[Array, ""]  # for the graph, in a sweep on average
    graph_every: Int[Array, ""]  # sweeps, whose proposals are made together and share their scores
    first_proposals: Int[Array, ""]  # after the opening, and after a trial's move
    strength_every: Int[Array, ""]  # sweeps; a step for the strength scores every family again
    label_rounds: Int[Array, ""]
    birth_chance: Float[Array, ""]  # of birth-death, from halfway through warm-up
    split_chance: Float[Array, ""]  # of an attempt to split or merge, in any other sweep
    outliers: Int[Array, " entry"]  # the rows that it is offered, the farthest most often
    # The first sweeps fit latent classes. Random labels would make every column shared, and then
    # nothing would move them.
    opening: Int[Array, ""]
    trials: Int[Array, " 2"]  # the range of sweeps, each of which tries other clusters
    warmup: Int[Array, ""]  # sweeps
    tunes_strength: Bool[Array, ""] | None  # None leaves the tuner out of the program
    axis: str | None = field(default=None, metadata={"static": True})  # of the mesh, if sharded


def shared_plan(
    table: Table, rules: EdgeRules, proposals: int | None, warmup: int, tunes_strength: bool
) -> SharedPlan:
    """The default plan for a table whose scales are chosen."""
    (rows, width), (nodes, kinds) = table.codes.shape, nodes_of(table)
    movable = bool((rules.allowed & ~rules.required).any())
    padding = [(0, 0), (0, padded_size(rows) - rows)]
    codes, values = np.maximum(table.codes, 0), np.nan_to_num(model_values(table))
    numeric = is_numeric(table)
    partners = _partners(table, rules)
    chances = np.array([np.bincount(row, minlength=width) for row in partners]) / partners.shape[1]
    proposed, opening = _proposals_by_kind(width), min(OPENING, warmup // 5)
    return SharedPlan(
        nodes=nodes,
        kinds=on_host(kinds),
        numeric=on_host(numeric, bool),
        cells=Entries(
            on_host(np.pad(codes.T, padding), np.int8),
            on_host(np.pad(values.T, padding), np.float32),
        ),
        cuts=on_host(_padded_cuts(table), np.float32),
        gaps=_gaps(table),
        partners=on_host(partners),
        log_preference=on_host(np.log(chances * width), np.float32),
        mix=cumulative_mix(proposed),
        proposals=on_host((proposals or sum(proposed.values())) * movable),
        graph_every=on_host(np.clip(rows // 1000, 1, 4)),
        first_proposals=on_host(40 * width * movable),
        # Many columns fix the strength closely, so then it need not move often.
        strength_every=on_host(1 if tunes_strength or width <= 12 else 4),
        label_rounds=on_host(2),
        birth_chance=on_host(0.3 * numeric.any(), np.float32),
        split_chance=on_host(0.05, np.float32),
        outliers=on_host(_outliers(values[:, numeric])),
        opening=on_host(opening),
        trials=on_host(4 * opening // 3 + np.array([0, min(MOST_TRIALS, warmup // 8)])),
        warmup=on_host(warmup),
        tunes_strength=on_host(True, bool) if tunes_strength else None,
    )


def _proposals_by_kind(width: int) -> dict[str, int]:
    """How many of each kind a sweep makes on average."""
    # These grow with the pairs of columns, since a cluster stands in for an edge not yet found.
    links = (min(width**2 // 8 + width, 10 * width) + 10) // 3
    # Directions move by a random walk, so they need many steps. Few of those need a new score.
    turns = {"reverse": 2 * width, "deal": 5 * width, "trade": width}
    return {"insert": links, "delete": links, "replace": links // 3} | turns


def _padded_cuts(table: Table) -> Float[np.ndarray, "column cut"]:
    cuts = model_cuts(table)
    return np.pad(cuts, [(0, 0), (0, -cuts.shape[1] % 4)], constant_values=np.inf)


def _gaps(table: Table) -> Gaps | None:
    columns, rows = np.nonzero(table.codes.T < 0)
    if not len(rows):
        return None
    counts = np.bincount(columns, minlength=len(table.columns))
    padded = np.resize(rows, padded_size(len(rows)) + GAPS_AT_ONCE)
    return Gaps(on_host(padded), on_host(np.r_[0, counts.cumsum()]))


def _by_weight(weights: Float[np.ndarray, " rank"], entries: int) -> Int[np.ndarray, " entry"]:
    """So many ranks, each repeated in proportion to its weight."""
    return np.searchsorted(weights.cumsum() / weights.sum(), (np.arange(entries) + 0.5) / entries)


def _outliers(scores: Float[np.ndarray, "row number"]) -> Int[np.ndarray, " entry"]:
    """The rows with the greatest Mahalanobis distances, repeated inversely to their ranks."""
    precision = np.linalg.inv(scores.T.astype(float) @ scores + np.eye(scores.shape[1]))
    farthest = np.argsort(-(scores @ precision * scores).sum(1), kind="stable")[:OUTLIERS]
    return farthest[_by_weight(1 / np.arange(1, len(farthest) + 1), OUTLIER_ENTRIES)]


def _partners(table: Table, rules: EdgeRules) -> Int[np.ndarray, "child entry"]:
    """Every column once, and then three times as many entries for the child's closest associates.

    Uniform proposals would take as many sweeps to find an edge as there are columns.
    """
    width = len(table.columns)
    association = np.where(rules.allowed.T, _association(table), -np.inf)
    ranked = np.argsort(-association, axis=1, kind="stable")
    ranks = _by_weight(np.arange(2, width + 2) ** -1.5, 3 * width)
    return np.concatenate([ranked, ranked[:, ranks]], 1)


def _association(table: Table) -> Float[np.ndarray, "column column"]:
    """The G-statistic of each pair of columns' levels, less twice its degrees of freedom."""
    codes, levels = table.codes[evenly_spaced(len(table.codes), ASSOCIATION_ROWS)], table.num_levels
    owners = np.repeat(np.arange(len(levels)), levels)
    ones = (codes[:, owners] == np.concatenate([np.arange(count) for count in levels])).astype("f4")
    starts, joint = np.flatnonzero(np.diff(owners, prepend=-1)), (ones.T @ ones).astype(float)
    margins = np.add.reduceat(joint, starts, 1)  # among the rows that have the other column
    totals = np.add.reduceat(margins, starts, 0)
    of_joint = np.add.reduceat(np.add.reduceat(xlogy(joint, joint), starts, 0), starts, 1)
    of_margins = np.add.reduceat(xlogy(margins, margins), starts, 0)
    statistic = 2 * (of_joint - of_margins - of_margins.T + xlogy(totals, totals))
    return statistic - 2 * np.outer(np.subtract(levels, 1), np.subtract(levels, 1))
