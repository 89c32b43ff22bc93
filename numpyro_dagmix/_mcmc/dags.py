"""Metropolis-Hastings updates of one cluster's DAG by Equation 18, on cached family scores."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, UInt32

from numpyro_dagmix._mcmc.counting.members import Members
from numpyro_dagmix._mcmc.counting.scores import Score, family_score, log_prob_alone, zero_score
from numpyro_dagmix._mcmc.edges import propose
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._xla import bitsets
from numpyro_dagmix._xla.loops import at, integer, loop, put
from numpyro_dagmix._xla.noise import Stream, substream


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

    width = len(parents)
    return loop(width * integer(members.size > 1), one, (members, zero_score(width)))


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
