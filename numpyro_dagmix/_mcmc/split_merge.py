"""Split-merge (Jain and Neal 2004, 2007), with each cluster's DAG summed out.

A latent class model proposes the two parts, and annealed importance sampling weighs each side. One
part keeps the slot of the whole, and the other has a slot that is empty without it. The number of
DAGs never changes, so the graph prior's normaliser is never needed.

A cluster's evidence with its DAG summed out, by annealed importance sampling (Neal 2001).

The rows stay fixed, and the likelihood's power goes between 0 and 1: up for a cluster that is
proposed, and down for one that is given up. The ratio is exact for any number of steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid, logsumexp, sigmoid
from jaxtyping import Array, Bool, Float, Int, UInt32

from numpyro_dagmix._mcmc.counts import Clusters
from numpyro_dagmix._mcmc.dags import lone_row_score, update_graph
from numpyro_dagmix._mcmc.labels import RowTerms, list_slots, slot_sizes
from numpyro_dagmix._mcmc.plan import Plan
from numpyro_dagmix._mcmc.scores import (
    Members,
    Score,
    count_patterns,
    empty_members,
    list_members,
    log_beta,
    zero_score,
)
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._xla.loops import at, fused, integer, loop, put, real, when
from numpyro_dagmix._xla.noise import Stream, below, substream, uniform

Parents = UInt32[Array, "child word"]


def anneal(
    stream: Stream,
    target: Target,
    plan: Plan,
    members: Members,
    parents: Parents,
    strength: Array,
    rises: Bool[Array, ""],
) -> tuple[Members, Parents, Score]:
    """The DAG at the path's other end, and the log of the estimate of the members' evidence."""
    assert plan.split_merge is not None
    steps, span = plan.split_merge.steps, jnp.log(real(members.size) + 1)

    def power(step: Array) -> Array:
        """Geometric from about one row's worth of the likelihood."""
        rung = jnp.where(rises, step, steps - step)
        grown = (jnp.exp(span * real(rung) / real(steps)) - 1) / real(members.size)
        return jnp.where(rung == steps, 1, grown)

    def climb(step: Array, state: tuple[Members, Parents, Score]) -> tuple[Members, Parents, Score]:
        # With no moves at either end, the path reads the same in both directions.
        noise, proposals, now = substream(stream, step), plan.proposals * (step > 0), power(step)
        members, graph = update_graph(
            noise, state[0], target, state[1], strength, plan.mix, proposals, now
        )
        term = jnp.abs(power(step + 1) - now) * graph.scores.total().value()
        return members, graph.parents, state[2].plus_float(term)

    lone_row = lone_row_score(target, members.size)
    return loop(steps, climb, (members, parents, zero_score().plus_float(lone_row)))


def log_evidence_ratio(
    stream: Stream,
    target: Target,
    plan: Plan,
    clusters: Clusters,
    parts: Int[Array, " row"],
    kept: Array,
    other: Array,
    is_split: Array,
) -> tuple[UInt32[Array, "slot child word"], Score]:
    """Of the rows in parts 1 and 2 against their union, and the slots' DAGs after the move."""
    pattern_counts = count_patterns(target, parts, 3)
    pattern_counts = put(pattern_counts, at(pattern_counts, 1) + at(pattern_counts, 2), 0)

    def one(index: Array, state: tuple[Members, Array, Score]) -> tuple[Members, Array, Score]:
        """A split takes the union first and a merge last, since it shares a slot with part 1."""
        part = jnp.where(is_split, index, 2 - index)
        slot, sign = jnp.where(part == 2, other, kept), integer(jnp.where(part > 0, 1, -1))
        members = list_members(state[0], pattern_counts, part, target.num_patterns)
        given = members, at(state[1], slot), clusters.strength, (part > 0) == is_split
        members, graph, score = anneal(substream(stream, index), target, plan, *given)
        signed = Score(sign * score.whole, real(sign) * score.rest)
        return members, put(state[1], graph, slot), state[2].plus(signed)

    return loop(3, one, (empty_members(target, clusters.codes), clusters.parents, zero_score()))[1:]


EM_STEPS = 6
# The parts come from the latent classes, in either order, or else at random. A random split is
# seldom taken, but as the way back it lets two clusters that are alike merge.
PROPOSAL_SHARES = np.array([0.48, 0.48, 0.04], np.float32)
Rows = Bool[Array, " row"]


class Pair(NamedTuple):
    is_split: Bool[Array, ""]
    kept: Int[Array, ""]  # the slot of the whole, and of the first part
    other: Int[Array, ""]
    num_large: Int[Array, ""]  # on the side that has the two parts
    possible: Bool[Array, ""]


def choose_pair(stream: Stream, clusters: Clusters, num_rows: Array, least: Array) -> Pair:
    """A cluster by size and an empty slot, or two of the clusters that have `least` rows."""
    slots, is_split = len(clusters.order), uniform(stream, 0) < 0.5
    large, count = list_slots(integer(slot_sizes(clusters.labels, slots) >= least))
    first, second = below(stream, 1, count), below(stream, 2, count - 1)
    whole = at(clusters.labels, below(stream, 3, num_rows))
    empty = at(clusters.order, clusters.used + below(stream, 4, slots - clusters.used))
    return Pair(
        is_split,
        jnp.where(is_split, whole, at(large, first)),
        jnp.where(is_split, empty, at(large, second + integer(second >= first))),
        count + integer(is_split),
        jnp.where(is_split, clusters.used < slots, count > 1),
    )


