"""One sweep of the collapsed sampler. The paper's scheme lacks split-merge and blocked rounds."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Int

from numpyro_dagmix._mcmc import hyperparameters
from numpyro_dagmix._mcmc.blocked_gibbs import run_rounds
from numpyro_dagmix._mcmc.counts import Clusters, pad_rows
from numpyro_dagmix._mcmc.labels import RowTerms, list_slots, slot_sizes, sweep_rows
from numpyro_dagmix._mcmc.plan import Plan
from numpyro_dagmix._mcmc.split_merge import split_merge
from numpyro_dagmix._mcmc.state import Chain, Tally
from numpyro_dagmix._model.target import Position, Target
from numpyro_dagmix._xla.loops import at, fused, integer, loop, put, real, take, when
from numpyro_dagmix._xla.noise import Stream, substream, uniform

Sizes = Int[Array, " slot"]


def sweep(
    stream: Stream, target: Target, plan: Plan, chain: Chain, row_terms: RowTerms
) -> tuple[Chain, Sizes]:
    given = stream, target, plan, chain, row_terms
    clusters, tally = fused(_update_labels, *given)
    if plan.split_merge is not None:
        clusters, tally = _split_or_merge(*given, clusters, tally)
    return fused(_update_graphs_and_hyperparameters, *given, clusters, tally)


def advance(
    stream: Stream, target: Target, plan: Plan, chain: Chain, sweeps: Array, row_terms: RowTerms
) -> tuple[Chain, Sizes]:
    """Make one sweep or more. The draws depend on the stream and the step, not on how many."""
    if row_terms is not None:  # no two rows are alike
        rows = jnp.arange(len(target.pattern_of), dtype=jnp.int32)
        target = replace(target, pattern_of=rows, examples=rows, num_patterns=target.num_rows)

    def one(_: Array, state: tuple[Chain, Sizes]) -> tuple[Chain, Sizes]:
        return sweep(substream(stream, state[0].step), target, plan, state[0], row_terms)

    return loop(sweeps, one, (chain, jnp.zeros(len(chain.position.parents), jnp.int32)))


def _update_labels(
    stream: Stream, target: Target, plan: Plan, chain: Chain, row_terms: RowTerms
) -> tuple[Clusters, Tally]:
    """And the missing cells."""
    labels, parents, concentration, strength, imputed = chain.position

    def fill(hole: Array, codes: Array) -> Array:
        row, column = at(target.missing_cells, hole)
        return put(codes, at(imputed, hole), column, row)

    def one(index: Array, state: tuple[Clusters, Tally]) -> tuple[Clusters, Tally]:
        noise = substream(substream(stream, 0), index)
        metropolised = plan.blocks is not None  # the paper's scheme keeps its plain Gibbs step
        clusters, most = sweep_rows(noise, target, state[0], concentration, row_terms, metropolised)
        changed = clusters.used != state[0].used
        tally = state[1].record("accept_birth_death", changed, target.learn_labels)
        return clusters, tally.saw_clusters(most)

    codes = pad_rows(target.codes)
    if len(target.missing_cells):
        codes = loop(len(target.missing_cells), fill, codes)
    order, count = list_slots(slot_sizes(labels, len(parents)))
    clusters = Clusters(codes, labels, parents, order, count, strength)
    moves = chain.ready & (target.learn_labels | (len(target.missing_cells) > 0))
    return loop(plan.row_sweeps * integer(moves), one, (clusters, chain.tally))


def _split_or_merge(
    stream: Stream,
    target: Target,
    plan: Plan,
    chain: Chain,
    row_terms: RowTerms,
    clusters: Clusters,
    tally: Tally,
) -> tuple[Clusters, Tally]:
    assert plan.split_merge is not None
    chances, most_leniency = plan.split_merge.chances, plan.split_merge.leniency
    fading = real(jnp.maximum(plan.warmup - 2 * chain.step, 0) / jnp.maximum(plan.warmup, 1))

    def attempt(state: tuple[Clusters, Tally]) -> tuple[Clusters, Tally]:
        given = state[0], chain.position.concentration, row_terms, most_leniency * fading
        moved, tried, accepted = split_merge(substream(stream, 1), target, plan, *given)
        tally = state[1].record("accept_split_merge", accepted, tried)
        return moved, tally.saw_clusters(moved.used)

    chance = jnp.where(fading > 0, chances[0], chances[1])
    chosen = chain.ready & target.learn_labels & (uniform(substream(stream, 2), 0) < chance)
    return when(chosen, attempt, (clusters, tally))


def _update_graphs_and_hyperparameters(
    stream: Stream,
    target: Target,
    plan: Plan,
    chain: Chain,
    row_terms: RowTerms,
    clusters: Clusters,
    tally: Tally,
) -> tuple[Chain, Sizes]:
    """The last round scores every DAG at the proposed strength too, while it has the counts."""
    walk = substream(stream, 3)
    other = hyperparameters.propose_strength(walk, target, plan, chain)
    given = target, plan, clusters, tally, chain, other, row_terms
    labels, sizes, done = run_rounds(substream(stream, 4), *given)
    missing_cells = (
        target.missing_cells[:, 1] * clusters.codes.shape[1] + target.missing_cells[:, 0]
    )
    imputed = integer(take(clusters.codes.ravel(), missing_cells))
    position = Position(labels, done.parents, *chain.position[2:4], imputed)
    chain = chain._replace(position=position, tally=done.tally, log_evidence=done.evidence.value())
    chain = hyperparameters.update_strength(walk, target, plan, chain, other, done.gain)
    chain = hyperparameters.update_concentration(substream(stream, 5), target, chain, clusters.used)
    return chain.finished_sweep(), sizes
