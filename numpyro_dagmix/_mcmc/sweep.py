"""One sweep of the collapsed sampler: labels, a split or merge, DAGs and hyperparameters."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from numpyro_dagmix._mcmc import hyperparameters, scores
from numpyro_dagmix._mcmc.blocked_gibbs import Allocation, move_labels
from numpyro_dagmix._mcmc.counts import Clusters, pad_rows
from numpyro_dagmix._mcmc.dags import lone_row_score, update_graph
from numpyro_dagmix._mcmc.labels import RowTerms, list_slots, slot_sizes, sweep_rows
from numpyro_dagmix._mcmc.overrelaxation import no_parameters
from numpyro_dagmix._mcmc.plan import Plan
from numpyro_dagmix._mcmc.scores import Members
from numpyro_dagmix._mcmc.split_merge import split_merge
from numpyro_dagmix._mcmc.state import Chain, Tally
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._xla.loops import at, fold, fused, integer, loop, put, real, take, when
from numpyro_dagmix._xla.noise import Stream, below, substream, uniform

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
        clusters, tally = fused(_update_labels_and_missing_cells, inputs)
        if plan.split_merge is not None:
            clusters, tally = fused(_split_or_merge, inputs, clusters, tally)
        return fused(_update_graphs_and_hyperparameters, inputs, clusters, tally)

    return fold(sweeps, sweep, chain, jnp.zeros(len(chain.position.parents), jnp.int32))


def _update_labels_and_missing_cells(inputs: _Inputs) -> tuple[Clusters, Tally]:
    stream, target, plan, chain, row_terms = inputs
    labels, parents, concentration, strength, imputed = chain.position

    def fill(cell: Array, codes: Array) -> Array:
        row, column = at(target.missing_cells, cell)
        return put(codes, at(imputed, cell), column, row)

    def visit_rows(index: Array, before: Clusters, tally: Tally) -> tuple[Clusters, Tally]:
        noise = substream(substream(stream, 0), index)
        after, most = sweep_rows(noise, target, before, concentration, row_terms, plan.metropolised)
        tally = tally.record("accept_birth_death", after.used != before.used, target.learn_count)
        return after, tally.saw_clusters(most)

    codes = pad_rows(target.codes)
    if len(imputed):
        codes = loop(len(imputed), fill, codes)
    order, used = list_slots(slot_sizes(target, labels, len(parents)))
    clusters = Clusters(codes, labels, parents, order, used, strength)
    moves = chain.ready & (target.learn_labels | (len(imputed) > 0))
    return fold(plan.row_sweeps * integer(moves), visit_rows, clusters, chain.tally)


def _split_or_merge(inputs: _Inputs, clusters: Clusters, tally: Tally) -> tuple[Clusters, Tally]:
    stream, target, plan, chain, row_terms = inputs
    assert plan.split_merge is not None
    fading = real(jnp.maximum(plan.warmup - 2 * chain.step, 0) / jnp.maximum(plan.warmup, 1))
    concentration, bonus = chain.position.concentration, plan.split_merge.warmup_bonus * fading

    def attempt(_: Array, clusters: Clusters, tally: Tally) -> tuple[Clusters, Tally]:
        moved, tried, accepted = split_merge(
            substream(stream, 1), target, plan, clusters, concentration, row_terms, bonus
        )
        return moved, tally.record("accept_split_merge", accepted, tried).saw_clusters(moved.used)

    chance = jnp.where(fading > 0, *plan.split_merge.chances)
    due = chain.ready & target.learn_count & (uniform(substream(stream, 2), 0) < chance)
    return fold(due, attempt, clusters, tally)


def _update_graphs_and_hyperparameters(
    inputs: _Inputs, clusters: Clusters, tally: Tally
) -> tuple[Chain, Sizes]:
    stream, target, plan, chain, _ = inputs
    # Proposed first, so that the DAGs are scored at that strength while their counts are at hand.
    walk = substream(stream, 3)
    other = hyperparameters.propose_strength(walk, target, plan, chain)
    labels, sizes, graphs = _run_rounds(inputs, clusters, tally, other)
    rows, columns = target.missing_cells.T
    imputed = integer(take(clusters.codes.ravel(), columns * clusters.codes.shape[1] + rows))
    position = chain.position._replace(labels=labels, parents=graphs.parents, imputed=imputed)
    evidence = graphs.evidence.value()
    chain = chain._replace(position=position, tally=graphs.tally, log_evidence=evidence)
    chain = hyperparameters.update_strength(walk, target, plan, chain, other, graphs.gain)
    chain = hyperparameters.update_concentration(substream(stream, 5), target, chain, clusters.used)
    return chain.finished_sweep(), sizes


class _Graphs(NamedTuple):
    """Every slot's DAG, and what a round of DAG moves has found."""

    parents: UInt32[Array, "slot child word"]
    tally: Tally
    evidence: scores.Score  # the log marginal likelihood; complete only after the last round
    gain: Float[Array, ""]  # in the evidence, at the proposed strength


