"""A column with its parents in the shared graph: its statistics, its score and its parameters.

Everything here serves any kind of node. Statistics lie end to end in a node's `Buffers`, by group
and then by configuration of the parents, so that the work follows the family's size.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from numpyro_dagmix._mcmc.shared.plan import Cells, SharedPlan
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._nodes.node import MOST_PARENTS, FamilyPrior, Node, Regressors, Value
from numpyro_dagmix._xla import bitsets
from numpyro_dagmix._xla.loops import (
    at,
    bump,
    chunks,
    fold,
    integer,
    loop,
    put,
    take,
    when,
    window,
)
from numpyro_dagmix._xla.noise import Stream, below, substream, uniform

T = TypeVar("T")
CHUNK = 64  # rows in one vector operation; it divides every padded length
LANES = np.arange(MOST_PARENTS, dtype=np.int32)
Subset = Int[Array, ""]  # a bit for each of a family's parents


class Groups(NamedTuple):
    """The rows in groups 0, 1, 2 and so on. A row just past the last group is left out."""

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

    def subset_of(self, columns: bitsets.Set) -> Subset:
        """The parents that are among these columns."""
        words = take(columns, self.parents >> 5) >> (self.parents & 31).astype(jnp.uint32)
        return (integer(words & 1) << LANES).sum(dtype=jnp.int32) & self.whole

    def strides(self, subset: Subset) -> tuple[Int[Array, " parent"], Int[Array, ""]]:
        """What a level of each parent adds to a subset's configuration, and how many those are."""
        kept = _has(subset)
        radices = jnp.where(kept, self.radices, 1)
        before = jnp.where(LANES[:, None] > LANES, radices, 1).prod(1, dtype=jnp.int32)
        return jnp.where(kept & ~self.regressors, before, 0), radices.prod(dtype=jnp.int32)


def _has(subset: Subset) -> Bool[Array, " parent"]:
    return (subset >> LANES) & 1 == 1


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

    configurations: Int[Array, " row"]
    totals: Float[Array, "cell statistic"]
    projected: Float[Array, "cell statistic"]
    parameters: Float[Array, "cell parameter"]


Scratch = tuple[Buffers, ...]  # for each of the plan's nodes


def empty_scratch(plan: SharedPlan, slots: int) -> Scratch:
    def buffers(node: Node) -> Buffers:
        cells = (slots + 1) * node.most_configurations + 1
        return Buffers(
            jnp.zeros(plan.cells.codes.shape[1], jnp.int32),
            jnp.zeros((cells, node.statistic_size), jnp.float64),
            jnp.zeros((cells, node.statistic_size), jnp.float64),
            jnp.zeros((cells, node.parameter_size), jnp.float32),
        )

    return tuple(map(buffers, plan.nodes))


def by_kind(
    plan: SharedPlan,
    child: Array,
    function: Callable[[Node, Buffers, T], tuple[Buffers, T]],
    scratch: Scratch,
    carry: T,
) -> tuple[Scratch, T]:
    """`function` with the child's own kind of node, and that kind's buffers."""
    updated = []
    for kind, (node, buffers) in enumerate(zip(plan.nodes, scratch, strict=True)):
        is_own = at(plan.kinds, child) == kind
        buffers, carry = fold(is_own, lambda _, *own, n=node: function(n, *own), buffers, carry)
        updated.append(buffers)
    return tuple(updated), carry


def read(cells: Cells, family: Family, row: Array) -> tuple[Value, Regressors]:
    """A row's value of the child, and its regressors."""
    regressors = take(cells.values.ravel(), family.parents * cells.values.shape[1] + row)
    return at(cells.values, family.child, row), jnp.where(family.regressors, regressors, 0)


def _zeroed(statistics: Array, start: Array | int, count: Array) -> Array:
    nothing = jnp.zeros(statistics.shape[1], statistics.dtype)
    return loop(count, lambda cell, all_: put(all_, nothing, start + cell), statistics)


