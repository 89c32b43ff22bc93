"""Metropolis-Hastings updates of one cluster's DAG by Equation 18, on cached family scores.

A proposal changes one or two parent sets. Inserting, deleting and reversing an edge are the moves
of Giudici and Castelo (2003).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from numpyro_dagmix._mcmc.scores import Members, Score, family_score, log_prob_alone, zero_score
from numpyro_dagmix._model.graphs import MAX_TABLE_CELLS
from numpyro_dagmix._model.target import GraphPrior, Target
from numpyro_dagmix._xla import bitsets
from numpyro_dagmix._xla.loops import at, fold, integer, loop, put, real, when
from numpyro_dagmix._xla.noise import Stream, below, substream, uniform

# Insert and delete undo each other, so a mix must give them equal shares. The rest undo themselves.
#   reverse: u -> v becomes v -> u.
#   replace: v takes another parent in place of u.
#   trade:   reverse, and u and v exchange their other parents.
#   rewire:  reverse, and a third column's edges into u and v are drawn afresh.
#   deal:    reverse, and another parent of u or v goes to one of them or to both.
KINDS = ("insert", "delete", "reverse", "replace", "trade", "rewire", "deal")
Parents = UInt32[Array, "child word"]


class Proposal(NamedTuple):
    """New parent sets for a child and one other column."""

    columns: Int[Array, " 2"]
    parents: UInt32[Array, "2 word"]  # the columns' new parent sets
    changed: Bool[Array, " 2"]
    edges: Int[Array, ""]  # in the new DAG
    valid: Bool[Array, ""]
    capped: Bool[Array, ""]  # invalid only because a table would be too large
    log_ratio: Float[Array, ""]  # of the prior and the proposal
    threshold: Float[Array, ""]  # the log of a uniform variate

    @property
    def num_changed(self) -> Int[Array, ""]:
        return integer(self.changed).sum(dtype=jnp.int32)

    def accepted(self, gain: ArrayLike) -> Bool[Array, ""]:
        """The Metropolis-Hastings step, given the gain in log marginal likelihood."""
        return self.valid & (self.threshold < log_acceptance_ratio(self, gain))

    def checked(self, acyclic: Array, fits: Array) -> "Proposal":
        valid = acyclic & fits
        changed = self.changed & valid[..., None]
        return self._replace(changed=changed, valid=valid, capped=acyclic & ~fits)


def log_acceptance_ratio(move: Proposal, gain: ArrayLike) -> Float[Array, ""]:
    """Equation 18: the ratios of the marginal likelihoods, the priors and the proposals.

    `gain` is the log of the first, to which only the families that the move changes contribute.
    """
    return jnp.add(gain, move.log_ratio)


def hastings_ratio(forward_choices: Array, backward_choices: Array) -> Array:
    return jnp.log(real(forward_choices) / real(backward_choices))


def propose(
    stream: Stream,
    prior: GraphPrior,
    parents: Parents,
    edges: Int[Array, ""],
    mix: Float[Array, " kind"],
    pair: tuple[Array, Array] | None = None,
) -> Proposal:
    """A `draft` that is also checked for cycles and for tables that are too large."""
    move = draft(stream, prior, parents, edges, mix, pair=pair)
    (v, u), (new_v, new_u) = move.columns, move.parents

    def check(_: tuple[Array, Array]) -> tuple[Array, Array]:
        cells = jnp.maximum(table_cells(prior, v, new_v), table_cells(prior, u, new_u))
        return ~_on_cycle(parents, move, v) & ~_on_cycle(parents, move, u), cells <= MAX_TABLE_CELLS

    adds = move.changed[1] | (move.edges >= edges)  # a deletion needs no check
    return move.checked(*when(move.valid & adds, check, (move.valid, jnp.bool_(True))))


def draft(
    stream: Stream,
    prior: GraphPrior,
    parents: Parents,
    edges: Int[Array, ""],
    mix: Float[Array, " kind"],
    nth: Callable[[bitsets.Set, Array], Array] = bitsets.nth,
    pair: tuple[Array, Array] | None = None,
) -> Proposal:
    """Pick a child v, then a parent u to act on. Cycles and tables' sizes are not yet checked.

    Args:
        edges: How many the DAG has.
        mix: The chances of the KINDS, cumulated.
        nth: Finds a set's member by its rank.
        pair: The child and another column, in place of two uniform draws. The caller then corrects
            the Hastings ratio.
    """
    width, words = prior.num_columns, parents.shape[1]
    kind = integer(uniform(stream, 0) > mix[:-1]).sum(dtype=jnp.int32)
    insert, delete, reverse, replace, trade, rewire, deal = (kind == k for k in range(len(KINDS)))
    turns = reverse | trade | rewire | deal
    v, other = pair or (below(stream, 1, width), below(stream, 2, width))
    old_v = at(parents, v)
    degree = bitsets.size(old_v)
    u = jnp.where(insert | (degree == 0), other, nth(old_v, below(stream, 3, degree)))
    old_u = at(parents, u)
    bit_u, bit_v, bit_other = (bitsets.single(column, words) for column in (u, v, other))
    nothing = jnp.zeros_like(bit_u)

    new_v = jnp.where(trade, old_u, old_v ^ bit_u)
    new_u = jnp.where(trade, old_v ^ bit_u, old_u) | jnp.where(turns, bit_v, nothing)
    flips = below(stream, 4, 3) + 1
    new_v ^= jnp.where(replace | (rewire & (flips & 1 > 0)), bit_other, nothing)
    new_u ^= jnp.where(rewire & (flips & 2 > 0), bit_other, nothing)

    # A deal keeps the pair's other parents as a set, so the move back picks from the same ones.
    others = jnp.where(deal, (old_v & ~bit_u) | old_u, nothing)
    dealt = others & bitsets.single(nth(others, below(stream, 6, bitsets.size(others))), words)
    new_v = (new_v & ~dealt) | jnp.where(flips & 1 > 0, dealt, nothing)
    new_u = (new_u & ~dealt) | jnp.where(flips & 2 > 0, dealt, nothing)

    new_edges = edges + bitsets.size(new_v) - degree + bitsets.size(new_u) - bitsets.size(old_u)
    forward = jnp.where(insert, width, degree)
    backward = jnp.where(delete, width, bitsets.size(jnp.where(turns, new_u, new_v)))
    log_prior = at(prior.edge_weights, new_edges) - at(prior.edge_weights, edges)

    valid = (insert | (degree > 0)) & (u != v)
    valid &= ~((insert | replace) & bitsets.contains(old_v, other))
    valid &= ~(rewire & ((other == u) | (other == v)))
    valid &= _obeys(prior, v, new_v) & _obeys(prior, u, new_u)
    return Proposal(
        jnp.stack([v, u]),
        jnp.stack([new_v, new_u]),
        jnp.stack([valid, valid & turns]),
        new_edges,
        valid,
        jnp.bool_(False),
        log_prior + hastings_ratio(forward, backward),
        jnp.log(uniform(stream, 5)),
    )


def _obeys(prior: GraphPrior, child: Array, parents: bitsets.Set) -> Array:
    breaches = (parents & ~at(prior.allowed, child)) | (at(prior.required, child) & ~parents)
    return (breaches == 0).all() & (bitsets.size(parents) <= prior.max_parents)


def table_cells(prior: GraphPrior, child: Array, parents: bitsets.Set) -> Array:
    """The size of a family's table, as a float, which cannot wrap round."""
    levels = real(at(prior.levels, child))
    return bitsets.for_each(parents, lambda p, cells: cells * real(at(prior.levels, p)), levels)


