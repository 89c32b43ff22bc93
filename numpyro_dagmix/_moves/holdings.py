"""The labels as counts: how many rows of each pattern each slot holds.

Identical rows are exchangeable, so moves can work on these counts, at a cost that follows the
distinct rows. Labels are dealt out again afterwards.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from numpyro_dagmix._model.members import padded_length
from numpyro_dagmix._model.scalar import at, bump, integer, loop, put
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._moves.noise import Stream, below

Holdings = Int[Array, "slot pattern"]


def count_holdings(target: Target, labels: Int[Array, " row"], slots: int) -> Holdings:
    def add(row: Array, holdings: Array) -> Array:
        return bump(holdings, 1, at(labels, row), at(target.twin, row))

    return loop(target.num_rows, add, jnp.zeros((slots, padded_length(len(labels))), jnp.int32))


def deal_labels(
    stream: Stream, target: Target, holdings: Holdings, order: Int[Array, " slot"]
) -> tuple[Int[Array, " row"], Holdings]:
    """Labels with these counts, each arrangement equally likely. This uses the holdings up."""
    twin, rows = target.twin, target.num_rows
    totals = loop(rows, lambda row, sums: bump(sums, 1, at(twin, row)), jnp.zeros_like(twin))

    def deal(row: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        labels, holdings, left = state
        pattern = at(twin, row)

        def look_further(search: tuple[Array, Array]) -> tuple[Array, Array]:
            index = search[0] + 1
            return index, search[1] - at(holdings, at(order, index), pattern)

        start = integer(-1), below(stream, row, at(left, pattern))
        index, _ = lax.while_loop(
            lambda search: (search[1] >= 0) & (search[0] < len(order)), look_further, start
        )
        slot = at(order, index)
        taken = -integer(index >= 0)  # waits for the search, so that nothing is copied
        return put(labels, slot, row), bump(holdings, -1, slot, pattern), bump(left, taken, pattern)

    return loop(rows, deal, (jnp.full_like(twin, -1), holdings, totals))[:2]
