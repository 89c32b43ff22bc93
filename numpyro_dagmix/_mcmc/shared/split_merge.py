"""Split-merge from a launch state (Jain and Neal 2004), with all but the graph summed out."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from numpyro_dagmix._mcmc import dags
from numpyro_dagmix._mcmc.shared import families
from numpyro_dagmix._mcmc.shared.context import Context, Grouping, score_column
from numpyro_dagmix._mcmc.shared.families import Scratch
from numpyro_dagmix._mcmc.shared.launch import Inside, launch, part_sizes
from numpyro_dagmix._xla.loops import at, fold, integer, long_sum, loop, real
from numpyro_dagmix._xla.noise import Stream, below, substream, uniform
from numpyro_dagmix._xla.special import log_gamma

# So often a split ignores the data. That lets two clusters merge that no launch would find.
BLIND_CHANCE = 0.1


def log_split_ratio(concentration: Array, sizes: Float[Array, " 2"], count: Array) -> Array:
    """The prior odds of a split into parts of these sizes, times those of choosing its merge.

    `count` is the number of clusters after the split.
    """
    of_sizes = log_gamma(sizes).sum() - log_gamma(sizes.sum())
    return jnp.log(concentration) + of_sizes - jnp.log(count.astype(sizes.dtype))


def log_proposal(odds: Float[Array, " row"], inside: Inside, second: Inside) -> Array:
    """The log chance that a split gives these parts. Either part is as likely to come second."""
    signed = jnp.where(second, odds, -odds)
    each_way = -jnp.logaddexp(0, jnp.stack([-signed, signed], 1)).astype(jnp.float64)
    guided = jnp.logaddexp(*long_sum(jnp.where(inside[:, None], each_way, 0)))
    sizes = part_sizes(inside, second)
    blind = log_gamma(sizes + 1).sum() - log_gamma(sizes.sum() + 2)
    return jnp.logaddexp(np.log((1 - BLIND_CHANCE) / 2) + guided, np.log(BLIND_CHANCE) + blind)


def split_or_merge(
    stream: Stream,
    context: Context,
    labels: Int[Array, " row"],
    graph: dags.Parents,
    slots: int,
    concentration: Array,
    bonus: Array,
) -> tuple[Int[Array, " row"], Bool[Array, ""], Float[Array, ""]]:
    """The labels after one attempt, whether it was accepted, and the change in their entropy.

    `bonus` is added to the log ratio in warm-up. A single cluster gets none, so that one network
    with no subgroups stays among the modes that the search compares.
    """
    target, clusters = context.target, Grouping.of(context.target, labels, slots)
    choices = substream(stream, "choices")
    of_launch = substream(stream, "launch")
    of_rows = substream(stream, "rows")
    of_scores = substream(stream, "scores")
    count, rows = clusters.groups.number, np.arange(len(labels), dtype=np.int32)
    splits, first = uniform(choices, 0) < 0.5, below(choices, 1, count)
    partner = lax.rem(first + 1 + below(choices, 2, count - 1), count)
    spare = count + below(choices, 3, slots - count)
    keeper, other = at(clusters.slots, first), at(clusters.slots, jnp.where(splits, spare, partner))
    inside = (target.num_rows > rows) & ((labels == keeper) | (labels == other))

    def attempt(_: Array, labels: Array, *unused: Array) -> tuple[Array, Array, Array]:
        scratch = families.empty_scratch(context.plan, slots)
        terms = jnp.zeros((2, len(rows)), jnp.float32)
        if context.row_terms is not None:
            terms = jnp.stack([at(context.row_terms, slot) for slot in (keeper, other)])
        scratch, odds = launch(of_launch, context, scratch, graph, slots, inside, terms)
        chances = lax.logistic(jnp.where(uniform(choices, 4) < 0.5, odds, -odds))
        chances = jnp.where(uniform(choices, 5) < BLIND_CHANCE, uniform(choices, 6), chances)
        second = inside & jnp.where(splits, uniform(of_rows, rows) < chances, labels == other)
        proposed = jnp.where(inside, jnp.where(second & splits, other, keeper), labels)
        sizes = part_sizes(inside, second)
        of_split = log_split_ratio(concentration, sizes, count + integer(splits))
        entropy = -log_proposal(odds, inside, second)
        gain = _gain(of_scores, context, scratch, graph, slots, labels, proposed)
        sign = jnp.where(splits, 1, -1)
        log_ratio = gain + sign * (of_split + entropy) + jnp.where(count > 1, bonus, 0)
        accepted = (sizes > 0).all() & (jnp.log(uniform(choices, 7)) < log_ratio)
        return (
            jnp.where(accepted, proposed, labels),
            accepted,
            jnp.where(accepted, real(sign * entropy), 0),
        )

    possible = jnp.where(splits, count < slots, count > 1)
    return fold(possible, attempt, labels, jnp.bool_(False), real(0))


def _gain(
    stream: Stream,
    context: Context,
    scratch: Scratch,
    graph: dags.Parents,
    slots: int,
    before: Int[Array, " row"],
    after: Int[Array, " row"],
) -> Float[Array, ""]:
    """The change in the log likelihood, of the table and of any term, with the labels."""

    def add_state(state: Array, scratch: Scratch, gain: Array) -> tuple[Scratch, Array]:
        labels, sign = jnp.where(state == 0, before, after), 2 * state - 1
        groups = Grouping.of(context.target, labels, slots).groups

        def add_column(child: Array, scratch: Scratch, gain: Array) -> tuple[Scratch, Array]:
            given = groups, slots, child, at(graph, child)
            scratch, found = score_column(stream, context, scratch, *given)
            return scratch, gain + sign * found.log_evidence

        if (terms := context.row_terms) is not None:
            rows = context.target.num_rows
            gain = loop(rows, lambda row, sum_: sum_ + sign * at(terms, at(labels, row), row), gain)
        return fold(len(graph), add_column, scratch, gain)

    return fold(2, add_state, scratch, jnp.float64(0))[1]
