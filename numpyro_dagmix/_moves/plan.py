"""How much of each move a sweep makes. A plan is traced, so changing it compiles nothing."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int


class LargeMoves(NamedTuple):
    """Split-merge attempts come in tiers of effort: the longer the annealing, the rarer."""

    tries: Int[Array, ""]  # chances of an attempt in a sweep
    chances: Float[Array, " tier"]  # cumulative; the rest of the time there is no attempt
    shapes: Float[Array, "tier shape"]  # cumulative over (before, after), and symmetric in them
    pace: Float[Array, " tier"]
    passes: Int[Array, " tier"]
    proposals: Int[Array, " tier"]


class Plan(NamedTuple):
    row_sweeps: Int[Array, ""]
    mix: Float[Array, " kind"]  # cumulative over edges.KINDS
    proposals: Int[Array, ""]  # for a cluster's DAG
    proposals_a_row: Int[Array, ""]  # limits that for small clusters, whose DAGs matter little
    spare_proposals: Int[Array, ""]  # for one empty slot's DAG
    first_proposals: Int[Array, ""]  # for every slot's DAG, in a chain's first sweep
    warmup: Int[Array, ""]  # sweeps
    tunes_strength: Bool[Array, ""]
    large: LargeMoves | None
