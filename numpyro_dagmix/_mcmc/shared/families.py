"""A column with its parents in the shared graph: its statistics, its score and its parameters.

Everything here serves any kind of node. Statistics lie end to end in a node's `Buffers`, by group
and then by configuration of the parents, so that the work follows the family's size.
`jax.jit` here saves tracing a function again for each move that uses it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from numpyro_dagmix._mcmc.shared.plan import Entries, SharedPlan
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._nodes.node import MOST_PARENTS, FamilyPrior, Node, Readings
from numpyro_dagmix._xla import bitsets
from numpyro_dagmix._xla.loops import (
    at,
    bump,
    chunks,
    fold,
    integer,
    loop,
    put,
    real,
    take,
    window,
)
from numpyro_dagmix._xla.noise import Stream, below, substream, uniform

T = TypeVar("T")
CHUNK = 64  # rows in one vector operation; it divides every padded length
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

    configurations: Int[Array, " row"]
    levels: Int[Array, "configuration parent"]  # each parent's level in a configuration
    totals: Float[Array, "cell statistic"]
    projected: Float[Array, "cell statistic"]  # onto a subset of the parents
    normalisers: Float[Array, " cell"]
    drawn: Float[Array, "cell parameter"]  # for one group's subset
    parameters: Float[Array, "cell parameter"]


Scratch = tuple[Buffers, ...]  # for each of the plan's nodes


def _cells_at_once(node: Node) -> int:
    return int(np.clip(256 // node.statistic_size, 4, 16))


def empty_scratch(plan: SharedPlan, slots: int) -> Scratch:
    def buffers(node: Node) -> Buffers:
        cells = (slots + 1) * node.most_configurations + 1 + _cells_at_once(node)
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


def _read(cells: Entries, family: Family, start: Array, places: Int[Array, " row"]) -> Readings:
    """A chunk of rows, whose cells in the family's statistics are at these places."""

    def column(index: Array) -> Array:
        return window(cells.values, (1, CHUNK), index, start)[0]

    regressors = jnp.stack([column(parent) for parent in family.parents])
    regressors = jnp.where(family.regressors[:, None], regressors, 0)
    return Readings(places, column(family.child), regressors)


def _zeroed(statistics: Array, start: Array | int, count: Array) -> Array:
    nothing = jnp.zeros(statistics.shape[1], statistics.dtype)
    return loop(count, lambda cell, all_: put(all_, nothing, start + cell), statistics)


@partial(jax.jit, static_argnames="node")
def tally(
    node: Node,
    buffers: Buffers,
    target: Target,
    cells: Entries,
    family: Family,
    groups: Groups,
    pooled: Bool[ArrayLike, ""] = np.False_,
) -> Buffers:
    """Each row's configuration, and each group's statistics. If `pooled`, all rows are group 0."""
    strides, size = family.strides(family.whole)

    def add_chunk(chunk: Array, configurations: Array, totals: Array) -> tuple[Array, Array]:
        def add_parent(lane: Array, so_far: Array) -> Array:
            codes = window(cells.codes, (1, CHUNK), at(family.parents, lane), start)[0]
            return so_far + at(strides, lane) * integer(codes)

        start = chunk * CHUNK
        found = loop(family.size, add_parent, jnp.zeros(CHUNK, jnp.int32))
        own = window(groups.of_row, (CHUNK,), start)
        own = jnp.where(pooled & (own < groups.number), 0, own)
        totals = node.add_rows(totals, _read(cells, family, start, own * size + found))
        return put(configurations, found, start), totals

    def list_levels(configuration: Array, levels: Array) -> Array:
        quotients = lax.div(jnp.full_like(strides, configuration), jnp.maximum(strides, 1))
        return put(levels, lax.rem(quotients, family.radices), configuration)

    empty = buffers.configurations, _zeroed(buffers.totals, 0, (groups.number + 1) * size)
    configurations, totals = fold(chunks(target.num_rows, CHUNK), add_chunk, *empty)
    levels = loop(size, list_levels, buffers.levels)
    return buffers._replace(configurations=configurations, levels=levels, totals=totals)


def _coarsen(buffers: Buffers, family: Family, subset: Subset) -> Callable[[Array], Array]:
    """The map from the configurations of all the parents to those of a subset."""
    strides = family.strides(subset)[0]
    return lambda configuration: (at(buffers.levels, configuration) * strides).sum(dtype=jnp.int32)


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


