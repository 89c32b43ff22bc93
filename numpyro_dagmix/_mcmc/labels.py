"""Each row's label, by Equation 15, and its missing cells: Algorithm 2 of Neal (2000)."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from numpyro_dagmix._mcmc import counts as tables
from numpyro_dagmix._mcmc.counts import BLOCK, Clusters, Counts, Layout, Row, predictive, row_codes
from numpyro_dagmix._mcmc.dags import Parents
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


class _Given(NamedTuple):
    """What a sweep of the rows reads and does not change."""

    target: Target
    concentration: Float[Array, ""]
    row_terms: RowTerms
    metropolised: Bool[Array, ""]
    # Streams, which are derived once and not for each row.
    label_noise: Stream
    spare_noise: Stream
    leaving_noise: Stream
    cell_noise: Stream

    @property
    def logs(self) -> bool:
        """Whether the labels' weights are kept as logarithms."""
        return self.target.wide or self.row_terms is not None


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
    streams = (substream(stream, name) for name in ("label", "spare", "leaving", "cell"))
    given = _Given(target, concentration, row_terms, metropolised, *streams)

    def sweep_block(block: Array, state: _State) -> _State:
        layout = tables.address_slots(state.layout, target, state.clusters, block)
        count = jnp.minimum(BLOCK, target.num_rows - block * BLOCK)
        return loop(count, partial(_visit_row, given, block), state._replace(layout=layout))

    slots = len(clusters.order)
    counts, layout = tables.add_rows(*tables.empty_counts(target, slots), target, clusters)
    sizes = slot_sizes(target, clusters.labels, slots)
    state = _State(clusters, sizes, counts, layout, clusters.used)
    state = loop(chunks(target.num_rows, BLOCK), sweep_block, state)
    return state.clusters, state.most


def _visit_row(given: _Given, block: Array, in_block: Array, state: _State) -> _State:
    """Draw a row's label. The counts are touched only if it changes, or if cells are missing."""
    row = block * BLOCK + in_block
    old, new = at(state.clusters.labels, row), _draw_label(given, state, row, in_block)
    changes = new != old
    if len(given.target.missing_cells):
        changes |= (row_codes(given.target.codes, row) < 0).any()
    return when(changes, partial(_move_row, given, block, in_block, old, new), state)


def _weight(given: _Given, row: Array, slot: Array, prior: Array, fit: Array) -> Array:
    """A term of Equation 15, from the slot's prior weight and the row's `predictive` in it."""
    if given.target.wide:
        weight = jnp.log(prior) + fit
    elif given.logs:  # a product that underflows must not outweigh the row's terms
        weight = jnp.log(prior * jnp.maximum(fit, _LEAST_FIT))
    else:
        weight = prior * fit
    return weight if given.row_terms is None else weight + at(given.row_terms, row, slot)


def _draw_label(given: _Given, state: _State, row: Array, in_block: Array) -> Int[Array, ""]:
    """The row's next slot, among those in use and one that is empty."""
    target, clusters, slots = given.target, state.clusters, len(state.sizes)
    own, codes = at(clusters.labels, row), row_codes(clusters.codes, row)
    opening, empty = new_cluster_weight(given.concentration), empty_reservoir(own, given.logs)

    def offer(
        slot: Array, prior: Array, fit: Array, picked: Reservoir, staying: Array
    ) -> tuple[Reservoir, Array]:
        weight = _weight(given, row, slot, prior, fit)
        staying = jnp.where(slot == own, weight, staying)
        weight = jnp.where(given.metropolised & (slot == own), empty.total, weight)
        noise = uniform(given.label_noise, row * slots + slot)
        return picked.offer(slot, weight, noise, given.logs), staying

    def offer_used(index: Array, picked: Reservoir, staying: Array) -> tuple[Reservoir, Array]:
        slot = at(clusters.order, index)
        inside, seen = real(slot == own), tables.view(state.layout, slot, codes, in_block)
        fit = predictive(state.counts, state.layout, target, seen, inside, target.wide)
        others = real(at(state.sizes, slot)) - inside
        # A row that is alone is a new cluster already, in the slot that it has.
        return offer(slot, jnp.where(others > 0, others, opening), fit, picked, staying)

    picked, staying = fold(clusters.used, offer_used, empty, empty.total)
    # For any other row one empty slot, chosen uniformly, stands for them all.
    spare = at(clusters.order, clusters.used + below(given.spare_noise, row, slots - clusters.used))
    alone = at(state.sizes, own) == 1
    may_open = target.learn_count & ~alone & (clusters.used < slots)
    spare, prior = jnp.where(may_open, spare, -1), jnp.where(may_open, opening, 0)
    picked, staying = offer(spare, prior, real(0 if target.wide else 1), picked, staying)
    leaves = uniform(given.leaving_noise, row) < leaving_ratio(staying, picked, given.logs)
    return jnp.where(may_leave(target, alone) & (leaves | ~given.metropolised), picked.choice, own)


def _move_row(
    given: _Given, block: Array, in_block: Array, old: Array, new: Array, state: _State
) -> _State:
    """Take a row out of its old slot, redraw its missing cells, and put it in its new slot."""
    target, (clusters, sizes, counts, layout, most) = given.target, state
    row = block * BLOCK + in_block
    codes = row_codes(clusters.codes, row)
    opens = at(sizes, new) == 0
    layout = when(opens, lambda own: tables.address(own, target, clusters, block, new), layout)
    left, seen = (tables.view(layout, slot, codes, in_block) for slot in (old, new))
    counts = tables.add_row(counts, layout, target, left, real(-1))
    if len(target.missing_cells):
        parents, observed = at(clusters.parents, new), row_codes(target.codes, row)
        noise = substream(given.cell_noise, row)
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


def _strides(levels: Array, parents: Parents, column: Array, width: ArrayLike) -> Array:
    """For each family, how far a row's offset moves with one level of `column`."""

    def widen(parent: Array, stride: Array) -> Array:
        return stride * jnp.where(parent < column, at(levels, parent), 1)

    def add_stride(child: Array, strides: Array) -> Array:
        family = at(parents, child)
        is_parent = bitsets.contains(family, column)
        stride = bitsets.for_each(jnp.where(is_parent, family, 0), widen, at(levels, child) + 1)
        return put(strides, stride * integer(is_parent), child)

    return loop(width, add_stride, jnp.zeros_like(levels))


def redraw_cells(
    stream: Stream,
    counts: Counts,
    layout: Layout,
    target: Target,
    parents: Parents,
    row: Row,
    observed: Int[Array, " column"],
) -> Row:
    """Draw each cell where `observed` is negative, given the rest. `counts` exclude the row."""
    levels, width = target.graphs.levels, target.num_columns

    def redraw(column: Array, row: Row) -> Row:
        stride, current = _strides(levels, parents, column, width), at(row.codes, column)

        def with_level(level: Array) -> Row:
            codes = jnp.where(np.arange(len(levels)) == column, level, row.codes)
            return Row(row.slot, codes, row.offsets + (level - current) * stride)

        def offer(level: Array, picked: Reservoir) -> Reservoir:
            weight = predictive(counts, layout, target, with_level(level), real(0), True)
            return picked.offer(level, weight, uniform(stream, level * width + column), True)

        return with_level(loop(at(levels, column), offer, empty_reservoir(current, True)).choice)

    def visit(column: Array, row: Row) -> Row:
        return when(at(observed, column) < 0, partial(redraw, column), row)

    return loop(width, visit, row)
