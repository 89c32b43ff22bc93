"""The birth or death of a cluster of one row (Neal 2000, Algorithm 7), for a table's outliers.

A row that lies far from every cluster may be as probable alone. The step for the labels opens and
closes no cluster, and a split hardly ever picks out one given row. So without this move a chain
keeps such a row where warm-up left it, and the chains differ on the edges that the row sways.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from numpyro_dagmix._mcmc.shared.context import Context, Grouping
from numpyro_dagmix._mcmc.shared.regrouping import Regrouping, log_split_ratio
from numpyro_dagmix._xla.loops import at, integer, put, real
from numpyro_dagmix._xla.noise import Stream, below


def log_birth_ratio(concentration: Array, companions: Array, clusters: Array) -> Float[Array, ""]:
    """For a row that leaves so many `companions`, and could return to any of so many `clusters`."""
    sizes = jnp.stack([companions, jnp.ones_like(companions)]).astype(jnp.float64)
    return log_split_ratio(concentration, sizes, clusters)


def propose_birth_or_death(
    stream: Stream, context: Context, labels: Int[Array, " row"], slots: int, concentration: Array
) -> Regrouping:
    """One of the plan's outliers leaves its cluster or, if it is alone, joins another."""
    outliers, clusters = context.plan.outliers, Grouping.of(context, labels, slots)
    row = at(outliers, below(stream, 0, len(outliers)))
    own, count = at(clusters.groups.of_row, row), clusters.groups.number
    alone = at(clusters.sizes, own) == 1
    partner = lax.rem(own + 1 + below(stream, 1, count - 1), count)
    spare = count + below(stream, 2, slots - count)
    companions = jnp.where(alone, at(clusters.sizes, partner), at(clusters.sizes, own) - 1)
    of_birth = log_birth_ratio(concentration, companions, count - integer(alone))
    return Regrouping(
        labels=put(labels, at(clusters.slots, jnp.where(alone, partner, spare)), row),
        valid=jnp.where(alone, count > 1, count < slots),
        log_ratio=jnp.where(alone, -of_birth, of_birth),
        entropy=real(0),
    )
