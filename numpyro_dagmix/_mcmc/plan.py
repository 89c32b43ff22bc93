"""How much of each move a sweep makes. A plan is traced, so changing it compiles nothing."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int


class SplitMerge(NamedTuple):
    """How split-merge is attempted."""

    chances: Float[Array, " 2"]  # of an attempt in a sweep, in the first half of warm-up and later
    least: Int[Array, ""]  # rows in each part
    steps: Int[Array, ""]  # of the annealing of each DAG
    # Added to the log ratios of a split and of a merge, fading to 0 halfway through warm-up.
    leniency: Float[Array, " 2"]


class Blocks(NamedTuple):
    """The blocked draws of the labels. Each follows a round of DAG moves."""

    rounds: Int[Array, ""]  # in a sweep
    graph_chance: Float[Array, ""]  # that a large cluster's DAG is moved in a round
    sizes: Float[Array, " 2"]  # in rows: clusters take part never below one, always above the other


class Plan(NamedTuple):
    row_sweeps: Int[Array, ""]
    mix: Float[Array, " kind"]  # cumulative over edges.KINDS
    proposals: Int[Array, ""]  # for a cluster's DAG
    proposals_a_row: Int[Array, ""]  # limits that for small clusters, whose DAGs matter little
    spare_proposals: Int[Array, ""]  # for one empty slot's DAG
    first_proposals: Int[Array, ""]  # for every slot's DAG, in a chain's first sweep
    warmup: Int[Array, ""]  # sweeps
    tunes_strength: Bool[Array, ""]
    blocks: Blocks | None
    split_merge: SplitMerge | None