def tally(
    node: Node,
    buffers: Buffers,
    target: Target,
    cells: Cells,
    family: Family,
    groups: Groups,
    pooled: Bool[Array, ""] | bool = False,
) -> Buffers:
    """Each row's configuration, and each group's statistics. If `pooled`, all rows are group 0."""
    strides, size = family.strides(family.whole)

    def locate(chunk: Array, configurations: Array) -> Array:
        def add_parent(lane: Array, so_far: Array) -> Array:
            codes = window(cells.codes, (1, CHUNK), at(family.parents, lane), chunk * CHUNK)[0]
            return so_far + at(strides, lane) * integer(codes)

        found = loop(family.size, add_parent, jnp.zeros(CHUNK, jnp.int32))
        return put(configurations, found, chunk * CHUNK)

    def add_row(row: Array, totals: Array) -> Array:
        cell = at(groups.of_row, row) * group_stride + at(configurations, row)
        return bump(totals, node.statistic(*read(cells, family, row)), cell)

    group_stride = jnp.where(pooled, 0, size)
    configurations = loop(chunks(target.num_rows, CHUNK), locate, buffers.configurations)
    totals = _zeroed(buffers.totals, 0, (groups.number + 1) * size)
    totals = loop(target.num_rows, add_row, totals)
    return buffers._replace(configurations=configurations, totals=totals)


def _coarsen(family: Family, subset: Subset) -> Callable[[Array], Array]:
    """The map from the configurations of all the parents to those of a subset."""
    fine, coarse = jnp.maximum(family.strides(family.whole)[0], 1), family.strides(subset)[0]

    def coarsen(configuration: Array) -> Array:
        levels = lax.rem(lax.div(jnp.full_like(fine, configuration), fine), family.radices)
        return (levels * coarse).sum(dtype=jnp.int32)

    return coarsen


def _prior(target: Target, family: Family, subset: Subset, strength: Array) -> FamilyPrior:
    levels, regressors = at(target.graphs.levels, family.child), family.regressors & _has(subset)
    return FamilyPrior(levels, family.strides(subset)[1], regressors, strength.astype(jnp.float64))


class Scored(NamedTuple):
    """A family's marginal likelihood, and a draw of what was summed out of it."""

    log_evidence: Float[Array, "*batch"]
    differs: Bool[Array, "*batch"]
    kept: Int[Array, "*batch group"]  # each group's subset; from the prior past the last group


def no_scores(slots: int, *batch: int) -> Scored:
    zeros = jnp.zeros(batch, jnp.float64), jnp.zeros(batch, bool)
    return Scored(*zeros, jnp.zeros((*batch, slots), jnp.int32))


def log_subset_prior(optional: Int[Array, ""]) -> Float[Array, ""]:
    """A group keeps each of so many optional parents with a chance of a half."""
    return -np.log(2) * optional


