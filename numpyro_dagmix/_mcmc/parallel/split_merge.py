"""Splits and merges whose allocation takes all rows at once.

Two random rows name the move: a split if they share a cluster, and otherwise a merge. Each slot
keeps its DAG, so a new cluster takes an empty slot's. The allocation is random, or guided by
tables from a launch that never sees the present split, as in Jain and Neal's sampler.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.nn import softplus
from jaxtyping import Array, Bool, Float, Int, UInt32

from numpyro_dagmix._mcmc.parallel.shards import (
    LAST,
    NOWHERE,
    LocalRows,
    SlotTerms,
    chooses,
    exact_total,
    group,
    least,
    listed,
    total,
)
from numpyro_dagmix._mcmc.parallel.tables import Scratch, graph_scores, log_likelihoods
from numpyro_dagmix._mcmc.plan import ParallelPlan
from numpyro_dagmix._mcmc.scores import Score, log_beta, zero_score
from numpyro_dagmix._model.target import Position, Target
from numpyro_dagmix._xla.loops import at, fold, integer, loop, put, real, when
from numpyro_dagmix._xla.noise import Stream, below, substream, uniform


def suspects(
    stream: Stream, plan: ParallelPlan, rows: LocalRows, sizes: Int[Array, " slot"]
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


_SUSPECTS_SHARE = 0.7  # of the attempts during growth
_SUREST = 14.0  # a proposal's log odds; `exact_total` takes terms below 16


class _Pair(NamedTuple):
    """The rows of the two clusters, as side 0 and side 1."""

    rows: LocalRows
    sides: Int[Array, " local"]  # at present; NOWHERE for rows of other clusters
    free: Bool[Array, " local"]  # in either cluster, and not one of the two naming rows
    parents: UInt32[Array, "2 child word"]
    leaning: Float[Array, " local"] | float  # a larger model's log odds of side 1

    def allocate(self, stream: Stream, log_odds: Array) -> Array:
        return jnp.where(self.free, integer(chooses(stream, self.rows.index, log_odds)), self.sides)


def log_allocation(plan: ParallelPlan, pair: _Pair, sides: Array, log_odds: Array) -> Score:
    """The log probability that the free rows are allocated to these sides."""
    surprise = softplus(jnp.where(sides == 1, -log_odds, log_odds))
    return zero_score().minus(exact_total(plan, jnp.where(pair.free, surprise, 0)))


def log_term_ratio(pair: _Pair, sides: Array) -> Float[Array, ""]:
    """A larger model's likelihood of the split against that of the union, in side 0's slot."""
    return real(jnp.where(sides == 1, pair.leaning, 0).sum())


def _refine(
    stream: Stream,
    plan: ParallelPlan,
    target: Target,
    pair: _Pair,
    strength: Array,
    sides: Array,
    scratch: Scratch,
) -> tuple[Scratch, Float[Array, " local"]]:
    """Each row's log odds of side 1, under tables drawn given `sides`."""
    codes = pair.rows.codes
    grouped = group(plan, codes, sides, 2)

    def add(side: Array, scratch: Scratch, other_side: Array) -> tuple[Scratch, Array]:
        noise, parents, span = substream(stream, side), at(pair.parents, side), grouped.span(side)
        scratch, fits = log_likelihoods(
            noise, plan, target, parents, span, strength, codes, scratch
        )
        return scratch, fits + jnp.log(real(at(grouped.sizes, side))) - other_side

    scratch, log_odds = fold(2, add, scratch, jnp.zeros(len(sides), jnp.float32))
    return scratch, jnp.clip(log_odds + pair.leaning, -_SUREST, _SUREST)


def _evidence_ratio(
    plan: ParallelPlan, target: Target, pair: _Pair, strength: Array, sides: Array, counts: Array
) -> tuple[Array, Score, Int[Array, " 2"]]:
    """The evidence of the two sides over their union's, under side 0's DAG; and their sizes."""
    grouped = group(plan, pair.rows.codes, sides, 2)

    def add(part: Array, counts: Array, ratio: Score) -> tuple[Array, Score]:
        side, sign = part & 1, integer(jnp.where(part < 2, 1, -1))
        span, parents = grouped.span(side, 1 + (part >> 1)), at(pair.parents, side)
        counts, scores = graph_scores(plan, target, parents, span, strength[None], counts)
        return counts, ratio.plus(Score(sign * scores.whole, sign * scores.rest).total())

    return *fold(3, add, counts, zero_score()), grouped.sizes


