"""The labels as counts: how many rows of each pattern each slot holds.

Identical rows are exchangeable, so moves can work on these counts, at a cost that follows the
distinct rows. Labels are dealt out again afterwards.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from numpyro_dagmix._mcmc.counting.members import padded_length
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._xla.loops import at, bump, integer, loop, put
from numpyro_dagmix._xla.noise import Stream, below

PatternCounts = Int[Array, "slot pattern"]


def count_patterns(target: Target, labels: Int[Array, " row"], slots: int) -> PatternCounts:
    def add(row: Array, pattern_counts: Array) -> Array:
        return bump(pattern_counts, 1, at(labels, row), at(target.pattern_of, row))

    return loop(target.num_rows, add, jnp.zeros((slots, padded_length(len(labels))), jnp.int32))


def deal_labels(
    stream: Stream, target: Target, pattern_counts: PatternCounts, order: Int[Array, " slot"]
) -> tuple[Int[Array, " row"], PatternCounts]:
    """Labels with these counts, each arrangement equally likely. This uses the counts up."""
    pattern_of, rows = target.pattern_of, target.num_rows
    totals = loop(
        rows, lambda row, sums: bump(sums, 1, at(pattern_of, row)), jnp.zeros_like(pattern_of)
    )

    def deal(row: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        labels, pattern_counts, left = state
        pattern = at(pattern_of, row)

        def look_further(search: tuple[Array, Array]) -> tuple[Array, Array]:
            index = search[0] + 1
            return index, search[1] - at(pattern_counts, at(order, index), pattern)

        start = integer(-1), below(stream, row, at(left, pattern))
        index, _ = lax.while_loop(
            lambda search: (search[1] >= 0) & (search[0] < len(order)), look_further, start
        )
        slot = at(order, index)
        taken = -integer(index >= 0)  # waits for the search, so that nothing is copied
        return (
            put(labels, slot, row),
            bump(pattern_counts, -1, slot, pattern),
            bump(left, taken, pattern),
        )

    return loop(rows, deal, (jnp.full_like(pattern_of, -1), pattern_counts, totals))[:2]
