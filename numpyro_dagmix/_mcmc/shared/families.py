"""A column with its parents in the shared graph, and its statistics in each group of rows.

Everything here serves any kind of node. Statistics lie end to end in a node's `Buffers`, by group
and then by configuration of the parents, so that the work follows the family's size.
`jax.jit` here saves tracing a function again for each move that uses it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from numpyro_dagmix._mcmc.shared.plan import Entries, SharedPlan
from numpyro_dagmix._mcmc.shared.portions import CHUNK, Portion
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._nodes.node import MOST_PARENTS, FamilyPrior, Node, Readings
from numpyro_dagmix._xla import bitsets
from numpyro_dagmix._xla.loops import (
    at,
    fold,
    integer,
    loop,
    put,
    take,
    window,
)

T = TypeVar("T")
LANES = np.arange(MOST_PARENTS, dtype=np.int32)
Subset = Int[Array, ""]  # a bit for each of a family's parents


class Groups(NamedTuple):
    """The rows in groups 0, 1, 2 and so on. A row just past the last group is left out.

    Padding is left out in that way, so `of_row` is as long as the plan's cells.
    """

    of_row: Int[Array, " row"]
    number: Int[Array, ""]


class Family(NamedTuple):
    """A child and its parents, each of which has a lane."""

    child: Int[Array, ""]
    size: Int[Array, ""]  # the number of parents
    parents: Int[Array, " parent"]  # 0 in a lane that is not in use
    regressors: Bool[Array, " parent"]
    radices: Int[Array, " parent"]  # the levels of a parent that is read by them, and else 1

    @property
    def whole(self) -> Subset:
        return (1 << self.size) - 1

    def subset_of(self, columns: UInt32[Array, "*batch word"]) -> Int[Array, "*batch"]:
        """The parents that are among some columns."""
        words = jnp.take(columns, self.parents >> 5, -1, mode="clip")
        bits = integer((words >> (self.parents & 31).astype(jnp.uint32)) & 1)
        return (bits << LANES).sum(-1, dtype=jnp.int32) & self.whole

    @jax.jit
    def strides(self, subset: Subset) -> tuple[Int[Array, " parent"], Int[Array, ""]]:
        """What a level of each parent adds to a subset's configuration, and how many those are."""
        kept = _has(subset)
        radices = jnp.where(kept, self.radices, 1)
        before = jnp.where(LANES[:, None] > LANES, radices, 1).prod(1, dtype=jnp.int32)
        return jnp.where(kept & ~self.regressors, before, 0), radices.prod(dtype=jnp.int32)


def _has(subset: Subset) -> Bool[Array, " parent"]:
    return (subset >> LANES) & 1 == 1


