"""Each row's label, by Equation 15, and its missing cells: Algorithm 2 of Neal (2000)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from numpyro_dagmix._mcmc import counts as tables
from numpyro_dagmix._mcmc.counts import BLOCK, Clusters, Counts, Layout, Row, predictive, row_codes
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._xla import bitsets
from numpyro_dagmix._xla.loops import at, bump, chunks, fold, integer, loop, put, real, when
from numpyro_dagmix._xla.noise import Reservoir, Stream, below, empty_reservoir, substream, uniform

# The log likelihood of each row in each slot under a larger model, to add to the table's.
RowTerms = Float[Array, "row slot"] | None
_LEAST_FIT = 1e-36  # near the end of float32's range


def slot_sizes(target: Target, labels: Int[Array, " row"], slots: int) -> Int[Array, " slot"]:
    """How many rows have each label."""
    none = jnp.zeros(slots, jnp.int32)
    return loop(target.num_rows, lambda row, sizes: bump(sizes, 1, at(labels, row)), none)


def list_slots(sizes: Int[Array, " slot"]) -> tuple[Int[Array, " slot"], Int[Array, ""]]:
    """The slots with the occupied ones first, and how many those are."""

    def place(slot: Array, order: Array, count: Array) -> tuple[Array, Array]:
        occupied = at(sizes, slot) > 0
        index = jnp.where(occupied, count, len(sizes) - 1 - (slot - count))
        return put(order, slot, index), count + integer(occupied)

    return fold(len(sizes), place, jnp.zeros_like(sizes), integer(0))


def new_cluster_weight(concentration: Array) -> Array:
    """A row's weight for a new cluster, in which `predictive` is 1 whatever the DAG."""
    return concentration