def _on_cycle(parents: Array, move: Proposal, start: Array) -> Array:
    """Whether `start` is its own ancestor after the move."""

    def parents_of(column: Array) -> bitsets.Set:
        unchanged = jnp.where(column == move.columns[1], move.parents[1], at(parents, column))
        return jnp.where(column == move.columns[0], move.parents[0], unchanged)

    def climb(state: tuple[Array, Array]) -> tuple[Array, Array]:
        seen, waiting = state
        found = parents_of(bitsets.first(waiting)) & ~seen
        return seen | found, bitsets.without_first(waiting) | found

    nearest = parents_of(start)
    seen, _ = lax.while_loop(lambda state: (state[1] != 0).any(), climb, (nearest, nearest))
    return bitsets.contains(seen, start)


class ScoredGraph(NamedTuple):
    """A cluster's DAG with its scores, and what happened to the proposals that led to it."""

    parents: Parents
    scores: Score  # by child; all 0 with one row or none, whose score no DAG or strength changes
    edges: Int[Array, ""]
    accepted: Int[Array, ""]
    capped: Int[Array, ""]
    gain: Float[Array, ""]  # in the total score, at another strength


def lone_row_score(target: Target, size: Array) -> Float[Array, ""]:
    """What `ScoredGraph.scores` leaves out of the evidence of a cluster of this size."""
    return jnp.where(size == 1, log_prob_alone(target), 0)