def score(
    stream: Stream,
    node: Node,
    buffers: Buffers,
    target: Target,
    family: Family,
    count: Int[Array, ""],
    slots: int,
    strength: Array,
    log_chances: Float[Array, " 2"],
) -> tuple[Buffers, Scored]:
    """Score a family whose `count` groups are tallied.

    `log_chances` are the prior's, that a column is shared and that it differs. The sum is over both
    and, if the column differs, over the subset of the parents that each group keeps.
    """
    size = family.strides(family.whole)[1]
    required = family.subset_of(at(target.graphs.required, family.child))
    of_subsets = substream(stream, "subsets")
    of_empty_groups = substream(stream, "empty groups")
    of_sharing = substream(stream, "sharing")

    def score_subset(subset: Subset, projected: Array) -> tuple[Array, Float[Array, " group"]]:
        """Each group's log marginal likelihood and, for the whole family, then that of all rows."""
        prior, coarsen = _prior(target, family, subset, strength), _coarsen(family, subset)
        scored_groups, small = count + integer(subset == family.whole), prior.configurations

        def project(configuration: Array, projected: Array) -> Array:
            place = 1 + coarsen(configuration)  # the first cell stays empty

            def add(group: Array, projected: Array) -> Array:
                total = at(buffers.totals, group * size + configuration)
                projected = bump(projected, total, group * small + place)
                return bump(projected, total, count * small + place)

            return loop(count, add, projected)

        def add_cell(cell: Array, sums: Array, of_empty: Array) -> tuple[Array, Array]:
            def add(_: Array, sums: Array, of_empty: Array) -> tuple[Array, Array]:
                found = node.log_normaliser(total, prior)
                of_empty = jnp.where(cell == 0, found, of_empty)
                return bump(sums, found - of_empty, lax.div(cell - 1, small)), of_empty

            total = at(projected, cell)
            return fold((cell == 0) | node.has_rows(total), add, sums, of_empty)

        projected = loop(size, project, _zeroed(projected, 0, (count + 1) * small + 1))
        zeros = jnp.zeros(slots + 1, jnp.float64), jnp.zeros((), jnp.float64)
        return projected, fold(scored_groups * small + 1, add_cell, *zeros)[0]

    def visit(subset: Subset, state: tuple[Array, ...]) -> tuple[Array, ...]:
        def offer(state: tuple[Array, ...]) -> tuple[Array, ...]:
            projected, sums, kept, _ = state
            projected, found = score_subset(subset, projected)

            def offer_to(group: Array, sums: Array, kept: Array) -> tuple[Array, Array]:
                sums = put(sums, jnp.logaddexp(at(sums, group), at(found, group)), group)
                chance = jnp.exp(at(found, group) - at(sums, group))
                taken = uniform(of_subsets, subset * slots + group) < chance
                return sums, put(kept, jnp.where(taken, subset, at(kept, group)), group)

            return projected, *fold(count, offer_to, sums, kept), at(found, count)

        return when(required & ~subset == 0, offer, state)

    places = np.arange(slots, dtype=np.int32)
    kept = below(of_empty_groups, places, family.whole + 1) | required
    sums = jnp.full(slots, -jnp.inf, jnp.float64)
    start: tuple[Array, ...] = buffers.projected, sums, kept, jnp.float64(0)
    projected, sums, kept, of_all_rows = loop(family.whole + 1, visit, start)
    each = sums + log_subset_prior(family.size - lax.population_count(required))
    apart = log_chances[1] + loop(count, lambda group, sum_: sum_ + at(each, group), jnp.float64(0))
    total = jnp.logaddexp(log_chances[0] + of_all_rows, apart)
    differs = uniform(of_sharing, 0) < jnp.exp(apart - total)
    scored = Scored(total, differs, jnp.where(differs, kept, family.whole))
    return buffers._replace(projected=projected), scored


def draw_parameters(
    stream: Stream | None,
    node: Node,
    buffers: Buffers,
    target: Target,
    family: Family,
    count: Int[Array, ""],
    subset_of: Callable[[Array], Subset],
    strength: Array,
) -> Buffers:
    """Parameters for each tallied group and each configuration of all the family's parents.

    Configurations that a group's subset does not tell apart get the same noise, and so are equal.
    With no stream, the parameters are at their posterior's centre.
    """
    size = family.strides(family.whole)[1]

    def draw_group(group: Array, projected: Array, parameters: Array) -> tuple[Array, Array]:
        subset = subset_of(group)
        prior, coarsen = _prior(target, family, subset, strength), _coarsen(family, subset)

        def project(configuration: Array, projected: Array) -> Array:
            total = at(buffers.totals, group * size + configuration)
            return bump(projected, total, coarsen(configuration))

        def draw(configuration: Array, parameters: Array) -> Array:
            cell = coarsen(configuration)
            noise = None if stream is None else substream(stream, group * size + cell)
            drawn = node.draw(noise, at(projected, cell), prior)
            return put(parameters, drawn, group * size + configuration)

        projected = loop(size, project, _zeroed(projected, 0, prior.configurations))
        return projected, loop(size, draw, parameters)

    projected, parameters = fold(count, draw_group, buffers.projected, buffers.parameters)
    return buffers._replace(projected=projected, parameters=parameters)


def add_log_densities(
    node: Node,
    buffers: Buffers,
    target: Target,
    cells: Cells,
    family: Family,
    count: Int[Array, ""],
    fits: Float[Array, "row group"],
) -> Float[Array, "row group"]:
    """`fits` with each row's log density of the child under each group's parameters."""
    size = family.strides(family.whole)[1]

    def add_group(group: Array, fits: Array) -> Array:
        def add_row(row: Array, fits: Array) -> Array:
            parameters = at(buffers.parameters, group * size + at(buffers.configurations, row))
            return bump(fits, node.log_density(parameters, *read(cells, family, row)), row, group)

        return loop(target.num_rows, add_row, fits)

    return loop(count, add_group, fits)
