"""Blocked Gibbs steps for the labels, among the clusters that exist (Chang and Fisher 2013).

A round draws the weights and the parameters of the columns that differ, and then every label.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from numpyro_dagmix._mcmc.shared import families
from numpyro_dagmix._mcmc.shared.context import Context, Grouping
from numpyro_dagmix._mcmc.shared.families import Buffers, Scratch
from numpyro_dagmix._mcmc.shared.parameters import add_log_densities, draw_parameters
from numpyro_dagmix._mcmc.shared.portions import CHUNK
from numpyro_dagmix._mcmc.state import Chain
from numpyro_dagmix._nodes.node import Node
from numpyro_dagmix._xla import noise
from numpyro_dagmix._xla.loops import (
    at,
    fold,
    integer,
    long_sum,
    loop,
    put,
    real,
    take,
    window,
)
from numpyro_dagmix._xla.noise import Stream, below, substream, uniform

_LEAST_CHANCE = 1e-30


class _Round(NamedTuple):
    labels: Int[Array, " row"]
    chances: Float[Array, "group row"]  # from which they were drawn
    # Sums over the chunks of rows.
    surprises: Float[Array, " lane"]  # minus the logs of the labels' chances
    divergences: Float[Array, " lane"]  # of the chances from those of the round before


def weight_shapes(sizes: Int[Array, " group"]) -> Float[Array, " group"]:
    """Given the partition, the clusters' weights are Dirichlet with these parameters."""
    return real(jnp.maximum(sizes, 1))


def may_join(turns: Int[Array, " row"], first: Int[Array, ""]) -> Bool[Array, " row"]:
    """The rows that can join a cluster without displacing its first row."""
    return turns > first