def split_merge(
    stream: Stream,
    plan: ParallelPlan,
    target: Target,
    position: Position,
    rows: LocalRows,
    sizes: Int[Array, " slot"],
    row_terms: SlotTerms,
    growing: Array,
    scratch: Scratch,
) -> tuple[Scratch, LocalRows, Array, Bool[Array, ""]]:
    """One attempt. Gives the scratch space, the rows, the DAGs, and whether it was accepted.

    While `growing` the move is greedy, not exact: a merge launches from the present split, and
    both halves of a split start with the DAG of the whole.
    """
    choices, num_rows = substream(stream, "choices"), len(target.pattern_of)
    first = below(choices, 0, num_rows)
    second = (first + 1 + below(choices, 1, num_rows - 1)) % num_rows
    first, second = when(
        growing & (uniform(choices, 6) < _SUSPECTS_SHARE),
        lambda _: suspects(substream(stream, "suspects"), plan, rows, sizes),
        jnp.stack([first, second]),
    )
    named = rows.index == jnp.stack([first, second])[:, None]
    places, here = named.argmax(1), named.any(1)
    facts = jnp.concatenate([rows.labels[None, places], integer(rows.codes[:, places])])
    facts = total(plan, jnp.where(here, facts, 0))
    splits = facts[0, 0] == facts[0, 1]
    empty, room = listed(sizes == 0)
    kept, other = facts[0, 0], jnp.where(splits, at(empty, below(choices, 2, room)), facts[0, 1])
    possible = (first != second) & (~splits | (room > 0))

    inside = (rows.labels == kept) | (rows.labels == other)
    sides = jnp.where(inside, integer((rows.labels == other) | named[1]), NOWHERE)
    graphs = position.parents[jnp.stack([kept, jnp.where(growing & splits, kept, other)])]
    leaning = 0.0 if row_terms is None else at(row_terms, other) - at(row_terms, kept)
    pair = _Pair(rows, sides, inside & ~named.any(0), graphs, leaning)
    guided = growing | (uniform(choices, 3) < plan.guided_chance)
    greedy = growing & ~splits

    def compare(column: Array, nearer: Array) -> Array:
        values, seeds = at(rows.codes, column), at(facts, column + 1)
        return nearer + real(values == seeds[1]) - real(values == seeds[0])

    def launch(turn: Array, scratch: Scratch, log_odds: Array) -> tuple[Scratch, Array]:
        noise = substream(stream, "launch", turn)
        drawn = jnp.where(greedy, sides, pair.allocate(substream(noise, "sides"), log_odds))
        noise = substream(noise, "tables")
        return _refine(noise, plan, target, pair, position.strength, drawn, scratch)

    share = uniform(choices, 4)
    nearer = loop(len(rows.codes), compare, jnp.zeros(len(sides), jnp.float32))
    start = jnp.where(guided, jnp.clip(nearer, -_SUREST, _SUREST), jnp.log(share / (1 - share)))
    passes = jnp.where(greedy, 1, plan.passes) * integer(guided & possible)
    scratch, log_odds = fold(passes, launch, scratch, start)
    sides = jnp.where(splits, pair.allocate(substream(stream, "allocation"), log_odds), sides)

    counts, evidence, halves = _evidence_ratio(
        plan, target, pair, position.strength, sides, scratch.counts
    )
    # The prior's ratio is alpha times a Beta function, which a random split's chance cancels.
    odds = log_beta(target, *halves).minus(log_allocation(plan, pair, sides, log_odds))
    odds = Score(*(jnp.where(guided, part, 0) for part in odds))
    log_ratio = evidence.plus(odds).value() + jnp.log(position.concentration)
    log_ratio += log_term_ratio(pair, sides)
    accept = possible & (jnp.log(uniform(choices, 5)) < jnp.where(splits, log_ratio, -log_ratio))
    labels = jnp.where(accept & (sides == 1), jnp.where(splits, other, kept), rows.labels)
    parents = jnp.where(accept, put(position.parents, graphs[1], other), position.parents)
    return scratch._replace(counts=counts), rows._replace(labels=labels), parents, accept
