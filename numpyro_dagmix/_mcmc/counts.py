"""The counts of several clusters, kept current while rows move between them.

A family's table lists, for each configuration of the parents, a total and then a count for each
level. Small tables lie whole in a fixed region. A cluster with a larger one keeps its counts in a
shared hash table, which holds only the entries that occur.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Int8, UInt32

from numpyro_dagmix._model.equations import prior_count
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._xla import bitsets
from numpyro_dagmix._xla.loops import at, bump, chunks, fold, integer, loop, put, real, take, window

BLOCK = 80  # rows addressed at once; an odd number of cache lines
ENTRY_BITS = 17  # a table and its totals
MAX_FAMILIES = 2 ** (32 - ENTRY_BITS)  # slots times columns, so that a hash key is one word


class Counts(NamedTuple):
    values: Float[Array, " entry"]  # every family's region, then the hash table
    keys: UInt32[Array, " bucket"]  # 0 is a free bucket


class Layout(NamedTuple):
    """Where one block of rows falls in each slot's tables."""

    offsets: Int[Array, "slot column block"]  # of the row's configuration
    pseudo: Float[Array, "slot column"]  # the prior's count for a configuration
    hashed: Bool[Array, " slot"]


class Clusters(NamedTuple):
    """Rows, their slots, and the slots' DAGs."""

    codes: Int8[Array, "column padded"]  # with missing cells filled in
    labels: Int[Array, " row"]
    parents: UInt32[Array, "slot child word"]
    order: Int[Array, " slot"]  # the slots in use come first
    used: Int[Array, ""]  # how many those are
    strength: Float[Array, ""]


class Row(NamedTuple):
    """A row as one slot sees it."""

    slot: Int[Array, ""]
    codes: Int[Array, " column"]
    offsets: Int[Array, " column"]


def pad_rows(codes: Int8[Array, "column row"]) -> Int8[Array, "column padded"]:
    return jnp.pad(codes, [(0, 0), (0, -codes.shape[1] % BLOCK)])


def empty_counts(target: Target, slots: int) -> tuple[Counts, Layout]:
    """Counts of no rows, and a layout that has yet to be addressed."""
    width, rows = target.codes.shape
    # In a sweep each row can enter two clusters, with two entries a column in each.
    buckets = 1 << max((4 * rows * width).bit_length(), 4)
    values = jnp.zeros(slots * width * target.region + buckets, jnp.float32)
    return Counts(values, jnp.zeros(buckets, jnp.uint32)), Layout(
        jnp.zeros((slots, width, BLOCK), jnp.int32),
        # In a padded column, which has no counts, any value over 1 gives `predictive` a factor 1.
        jnp.full((slots, width), 2, jnp.float32),
        jnp.zeros(slots, bool),
    )


