"""One sweep of the sequential samplers: rows, large moves, DAGs, alpha and the strength."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from numpyro_dagmix._model.counts import Clusters, pad_rows
from numpyro_dagmix._model.scalar import at, fused, integer, loop, put, real, take, when
from numpyro_dagmix._model.scores import Score, zero_score
from numpyro_dagmix._model.target import Position, Target
from numpyro_dagmix._moves import hyperparameters
from numpyro_dagmix._moves.chain import Chain, Tally
from numpyro_dagmix._moves.noise import Stream, substream, uniform
from numpyro_dagmix._moves.plan import Plan
from numpyro_dagmix._moves.rounds import run_rounds
from numpyro_dagmix._moves.rows import Extra, list_slots, slot_sizes, sweep_rows
from numpyro_dagmix._moves.split_merge import PARTS, Attempt, split_merge
from numpyro_dagmix._moves.steering import Trip, plan_trip, set_out, settle

Sizes = Int[Array, " slot"]


class _Leg(NamedTuple):
    clusters: Clusters
    heat: Score
    chain: Chain
    sizes: Sizes


def advance(
    stream: Stream, target: Target, plan: Plan, chain: Chain, sweeps: Array, extra: Extra
) -> tuple[Chain, Sizes]:
    """Make one sweep or more. The draws depend on the stream and the step, not on how many."""
    if extra is not None:
        rows = jnp.arange(len(target.twin), dtype=jnp.int32)
        target = replace(target, twin=rows, examples=rows, num_patterns=integer(len(rows)))

    # Several kernels compile side by side, and sooner than one.
    def sweep(_: Array, state: tuple[Chain, Sizes]) -> tuple[Chain, Sizes]:
        chain = state[0]
        noise = substream(stream, chain.step)
        clusters, tally = fused(_move_rows, noise, target, plan, chain, extra)
        if plan.large is not None:
            clusters, tally = fused(
                _move_clusters, noise, target, plan, chain, extra, clusters, tally
            )
        trip, travelling = None, clusters
        if plan.steering is not None:
            trip, travelling = fused(_start_trip, noise, target, plan, chain, clusters)

        # A trip's legs and the sweep's own rounds share one compiled kernel.
        def leg(index: Array, so_far: _Leg) -> _Leg:
            given = (noise, target, plan, chain, extra, clusters, trip, index)
            return fused(_move_graphs, *given, so_far.clusters, so_far.heat, so_far.chain.tally)

        legs = 0 if trip is None else trip.legs
        start = _Leg(travelling, zero_score(), chain._replace(tally=tally), state[1])
        end = loop(legs + 1, leg, start)
        return end.chain, end.sizes

    return loop(sweeps, sweep, (chain, jnp.zeros(len(chain.position.parents), jnp.int32)))


def _chance(target: Target, plan: Plan, chain: Chain, chances: Float[Array, " 2"]) -> Array:
    chance = jnp.where(chain.step < plan.warmup, chances[0], chances[1])
    return jnp.where(chain.ready & target.learn_labels, chance, 0)


def _move_rows(
    stream: Stream, target: Target, plan: Plan, chain: Chain, extra: Extra
) -> tuple[Clusters, Tally]:
    labels, parents, concentration, strength, imputed = chain.position

    def fill(hole: Array, codes: Array) -> Array:
        row, column = at(target.holes, hole)
        return put(codes, at(imputed, hole), column, row)

    def sweep(index: Array, state: tuple[Clusters, Tally]) -> tuple[Clusters, Tally]:
        noise = substream(substream(stream, 0), index)
        restless = plan.blocks is not None  # the paper's scheme keeps its plain Gibbs step
        clusters, most = sweep_rows(noise, target, state[0], concentration, extra, restless)
        return clusters, state[1].saw_clusters(most)

    codes = pad_rows(target.codes)
    if len(target.holes):
        codes = loop(len(target.holes), fill, codes)
    order, count = list_slots(slot_sizes(labels, len(parents)))
    clusters = Clusters(codes, labels, parents, order, count, strength)
    moves = chain.ready & (target.learn_labels | (len(target.holes) > 0))
    return loop(plan.row_sweeps * integer(moves), sweep, (clusters, chain.tally))


def _move_clusters(
    stream: Stream,
    target: Target,
    plan: Plan,
    chain: Chain,
    extra: Extra,
    clusters: Clusters,
    tally: Tally,
) -> tuple[Clusters, Tally]:
    large = plan.large
    assert large is not None
    design, noise = substream(stream, 1), substream(stream, 2)
    shape = integer(uniform(design, 0) > large.shapes[:-1]).sum(dtype=jnp.int32)
    by_size = uniform(design, 1) < 0.75
    attempt = Attempt(
        shape // PARTS + 1,
        shape % PARTS + 1,
        by_size,
        large.pace,
        large.passes,
        large.proposals,
        plan.mix,
    )
    room = len(clusters.order) - clusters.used
    possible = (attempt.before <= clusters.used) & (attempt.after <= room)
    chosen = uniform(design, 2) < _chance(target, plan, chain, large.chances)

    def run(state: tuple[Clusters, Tally]) -> tuple[Clusters, Tally]:
        concentration = chain.position.concentration
        clusters, accepted = split_merge(noise, target, state[0], concentration, extra, attempt)
        tally = state[1].record("accept_split_merge", accepted, 1)
        return clusters, tally.saw_clusters(clusters.used)

    return when(chosen & possible, run, (clusters, tally))


def _start_trip(
    stream: Stream, target: Target, plan: Plan, chain: Chain, clusters: Clusters
) -> tuple[Trip, Clusters]:
    assert plan.steering is not None
    chance = _chance(target, plan, chain, plan.steering.chances)
    concentration = chain.position.concentration
    trip = plan_trip(substream(stream, 3), plan.steering, chance, clusters, concentration)
    return trip, set_out(trip, clusters)


def _move_graphs(
    stream: Stream,
    target: Target,
    plan: Plan,
    chain: Chain,
    extra: Extra,
    origin: Clusters,
    trip: Trip | None,
    leg: Array,
    clusters: Clusters,
    heat: Score,
    tally: Tally,
) -> _Leg:
    """The DAGs, and then the hyperparameters, which need the DAGs' scores.

    On a leg of a trip, only `clusters`, `heat` and the tally of the result count.
    """
    concentration, legs = chain.position.concentration, 0 if trip is None else trip.legs
    if trip is not None:

        def arrive(state: tuple[Clusters, Tally]) -> tuple[Clusters, Tally]:
            assert plan.steering is not None
            fading = real(jnp.maximum(plan.warmup - 2 * chain.step, 0))
            leniency = plan.steering.leniency * fading / real(jnp.maximum(plan.warmup, 1))
            end, accepted = settle(
                substream(stream, 4), trip, origin, state[0], heat, concentration, leniency
            )
            return end, state[1].record("accept_birth_death", accepted, 1).saw_clusters(end.used)

        clusters, tally = when((leg == legs) & (legs > 0), arrive, (clusters, tally))
    noise = substream(stream, 5 + leg)
    current, walk = clusters.strength, substream(noise, 0)
    tuning = plan.tunes_strength & (chain.step < plan.warmup) & (leg == legs)
    # With no update after its last leg, a trip reads the same in both directions.
    updates = tuning | (target.learn_strength & (leg != legs - 1))
    other = jnp.where(updates, hyperparameters.other_strength(walk, current, tuning), current)
    labels, sizes, done = run_rounds(
        substream(noise, 1), target, plan, clusters, tally, chain, other, trip, leg, extra
    )
    strength, tuner, accepted = hyperparameters.update_strength(
        walk, target, plan, chain.step, chain.tuner, current, other, done.gain
    )
    strength = jnp.where(updates, strength, current)
    concentration = hyperparameters.update_concentration(
        substream(noise, 2), target, concentration, clusters.used
    )
    holes = target.holes[:, 1] * clusters.codes.shape[1] + target.holes[:, 0]
    imputed = integer(take(clusters.codes.ravel(), holes))
    moved = Chain(
        Position(labels, done.parents, concentration, strength, imputed),
        step=chain.step + 1,
        ready=jnp.bool_(True),
        tuner=tuner,
        tally=done.tally.record("accept_strength", accepted & updates, updates & ~tuning),
        log_evidence=done.evidence.value() + jnp.where(accepted, done.gain, 0),
    )
    clusters = clusters._replace(labels=labels, parents=done.parents, strength=strength)
    return _Leg(clusters, heat.plus(done.heat), moved, sizes)
