"""How much of each move a parallel sweep makes, and how the rows are laid out."""

from dataclasses import dataclass, field

import jax
from jaxtyping import Array, Bool, Float, Int


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ParallelPlan:
    mix: Float[Array, " kind"]  # cumulative over edges.KINDS
    proposals: Int[Array, ""]  # for a cluster's DAG
    proposals_a_row: Int[Array, ""]  # limits that for small clusters
    spare_proposals: Int[Array, ""]  # for the DAG of a slot with one row or none
    first_proposals: Int[Array, ""]  # for such a DAG that has not been drawn yet
    row_sweeps: Int[Array, ""]
    birth_chance: Float[Array, ""]  # that a draw of the labels also makes and removes singletons
    split_chance: Float[Array, ""]  # of an attempt to split or merge, in a sweep
    guided_chance: Float[Array, ""]  # that an attempt allocates by the data, not at random
    passes: Int[Array, ""]  # over the rows, to launch a guided allocation
    warmup: Int[Array, ""]  # sweeps
    growth: Int[Array, ""]  # the first sweeps of warm-up, in which only some rows count
    first_share: Float[Array, ""]  # of the rows, where growth starts
    tunes_strength: Bool[Array, ""]
    most_levels: int = field(metadata={"static": True})
    block: int = field(metadata={"static": True})  # rows handled at once
    axis: str | None = field(default=None, metadata={"static": True})  # of the mesh, if sharded
