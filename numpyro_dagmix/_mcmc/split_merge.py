"""Split-merge (Jain and Neal 2004, 2007), with each cluster's DAG summed out.

A latent class model proposes the two parts, and annealed importance sampling (Neal 2001) weighs
each side. One part keeps the slot of the whole, and the other has a slot that is empty without it.
The number of DAGs never changes, so the graph prior's normaliser is never needed.

The step is exact for any number of annealing steps. An attempt costs 10 to 30 sweeps, and few
succeed once a chain has settled, so `plan` makes them rare after warm-up. In the first half of
warm-up, splits and merges alike are accepted too readily. That offsets what the estimate of the
evidence loses, and frees a chain from its start. Short chains forgive a split the most, since they
have no time to leave a dense graph by themselves.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid, logsumexp, sigmoid
from jaxtyping import Array, Bool, Float, Int, Int8, UInt32

from numpyro_dagmix._mcmc import scores
from numpyro_dagmix._mcmc.counts import Clusters
from numpyro_dagmix._mcmc.dags import Parents, lone_row_score, update_graph
from numpyro_dagmix._mcmc.labels import RowTerms, list_slots, slot_sizes
from numpyro_dagmix._mcmc.plan import Plan
from numpyro_dagmix._mcmc.scores import Members, Score, log_beta, zero_score
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._xla.loops import at, bump, fold, integer, long_sum, loop, put, real, take, when
from numpyro_dagmix._xla.noise import Stream, below, substream, uniform

EM_STEPS = 6
# The parts come from the latent classes, in either order, or else at random. A random split is
# seldom taken, but as the way back it lets two clusters that are alike merge.
PROPOSAL_SHARES = np.array([0.48, 0.48, 0.04], np.float32)
RowMask = Bool[Array, " row"]


class Pair(NamedTuple):
    """The two slots that a split fills, or a merge joins."""

    is_split: Bool[Array, ""]
    kept: Int[Array, ""]  # the slot of the whole, and of the first part
    other: Int[Array, ""]
    num_large: Int[Array, ""]  # clusters that could merge, in the state that has the two parts
    possible: Bool[Array, ""]


def split_merge(
    stream: Stream,
    target: Target,
    plan: Plan,
    clusters: Clusters,
    concentration: Array,
    row_terms: RowTerms,
    bonus: Float[Array, " 2"],
) -> tuple[Clusters, Bool[Array, ""], Bool[Array, ""]]:
    """The clusters after one Metropolis-Hastings move, whether it was possible, and if accepted.

    It is exact if `bonus`, which is added to the log ratios of a split and a merge, is 0.
    """
    assert plan.split_merge is not None
    labels, least, choices = clusters.labels, plan.split_merge.least, substream(stream, "choices")
    pair = choose_pair(substream(stream, "pair"), target, clusters, least)
    inside = (labels == pair.kept) | (labels == pair.other)
    codes = clusters.codes[:, : len(labels)]
    odds = latent_class_odds(substream(stream, "classes"), target, codes, inside)
    staying = real(0) if row_terms is None else row_terms[:, pair.kept] - row_terms[:, pair.other]
    odds = jnp.stack([odds, -odds]) + staying
    kind = integer(uniform(choices, 0) > np.cumsum(PROPOSAL_SHARES)[:2]).sum(dtype=jnp.int32)
    chances = jnp.where(kind < 2, sigmoid(at(odds, kind % 2)), uniform(choices, 1))
    drawn = uniform(substream(stream, "parts"), jnp.arange(len(labels), dtype=jnp.int32)) < chances
    first = inside & jnp.where(pair.is_split, drawn, labels == pair.kept)
    second = inside & ~first
    parts = integer(first) + 2 * integer(second)
    _, left, right = slot_sizes(target, parts, 3)
    possible = pair.possible & (jnp.minimum(left, right) >= least)

    def weigh(_: tuple[Array, Array]) -> tuple[Array, Array]:
        noise = substream(stream, "annealing")
        parents, evidence = log_evidence_ratio(noise, target, plan, clusters, parts, pair)
        log_ratio = (
            evidence.value()
            + log_prior_ratio(target, left, right, concentration)
            + log_choice_ratio(real(left + right) / real(target.num_rows), pair.num_large)
            - log_proposal(target, odds, first, second, left, right)
            - long_sum(jnp.where(second, staying, 0))
        )
        log_ratio = jnp.where(pair.is_split, log_ratio + bonus[0], bonus[1] - log_ratio)
        return parents, jnp.log(uniform(choices, 2)) < log_ratio

    def move(clusters: Clusters) -> Clusters:
        moved = jnp.where(second, jnp.where(pair.is_split, pair.other, pair.kept), labels)
        order, used = list_slots(slot_sizes(target, moved, len(parents)))
        return clusters._replace(labels=moved, parents=parents, order=order, used=used)

    parents, accepted = when(possible, weigh, (clusters.parents, jnp.bool_(False)))
    return when(accepted, move, clusters), possible, accepted


def choose_pair(stream: Stream, target: Target, clusters: Clusters, least: Array) -> Pair:
    """A cluster by size and an empty slot, or two of the clusters that have `least` rows."""
    slots, is_split = len(clusters.order), uniform(stream, 0) < 0.5
    large, count = list_slots(integer(slot_sizes(target, clusters.labels, slots) >= least))
    first, second = below(stream, 1, count), below(stream, 2, count - 1)
    whole = at(clusters.labels, below(stream, 3, target.num_rows))
    empty = at(clusters.order, clusters.used + below(stream, 4, slots - clusters.used))
    kept = jnp.where(is_split, whole, at(large, first))
    other = jnp.where(is_split, empty, at(large, second + integer(second >= first)))
    possible = jnp.where(is_split, clusters.used < slots, count > 1)
    return Pair(is_split, kept, other, count + integer(is_split), possible)


def latent_class_odds(
    stream: Stream, target: Target, codes: Int8[Array, "column row"], inside: RowMask
) -> Float[Array, " row"]:
    """Each row's log odds of the first of two classes, which EM fits to the rows `inside`."""

    def keep_highest(row: Array, best: Array, highest: Array) -> tuple[Array, Array]:
        draw = at(inside, row) * uniform(stream, 1 + row)
        return jnp.where(draw > highest, row, best), jnp.maximum(draw, highest)

    def step(_: Array, odds: Array) -> Array:
        weights = sigmoid(jnp.stack([odds, -odds], 1)) * inside[:, None]
        totals = long_sum(weights)

        def add_column(column: Array, odds: Array) -> Array:
            def count(row: Array, counts: Array) -> Array:
                return bump(counts, at(weights, row), at(codes, column, row))

            counts = loop(target.num_rows, count, jnp.full((128, 2), 0.5, jnp.float32))
            logs = jnp.log(counts / (totals + real(at(target.graphs.levels, column)) / 2))
            return odds + take(logs[:, 0] - logs[:, 1], integer(at(codes, column)))

        odds = loop(target.num_columns, add_column, jnp.zeros_like(odds))
        return odds + jnp.log((totals[0] + 1) / (totals[1] + 1))

    # The first class starts as the rows that share a random cell's value.
    values = at(codes, below(stream, 0, target.num_columns))
    row, _ = fold(target.num_rows, keep_highest, integer(0), real(0))
    return loop(EM_STEPS, step, real(jnp.where(values == at(values, row), 30, -30)))