def _run_rounds(
    inputs: _Inputs, clusters: Clusters, tally: Tally, other_strength: Array
) -> tuple[Int[Array, " row"], Sizes, _Graphs]:
    """The labels, slots' sizes and DAGs after rounds of DAG moves with blocked steps between.

    The last round moves every cluster's DAG and one empty slot's. A chain that is not ready gets
    one long round for every slot instead.
    """
    stream, target, plan, chain, row_terms = inputs
    stream, slots, rounds = substream(stream, 4), len(clusters.order), integer(1)
    if (blocks := plan.blocks) is not None:
        rounds += blocks.rounds * integer(chain.ready & target.learn_labels & (clusters.used > 1))

    def run_round(index: Array, graphs: _Graphs, rows: Allocation) -> tuple[_Graphs, Allocation]:
        noise, last = substream(stream, index), index == rounds - 1
        count = jnp.where(chain.ready, jnp.minimum(clusters.used + integer(last), slots), slots)
        other = jnp.where(last, other_strength, clusters.strength)
        move = partial(_move_graph, inputs._replace(stream=noise), clusters, last, other)
        graphs, rows = fold(count, move, graphs._replace(evidence=scores.zero_score()), rows)
        if blocks is None:
            return graphs, rows
        now, alpha = clusters._replace(parents=graphs.parents), chain.position.concentration
        step = partial(move_labels, substream(noise, slots), target, blocks, now, alpha, row_terms)
        return graphs, when(~last, step, rows)

    def deal(_: Array, labels: Array, pattern_counts: Array) -> tuple[Array, Array]:
        return scores.deal_labels(substream(stream, -1), target, pattern_counts, clusters.order)

    labels = clusters.labels
    rows = Allocation(
        scores.count_patterns(target, labels, slots),
        slot_sizes(target, labels, slots),
        no_parameters(target, slots),
        scores.empty_members(target, clusters.codes),
    )
    graphs = _Graphs(clusters.parents, tally, scores.zero_score(), real(0))
    graphs, rows = fold(rounds, run_round, graphs, rows)
    if blocks is not None:
        labels, _ = fold(rounds > 1, deal, labels, rows.pattern_counts)
    return labels, rows.sizes, graphs


def _move_graph(
    inputs: _Inputs,
    clusters: Clusters,
    last: Bool[Array, ""],
    other_strength: Array,
    index: Array,
    graphs: _Graphs,
    rows: Allocation,
) -> tuple[_Graphs, Allocation]:
    """Move the DAG of the index-th slot in use or, just past those, of a random empty slot."""
    stream, target, plan, chain, _ = inputs
    choices, noise = (substream(substream(stream, index), name) for name in range(2))
    used, strength = index < clusters.used, clusters.strength
    spare = clusters.used + below(choices, 0, len(clusters.order) - clusters.used)
    slot = at(clusters.order, jnp.where(used | ~chain.ready, index, spare))
    size = at(rows.sizes, slot)
    proposals = jnp.minimum(plan.proposals, plan.proposals_a_row * jnp.minimum(size, 2**10))
    proposals = jnp.where(used, proposals, plan.spare_proposals)
    proposals = jnp.where(chain.ready, proposals, plan.first_proposals)
    if plan.blocks is not None:
        chance = plan.blocks.graph_chance * jnp.minimum(real(size) / plan.blocks.sure_size, 1)
        proposals = jnp.where(last, proposals, plan.proposals * (uniform(choices, 1) < chance))

    def update(_: Array, graphs: _Graphs, members: Members) -> tuple[_Graphs, Members]:
        # The DAG of one row or none follows the prior, so it has no use for the rows.
        patterns, start = target.num_patterns * integer(size > 1), at(graphs.parents, slot)
        members = scores.list_members(members, rows.pattern_counts, slot, patterns)
        members, graph = update_graph(
            noise, members, target, start, strength, plan.mix, proposals, 1.0, other_strength
        )
        # Weighted by rows: what happens in a tiny cluster concerns few subjects.
        weight, tally = real(size) / real(target.num_rows), graphs.tally
        for rate, events in ("accept_graph", graph.accepted), ("table_cap_rate", graph.capped):
            tally = tally.record(rate, weight * real(events), weight * real(proposals))
        parents = put(graphs.parents, graph.parents, slot)
        total = graphs.evidence.plus(graph.scores.total()).plus_float(lone_row_score(target, size))
        return _Graphs(parents, tally, total, graphs.gain + graph.gain), members

    graphs, members = fold(last | (proposals > 0), update, graphs, rows.members)
    return graphs, rows._replace(members=members)