def latent_class_odds(
    stream: Stream, codes: Int[Array, "column row"], target: Target, inside: Rows
) -> Float[Array, " row"]:
    """Log odds of the first of two classes. EM starts from the rows that share a random cell."""
    columns = np.arange(len(codes), dtype=np.int32)[:, None]
    column = at(codes, below(stream, 0, target.num_columns))
    row = jnp.argmax(inside * uniform(stream, 1 + jnp.arange(len(inside), dtype=jnp.int32)))

    def step(_: Array, odds: Array) -> Array:
        weights = sigmoid(jnp.stack([odds, -odds], 1)) * inside[:, None]
        counts = jnp.full((len(codes), 128, 2), 0.5, jnp.float32).at[columns, codes].add(weights)
        totals = weights.sum(0)
        logs = jnp.log(counts / (totals + real(target.graphs.levels)[:, None, None] / 2))
        by_cell = jnp.where(columns < target.num_columns, logs[..., 0] - logs[..., 1], 0)
        return by_cell[columns, codes].sum(0) + jnp.log((totals[0] + 1) / (totals[1] + 1))

    return loop(EM_STEPS, step, real(jnp.where(column == at(column, row), 30, -30)))


def log_prior_ratio(target: Target, left: Array, right: Array, concentration: Array) -> Array:
    """Of the two parts against the whole, under the Dirichlet process."""
    return jnp.log(concentration) + log_beta(target, left, right).value()


def log_proposal(
    target: Target, odds: Float[Array, "2 row"], first: Rows, second: Rows
) -> Float[Array, ""]:
    """Of these parts. A random split draws its share uniformly, which gives a Beta function."""
    left, right = first.sum(dtype=jnp.int32), second.sum(dtype=jnp.int32)
    by_class = jnp.where(first | second, log_sigmoid(jnp.where(first, odds, -odds)), 0).sum(1)
    total = real(left + right)
    uniformly = log_beta(target, left, right).value()
    uniformly += jnp.log(real(left) * right / (total * (total + 1)))
    return logsumexp(jnp.append(by_class, uniformly) + np.log(PROPOSAL_SHARES))


def log_choice_ratio(share: Array, num_large: Array) -> Float[Array, ""]:
    """Picking the pair, against picking their union. The choice of an empty slot cancels."""
    return -jnp.log(share * real(num_large * (num_large - 1)))


def split_merge(
    stream: Stream,
    target: Target,
    plan: Plan,
    clusters: Clusters,
    concentration: Array,
    row_terms: RowTerms,
    leniency: Float[Array, " 2"],
) -> tuple[Clusters, Bool[Array, ""], Bool[Array, ""]]:
    """One Metropolis-Hastings move. Also says whether one was possible, and was accepted.

    It is exact if `leniency`, which is added to the log ratios of a split and a merge, is 0.
    """
    assert plan.split_merge is not None
    labels, least, choices = clusters.labels, plan.split_merge.least, substream(stream, 0)
    num_rows, every = target.num_rows, jnp.arange(len(labels), dtype=jnp.int32)
    pair = fused(choose_pair, substream(stream, 1), clusters, num_rows, least)
    inside = (labels == pair.kept) | (labels == pair.other)
    codes = integer(clusters.codes[:, : len(labels)])
    odds = latent_class_odds(substream(stream, 2), codes, target, inside)
    staying = real(0) if row_terms is None else row_terms[:, pair.kept] - row_terms[:, pair.other]
    odds = jnp.stack([odds, -odds]) + staying
    kind = integer(uniform(choices, 0) > np.cumsum(PROPOSAL_SHARES)[:2]).sum(dtype=jnp.int32)
    chances = jnp.where(kind < 2, sigmoid(at(odds, kind % 2)), uniform(choices, 1))
    drawn = uniform(substream(stream, 3), every) < chances
    first = inside & jnp.where(pair.is_split, drawn, labels == pair.kept)
    second = inside & ~first
    left, right = first.sum(dtype=jnp.int32), second.sum(dtype=jnp.int32)
    possible = pair.possible & (jnp.minimum(left, right) >= least)

    def weigh(state: tuple[Clusters, Array]) -> tuple[Clusters, Array]:
        parts = integer(first) + 2 * integer(second)
        given = parts, pair.kept, pair.other, pair.is_split
        parents, evidence = fused(
            log_evidence_ratio, substream(stream, 4), target, plan, clusters, *given
        )
        log_ratio = (
            evidence.value()
            + log_prior_ratio(target, left, right, concentration)
            + log_choice_ratio(real(left + right) / real(num_rows), pair.num_large)
            - log_proposal(target, odds, first, second)
            + jnp.where(second, -staying, 0).sum()
        )
        log_ratio = jnp.where(pair.is_split, log_ratio, -log_ratio)
        forgiven = jnp.where(pair.is_split, leniency[0], leniency[1])
        accept = jnp.log(uniform(choices, 2)) < log_ratio + forgiven
        moved = jnp.where(second, jnp.where(pair.is_split, pair.other, pair.kept), labels)
        order, used = fused(lambda z: list_slots(slot_sizes(z, len(parents))), moved)
        proposed = clusters._replace(labels=moved, parents=parents, order=order, used=used)
        return when(accept, lambda _: proposed, state[0]), accept

    clusters, accepted = when(possible, weigh, (clusters, jnp.bool_(False)))
    return clusters, possible, accepted
