"""Each row's label, by Equation 15, and its missing cells: Algorithm 2 of Neal (2000)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from numpyro_dagmix._mcmc.counts import (
    BLOCK,
    Clusters,
    Counts,
    Layout,
    Row,
    add_row,
    add_rows,
    address,
    address_slots,
    empty_counts,
    predictive,
    row_codes,
    view,
)
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._xla import bitsets
from numpyro_dagmix._xla.loops import at, bump, chunks, integer, loop, put, real, unrolled, when
from numpyro_dagmix._xla.noise import Reservoir, Stream, below, empty_reservoir, substream, uniform


def redraw_cells(
    stream: Stream,
    counts: Counts,
    layout: Layout,
    target: Target,
    parents: UInt32[Array, "child word"],
    row: Row,
    observed: Int[Array, " column"],
) -> Row:
    """Draw each cell where `observed` is negative, given the rest. `counts` exclude the row."""
    levels, width = target.graphs.levels, target.num_columns

    def strides(column: Array) -> Int[Array, " child"]:
        """How far each family's offset moves with one level of `column`."""

        def widen(parent: Array, stride: Array) -> Array:
            return stride * jnp.where(parent < column, at(levels, parent), 1)

        def one(child: Array, found: Array) -> Array:
            family = at(parents, child)
            return when(
                bitsets.contains(family, column),
                lambda s: put(s, bitsets.for_each(family, widen, at(levels, child) + 1), child),
                found,
            )

        return loop(width, one, jnp.zeros_like(levels))

    def redraw(column: Array, row: Row) -> Row:
        stride, current = strides(column), at(row.codes, column)

        def with_level(level: Array) -> Row:
            codes = jnp.where(np.arange(len(levels)) == column, level, row.codes)
            return Row(row.slot, codes, row.offsets + (level - current) * stride)

        def offer(level: Array, picked: Reservoir) -> Reservoir:
            weight = predictive(counts, layout, target, with_level(level), real(0), True)
            return picked.offer(level, weight, uniform(stream, level * width + column), True)

        return with_level(loop(at(levels, column), offer, empty_reservoir(current, True)).choice)

    def visit(column: Array, row: Row) -> Row:
        return when(at(observed, column) < 0, lambda row: redraw(column, row), row)

    return loop(width, visit, row)


# A user's log likelihood of each row in each slot, beside the table's.
RowTerms = Float[Array, "row slot"] | None


def slot_sizes(labels: Int[Array, " row"], slots: int) -> Int[Array, " slot"]:
    sizes = jnp.zeros(slots, jnp.int32)

    def count(row: Array, sizes: Array) -> Array:
        return bump(sizes, integer((row < len(labels)) & (at(labels, row) >= 0)), at(labels, row))

    return unrolled(len(labels), count, sizes)