@jax.jit
def family_of(target: Target, plan: SharedPlan, child: Array, parents: bitsets.Set) -> Family:
    """The family of a child with up to MOST_PARENTS parents."""

    def add(parent: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        listed, size = state
        return put(listed, parent, size), size + 1

    listed, size = bitsets.for_each(parents, add, (jnp.zeros(MOST_PARENTS, jnp.int32), integer(0)))
    regresses = at(jnp.array([node.regresses for node in plan.nodes]), at(plan.kinds, child))
    regressors = (size > LANES) & regresses & take(plan.numeric, listed)
    radices = jnp.where((size > LANES) & ~regressors, take(target.graphs.levels, listed), 1)
    return Family(child, size, listed, regressors, radices)


class Buffers(NamedTuple):
    """Scratch space for the families of one kind of node."""

    configurations: Int[Array, " row"]  # in this device's portion
    levels: Int[Array, "configuration parent"]  # each parent's level in a configuration
    totals: Float[Array, "cell statistic"]
    projected: Float[Array, "cell statistic"]  # onto a subset of the parents
    normalisers: Float[Array, " cell"]
    drawn: Float[Array, "cell parameter"]  # for one group's subset
    parameters: Float[Array, "cell parameter"]


Scratch = tuple[Buffers, ...]  # for each of the plan's nodes


def cells_at_once(node: Node) -> int:
    return int(np.clip(256 // node.statistic_size, 4, 16))


def empty_scratch(plan: SharedPlan, slots: int) -> Scratch:
    def buffers(node: Node) -> Buffers:
        cells = (slots + 1) * node.most_configurations + 1 + cells_at_once(node)
        return Buffers(
            jnp.zeros(plan.cells.codes.shape[1], jnp.int32),
            jnp.zeros((node.most_configurations, MOST_PARENTS), jnp.int32),
            jnp.zeros((cells, node.statistic_size), jnp.float64),
            jnp.zeros((cells, node.statistic_size), jnp.float64),
            jnp.zeros(cells, jnp.float64),
            jnp.zeros((node.most_configurations, node.parameter_size), jnp.float32),
            jnp.zeros((cells, node.parameter_size), jnp.float32),
        )

    return tuple(map(buffers, plan.nodes))


def by_kind(
    plan: SharedPlan,
    child: Array,
    function: Callable[[Node, Buffers, T], tuple[Buffers, T]],
    scratch: Scratch,
    carry: T,
    wanted: Bool[ArrayLike, ""] = True,
) -> tuple[Scratch, T]:
    """`function` with the child's own kind of node, and that kind's buffers, if it is `wanted`."""
    updated = []
    for kind, (node, buffers) in enumerate(zip(plan.nodes, scratch, strict=True)):
        is_own = (at(plan.kinds, child) == kind) & wanted
        buffers, carry = fold(is_own, lambda _, *own, n=node: function(n, *own), buffers, carry)
        updated.append(buffers)
    return tuple(updated), carry


def read_chunk(
    cells: Entries, family: Family, start: Array, places: Int[Array, " row"]
) -> Readings:
    """A chunk of rows, whose cells in the family's statistics are at these places."""

    def column(index: Array) -> Array:
        return window(cells.values, (1, CHUNK), index, start)[0]

    regressors = jnp.stack([column(parent) for parent in family.parents])
    regressors = jnp.where(family.regressors[:, None], regressors, 0)
    return Readings(places, column(family.child), regressors)


def zeroed(statistics: Array, start: Array | int, count: Array) -> Array:
    nothing = jnp.zeros(statistics.shape[1], statistics.dtype)
    return loop(count, lambda cell, all_: put(all_, nothing, start + cell), statistics)


@partial(jax.jit, static_argnames="node")
def tally(
    node: Node,
    buffers: Buffers,
    portion: Portion,
    cells: Entries,
    family: Family,
    groups: Groups,
    pooled: Bool[ArrayLike, ""] = np.False_,
) -> Buffers:
    """Each row's configuration, and each group's statistics. If `pooled`, all rows are group 0."""
    strides, size = family.strides(family.whole)

    def add_chunk(start: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        def add_parent(lane: Array, found: Array) -> Array:
            codes = window(cells.codes, (1, CHUNK), at(family.parents, lane), start)[0]
            return found + at(strides, lane) * integer(codes)

        configurations, totals = so_far
        found = loop(family.size, add_parent, jnp.zeros(CHUNK, jnp.int32))
        own = window(groups.of_row, (CHUNK,), start)
        own = jnp.where(pooled & (own < groups.number), 0, own)
        totals = node.add_rows(totals, read_chunk(cells, family, start, own * size + found))
        return put(configurations, found, start), totals

    def list_levels(configuration: Array, levels: Array) -> Array:
        quotients = lax.div(jnp.full_like(strides, configuration), jnp.maximum(strides, 1))
        return put(levels, lax.rem(quotients, family.radices), configuration)

    empty = buffers.configurations, zeroed(buffers.totals, 0, (groups.number + 1) * size)
    configurations, totals = portion.for_each(add_chunk, empty)
    totals = portion.total_of_first(totals, groups.number * size, node.most_configurations)
    levels = loop(size, list_levels, buffers.levels)
    return buffers._replace(configurations=configurations, levels=levels, totals=totals)


def coarsening(buffers: Buffers, family: Family, subset: Subset) -> Callable[[Array], Array]:
    """The map from the configurations of all the parents to those of a subset."""
    strides = family.strides(subset)[0]
    return lambda configuration: (at(buffers.levels, configuration) * strides).sum(dtype=jnp.int32)


def family_prior(target: Target, family: Family, subset: Subset, strength: Array) -> FamilyPrior:
    levels, regressors = at(target.graphs.levels, family.child), family.regressors & _has(subset)
    return FamilyPrior(levels, family.strides(subset)[1], regressors, strength.astype(jnp.float64))