def may_leave(target: Target, alone: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether a row can change its label. If it is alone, that ends its cluster."""
    return jnp.where(alone, target.learn_count, target.learn_labels)


def leaving_ratio(own: Array, others: Reservoir, logs: bool) -> Array:
    """The acceptance ratio of a Metropolised Gibbs step (Liu 1996), which proposes among others."""
    if logs:
        return 1 / (1 - jnp.exp(others.weight - others.total) + jnp.exp(own - others.total))
    return others.total / (others.total - others.weight + own)


class _State(NamedTuple):
    clusters: Clusters
    sizes: Int[Array, " slot"]
    counts: Counts
    layout: Layout
    most: Int[Array, ""]  # clusters at any moment


def sweep_rows(
    stream: Stream,
    target: Target,
    clusters: Clusters,
    concentration: Array,
    row_terms: RowTerms,
    metropolised: Bool[Array, ""],
) -> tuple[Clusters, Int[Array, ""]]:
    """Redraw every label and missing cell in turn. Also gives the most clusters at any moment.

    With `metropolised`, a label moves by `leaving_ratio` in place of a Gibbs draw.
    """
    num_rows, slots = target.num_rows, len(clusters.order)
    has_missing = len(target.missing_cells) > 0
    logs = target.wide or row_terms is not None
    label_noise, spare_noise, cell_noise, leaving_noise = (substream(stream, k) for k in range(4))

    def choose(state: _State, row: Array, in_block: Array, codes: Array) -> Array:
        clusters, own = state.clusters, at(state.clusters.labels, row)

        def offer(
            slot: Array, prior: Array, fit: Array, picked: Reservoir, staying: Array
        ) -> tuple[Reservoir, Array]:
            if target.wide:
                weight = jnp.log(prior) + fit
            elif logs:  # a product that underflows must not outweigh the row's terms
                weight = jnp.log(prior * jnp.maximum(fit, _LEAST_FIT))
            else:
                weight = prior * fit
            if row_terms is not None:
                weight += at(row_terms, row, slot)
            staying = jnp.where(slot == own, weight, staying)
            weight = jnp.where(metropolised & (slot == own), empty.total, weight)
            noise = uniform(label_noise, row * slots + slot)
            return picked.offer(slot, weight, noise, logs), staying

        def offer_used(index: Array, picked: Reservoir, staying: Array) -> tuple[Reservoir, Array]:
            slot = at(clusters.order, index)
            inside, seen = real(slot == own), tables.view(state.layout, slot, codes, in_block)
            fit = predictive(state.counts, state.layout, target, seen, inside, target.wide)
            others = real(at(state.sizes, slot)) - inside
            # A row that is alone is a new cluster already, in the slot that it has.
            return offer(slot, jnp.where(others > 0, others, opening), fit, picked, staying)

        opening, empty = new_cluster_weight(concentration), empty_reservoir(own, logs)
        picked, staying = fold(clusters.used, offer_used, empty, empty.total)
        # For any other row one empty slot, chosen uniformly, stands for them all.
        spare = at(clusters.order, clusters.used + below(spare_noise, row, slots - clusters.used))
        alone = at(state.sizes, own) == 1
        may_open = target.learn_count & ~alone & (clusters.used < slots)
        spare, prior = jnp.where(may_open, spare, -1), jnp.where(may_open, opening, 0)
        picked, staying = offer(spare, prior, real(0 if target.wide else 1), picked, staying)
        leaves = uniform(leaving_noise, row) < leaving_ratio(staying, picked, logs)
        return jnp.where(may_leave(target, alone) & (leaves | ~metropolised), picked.choice, own)

    def move(state: _State, block: Array, in_block: Array, old: Array, new: Array) -> _State:
        clusters, sizes, counts, layout, most = state
        row = block * BLOCK + in_block
        codes = row_codes(clusters.codes, row)
        opens = at(sizes, new) == 0
        layout = when(opens, lambda own: tables.address(own, target, clusters, block, new), layout)
        left, seen = (tables.view(layout, slot, codes, in_block) for slot in (old, new))
        counts = tables.add_row(counts, layout, target, left, real(-1))
        if has_missing:
            parents, observed = at(clusters.parents, new), row_codes(target.codes, row)
            noise = substream(cell_noise, row)
            seen = redraw_cells(noise, counts, layout, target, parents, seen, observed)
            clusters = clusters._replace(codes=put(clusters.codes, seen.codes[:, None], 0, row))
        counts = tables.add_row(counts, layout, target, seen, real(1))
        sizes = bump(bump(sizes, -1, old), 1, new)
        order, count = when(
            (old != new) & ((at(sizes, old) == 0) | (at(sizes, new) == 1)),
            lambda _: list_slots(sizes),
            (clusters.order, clusters.used),
        )
        clusters = clusters._replace(labels=put(clusters.labels, new, row), order=order, used=count)
        return _State(clusters, sizes, counts, layout, jnp.maximum(most, count))

    def sweep_block(block: Array, state: _State) -> _State:
        def visit(in_block: Array, state: _State) -> _State:
            row = block * BLOCK + in_block
            old = at(state.clusters.labels, row)
            new = choose(state, row, in_block, row_codes(state.clusters.codes, row))
            changes = new != old
            if has_missing:
                changes |= (row_codes(target.codes, row) < 0).any()
            return when(changes, lambda state: move(state, block, in_block, old, new), state)

        layout = tables.address_slots(state.layout, target, state.clusters, block)
        count = jnp.minimum(BLOCK, num_rows - block * BLOCK)
        return loop(count, visit, state._replace(layout=layout))

    counts, layout = tables.add_rows(*tables.empty_counts(target, slots), target, clusters)
    sizes = slot_sizes(target, clusters.labels, slots)
    state = _State(clusters, sizes, counts, layout, clusters.used)
    state = loop(chunks(num_rows, BLOCK), sweep_block, state)
    return state.clusters, state.most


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

    def redraw(column: Array, row: Row) -> Row:
        def widen(parent: Array, stride: Array) -> Array:
            return stride * jnp.where(parent < column, at(levels, parent), 1)

        def add_stride(child: Array, strides: Array) -> Array:
            """How far the family's offset moves with one level of `column`."""
            family, first = at(parents, child), at(levels, child) + 1
            return when(
                bitsets.contains(family, column),
                lambda strides: put(strides, bitsets.for_each(family, widen, first), child),
                strides,
            )

        stride, current = loop(width, add_stride, jnp.zeros_like(levels)), at(row.codes, column)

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