def address(
    layout: Layout, target: Target, clusters: Clusters, block: Array, slot: Array
) -> Layout:
    """The layout with one slot's offsets worked out for a block of rows."""
    levels = target.graphs.levels

    def family(child: Array, layout: Layout) -> Layout:
        def add_parent(parent: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            offsets, stride = state
            values = integer(window(clusters.codes, (1, BLOCK), parent, block * BLOCK)[0])
            return offsets + stride * values, stride * at(levels, parent)

        entries = at(levels, child) + 1
        start = (jnp.zeros(BLOCK, jnp.int32), entries)
        offsets, size = bitsets.for_each(at(clusters.parents, slot, child), add_parent, start)
        pseudo = prior_count(clusters.strength, real(size) / real(entries))
        return Layout(
            put(layout.offsets, offsets, slot, child),
            put(layout.pseudo, pseudo, slot, child),
            put(layout.hashed, at(layout.hashed, slot) | (size > target.region), slot),
        )

    layout = layout._replace(hashed=put(layout.hashed, False, slot))
    return loop(target.num_columns, family, layout)


def address_slots(layout: Layout, target: Target, clusters: Clusters, block: Array) -> Layout:
    """The layout with the offsets of every slot in use worked out for a block of rows."""

    def one(index: Array, layout: Layout) -> Layout:
        return address(layout, target, clusters, block, at(clusters.order, index))

    return loop(clusters.used, one, layout)


def row_codes(codes: Int8[Array, "column padded"], row: Array) -> Int[Array, " column"]:
    return integer(window(codes, (len(codes), 1), 0, row)[:, 0])


def view(layout: Layout, slot: Array, codes: Int[Array, " column"], in_block: Array) -> Row:
    return Row(slot, codes, window(layout.offsets, (1, len(codes), 1), slot, 0, in_block)[0, :, 0])


def _probe(counts: Counts, family: Array, entry: Array) -> tuple[Array, Array]:
    """An entry's key, and the bucket that holds it or is free for it."""
    key = ((family << ENTRY_BITS) + entry + 1).astype(jnp.uint32)
    start = integer((key * np.uint32(0x9E3779B1)) >> np.uint32(33 - len(counts.keys).bit_length()))
    return key, lax.while_loop(
        lambda bucket: (at(counts.keys, bucket) != key) & (at(counts.keys, bucket) != 0),
        lambda bucket: (bucket + 1) & (len(counts.keys) - 1),
        start,
    )


def add_row(counts: Counts, layout: Layout, target: Target, row: Row, weight: Array) -> Counts:
    """The counts with `weight` added to the row's cell, and its total, in each family."""
    width, hashed = target.num_columns, at(layout.hashed, row.slot)

    def add_in_region(column: Array, values: Array) -> Array:
        total = (row.slot * len(row.codes) + column) * target.region + at(row.offsets, column)
        return bump(bump(values, weight, total), weight, total + 1 + at(row.codes, column))

    def add_hashed(step: Array, counts: Counts) -> Counts:
        column = step >> 1
        entry = at(row.offsets, column) + (step & 1) * (1 + at(row.codes, column))
        key, bucket = _probe(counts, row.slot * width + column, entry)
        place = len(counts.values) - len(counts.keys) + bucket
        return Counts(bump(counts.values, weight, place), put(counts.keys, key, bucket))

    counts = counts._replace(values=loop(width * integer(~hashed), add_in_region, counts.values))
    return loop(2 * width * integer(hashed), add_hashed, counts)


def predictive(
    counts: Counts, layout: Layout, target: Target, row: Row, own: Array, logs: bool
) -> Float[Array, ""]:
    """Equation 16 over Equation 17: a row's probability here against an empty cluster.

    `own` is 1 if the counts include the row. With `logs`, the result is a logarithm.
    """
    width = len(row.codes)
    levels = real(target.graphs.levels)
    pseudo = at(layout.pseudo, row.slot)

    def factor(cell: Array, total: Array, levels: Array, pseudo: Array) -> Array:
        ratio = (pseudo + levels * (cell - own)) / (pseudo + (total - own))
        return jnp.log(ratio) if logs else ratio

    def from_regions() -> Array:
        total = (row.slot * width + np.arange(width, dtype=np.int32)) * target.region + row.offsets
        cells, totals = take(counts.values, total + 1 + row.codes), take(counts.values, total)
        factors = factor(cells, totals, levels, pseudo)
        return factors.sum() if logs else factors.prod()

    def from_hash_table() -> Array:
        def look_up(column: Array, entry: Array) -> Array:
            _, bucket = _probe(counts, row.slot * target.num_columns + column, entry)
            return at(counts.values, len(counts.values) - len(counts.keys) + bucket)

        def include(column: Array, result: Array) -> Array:
            offset = at(row.offsets, column)
            cell = look_up(column, offset + 1 + at(row.codes, column))
            term = factor(cell, look_up(column, offset), at(levels, column), at(pseudo, column))
            return result + term if logs else result * term

        return loop(target.num_columns, include, real(0 if logs else 1))

    return lax.cond(at(layout.hashed, row.slot), from_hash_table, from_regions)


def add_rows(
    counts: Counts, layout: Layout, target: Target, clusters: Clusters
) -> tuple[Counts, Layout]:
    """The counts with every row entered under its label."""
    num_rows = target.num_rows

    def add_block(block: Array, counts: Counts, layout: Layout) -> tuple[Counts, Layout]:
        layout = address_slots(layout, target, clusters, block)

        def add(in_block: Array, counts: Counts) -> Counts:
            row = block * BLOCK + in_block
            seen = view(layout, at(clusters.labels, row), row_codes(clusters.codes, row), in_block)
            return add_row(counts, layout, target, seen, real(1))

        return loop(jnp.minimum(BLOCK, num_rows - block * BLOCK), add, counts), layout

    return fold(chunks(num_rows, BLOCK), add_block, counts, layout)