def log_prior_ratio(target: Target, left: Array, right: Array, concentration: Array) -> Array:
    """The Dirichlet process's log odds of two parts of these sizes against their union."""
    return jnp.log(concentration) + log_beta(target, left, right).value()


def log_choice_ratio(share: Array, num_large: Array) -> Float[Array, ""]:
    """The log odds of picking the pair against their union. The choice of an empty slot cancels."""
    return -jnp.log(share * real(num_large * (num_large - 1)))


def log_proposal(
    target: Target,
    odds: Float[Array, "2 row"],
    first: RowMask,
    second: RowMask,
    left: Array,
    right: Array,
) -> Float[Array, ""]:
    """The log chance that a split proposes these parts, which have `left` and `right` rows."""
    by_class = long_sum(jnp.where(first | second, log_sigmoid(jnp.where(first, odds, -odds)), 0).T)
    # A random split draws its share uniformly, which gives a Beta function.
    total = real(left + right)
    uniformly = log_beta(target, left, right).value()
    uniformly += jnp.log(real(left) * right / (total * (total + 1)))
    return logsumexp(jnp.append(by_class, uniformly) + np.log(PROPOSAL_SHARES))


def log_evidence_ratio(
    stream: Stream, target: Target, plan: Plan, clusters: Clusters, parts: Array, pair: Pair
) -> tuple[UInt32[Array, "slot child word"], Score]:
    """The slots' DAGs after the move, and the log evidence of parts 1 and 2 less their union's."""
    counts = scores.count_patterns(target, parts, 3)
    counts = put(counts, at(counts, 1) + at(counts, 2), 0)

    def add_side(
        index: Array, members: Members, parents: Array, ratio: Score
    ) -> tuple[Members, Array, Score]:
        # A split takes the union first and a merge last, since it shares a slot with part 1.
        part, noise = jnp.where(pair.is_split, index, 2 - index), substream(stream, index)
        slot, sign = jnp.where(part == 2, pair.other, pair.kept), 2 * integer(part > 0) - 1
        members = scores.list_members(members, counts, part, target.num_patterns)
        start, rises = at(parents, slot), (part > 0) == pair.is_split
        members, end, score = anneal(noise, target, plan, members, start, clusters.strength, rises)
        signed = Score(sign * score.whole, real(sign) * score.rest)
        return members, put(parents, end, slot), ratio.plus(signed)

    members = scores.empty_members(target, clusters.codes)
    return fold(3, add_side, members, clusters.parents, zero_score())[1:]


def anneal(
    stream: Stream,
    target: Target,
    plan: Plan,
    members: Members,
    parents: Parents,
    strength: Array,
    rises: Bool[Array, ""],
) -> tuple[Members, Parents, Score]:
    """The DAG at an annealing path's other end, and the log estimate of the members' evidence.

    The likelihood's power rises from 0 to 1 for a cluster that is proposed, and falls for one
    that is given up. The move is exact for any number of steps.
    """
    assert plan.split_merge is not None
    steps, span = plan.split_merge.steps, jnp.log(real(members.size) + 1)

    def power(step: Array) -> Array:
        # Geometric, from about one row's worth of the likelihood.
        rung = jnp.where(rises, step, steps - step)
        grown = (jnp.exp(span * real(rung) / real(steps)) - 1) / real(members.size)
        return jnp.where(rung == steps, 1, grown)

    def climb(
        step: Array, members: Members, parents: Parents, evidence: Score
    ) -> tuple[Members, Parents, Score]:
        # With no moves at either end, the path reads the same in both directions.
        noise, proposals, now = substream(stream, step), plan.proposals * (step > 0), power(step)
        members, graph = update_graph(
            noise, members, target, parents, strength, plan.mix, proposals, power=now
        )
        term = jnp.abs(power(step + 1) - now) * graph.scores.total().value()
        return members, graph.parents, evidence.plus_float(term)

    lone_row = zero_score().plus_float(lone_row_score(target, members.size))
    return fold(steps, climb, members, parents, lone_row)
