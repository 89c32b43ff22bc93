"""The Gibbs step for a row's missing cells."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, UInt32

from numpyro_dagmix._mcmc.counting.counts import Counts, Layout, Row, predictive
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._xla import bitsets
from numpyro_dagmix._xla.loops import at, integer, loop, put, real, when
from numpyro_dagmix._xla.noise import Reservoir, Stream, empty_reservoir, uniform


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
    levels = target.graphs.levels
    width = len(levels)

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

        return loop(width, one, jnp.zeros(width, jnp.int32))

    def redraw(column: Array, row: Row) -> Row:
        stride, current = strides(column), at(row.codes, column)

        def with_level(level: Array) -> Row:
            codes = jnp.where(np.arange(width) == column, level, row.codes)
            return Row(row.slot, codes, row.offsets + (level - current) * stride)

        def offer(level: Array, picked: Reservoir) -> Reservoir:
            weight = predictive(counts, layout, target, with_level(level), real(0), True)
            return picked.offer(level, weight, uniform(stream, level * width + column), True)

        return with_level(loop(at(levels, column), offer, empty_reservoir(current, True)).choice)

    def visit(column: Array, row: Row) -> Row:
        return when(at(observed, column) < 0, lambda row: redraw(column, row), row)

    return loop(integer(width), visit, row)