def update_graph(
    stream: Stream,
    members: Members,
    target: Target,
    parents: Parents,
    strength: Array,
    mix: Float[Array, " kind"],
    proposals: Array,
    *,
    power: ArrayLike = 1.0,
    other_strength: Array | None = None,
) -> tuple[Members, ScoredGraph]:
    """The members' DAG after so many proposals, with the likelihood raised to `power`.

    A proposal rescores only the families that it changes. A turn before the proposals scores all
    the families, and a turn after them does so at `other_strength`. They share one loop because
    XLA compiles `family_score` anew at each place that calls it.
    """
    other = strength if other_strength is None else other_strength

    def turn(
        index: Array, members: Members, graph: ScoredGraph, trial: Score
    ) -> tuple[Members, ScoredGraph, Score]:
        move = propose(substream(stream, index - 1), target.graphs, graph.parents, graph.edges, mix)
        first, last = index == 0, index > proposals
        whole, used_strength = first | last, jnp.where(last, other, strength)
        families = jnp.where(whole, target.num_columns, move.num_changed)

        def child_of(which: Array) -> Array:
            return jnp.where(whole, which, at(move.columns, which))

        def rescore(
            which: Array, members: Members, trial: Score, gain: Score
        ) -> tuple[Members, Score, Score]:
            child = child_of(which)
            family = jnp.where(whole, at(graph.parents, child), at(move.parents, which))
            members, score = family_score(members, target, child, family, used_strength)
            return members, trial.put(score, child), gain.plus(score.minus(graph.scores.at(child)))

        def adopt_score(which: Array, scores: Score) -> Score:
            return scores.put(trial.at(child_of(which)), child_of(which))

        def adopt_parents(which: Array, parents: Parents) -> Parents:
            return put(parents, at(move.parents, which), at(move.columns, which))

        count = families * integer(members.size > 1)
        members, trial, gain = fold(count, rescore, members, trial, zero_score())
        accept = ~whole & move.accepted(power * gain.value())
        moved = ScoredGraph(
            parents=loop(families * integer(accept), adopt_parents, graph.parents),
            scores=loop(families * integer(accept | first), adopt_score, graph.scores),
            edges=jnp.where(accept, move.edges, graph.edges),
            accepted=graph.accepted + integer(accept),
            capped=graph.capped + integer(move.capped & ~whole),
            gain=jnp.where(last, gain.value(), 0),
        )
        return members, moved, trial

    zeros, edges = zero_score(len(parents)), bitsets.size(parents).sum(dtype=jnp.int32)
    start = ScoredGraph(parents, zeros, edges, integer(0), integer(0), real(0))
    return fold(1 + proposals + integer(other != strength), turn, members, start, zeros)[:2]
