"""Rounds of DAG moves for every cluster, with blocked draws of the labels between them."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from numpyro_dagmix._mcmc.blocked.labels import Blocked, move_labels
from numpyro_dagmix._mcmc.blocked.parameters import nothing_drawn
from numpyro_dagmix._mcmc.blocked.pattern_counts import count_patterns, deal_labels
from numpyro_dagmix._mcmc.counting.counts import Clusters
from numpyro_dagmix._mcmc.counting.members import Members, empty_members, list_members
from numpyro_dagmix._mcmc.counting.scores import Score, zero_score
from numpyro_dagmix._mcmc.dags import lone_row_score, score_families, update_graph
from numpyro_dagmix._mcmc.labels import Extra, slot_sizes
from numpyro_dagmix._mcmc.plan import Plan
from numpyro_dagmix._mcmc.state import Chain, Tally
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._xla.loops import at, integer, loop, put, real, when
from numpyro_dagmix._xla.noise import Stream, below, substream, uniform


class Scored(NamedTuple):
    """The outcome of the last round."""

    parents: UInt32[Array, "slot child word"]
    tally: Tally
    evidence: Score  # the log marginal likelihood
    gain: Float[Array, ""]  # in it, at the other strength


class _Round(NamedTuple):
    target: Target
    plan: Plan
    clusters: Clusters  # as they were before the first round
    ready: Bool[Array, ""]
    last: Bool[Array, ""]
    other_strength: Float[Array, ""]


_State = tuple[Scored, Blocked]


def _num_proposals(noise: Array, round_: _Round, slot: Array, size: Array, used: Array) -> Array:
    plan = round_.plan
    proposals = jnp.minimum(plan.proposals, plan.proposals_a_row * jnp.minimum(size, 2**10))
    proposals = jnp.where(used, proposals, plan.spare_proposals)
    proposals = jnp.where(round_.ready, proposals, plan.first_proposals)
    if plan.blocks is None:
        return proposals
    share = jnp.minimum(real(size) / plan.blocks.sizes[1], 1)
    chosen = noise < plan.blocks.graph_chance * share
    return jnp.where(round_.last, proposals, plan.proposals * integer(chosen))


def _move_graph(stream: Stream, round_: _Round, index: Array, state: _State) -> _State:
    """The DAG of the index-th slot in use; or, just past those, of a random empty slot."""
    target, plan, clusters, ready, last, other_strength = round_
    (done, rows), strength, choices = state, clusters.strength, substream(stream, 0)
    used = index < clusters.used
    spare = clusters.used + below(choices, 0, len(clusters.order) - clusters.used)
    slot = at(clusters.order, jnp.where(used | ~ready, index, spare))
    size = at(rows.sizes, slot)
    proposals = _num_proposals(uniform(choices, 1), round_, slot, size, used)

    def update(state: tuple[Scored, Members]) -> tuple[Scored, Members]:
        done, members = state
        # The DAG of one row or none follows the prior, so it has no use for the rows.
        patterns = target.num_patterns * integer(size > 1)
        members = list_members(members, rows.pattern_counts, slot, patterns)
        noise, start = substream(stream, 1), at(done.parents, slot)
        members, graph = update_graph(noise, members, target, start, strength, plan.mix, proposals)

        def compare(state: tuple[Members, Array]) -> tuple[Members, Array]:
            members, scores = score_families(state[0], target, graph.parents, other_strength)
            return members, state[1] + (scores.rest - graph.scores.rest).sum()

        members, gain = when(last & (other_strength != strength), compare, (members, done.gain))
        # Weighted by rows: what happens in a tiny cluster concerns few subjects.
        weight, tally = real(size) / real(target.num_rows), done.tally
        for rate, events in ("accept_graph", graph.accepted), ("table_cap_rate", graph.capped):
            tally = tally.record(rate, weight * real(events), weight * real(proposals))
        lone_row = lone_row_score(target, size)
        done = done._replace(
            parents=put(done.parents, graph.parents, slot),
            tally=tally,
            evidence=done.evidence.plus(graph.scores.total()).plus_float(lone_row),
            gain=gain,
        )
        return done, members

    done, members = when(last | (proposals > 0), update, (done, rows.members))
    return done, rows._replace(members=members)


def run_rounds(
    stream: Stream,
    target: Target,
    plan: Plan,
    clusters: Clusters,
    tally: Tally,
    chain: Chain,
    other_strength: Array,
    extra: Extra,
) -> tuple[Int[Array, " row"], Int[Array, " slot"], Scored]:
    """The labels, the slots' sizes and the rest, after the rounds of a sweep.

    The last round moves every DAG in full. A chain that is not ready gets one long round for every
    slot instead.
    """
    ready, blocks, slots = chain.ready, plan.blocks, len(clusters.order)
    rounds = integer(1)
    if blocks is not None:
        rounds += blocks.rounds * integer(ready & target.learn_labels & (clusters.used > 1))

    def relabel(noise: Stream, state: _State) -> _State:
        assert blocks is not None
        done, rows = state
        now, concentration = clusters._replace(parents=done.parents), chain.position.concentration
        return done, move_labels(noise, target, blocks, now, concentration, extra, rows)

    def run_round(index: Array, state: _State) -> _State:
        noise, last = substream(stream, index), index == rounds - 1
        round_ = _Round(target, plan, clusters, ready, last, other_strength)
        state = loop(
            jnp.where(ready, jnp.minimum(clusters.used + integer(last), slots), slots),
            lambda k, state: _move_graph(substream(noise, k), round_, k, state),
            (state[0]._replace(evidence=zero_score()), state[1]),
        )
        if blocks is None:
            return state
        return when(~last, partial(relabel, substream(noise, slots)), state)

    labels, sizes = clusters.labels, slot_sizes(clusters.labels, slots)
    done = Scored(clusters.parents, tally, zero_score(), real(0))
    scratch = nothing_drawn(target, slots), empty_members(target, clusters.codes)
    rows = Blocked(count_patterns(target, labels, slots), sizes, *scratch)
    done, rows = loop(rounds, run_round, (done, rows))
    if blocks is not None:
        noise = substream(stream, -1)
        labels, _ = when(
            rounds > 1,
            lambda state: deal_labels(noise, target, state[1], clusters.order),
            (labels, rows.pattern_counts),
        )
    return labels, rows.sizes, done
