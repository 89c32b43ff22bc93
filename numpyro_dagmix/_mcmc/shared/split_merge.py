"""Split-merge from a launch state (Jain and Neal 2004), with all but the shared graph summed out.

The launch fits two parts to the rows by stochastic EM (Celeux and Diebolt 1985). It never sees how
those rows are divided now, so a split and the merge that undoes it can share it.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from numpyro_dagmix._mcmc import dags
from numpyro_dagmix._mcmc.shared import families
from numpyro_dagmix._mcmc.shared.context import Context, Grouping, score_column
from numpyro_dagmix._mcmc.shared.families import Buffers, Groups, Scratch
from numpyro_dagmix._nodes.node import Node
from numpyro_dagmix._xla import bitsets
from numpyro_dagmix._xla.loops import at, fold, integer, long_sum, loop, real
from numpyro_dagmix._xla.noise import Reservoir, Stream, below, empty_reservoir, substream, uniform
from numpyro_dagmix._xla.special import log_gamma

# The launch's steps. The first fit latent classes, since a dense graph would explain the parts
# away. Only the last ones read the columns that are far from the anchor.
STEPS, CLASS_STEPS, NEAR_STEPS = 12, 4, 10
FIRST_ODDS = 2.0  # of the part that the anchor gives a row, as a log
# So often a split ignores the data. That lets two clusters merge that no launch would find.
BLIND_CHANCE = 0.1

Inside = Bool[Array, " row"]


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
    sizes = _sizes(inside, second)
    blind = log_gamma(sizes + 1).sum() - log_gamma(sizes.sum() + 2)
    return jnp.logaddexp(np.log((1 - BLIND_CHANCE) / 2) + guided, np.log(BLIND_CHANCE) + blind)


def _sizes(inside: Inside, second: Inside) -> Float[Array, " 2"]:
    return long_sum(jnp.stack([inside & ~second, inside & second], 1).astype(jnp.float64))


def split_or_merge(
    stream: Stream,
    context: Context,
    labels: Int[Array, " row"],
    graph: dags.Parents,
    slots: int,
    concentration: Array,
    bonus: Array,
) -> tuple[Int[Array, " row"], Bool[Array, ""]]:
    """The labels after one attempt, and whether it was accepted. `bonus` is 0 after warm-up."""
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

    def attempt(_: Array, labels: Array, accepted: Array) -> tuple[Array, Array]:
        scratch = families.empty_scratch(context.plan, slots)
        terms = jnp.zeros((2, len(rows)), jnp.float32)
        if context.row_terms is not None:
            terms = jnp.stack([at(context.row_terms, slot) for slot in (keeper, other)])
        scratch, odds = _launch(of_launch, context, scratch, graph, slots, inside, terms)
        chances = lax.logistic(jnp.where(uniform(choices, 4) < 0.5, odds, -odds))
        chances = jnp.where(uniform(choices, 5) < BLIND_CHANCE, uniform(choices, 6), chances)
        second = inside & jnp.where(splits, uniform(of_rows, rows) < chances, labels == other)
        proposed = jnp.where(inside, jnp.where(second & splits, other, keeper), labels)
        sizes = _sizes(inside, second)
        of_split = log_split_ratio(concentration, sizes, count + integer(splits))
        of_split -= log_proposal(odds, inside, second)
        gain = _gain(of_scores, context, scratch, graph, slots, labels, proposed)
        log_ratio = gain + jnp.where(splits, of_split, -of_split) + bonus
        accepted = (sizes > 0).all() & (jnp.log(uniform(choices, 7)) < log_ratio)
        return jnp.where(accepted, proposed, labels), accepted

    return fold(jnp.where(splits, count < slots, count > 1), attempt, labels, jnp.bool_(False))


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


def _neighbours(graph: dags.Parents, columns: bitsets.Set) -> bitsets.Set:
    """These columns with their parents and children."""

    def add(child: Array, found: Array) -> Array:
        parents = at(graph, child)
        found |= jnp.where(bitsets.contains(columns, child), parents, 0)
        return found | jnp.where(
            (parents & columns != 0).any(), bitsets.single(child, len(found)), 0
        )

    return loop(len(graph), add, columns)


def _first_parts(
    stream: Stream, context: Context, graph: dags.Parents
) -> tuple[Inside, Bool[Array, ""], bitsets.Set]:
    """A division of the rows by an anchor column, or by whether it agrees with a parent.

    Subgroups that the graph hides leave many edges, so columns with more parents anchor more often.
    Also returns whether a parent was used, and the columns within two edges of the anchor.
    """
    of_anchor = substream(stream, "anchor")
    choices = substream(stream, "choices")

    def offer(column: Array, picked: Reservoir) -> Reservoir:
        weight = real(bitsets.size(at(graph, column))) ** 3 + 0.25
        return picked.offer(column, weight, uniform(of_anchor, column), False)

    def upper(column: Array, counter: int) -> Inside:
        levels = at(context.target.graphs.levels, column)
        return at(context.cells.codes, column) > below(choices, counter, levels - 1)

    anchor = loop(len(graph), offer, empty_reservoir(0, False)).choice
    parents = at(graph, anchor)
    paired = (bitsets.size(parents) > 0) & (uniform(choices, 0) < 0.25)
    parent = bitsets.nth(parents, below(choices, 1, bitsets.size(parents)))
    near = loop(2, lambda _, near: _neighbours(graph, near), bitsets.single(anchor, len(parents)))
    return upper(anchor, 2) ^ (paired & upper(parent, 3)), paired, near


def _launch(
    stream: Stream,
    context: Context,
    scratch: Scratch,
    graph: dags.Parents,
    slots: int,
    inside: Inside,
    terms: Float[Array, "2 row"],
) -> tuple[Scratch, Float[Array, " row"]]:
    """Each row's log odds of the second of two parts."""
    target, plan, cells, _, strength, _ = context
    context = context._replace(log_chances=jnp.log(jnp.array([0.8, 0.2], jnp.float32)))
    parts, paired, near = _first_parts(substream(stream, "anchor"), context, graph)
    rows = np.arange(len(inside), dtype=np.int32)

    def step(index: Array, scratch: Scratch, odds: Array) -> tuple[Scratch, Array]:
        of_rows = substream(stream, index, "rows")
        of_scores = substream(stream, index, "scores")
        second = uniform(of_rows, rows) < lax.logistic(odds)
        groups = Groups(jnp.where(inside, integer(second), 2), integer(2))
        as_classes = (index < CLASS_STEPS) & ~paired

        def add_column(child: Array, scratch: Scratch, fits: Array) -> tuple[Scratch, Array]:
            parents = at(graph, child)
            parents = jnp.where(as_classes, at(target.graphs.required, child), parents)

            def add(_: Array, scratch: Scratch, fits: Array) -> tuple[Scratch, Array]:
                family = families.family_of(target, plan, child, parents)

                def of_kind(node: Node, buffers: Buffers, fits: Array) -> tuple[Buffers, Array]:
                    buffers = families.tally(node, buffers, target, cells, family, groups)
                    given = target, family, groups.number, slots, strength, context.log_chances
                    buffers, found = families.score(
                        substream(of_scores, child), node, buffers, *given
                    )
                    count = 2 * integer(found.differs)
                    buffers = families.draw_parameters(
                        None,
                        node,
                        buffers,
                        target,
                        family,
                        count,
                        found.kept,
                        strength,
                    )
                    fits = families.add_log_densities(
                        node, buffers, target, cells, family, count, fits
                    )
                    return buffers, fits

                return families.by_kind(plan, child, of_kind, scratch, fits)

            return fold((index >= NEAR_STEPS) | bitsets.contains(near, child), add, scratch, fits)

        weights = real(jnp.log(_sizes(inside, second) + 1))
        scratch, fits = fold(len(graph), add_column, scratch, terms + weights[:, None])
        return scratch, fits[1] - fits[0]

    return fold(STEPS, step, scratch, real(jnp.where(parts, FIRST_ODDS, -FIRST_ODDS)))