def list_slots(sizes: Int[Array, " slot"]) -> tuple[Int[Array, " slot"], Int[Array, ""]]:
    """The slots with the occupied ones first, and how many those are."""

    def place(slot: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        order, count = state
        occupied = at(sizes, slot) > 0
        index = jnp.where(occupied, count, len(sizes) - 1 - (slot - count))
        return put(order, slot, index), count + integer(occupied)

    return loop(len(sizes), place, (jnp.zeros_like(sizes), integer(0)))


def new_cluster_weight(concentration: Array) -> Array:
    """Against `predictive`, which is 1 in an empty cluster whatever its DAG."""
    return concentration


def leaving_ratio(own: Array, others: Reservoir, logs: bool) -> Array:
    """The Metropolised Gibbs step (Liu 1996) proposes among the others, so rows move more."""
    if logs:
        return 1 / (1 - jnp.exp(others.weight - others.total) + jnp.exp(own - others.total))
    return others.total / (others.total - others.weight + own)


class _Sweep(NamedTuple):
    clusters: Clusters
    sizes: Int[Array, " slot"]
    counts: Counts
    layout: Layout
    most: Int[Array, ""]


def sweep_rows(
    stream: Stream,
    target: Target,
    clusters: Clusters,
    concentration: Array,
    row_terms: RowTerms,
    metropolised: bool,
) -> tuple[Clusters, Int[Array, ""]]:
    """Redraw every label and missing cell in turn. Also gives the most clusters at any moment.

    With `metropolised`, a label moves by `leaving_ratio` in place of a Gibbs draw.
    """
    num_rows, slots = target.num_rows, len(clusters.order)
    has_holes = len(target.missing_cells) > 0
    logs = target.wide or row_terms is not None
    label_noise, spare_noise, cell_noise, leaving_noise = (substream(stream, k) for k in range(4))

    def choose(state: _Sweep, row: Array, in_block: Array, codes: Array) -> Array:
        clusters, own = state.clusters, at(state.clusters.labels, row)

        def offer(so_far: tuple[Reservoir, Array], slot: Array, prior: Array, fit: Array) -> tuple:
            picked, staying = so_far
            weight = jnp.log(prior) + fit if logs else prior * fit
            if row_terms is not None:
                weight += at(row_terms, row, slot)
            if metropolised:
                staying = jnp.where(slot == own, weight, staying)
                weight = jnp.where(slot == own, empty.total, weight)
            return picked.offer(
                slot, weight, uniform(label_noise, row * slots + slot), logs
            ), staying

        def offer_cluster(index: Array, so_far: tuple[Reservoir, Array]) -> tuple[Reservoir, Array]:
            slot = at(clusters.order, index)
            inside = real(slot == own)
            seen = view(state.layout, slot, codes, in_block)
            fit = predictive(state.counts, state.layout, target, seen, inside, logs)
            others = real(at(state.sizes, slot)) - inside
            # A row that is alone is a new cluster already, in the slot that it has.
            return offer(so_far, slot, jnp.where(others > 0, others, opening), fit)

        opening, empty = new_cluster_weight(concentration), empty_reservoir(own, logs)
        so_far = loop(clusters.used, offer_cluster, (empty, empty.total))
        # Otherwise one empty slot, chosen uniformly, stands for them all.
        spare = at(clusters.order, clusters.used + below(spare_noise, row, slots - clusters.used))
        may_open = (at(state.sizes, own) > 1) & (clusters.used < slots)
        spare = jnp.where(may_open, spare, -1)
        prior, fit = jnp.where(may_open, opening, 0), real(0 if logs else 1)
        picked, staying = offer(so_far, spare, prior, fit)
        moves = target.learn_labels
        if metropolised:
            moves &= uniform(leaving_noise, row) < leaving_ratio(staying, picked, logs)
        return jnp.where(moves, picked.choice, own)

    def move(state: _Sweep, block: Array, in_block: Array, old: Array, new: Array) -> _Sweep:
        clusters, sizes, counts, layout, most = state
        row = block * BLOCK + in_block
        codes = row_codes(clusters.codes, row)
        opens = at(sizes, new) == 0
        layout = when(opens, lambda at_: address(at_, target, clusters, block, new), layout)
        counts = add_row(counts, layout, target, view(layout, old, codes, in_block), real(-1))
        seen = view(layout, new, codes, in_block)
        if has_holes:
            parents, observed = at(clusters.parents, new), row_codes(target.codes, row)
            noise = substream(cell_noise, row)
            seen = redraw_cells(noise, counts, layout, target, parents, seen, observed)
            clusters = clusters._replace(codes=put(clusters.codes, seen.codes[:, None], 0, row))
        counts = add_row(counts, layout, target, seen, real(1))
        sizes = bump(bump(sizes, -1, old), 1, new)
        order, count = when(
            (old != new) & ((at(sizes, old) == 0) | (at(sizes, new) == 1)),
            lambda _: list_slots(sizes),
            (clusters.order, clusters.used),
        )
        clusters = clusters._replace(labels=put(clusters.labels, new, row), order=order, used=count)
        return _Sweep(clusters, sizes, counts, layout, jnp.maximum(most, count))

    def sweep_block(block: Array, state: _Sweep) -> _Sweep:
        def visit(in_block: Array, state: _Sweep) -> _Sweep:
            row = block * BLOCK + in_block
            old = at(state.clusters.labels, row)
            new = choose(state, row, in_block, row_codes(state.clusters.codes, row))
            changes = new != old
            if has_holes:
                changes |= (row_codes(target.codes, row) < 0).any()
            return when(changes, lambda state: move(state, block, in_block, old, new), state)

        state = state._replace(layout=address_slots(state.layout, target, state.clusters, block))
        return loop(jnp.minimum(BLOCK, num_rows - block * BLOCK), visit, state)

    counts, layout = add_rows(*empty_counts(target, slots), target, clusters)
    state = _Sweep(clusters, slot_sizes(clusters.labels, slots), counts, layout, clusters.used)
    state = loop(chunks(num_rows, BLOCK), sweep_block, state)
    return state.clusters, state.most
