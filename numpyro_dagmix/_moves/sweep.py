"""One sweep of the sequential samplers: rows, large moves, DAGs, alpha and the strength."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from numpyro_dagmix._model.counts import Clusters, pad_rows
from numpyro_dagmix._model.scalar import at, fused, integer, loop, put, take, when
from numpyro_dagmix._model.target import Position, Target
from numpyro_dagmix._moves import hyperparameters
from numpyro_dagmix._moves.chain import Chain, Tally
from numpyro_dagmix._moves.noise import Stream, substream, uniform
from numpyro_dagmix._moves.plan import LargeMoves, Plan
from numpyro_dagmix._moves.rounds import run_rounds
from numpyro_dagmix._moves.rows import Extra, list_slots, slot_sizes, sweep_rows
from numpyro_dagmix._moves.split_merge import PARTS, Attempt, split_merge

Sizes = Int[Array, " slot"]


def advance(
    stream: Stream, target: Target, plan: Plan, chain: Chain, sweeps: Array, extra: Extra
) -> tuple[Chain, Sizes]:
    """Make one sweep or more. The draws depend on the stream and the step, not on how many."""
    if extra is not None:
        rows = jnp.arange(len(target.twin), dtype=jnp.int32)
        target = replace(target, twin=rows, examples=rows, num_patterns=integer(len(rows)))

    # Three kernels compile side by side, and sooner than one.
    def sweep(_: Array, state: tuple[Chain, Sizes]) -> tuple[Chain, Sizes]:
        chain = state[0]
        noise = substream(stream, chain.step)
        clusters, tally = fused(_move_rows, noise, target, plan.row_sweeps, chain, extra)
        if plan.large is not None:
            chance = jnp.where(chain.step < plan.warmup, *plan.large.chances)
            given = (noise, target, plan.large, chance, plan.mix, chain, extra)
            clusters, tally = fused(_move_clusters, *given, clusters, tally)
        return fused(_move_graphs, noise, target, plan, chain, extra, clusters, tally)

    return loop(sweeps, sweep, (chain, jnp.zeros(len(chain.position.parents), jnp.int32)))


def _move_rows(
    stream: Stream, target: Target, repeats: Array, chain: Chain, extra: Extra
) -> tuple[Clusters, Tally]:
    labels, parents, concentration, strength, imputed = chain.position

    def fill(hole: Array, codes: Array) -> Array:
        row, column = at(target.holes, hole)
        return put(codes, at(imputed, hole), column, row)

    def sweep(index: Array, state: tuple[Clusters, Tally]) -> tuple[Clusters, Tally]:
        noise = substream(substream(stream, 0), index)
        clusters, most = sweep_rows(noise, target, state[0], concentration, extra)
        return clusters, state[1].saw_clusters(most)

    codes = pad_rows(target.codes)
    if len(target.holes):
        codes = loop(len(target.holes), fill, codes)
    order, count = list_slots(slot_sizes(labels, len(parents)))
    clusters = Clusters(codes, labels, parents, order, count, strength)
    moves = chain.ready & (target.learn_labels | (len(target.holes) > 0))
    return loop(repeats * integer(moves), sweep, (clusters, chain.tally))


def _move_clusters(
    stream: Stream,
    target: Target,
    large: LargeMoves,
    chance: Float[Array, ""],
    mix: Float[Array, " kind"],
    chain: Chain,
    extra: Extra,
    clusters: Clusters,
    tally: Tally,
) -> tuple[Clusters, Tally]:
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
        mix,
    )
    room = len(clusters.order) - clusters.count
    possible = (attempt.before <= clusters.count) & (attempt.after <= room)
    chosen = chain.ready & target.learn_labels & (uniform(design, 2) < chance)

    def run(state: tuple[Clusters, Tally]) -> tuple[Clusters, Tally]:
        concentration = chain.position.concentration
        clusters, accepted = split_merge(noise, target, state[0], concentration, extra, attempt)
        tally = state[1].record("accept_split_merge", accepted, 1)
        return clusters, tally.saw_clusters(clusters.count)

    return when(chosen & possible, run, (clusters, tally))


def _move_graphs(
    stream: Stream,
    target: Target,
    plan: Plan,
    chain: Chain,
    extra: Extra,
    clusters: Clusters,
    tally: Tally,
) -> tuple[Chain, Sizes]:
    """The DAGs, and then the hyperparameters, which need the DAGs' scores."""
    current, walk = clusters.strength, substream(stream, 3)
    tuning = plan.tunes_strength & (chain.step < plan.warmup)
    other = hyperparameters.other_strength(walk, current, tuning)
    other = jnp.where(tuning | target.learn_strength, other, current)
    done = run_rounds(
        substream(stream, 4), target, plan, clusters, tally, chain.ready, other, extra
    )
    strength, tuner, accepted = hyperparameters.update_strength(
        walk, target, plan, chain.step, chain.tuner, current, other, done.gain
    )
    concentration = hyperparameters.update_concentration(
        substream(stream, 5), target, chain.position.concentration, clusters.count
    )
    holes = target.holes[:, 1] * clusters.codes.shape[1] + target.holes[:, 0]
    imputed = integer(take(clusters.codes.ravel(), holes))
    moved = Chain(
        Position(done.labels, done.parents, concentration, strength, imputed),
        step=chain.step + 1,
        ready=jnp.bool_(True),
        tuner=tuner,
        tally=done.tally.record("accept_strength", accepted, target.learn_strength),
        log_evidence=done.evidence.value() + jnp.where(accepted, done.gain, 0),
    )
    return moved, done.sizes
