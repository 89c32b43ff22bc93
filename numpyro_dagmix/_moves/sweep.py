"""One sweep of the sequential samplers: rows, large moves, alpha, DAGs and the strength."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from numpyro_dagmix._model.counts import Clusters, pad_rows
from numpyro_dagmix._model.scalar import at, integer, loop, put, real, take, when
from numpyro_dagmix._model.scores import Members, Score, empty_members, gather_members, zero_score
from numpyro_dagmix._model.target import Position, Target
from numpyro_dagmix._moves import hyperparameters
from numpyro_dagmix._moves.chain import Chain, Tally
from numpyro_dagmix._moves.dags import score_families, update_graph
from numpyro_dagmix._moves.noise import Stream, below, substream, uniform
from numpyro_dagmix._moves.plan import LargeMoves, Plan
from numpyro_dagmix._moves.rows import Extra, list_slots, slot_sizes, sweep_rows
from numpyro_dagmix._moves.split_merge import PARTS, Attempt, split_merge


class _Work(NamedTuple):
    clusters: Clusters
    members: Members
    tally: Tally


def advance(
    stream: Stream, target: Target, plan: Plan, chain: Chain, sweeps: Array, extra: Extra
) -> Chain:
    """Make so many sweeps. The draws depend on the stream and the step, not on how many a call."""
    start = chain.position

    def fill(hole: Array, codes: Array) -> Array:
        row, column = at(target.holes, hole)
        return put(codes, at(start.imputed, hole), column, row)

    codes = pad_rows(target.codes)
    if len(target.holes):
        codes = loop(len(target.holes), fill, codes)
    order, count = list_slots(slot_sizes(start.labels, len(start.parents)))
    clusters = Clusters(codes, start.labels, start.parents, order, count, start.strength)

    def sweep(_: Array, state: tuple[_Work, Chain]) -> tuple[_Work, Chain]:
        return _sweep(substream(stream, state[1].step), target, plan, *state, extra)

    work = _Work(clusters, empty_members(target), chain.tally)
    work, chain = loop(sweeps, sweep, (work, chain))
    end = work.clusters
    holes = target.holes[:, 1] * end.codes.shape[1] + target.holes[:, 0]
    imputed = integer(take(end.codes.ravel(), holes))
    position = Position(
        end.labels, end.parents, chain.position.concentration, end.strength, imputed
    )
    return chain._replace(position=position, tally=work.tally)


def _sweep(
    stream: Stream, target: Target, plan: Plan, work: _Work, chain: Chain, extra: Extra
) -> tuple[_Work, Chain]:
    concentration = chain.position.concentration
    started = chain.ready

    def move_rows(index: Array, work: _Work) -> _Work:
        noise = substream(substream(stream, 0), index)
        clusters, most = sweep_rows(noise, target, work.clusters, concentration, extra)
        return _Work(clusters, work.members, work.tally.saw_clusters(most))

    rows_move = started & (target.learn_labels | (len(target.holes) > 0))
    work = loop(plan.row_sweeps * integer(rows_move), move_rows, work)
    if (large := plan.large) is not None:

        def try_large(index: Array, work: _Work) -> _Work:
            noise = substream(substream(stream, 1), index)
            return _try_split_merge(noise, target, large, plan.mix, work, concentration, extra)

        work = loop(large.tries * integer(started & target.learn_labels), try_large, work)

    count, current = work.clusters.count, work.clusters.strength
    concentration = hyperparameters.update_concentration(
        substream(stream, 2), target, concentration, count
    )
    tuning = plan.tunes_strength & (chain.step < plan.warmup)
    other = hyperparameters.other_strength(substream(stream, 3), current, tuning)
    work, evidence, gain = _move_graphs(
        substream(stream, 4), target, plan, work, started, other, tuning | target.learn_strength
    )
    strength, tuner, accepted = hyperparameters.update_strength(
        substream(stream, 3), target, plan, chain.step, chain.tuner, current, other, gain
    )
    chain = chain._replace(
        position=chain.position._replace(concentration=concentration),
        step=chain.step + 1,
        ready=jnp.bool_(True),
        tuner=tuner,
        log_evidence=evidence.value() + jnp.where(accepted, gain, 0),
    )
    tally = work.tally.record("accept_strength", accepted, target.learn_strength)
    return _Work(work.clusters._replace(strength=strength), work.members, tally), chain


def _try_split_merge(
    stream: Stream,
    target: Target,
    large: LargeMoves,
    mix: Float[Array, " kind"],
    work: _Work,
    concentration: Array,
    extra: Extra,
) -> _Work:
    design, clusters = substream(stream, 0), work.clusters
    tier = integer(uniform(design, 0) > large.chances).sum(dtype=jnp.int32)
    shape = integer(uniform(design, 1) > at(large.shapes, tier)[:-1]).sum(dtype=jnp.int32)
    attempt = Attempt(
        shape // PARTS + 1,
        shape % PARTS + 1,
        uniform(design, 2) < 0.75,
        at(large.pace, tier),
        at(large.passes, tier),
        at(large.proposals, tier),
        mix,
    )
    possible = (attempt.before <= clusters.count) & (
        attempt.after <= len(clusters.order) - clusters.count
    )

    def run(work: _Work) -> _Work:
        clusters, members, accepted, _ = split_merge(
            substream(stream, 1), target, work.clusters, work.members, concentration, extra, attempt
        )
        tally = work.tally.record("accept_split_merge", accepted, 1).saw_clusters(clusters.count)
        return _Work(clusters, members, tally)

    return when(possible & (tier < len(large.chances)), run, work)


def _move_graphs(
    stream: Stream,
    target: Target,
    plan: Plan,
    work: _Work,
    started: Array,
    other_strength: Array,
    compares: Array,
) -> tuple[_Work, Score, Float[Array, ""]]:
    """Update each cluster's DAG and one empty slot's.

    Also gives the log marginal likelihood, and its gain at `other_strength` if `compares`.
    """
    codes, labels, _, order, count, strength = work.clusters
    slots, num_rows = len(order), len(labels)
    spare = count + below(substream(stream, slots), 0, slots - count)
    lone_row = -jnp.log(real(target.graphs.levels)).sum()

    def move(index: Array, state: tuple) -> tuple:
        parents, members, tally, evidence, gain = state
        occupied = index < count
        slot = at(order, jnp.where(occupied | ~started, index, spare))
        members = gather_members(
            members, codes, target.twin, labels, num_rows * integer(occupied), slot
        )
        size = members.size
        proposals = jnp.minimum(plan.proposals, plan.proposals_a_row * jnp.minimum(size, 2**10))
        proposals = jnp.where(occupied, proposals, plan.spare_proposals)
        proposals = jnp.where(started, proposals, plan.first_proposals)
        members, graph = update_graph(
            substream(stream, slot),
            members,
            target,
            at(parents, slot),
            strength,
            plan.mix,
            proposals,
        )

        def compare(state: tuple[Members, Array]) -> tuple[Members, Array]:
            members, scores = score_families(state[0], target, graph.parents, other_strength)
            return members, state[1] + (scores.rest - graph.scores.rest).sum()

        members, gain = when(compares, compare, (members, gain))
        total = Score(graph.scores.whole.sum(dtype=jnp.int32), graph.scores.rest.sum())
        evidence = evidence.plus(total).plus_float(jnp.where(size == 1, lone_row, 0))
        # Weighted by rows: what happens in a tiny cluster concerns few subjects.
        weight = real(size) / num_rows
        tally = tally.record(
            "accept_graph", weight * real(graph.accepted), weight * real(proposals)
        )
        tally = tally.record(
            "table_cap_rate", weight * real(graph.capped), weight * real(proposals)
        )
        return put(parents, graph.parents, slot), members, tally, evidence, gain

    visited = jnp.where(started, jnp.minimum(count + 1, slots), slots)
    start = (work.clusters.parents, work.members, work.tally, zero_score(), real(0))
    parents, members, tally, evidence, gain = loop(visited, move, start)
    return _Work(work.clusters._replace(parents=parents), members, tally), evidence, gain
