"""A cluster's evidence with its DAG summed out, by annealed importance sampling (Neal 2001).

The rows stay fixed, and the likelihood's power goes between 0 and 1: up for a cluster that is
proposed, and down for one that is given up. The ratio is exact for any number of steps.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, UInt32

from numpyro_dagmix._mcmc.blocked.pattern_counts import count_patterns
from numpyro_dagmix._mcmc.counting.counts import Clusters
from numpyro_dagmix._mcmc.counting.members import Members, empty_members, list_members
from numpyro_dagmix._mcmc.counting.scores import Score, zero_score
from numpyro_dagmix._mcmc.dags import lone_row_score, update_graph
from numpyro_dagmix._mcmc.plan import Plan
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._xla.loops import at, integer, loop, put, real
from numpyro_dagmix._xla.noise import Stream, substream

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
