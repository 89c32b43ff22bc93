"""For warm-up: which two clusters are most worth trying to merge."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from numpyro_dagmix._mcmc.parallel.plan import ParallelPlan
from numpyro_dagmix._mcmc.parallel.shards import LAST, Rows, least, total
from numpyro_dagmix._xla.loops import at, integer, loop, real
from numpyro_dagmix._xla.noise import Stream, uniform


def suspects(
    stream: Stream, plan: ParallelPlan, rows: Rows, sizes: Int[Array, " slot"]
) -> Int[Array, " 2"]:
    """A row of a large cluster, and one of a smaller cluster whose columns look like its own."""
    order, count = jnp.argsort(-sizes), (sizes > 0).sum(dtype=jnp.int32)
    # Mostly one of the smallest, and never the largest unless it is alone.
    rank = count - 1 - integer(real(count - 1) * uniform(stream, 0) ** 3)
    small = order[rank]

    def compare(column: Array, distances: Array) -> Array:
        first_level = integer((at(rows.codes, column) == 0) & (rows.index >= 0))
        found = total(plan, jnp.zeros_like(sizes).at[rows.labels].add(first_level))
        shares = real(found) / real(jnp.maximum(sizes, 1))
        return distances + jnp.abs(shares - shares[small])

    distances = loop(len(rows.codes), compare, jnp.zeros(len(sizes), jnp.float32))
    # Noise lets the second nearest have a turn.
    distances *= 1 + uniform(stream, 1 + jnp.arange(len(sizes))) / 2
    large = order[jnp.where(jnp.arange(len(sizes)) < rank, distances[order], jnp.inf).argmin()]
    members = rows.labels == jnp.stack([large, small])[:, None]
    return least(plan, jnp.where(members, rows.index, LAST).min(1))