@partial(jax.jit, static_argnames=("node", "slots"))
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

    def offer_subset(
        subset: Subset, buffers: Buffers, sums: Array, kept: Array
    ) -> tuple[Buffers, Array, Array]:
        prior = _prior(target, family, subset, strength)
        scored = count + integer(subset == family.whole)  # the group past the last has all rows
        buffers = _score_cells(node, buffers, family, subset, prior, scored)

        def offer(group: Array, sums: Array, kept: Array) -> tuple[Array, Array]:
            def add(configuration: Array, found: Array) -> Array:
                cell = 1 + group * prior.configurations + configuration
                return found + (at(buffers.normalisers, cell) - at(buffers.normalisers, 0))

            found = loop(prior.configurations, add, jnp.float64(0))
            total = _log_add(at(sums, group), found)
            taken = uniform(of_subsets, subset * len(sums) + group) < jnp.exp(real(found - total))
            return put(sums, total, group), put(
                kept, jnp.where(taken, subset, at(kept, group)), group
            )

        return buffers, *fold(scored, offer, sums, kept)

    def visit(subset: Subset, *state: Any) -> tuple[Buffers, Array, Array]:
        return fold(required & ~subset == 0, lambda _, *own: offer_subset(subset, *own), *state)

    def pool(cell: Array, totals: Array) -> Array:
        return bump(totals, at(totals, cell), count * size + lax.rem(cell, size))

    buffers = buffers._replace(
        totals=loop(count * size, pool, _zeroed(buffers.totals, count * size, size))
    )
    places = np.arange(slots + 1, dtype=np.int32)
    drawn = below(of_empty_groups, places, family.whole + 1) | required
    sums = jnp.full(slots + 1, -jnp.inf, jnp.float64)
    buffers, sums, kept = fold(family.whole + 1, visit, buffers, sums, drawn)
    each = sums + log_subset_prior(family.size - lax.population_count(required))
    apart = log_chances[1] + loop(count, lambda group, sum_: sum_ + at(each, group), jnp.float64(0))
    total = _log_add(log_chances[0] + at(sums, count), apart)
    differs = uniform(of_sharing, 0) < jnp.exp(real(apart - total))
    kept = jnp.where(count > places, kept, drawn)[:-1]
    return buffers, Scored(total, differs, jnp.where(differs, kept, family.whole))


def _log_add(first: Float[Array, ""], second: Float[Array, ""]) -> Float[Array, ""]:
    """`jnp.logaddexp`, with its small part in float32, which is quicker. `second` is finite."""
    return jnp.maximum(first, second) + jnp.log(1 + jnp.exp(-real(jnp.abs(first - second))))


def _score_cells(
    node: Node, buffers: Buffers, family: Family, subset: Subset, prior: FamilyPrior, count: Array
) -> Buffers:
    """The log normalisers of an empty cell, and then of each group's cells under a subset."""
    size, small = family.strides(family.whole)[1], prior.configurations
    coarsen, at_once = _coarsen(buffers, family, subset), _cells_at_once(node)

    def project(configuration: Array, projected: Array) -> Array:
        place = 1 + coarsen(configuration)

        def add(group: Array, projected: Array) -> Array:
            total = at(buffers.totals, group * size + configuration)
            return bump(projected, total, group * small + place)

        return loop(count, add, projected)

    def normalise(chunk: Array, normalisers: Array) -> Array:
        totals = window(projected, (at_once, node.statistic_size), chunk * at_once)
        return put(normalisers, node.log_normaliser(totals, prior), chunk * at_once)

    cells = 1 + count * small
    projected = loop(size, project, _zeroed(buffers.projected, 0, cells))
    normalisers = loop(chunks(cells, at_once), normalise, buffers.normalisers)
    return buffers._replace(projected=projected, normalisers=normalisers)


@partial(jax.jit, static_argnames="node")
def draw_parameters(
    stream: Stream | None,
    node: Node,
    buffers: Buffers,
    target: Target,
    family: Family,
    count: Int[Array, ""],
    kept: Int[Array, " group"],
    strength: Array,
) -> Buffers:
    """Parameters for each tallied group and each configuration of all the family's parents.

    Configurations that a group's subset does not tell apart get the same parameters. With no
    stream, the parameters are at their posterior's centre.
    """
    size, at_once = family.strides(family.whole)[1], _cells_at_once(node)

    def draw_group(group: Array, buffers: Buffers) -> Buffers:
        subset = at(kept, group)
        prior, coarsen = _prior(target, family, subset, strength), _coarsen(buffers, family, subset)

        def project(configuration: Array, projected: Array) -> Array:
            total = at(buffers.totals, group * size + configuration)
            return bump(projected, total, coarsen(configuration))

        def draw(chunk: Array, drawn: Array) -> Array:
            noise = None if stream is None else substream(stream, group, chunk)
            totals = window(projected, (at_once, node.statistic_size), chunk * at_once)
            return put(drawn, node.draw(noise, totals, prior), chunk * at_once)

        def spread(configuration: Array, parameters: Array) -> Array:
            return put(parameters, at(drawn, coarsen(configuration)), group * size + configuration)

        projected = loop(size, project, _zeroed(buffers.projected, 0, prior.configurations))
        drawn = loop(chunks(prior.configurations, at_once), draw, buffers.drawn)
        parameters = loop(size, spread, buffers.parameters)
        return buffers._replace(projected=projected, drawn=drawn, parameters=parameters)

    return loop(count, draw_group, buffers)


@partial(jax.jit, static_argnames="node")
def add_log_densities(
    node: Node,
    buffers: Buffers,
    target: Target,
    cells: Entries,
    family: Family,
    count: Int[Array, ""],
    fits: Float[Array, "group row"],
) -> Float[Array, "group row"]:
    """`fits` with each row's log density of the child under each group's parameters."""
    size = family.strides(family.whole)[1]

    def add_group(group: Array, fits: Array) -> Array:
        def add_chunk(chunk: Array, fits: Array) -> Array:
            start = chunk * CHUNK
            places = group * size + window(buffers.configurations, (CHUNK,), start)
            found = node.log_density(buffers.parameters, _read(cells, family, start, places))
            return put(fits, window(fits, (1, CHUNK), group, start) + found, group, start)

        return loop(chunks(target.num_rows, CHUNK), add_chunk, fits)

    return loop(count, add_group, fits)
