"""Annealed importance sampling of a few clusters, by feeding them their rows gradually.

Growing starts from no rows and DAGs from the prior. Rows enter one at a time, and the labels and
DAGs keep moving as they do. The product of the entering rows' predictive probabilities is an
unbiased estimate of the evidence, with labels and DAGs summed out. Shrinking takes the same path
backwards from a given state, and leaves DAGs from the prior.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from numpyro_dagmix._model.counts import (
    BLOCK,
    Clusters,
    Counts,
    Layout,
    add_row,
    add_rows,
    address_slots,
    clear,
    predictive,
    row_codes,
    view,
)
from numpyro_dagmix._model.members import Members, gather_members
from numpyro_dagmix._model.scalar import at, chunks, integer, loop, put, real
from numpyro_dagmix._model.scores import Score, zero_score
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._moves.dags import update_graph
from numpyro_dagmix._moves.noise import Stream, Urn, empty_urn, substream, uniform
from numpyro_dagmix._moves.rows import Extra

FIRST_ROWS = 10.0  # stages grow geometrically from about this many rows on


class Path(NamedTuple):
    """The rows lie in their order of entry, and slots are numbered from 0."""

    num_rows: Int[Array, ""]
    twin: Int[Array, " row"]
    extra: Extra
    shares: Float[Array, " part"]  # the clusters' mixing weights, fixed along the path
    grows: Bool[Array, ""]
    pace: Float[Array, ""]  # stages each time the rows grow by a factor e
    passes: Int[Array, ""]  # over the labels, in a stage
    proposals: Int[Array, ""]  # for each DAG, between stages
    mix: Float[Array, " kind"]


class Scratch(NamedTuple):
    counts: Counts
    layout: Layout
    members: Members


class _Walk(NamedTuple):
    clusters: Clusters
    counts: Counts
    evidence: Score
    sound: Bool[Array, ""]


def anneal(
    stream: Stream, target: Target, path: Path, clusters: Clusters, scratch: Scratch
) -> tuple[Clusters, Scratch, Score, Bool[Array, ""]]:
    """Gives the end state, the log evidence, and whether every weight stayed in float32's range."""
    stages = integer(jnp.ceil(path.pace * jnp.log1p(real(path.num_rows) / FIRST_ROWS)))

    def boundary(step: Array) -> Array:
        rows = integer(FIRST_ROWS * (jnp.exp(real(step) / (path.pace * real(path.passes))) - 1))
        return jnp.where(
            step < stages * path.passes, jnp.minimum(rows, path.num_rows), path.num_rows
        )

    def run_stage(index: Array, state: tuple[_Walk, Layout, Members]) -> tuple:
        walk, layout, members = state
        noise = substream(stream, index)
        start = _in_order(path, index, stages) * path.passes
        low, high = boundary(start), boundary(start + path.passes)
        counts = clear(walk.counts, target, clusters.used, high * clusters.used)
        counts, layout = add_rows(
            counts, layout, target, walk.clusters, jnp.where(path.grows, low, high)
        )

        def run_pass(index: Array, state: tuple[_Walk, Layout]) -> tuple[_Walk, Layout]:
            step = start + _in_order(path, index, path.passes)
            limits = boundary(step), boundary(step + 1)
            return _pass_over_rows(substream(noise, 2 * index), target, path, *state, *limits)

        walk, layout = loop(path.passes, run_pass, (walk._replace(counts=counts), layout))

        def move_graph(slot: Array, state: tuple[Members, Array]) -> tuple[Members, Array]:
            present = jnp.where(path.grows, high, low)
            members = gather_members(
                state[0], target, path.twin, walk.clusters.labels, present, slot
            )
            members, graph = update_graph(
                substream(noise, 2 * slot + 1),
                members,
                target,
                at(state[1], slot),
                clusters.strength,
                path.mix,
                path.proposals,
            )
            return members, put(state[1], graph.parents, slot)

        # With no DAG moves after the last stage, the path reads the same in both directions.
        moving = clusters.used * integer(index < stages - 1)
        members, parents = loop(moving, move_graph, (members, walk.clusters.parents))
        return walk._replace(clusters=walk.clusters._replace(parents=parents)), layout, members

    walk = _Walk(clusters, scratch.counts, zero_score(), jnp.bool_(True))
    walk, layout, members = loop(stages, run_stage, (walk, scratch.layout, scratch.members))
    return walk.clusters, Scratch(walk.counts, layout, members), walk.evidence, walk.sound


def _in_order(path: Path, index: Array, count: Array) -> Array:
    return jnp.where(path.grows, index, count - 1 - index)


def _pass_over_rows(
    stream: Stream, target: Target, path: Path, walk: _Walk, layout: Layout, low: Array, high: Array
) -> tuple[_Walk, Layout]:
    """Redraw the labels below `low`, and add or remove the rows from there to `high`."""
    logs = target.wide or path.extra is not None
    parts = len(path.shares)

    def visit(walk: _Walk, layout: Layout, block: Array, in_block: Array) -> _Walk:
        row = block * BLOCK + in_block
        codes = row_codes(walk.clusters.codes, row)
        crosses = row >= low
        old = jnp.where(crosses & path.grows, -1, at(walk.clusters.labels, row))

        def offer(slot: Array, urn: Urn) -> Urn:
            seen = view(layout, slot, codes, in_block)
            fit = predictive(walk.counts, layout, target, seen, real(slot == old), logs)
            share = at(path.shares, slot)
            weight = jnp.log(share) + fit if logs else share * fit
            if path.extra is not None:
                weight += at(path.extra, row, slot)
            return urn.offer(slot, weight, uniform(stream, row * parts + slot), logs)

        urn = loop(walk.clusters.used, offer, empty_urn(jnp.maximum(old, 0), logs))
        new = jnp.where(crosses & ~path.grows, -1, urn.choice)

        def record(_: Array, state: tuple[Score, Array]) -> tuple[Score, Array]:
            term = urn.total if logs else jnp.log(urn.total)
            sound = term > (-1e6 if logs else -70)
            return state[0].plus_float(jnp.where(sound, term, 0)), state[1] & sound

        def update(step: Array, counts: Counts) -> Counts:
            leaves = (step == 0) & (old >= 0)
            seen = view(layout, jnp.where(leaves, old, new), codes, in_block)
            return add_row(counts, layout, target, seen, real(jnp.where(leaves, -1, 1)))

        updates = integer(old != new) * (integer(old >= 0) + integer(new >= 0))
        return _Walk(
            walk.clusters._replace(labels=put(walk.clusters.labels, urn.choice, row)),
            loop(updates, update, walk.counts),
            *loop(crosses, record, (walk.evidence, walk.sound)),
        )

    def visit_block(index: Array, state: tuple[_Walk, Layout]) -> tuple[_Walk, Layout]:
        block = _in_order(path, index, blocks)
        layout = address_slots(state[1], target, state[0].clusters, block)
        size = jnp.minimum(BLOCK, high - block * BLOCK)
        walk = loop(size, lambda i, w: visit(w, layout, block, _in_order(path, i, size)), state[0])
        return walk, layout

    blocks = chunks(high, BLOCK)
    return loop(blocks, visit_block, (walk, layout))
