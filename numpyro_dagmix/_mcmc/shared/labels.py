"""Blocked Gibbs steps for the labels, among the clusters that exist (Chang and Fisher 2013).

A round draws the weights and the parameters of the columns that differ, and then every label.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from numpyro_dagmix._mcmc.shared import families
from numpyro_dagmix._mcmc.shared.context import Clusters, Context
from numpyro_dagmix._mcmc.shared.families import Buffers, Scratch
from numpyro_dagmix._mcmc.state import Chain
from numpyro_dagmix._nodes.node import Node
from numpyro_dagmix._xla import noise
from numpyro_dagmix._xla.loops import at, fold, integer, loop, put, real, take
from numpyro_dagmix._xla.noise import Stream, below, substream, uniform

_LEAST_CHANCE = 1e-30


class _Round(NamedTuple):
    labels: Int[Array, " row"]
    chances: Float[Array, "row group"]  # from which they were drawn
    surprise: Float[Array, ""]  # minus the log of the chance of all the labels
    divergence: Float[Array, ""]  # of the chances from those of the round before


def weight_shapes(sizes: Int[Array, " group"]) -> Float[Array, " group"]:
    """Given the partition, the clusters' weights are Dirichlet with these parameters."""
    return real(jnp.maximum(sizes, 1))


def move_labels(
    stream: Stream, context: Context, chain: Chain, may_empty: Bool[Array, ""]
) -> tuple[Int[Array, " row"], Float[Array, ""]]:
    """The labels after the plan's rounds, and an estimate of their entropy.

    The surprise of the labels given the parameters bounds that entropy from below. By Laplace's
    method, the first term of what it misses is half the divergence between two rounds' chances.
    With `may_empty`, which is for warm-up alone, a cluster can lose all its rows.
    """
    target, plan, labels = context.target, context.plan, chain.position.labels
    slots = len(chain.position.parents)

    def one_round(
        index: Array, last: _Round, scratch: Scratch, fits: Array
    ) -> tuple[_Round, Scratch, Array]:
        of_weights = substream(stream, index, "weights")
        of_parameters = substream(stream, index, "parameters")
        of_labels = substream(stream, index, "labels")
        clusters = Clusters.of(target, last.labels, slots)
        weights = noise.log_gamma(of_weights, weight_shapes(clusters.sizes))
        weights = jnp.where(np.arange(slots) < clusters.groups.number, weights, -jnp.inf)

        def begin(row: Array, fits: Array) -> Array:
            if context.row_terms is None:
                return put(fits, weights, row)
            return put(fits, weights + take(at(context.row_terms, row), clusters.slots), row)

        fits = loop(target.num_rows, begin, fits)
        scratch, fits = _add_columns(of_parameters, context, chain, clusters, scratch, fits)
        return _draw_labels(of_labels, context, clusters, fits, last, may_empty), scratch, fits

    zeros = jnp.zeros((len(labels), slots), jnp.float32)
    first = _Round(labels, zeros, jnp.float64(0), jnp.float64(0))
    several = Clusters.of(target, labels, slots).groups.number > 1
    rounds = plan.label_rounds * integer(target.learn_labels & several)
    last, _, _ = fold(rounds, one_round, first, families.empty_scratch(plan, slots), zeros)
    return last.labels, last.surprise + last.divergence / 2


def _add_columns(
    stream: Stream,
    context: Context,
    chain: Chain,
    clusters: Clusters,
    scratch: Scratch,
    fits: Array,
) -> tuple[Scratch, Float[Array, "row group"]]:
    """Draw the parameters of each column that differs, and add its log densities to `fits`."""
    target, plan, cells, _, strength, _ = context
    sharing, count = chain.sharing, clusters.groups.number
    assert sharing is not None

    def add_column(child: Array, scratch: Scratch, fits: Array) -> tuple[Scratch, Array]:
        def add(_: Array, scratch: Scratch, fits: Array) -> tuple[Scratch, Array]:
            family = families.family_of(target, plan, child, at(sharing.graph, child))

            def kept(group: Array) -> families.Subset:
                slot = at(clusters.slots, group)
                return family.subset_of(at(chain.position.parents, slot, child))

            def of_kind(node: Node, buffers: Buffers, fits: Array) -> tuple[Buffers, Array]:
                buffers = families.tally(node, buffers, target, cells, family, clusters.groups)
                buffers = families.draw_parameters(
                    substream(stream, child), node, buffers, target, family, count, kept, strength
                )
                fits = families.add_log_densities(node, buffers, target, cells, family, count, fits)
                return buffers, fits

            return families.by_kind(plan, child, of_kind, scratch, fits)

        return fold(at(sharing.differs, child), add, scratch, fits)

    return fold(target.num_columns, add_column, scratch, fits)


def _draw_labels(
    stream: Stream,
    context: Context,
    clusters: Clusters,
    fits: Float[Array, "row group"],
    last: _Round,
    may_empty: Bool[Array, ""],
) -> _Round:
    """Draw the labels in turn, from a random row on, given which row is each cluster's first.

    So that row stays, and an earlier one cannot join its cluster. No cluster is ever emptied.
    """
    rows, (of_row, count) = context.target.num_rows, clusters.groups
    start = below(stream, rows, rows)

    def visit(turn: Array, found: _Round, opened: Array) -> tuple[_Round, Array]:
        row = lax.rem(start + turn, rows)
        own, logs = at(of_row, row), at(fits, row)
        allowed = jnp.where(opened, logs, -jnp.inf)
        drawn = _choose(uniform(stream, row), jnp.exp(allowed - allowed.max()), count)
        group = jnp.where(at(opened, own), drawn, own)
        chances = jnp.exp(logs - logs.max())
        chances /= chances.sum()
        before = at(found.chances, row)
        # Triangular discrimination: near the Kullback-Leibler divergence, but bounded.
        gap = ((chances - before) ** 2 / (chances + before + _LEAST_CHANCE)).sum()
        found = _Round(
            put(found.labels, at(clusters.slots, group), row),
            put(found.chances, chances + 0 * gap, row),  # waits for the read, so nothing is copied
            found.surprise - jnp.log(at(chances, group) + _LEAST_CHANCE),
            found.divergence + gap,
        )
        return found, opened | (np.arange(len(opened), dtype=np.int32) == own)

    fresh = last._replace(surprise=jnp.float64(0), divergence=jnp.float64(0))
    return fold(rows, visit, fresh, jnp.full(len(clusters.slots), may_empty))[0]


def _choose(quantile: Array, weights: Float[Array, " group"], count: Array) -> Int[Array, ""]:
    """The group at a quantile of the weights. One with no weight is never chosen."""
    threshold = quantile * weights.sum()

    def offer(group: Array, chosen: Array, before: Array) -> tuple[Array, Array]:
        weight = at(weights, group)
        return jnp.where((before <= threshold) & (weight > 0), group, chosen), before + weight

    return fold(count, offer, integer(0), real(0))[0]