def move_labels(
    stream: Stream, context: Context, chain: Chain, may_empty: Bool[Array, ""]
) -> tuple[Int[Array, " row"], Float[Array, ""], Float[Array, ""]]:
    """The labels after the plan's rounds, and two terms whose sum estimates their entropy.

    The labels' surprise given the parameters bounds that entropy from below. By Laplace's method it
    misses half the sum of f + f^2 / 2 + ..., over the parameters' fractions f of missing
    information. Half the divergence between two rounds' chances is the first term of that series.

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
        clusters = Grouping.of(context, last.labels, slots)
        weights = noise.log_gamma(of_weights, weight_shapes(clusters.sizes))

        def begin(group: Array, fits: Array) -> Array:
            own = jnp.full(len(labels), at(weights, group))
            if context.row_terms is not None:
                own += at(context.row_terms, at(clusters.slots, group))
            return put(fits, own, group)

        fits = loop(clusters.groups.number, begin, fits)
        scratch, fits = _add_columns(of_parameters, context, chain, clusters, scratch, fits)
        return _draw_labels(of_labels, context, clusters, fits, last, may_empty), scratch, fits

    zeros = jnp.zeros((slots, len(labels)), jnp.float32)
    first = _Round(labels, zeros, *jnp.zeros((2, CHUNK), jnp.float32))
    several = Grouping.of(context, labels, slots).groups.number > 1
    rounds = plan.label_rounds * integer(target.learn_labels & several)
    last, _, _ = fold(rounds, one_round, first, families.empty_scratch(plan, slots), zeros)
    surprise, divergence = long_sum(last.surprises), long_sum(last.divergences)
    return last.labels, context.portion.total(surprise), context.portion.total(divergence) / 2


def _add_columns(
    stream: Stream,
    context: Context,
    chain: Chain,
    clusters: Grouping,
    scratch: Scratch,
    fits: Array,
) -> tuple[Scratch, Float[Array, "group row"]]:
    """Draw the parameters of each column that differs, and add its log densities to `fits`."""
    target, plan, portion, cells, _, strength, _ = context
    sharing, count = chain.sharing, clusters.groups.number
    assert sharing is not None

    def add_column(child: Array, scratch: Scratch, fits: Array) -> tuple[Scratch, Array]:
        family = families.family_of(target, plan, child, at(sharing.graph, child))
        kept = clusters.kept(family, chain.position.parents)

        def of_kind(node: Node, buffers: Buffers, fits: Array) -> tuple[Buffers, Array]:
            buffers = families.tally(node, buffers, portion, cells, family, clusters.groups)
            buffers = draw_parameters(
                substream(stream, child), node, buffers, target, family, count, kept, strength
            )
            fits = add_log_densities(node, buffers, portion, cells, family, count, fits)
            return buffers, fits

        return families.by_kind(plan, child, of_kind, scratch, fits, at(sharing.differs, child))

    return fold(target.num_columns, add_column, scratch, fits)


def _draw_labels(
    stream: Stream,
    context: Context,
    clusters: Grouping,
    fits: Float[Array, "group row"],
    last: _Round,
    may_empty: Bool[Array, ""],
) -> _Round:
    """Draw the labels, given which row is each cluster's first, counting from a random row.

    So that row stays, and an earlier one cannot join its cluster. No cluster is ever emptied.
    """
    rows, (of_row, count) = context.target.num_rows, clusters.groups
    origin = below(substream(stream, "origin"), 0, rows)

    def find_first(turn: Array, firsts: Array) -> Array:
        group = at(of_row, lax.rem(origin + turn, rows))
        return put(firsts, jnp.minimum(at(firsts, group), turn), group)

    none_yet = jnp.full_like(clusters.slots, rows)
    firsts = context.portion.alone(partial(loop, rows, find_first), none_yet)
    firsts = jnp.where(may_empty, -1, firsts)

    def draw_chunk(start: Array, found: _Round) -> _Round:
        places = start + np.arange(CHUNK, dtype=np.int32)
        turns, own = places - origin + rows * (places < origin), window(of_row, (CHUNK,), start)

        def logs_of(group: Array) -> Array:
            return window(fits, (1, CHUNK), group, start)[0]

        def offer(
            group: Array, chosen: Array, best: Array, top: Array
        ) -> tuple[Array, Array, Array]:
            gumbel = -jnp.log(-jnp.log(uniform(substream(stream, group), places)))
            key = jnp.where(may_join(turns, at(firsts, group)), logs_of(group) + gumbel, -jnp.inf)
            chosen = jnp.where(key > best, group, chosen)
            return chosen, jnp.maximum(key, best), jnp.maximum(top, logs_of(group))

        def compare(
            group: Array, chances: Array, gaps: Array, of_chosen: Array
        ) -> tuple[Array, Array, Array]:
            now = jnp.exp(logs_of(group) - top) / total
            before = window(chances, (1, CHUNK), group, start)[0]
            # Triangular discrimination: near the Kullback-Leibler divergence, but bounded.
            gaps += (now - before) ** 2 / (now + before + _LEAST_CHANCE)
            now += 0 * gaps  # waits for the read, so that nothing is copied
            return put(chances, now, group, start), gaps, jnp.where(chosen == group, now, of_chosen)

        zeros = jnp.zeros(CHUNK, jnp.float32)
        chosen, _, top = fold(count, offer, own, zeros - jnp.inf, zeros - jnp.inf)
        chosen = jnp.where(turns == take(firsts, jnp.minimum(own, count - 1)), own, chosen)
        total = loop(count, lambda group, total: total + jnp.exp(logs_of(group) - top), zeros)
        chances, gaps, of_chosen = fold(count, compare, found.chances, zeros, zeros)
        labels = take(clusters.slots, jnp.minimum(chosen, count - 1))
        return _Round(
            put(found.labels, jnp.where(places < rows, labels, -1), start),
            chances,
            found.surprises - jnp.where(places < rows, jnp.log(of_chosen + _LEAST_CHANCE), 0),
            found.divergences + jnp.where(places < rows, gaps, 0),
        )

    none = jnp.zeros_like(last.surprises)
    found = context.portion.for_each(draw_chunk, last._replace(surprises=none, divergences=none))
    return found._replace(labels=last.labels + context.portion.total(found.labels - last.labels))
