"""Metropolis-Hastings updates of one cluster's DAG by Equation 18, on cached family scores.

Proposals that change one or two parent sets of a DAG, with their exact ratios.

Inserting, deleting and reversing an edge are the moves of Giudici and Castelo (2003).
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
from numpyro_dagmix._xla.loops import at, integer, loop, put, real, when
from numpyro_dagmix._xla.noise import Stream, below, substream, uniform

# Insert and delete undo each other, so a mix must give them equal shares. The rest undo themselves.
#   reverse: u -> v becomes v -> u.
#   replace: v takes another parent in place of u.
#   trade:   reverse, and u and v exchange their other parents.
#   rewire:  reverse, and a third column's edges into u and v are drawn afresh.
KINDS = ("insert", "delete", "reverse", "replace", "trade", "rewire")


class Proposal(NamedTuple):
    columns: Int[Array, " 2"]
    parents: UInt32[Array, "2 word"]  # the columns' new parent sets
    changed: Bool[Array, " 2"]
    edges: Int[Array, ""]
    valid: Bool[Array, ""]
    capped: Bool[Array, ""]  # invalid only because a table would be too large
    log_ratio: Float[Array, ""]  # of the prior and the proposal
    threshold: Float[Array, ""]  # the log of a uniform variate

    @property
    def num_changed(self) -> Int[Array, ""]:
        return integer(self.changed).sum(dtype=jnp.int32)

    def accepted(self, gain: ArrayLike) -> Bool[Array, ""]:
        """The Metropolis-Hastings step, given the gain in log marginal likelihood."""
        return self.valid & (self.threshold < self.log_ratio + gain)

    def checked(self, acyclic: Array, fits: Array) -> "Proposal":
        valid = acyclic & fits
        changed = self.changed & valid[..., None]
        return self._replace(changed=changed, valid=valid, capped=acyclic & ~fits)


def hastings_ratio(forward_choices: Array, backward_choices: Array) -> Array:
    return jnp.log(real(forward_choices) / real(backward_choices))


def propose(
    stream: Stream,
    prior: GraphPrior,
    parents: UInt32[Array, "child word"],
    edges: Int[Array, ""],
    mix: Float[Array, " kind"],
) -> Proposal:
    """`mix` is cumulative over KINDS."""
    move = draft(stream, prior, parents, edges, mix)
    (v, u), (new_v, new_u) = move.columns, move.parents

    def check(_: tuple[Array, Array]) -> tuple[Array, Array]:
        given = parents, move.columns, move.parents
        cells = jnp.maximum(table_cells(prior, v, new_v), table_cells(prior, u, new_u))
        return ~_on_cycle(*given, v) & ~_on_cycle(*given, u), cells <= MAX_TABLE_CELLS

    adds = move.changed[1] | (move.edges >= edges)  # a deletion needs no check
    return move.checked(*when(move.valid & adds, check, (move.valid, jnp.bool_(True))))


def draft(
    stream: Stream,
    prior: GraphPrior,
    parents: UInt32[Array, "child word"],
    edges: Int[Array, ""],
    mix: Float[Array, " kind"],
    nth: Callable[[bitsets.Set, Array], Array] = bitsets.nth,
) -> Proposal:
    """Pick a child v, then a parent u to act on. Cycles and tables' sizes are not yet checked."""
    width, words = prior.num_columns, parents.shape[1]
    kind = integer(uniform(stream, 0) > mix[:-1]).sum(dtype=jnp.int32)
    insert, delete, reverse, replace, trade, rewire = (kind == k for k in range(len(KINDS)))
    turns = reverse | trade | rewire
    v, other = below(stream, 1, width), below(stream, 2, width)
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
    # Floats cannot wrap round.
    levels = real(at(prior.levels, child))
    return bitsets.for_each(parents, lambda p, cells: cells * real(at(prior.levels, p)), levels)


def _on_cycle(parents: Array, columns: Array, sets: Array, start: Array) -> Array:
    """Whether `start` is its own ancestor once `columns` have the parent sets `sets`."""

    def parents_of(column: Array) -> bitsets.Set:
        unchanged = jnp.where(column == columns[1], sets[1], at(parents, column))
        return jnp.where(column == columns[0], sets[0], unchanged)

    def climb(state: tuple[Array, Array]) -> tuple[Array, Array]:
        seen, waiting = state
        found = parents_of(bitsets.first(waiting)) & ~seen
        return seen | found, bitsets.without_first(waiting) | found

    nearest = parents_of(start)
    seen, _ = lax.while_loop(lambda state: (state[1] != 0).any(), climb, (nearest, nearest))
    return bitsets.contains(seen, start)


class Graph(NamedTuple):
    parents: UInt32[Array, "child word"]
    scores: Score  # by child
    edges: Int[Array, ""]
    accepted: Int[Array, ""]
    capped: Int[Array, ""]


def score_families(
    members: Members, target: Target, parents: UInt32[Array, "child word"], strength: Array
) -> tuple[Members, Score]:
    """Each column's score. With one row or none, no DAG or strength changes it: it is left at 0."""

    def one(child: Array, state: tuple[Members, Score]) -> tuple[Members, Score]:
        members, score = family_score(state[0], target, child, at(parents, child), strength)
        return members, state[1].put(score, child)

    count = target.num_columns * integer(members.size > 1)
    return loop(count, one, (members, zero_score(len(parents))))


def lone_row_score(target: Target, size: Array) -> Float[Array, ""]:
    """What `score_families` leaves out of a cluster's evidence."""
    return jnp.where(size == 1, log_prob_alone(target), 0)


def update_graph(
    stream: Stream,
    members: Members,
    target: Target,
    parents: UInt32[Array, "child word"],
    strength: Array,
    mix: Float[Array, " kind"],
    proposals: Array,
    power: ArrayLike = 1.0,
) -> tuple[Members, Graph]:
    """Make `proposals` proposals, rescoring only the families that each one changes.

    The likelihood is raised to `power`.
    """

    def step(index: Array, state: tuple[Members, Graph]) -> tuple[Members, Graph]:
        members, graph = state
        move = propose(substream(stream, index), target.graphs, graph.parents, graph.edges, mix)

        def rescore(which: Array, state: tuple[Members, Score, Score]) -> tuple:
            child, family = at(move.columns, which), at(move.parents, which)
            members, score = family_score(state[0], target, child, family, strength)
            gain = state[2].plus(score.minus(graph.scores.at(child)))
            return members, state[1].put(score, which), gain

        start = (members, zero_score(2), zero_score())
        members, scores, gain = loop(move.num_changed * integer(members.size > 1), rescore, start)
        accept = move.accepted(power * gain.value())

        def adopt(which: Array, graph: Graph) -> Graph:
            child = at(move.columns, which)
            return graph._replace(
                parents=put(graph.parents, at(move.parents, which), child),
                scores=graph.scores.put(scores.at(which), child),
                edges=move.edges,
            )

        graph = loop(move.num_changed * integer(accept), adopt, graph)
        return members, graph._replace(
            accepted=graph.accepted + integer(accept), capped=graph.capped + integer(move.capped)
        )

    members, scores = score_families(members, target, parents, strength)
    edges = bitsets.size(parents).sum(dtype=jnp.int32)
    return loop(proposals, step, (members, Graph(parents, scores, edges, integer(0), integer(0))))
