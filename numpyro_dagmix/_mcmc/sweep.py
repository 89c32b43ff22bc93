"""One sweep of the collapsed sampler: the paper's updates, and a split or merge among them."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int, Int8

from numpyro_dagmix._mcmc.counts import Clusters, pad_rows
from numpyro_dagmix._mcmc.hyperparameters import (
    propose_strength,
    update_concentration,
    update_strength,
)
from numpyro_dagmix._mcmc.labels import RowTerms, list_slots, slot_sizes, sweep_rows
from numpyro_dagmix._mcmc.plan import Plan
from numpyro_dagmix._mcmc.rounds import run_rounds
from numpyro_dagmix._mcmc.split_merge import split_merge
from numpyro_dagmix._mcmc.state import Chain, Tally
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._xla.loops import at, fold, fused, integer, loop, put, take
from numpyro_dagmix._xla.noise import Stream, substream, uniform

Sizes = Int[Array, " slot"]


class _Inputs(NamedTuple):
    """What the updates of one sweep read and do not change."""

    stream: Stream
    target: Target
    plan: Plan
    chain: Chain  # as it was before the sweep
    row_terms: RowTerms


def advance(
    stream: Stream, target: Target, plan: Plan, chain: Chain, sweeps: Array, row_terms: RowTerms
) -> tuple[Chain, Sizes]:
    """The chain after one sweep or more, and the sizes of its slots.

    A sweep's noise depends on the stream and the chain's step, so a run can be cut anywhere.
    """
    if row_terms is not None:  # no two rows are alike
        rows = jnp.arange(len(target.pattern_of), dtype=jnp.int32)
        target = replace(target, pattern_of=rows, examples=rows, num_patterns=target.num_rows)

    def sweep(_: Array, chain: Chain, sizes: Sizes) -> tuple[Chain, Sizes]:
        inputs = _Inputs(substream(stream, chain.step), target, plan, chain, row_terms)
        clusters, tally = fused(update_labels_and_missing_cells, inputs)
        if plan.split_merge is not None:
            clusters, tally = fused(split_or_merge, inputs, clusters, tally)
        return fused(update_graphs_and_hyperparameters, inputs, clusters, tally)

    return fold(sweeps, sweep, chain, jnp.zeros(len(chain.position.parents), jnp.int32))


def update_labels_and_missing_cells(inputs: _Inputs) -> tuple[Clusters, Tally]:
    """Visit every row, by Equation 15."""
    stream, target, plan, chain, row_terms = inputs
    labels, parents, concentration, strength, imputed = chain.position

    def visit_rows(index: Array, before: Clusters, tally: Tally) -> tuple[Clusters, Tally]:
        noise = substream(stream, "rows", index)
        after, most = sweep_rows(noise, target, before, concentration, row_terms, plan.metropolised)
        tally = tally.record("accept_birth_death", after.used != before.used, target.learn_count)
        return after, tally.saw_clusters(most)

    order, used = list_slots(slot_sizes(target, labels, len(parents)))
    clusters = Clusters(_filled_codes(target, imputed), labels, parents, order, used, strength)
    moves = chain.ready & (target.learn_labels | (len(imputed) > 0))
    return fold(plan.row_sweeps * integer(moves), visit_rows, clusters, chain.tally)


def split_or_merge(inputs: _Inputs, clusters: Clusters, tally: Tally) -> tuple[Clusters, Tally]:
    """Now and then, attempt one split or merge. The paper has no such move."""
    stream, target, plan, chain, row_terms = inputs
    assert plan.split_merge is not None
    fading = chain.leniency(plan.warmup)
    concentration, bonus = chain.position.concentration, plan.split_merge.warmup_bonus * fading

    def attempt(_: Array, clusters: Clusters, tally: Tally) -> tuple[Clusters, Tally]:
        noise = substream(stream, "split or merge")
        moved, tried, accepted = split_merge(
            noise, target, plan, clusters, concentration, row_terms, bonus
        )
        return moved, tally.record("accept_split_merge", accepted, tried).saw_clusters(moved.used)

    chance = jnp.where(fading > 0, *plan.split_merge.chances)
    due = uniform(substream(stream, "attempt"), 0) < chance
    attempts = integer(due & chain.ready & target.learn_count)
    return fold(attempts, attempt, clusters, tally)


def update_graphs_and_hyperparameters(
    inputs: _Inputs, clusters: Clusters, tally: Tally
) -> tuple[Chain, Sizes]:
    """Move the DAGs by Equation 18, and then the strength a and the concentration alpha."""
    stream, target, plan, chain, row_terms = inputs
    # Proposed first, so that the DAGs are scored at that strength while their counts are at hand.
    walk = substream(stream, "strength")
    other = propose_strength(walk, target, plan, chain)
    labels, sizes, graphs = run_rounds(
        substream(stream, "rounds"),
        target,
        plan,
        chain._replace(tally=tally),
        clusters,
        other_strength=other,
        row_terms=row_terms,
    )
    imputed = _imputed_cells(target, clusters.codes)
    position = chain.position._replace(labels=labels, parents=graphs.parents, imputed=imputed)
    evidence = graphs.evidence.value()
    chain = chain._replace(position=position, tally=graphs.tally, log_evidence=evidence)
    chain = update_strength(walk, target, plan, chain, other, graphs.gain)
    chain = update_concentration(substream(stream, "concentration"), target, chain, clusters.used)
    return chain.finished_sweep(), sizes


def _filled_codes(target: Target, imputed: Int[Array, " missing"]) -> Int8[Array, "column padded"]:
    def fill(cell: Array, codes: Array) -> Array:
        row, column = at(target.missing_cells, cell)
        return put(codes, at(imputed, cell), column, row)

    codes = pad_rows(target.codes)
    return loop(len(imputed), fill, codes) if len(imputed) else codes


def _imputed_cells(target: Target, codes: Int8[Array, "column padded"]) -> Int[Array, " missing"]:
    rows, columns = target.missing_cells.T
    return integer(take(codes.ravel(), columns * codes.shape[1] + rows))
