"""Missing cells, by iterated sampling importance resampling (Andrieu, Lee and Vihola 2018).

A cell keeps its value or takes one of a few that are drawn given its parents. It chooses by the
likelihood of its children, so no kind of node needs a conditional of its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from numpyro_dagmix._mcmc.shared import families
from numpyro_dagmix._mcmc.shared.context import Clusters, Context
from numpyro_dagmix._mcmc.shared.families import Buffers, Scratch
from numpyro_dagmix._mcmc.shared.plan import Cells, SharedPlan
from numpyro_dagmix._mcmc.state import Chain
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._nodes.node import Node, Readings
from numpyro_dagmix._xla import bitsets
from numpyro_dagmix._xla.loops import at, bump, fold, integer, loop, put, take
from numpyro_dagmix._xla.noise import Stream, substream, uniform

CANDIDATES = 4  # the first is the present value
_PLACES = np.arange(CANDIDATES, dtype=np.int32)


class _Candidates(NamedTuple):
    """For each missing cell of one column."""

    values: Float[Array, "missing candidate"]
    own: Float[Array, "missing candidate"]  # log densities given the parents
    weights: Float[Array, "missing candidate"]  # the children's log likelihood


def _code(plan: SharedPlan, column: Array, values: Array) -> Int[Array, "*batch"]:
    return (at(plan.cuts, column) < values[..., None]).sum(-1, dtype=jnp.int32)


def _with_cell(plan: SharedPlan, cells: Cells, column: Array, row: Array, value: Array) -> Cells:
    codes = put(cells.codes, _code(plan, column, value), column, row)
    return Cells(codes, put(cells.values, value, column, row))


def filled(target: Target, plan: SharedPlan, imputed: Float[Array, " missing"]) -> Cells:
    """The table's cells with these values in the missing ones."""
    if plan.gaps is None:
        return plan.cells

    def fill(place: Array, cells: Cells) -> Cells:
        row, column = at(target.missing_cells, place)
        return _with_cell(plan, cells, column, row, at(imputed, place))

    return loop(plan.gaps.starts[-1], fill, plan.cells)


def child_weight(log_density: Float[Array, " candidate"]) -> Float[Array, " candidate"]:
    """What one child adds to a candidate's log weight."""
    return log_density


def move_cells(
    stream: Stream, context: Context, chain: Chain
) -> tuple[Cells, Float[Array, " missing"], Float[Array, ""]]:
    """The cells with each missing one redrawn, those values, and an estimate of their entropy."""
    target, plan, sharing = context.target, context.plan, chain.sharing
    gaps, slots = plan.gaps, len(chain.position.parents)
    assert gaps is not None and sharing is not None
    clusters = Clusters.of(target, chain.position.labels, slots)

    def move_column(
        column: Array, cells: Cells, scratch: Scratch, found: _Candidates, entropy: Array
    ) -> tuple[Cells, Scratch, _Candidates, Array]:
        first = at(gaps.starts, column)
        count, noise = at(gaps.starts, column + 1) - first, substream(stream, column)
        now = context._replace(cells=cells)

        def row_of(gap: Array) -> Array:
            return at(target.missing_cells, at(gaps.places, first + gap), 0)

        def visit(turn: Array, scratch: Scratch, found: _Candidates) -> tuple[Scratch, _Candidates]:
            child = jnp.where(turn == 0, column, turn - 1)  # the column itself comes first
            reads_it = (turn == 0) | bitsets.contains(at(sharing.graph, child), column)
            given = substream(noise, turn), now, chain, clusters, column, child, row_of, count
            return fold(reads_it, lambda _, *own: _visit_family(*given, *own), scratch, found)

        def choose(gap: Array, cells: Cells, entropy: Array) -> tuple[Cells, Array]:
            weights = at(found.weights, gap) - at(found.weights, gap).max()
            lanes = gap * CANDIDATES + _PLACES
            keys = weights - jnp.log(-jnp.log(uniform(substream(noise, "choice"), lanes)))
            chosen = jnp.where(keys == keys.max(), _PLACES, 0).max()
            log_chance = at(found.own, gap, chosen) + at(weights, chosen)
            entropy -= log_chance - jnp.log(jnp.exp(weights).mean())
            value = at(found.values, gap, chosen)
            return _with_cell(plan, cells, column, row_of(gap), value), entropy

        scratch, found = fold((target.num_columns + 1) * integer(count > 0), visit, scratch, found)
        cells, entropy = fold(count, choose, cells, entropy)
        return cells, scratch, found, entropy

    def collect(place: Array, imputed: Array) -> Array:
        row, column = at(target.missing_cells, place)
        return put(imputed, at(cells.values, column, row), place)

    none = _Candidates(*[jnp.zeros((len(gaps.places), CANDIDATES), jnp.float32)] * 3)
    start = context.cells, families.empty_scratch(plan, slots), none, jnp.float64(0)
    cells, _, _, entropy = fold(target.num_columns, move_column, *start)
    return cells, loop(gaps.starts[-1], collect, chain.position.imputed), entropy


def _visit_family(
    stream: Stream,
    context: Context,
    chain: Chain,
    clusters: Clusters,
    column: Array,
    child: Array,
    row_of: Callable[[Array], Array],
    count: Array,
    scratch: Scratch,
    found: _Candidates,
) -> tuple[Scratch, _Candidates]:
    """Draw a family's parameters. The column's own offers candidates; a child's weighs them."""
    target, plan, cells, _, strength, _ = context
    assert chain.sharing is not None
    family = families.family_of(target, plan, child, at(chain.sharing.graph, child))
    differs, (strides, size) = at(chain.sharing.differs, child), family.strides(family.whole)
    of_parameters = substream(stream, "parameters")
    of_values = substream(stream, "values")
    is_column = (family.parents == column) & (family.size > families.LANES)
    stride = jnp.where(is_column, strides, 0).sum(dtype=jnp.int32)

    def kept(group: Array) -> families.Subset:
        return family.subset_of(at(chain.position.parents, at(clusters.slots, group), child))

    def of_kind(node: Node, buffers: Buffers, found: _Candidates) -> tuple[Buffers, _Candidates]:
        def read(gap: Array) -> Readings:
            """The gap's row as it is, once for each candidate."""
            row = row_of(gap)
            group = jnp.where(differs, at(clusters.groups.of_row, row), 0)
            parents = take(cells.values.ravel(), family.parents * cells.values.shape[1] + row)
            return Readings(
                jnp.full(CANDIDATES, group * size + at(buffers.configurations, row)),
                jnp.full(CANDIDATES, at(cells.values, child, row)),
                jnp.tile(jnp.where(family.regressors, parents, 0)[:, None], CANDIDATES),
            )

        def offer(gap: Array, found: _Candidates) -> _Candidates:
            rows, quantiles = read(gap), uniform(of_values, gap * CANDIDATES + _PLACES)
            drawn = node.sample(quantiles, buffers.parameters, rows)
            values = jnp.where(_PLACES == 0, rows.values, drawn)
            own = node.log_density(buffers.parameters, rows._replace(values=values))
            weights = put(found.weights, jnp.zeros(CANDIDATES), gap)
            return _Candidates(put(found.values, values, gap), put(found.own, own, gap), weights)

        def weigh(gap: Array, weights: Array) -> Array:
            rows, values = read(gap), at(found.values, gap)
            shifts = _code(plan, column, values) - integer(at(cells.codes, column, row_of(gap)))
            regressors = jnp.where(
                (is_column & family.regressors)[:, None], values, rows.regressors
            )
            rows = Readings(rows.cells + stride * shifts, rows.values, regressors)
            return bump(weights, child_weight(node.log_density(buffers.parameters, rows)), gap)

        groups = jnp.where(differs, clusters.groups.number, 1)
        buffers = families.tally(node, buffers, target, cells, family, clusters.groups, ~differs)
        buffers = families.draw_parameters(
            of_parameters, node, buffers, target, family, groups, kept, strength
        )
        found = loop(count * integer(child == column), offer, found)
        weights = loop(count * integer(child != column), weigh, found.weights)
        return buffers, found._replace(weights=weights)

    return families.by_kind(plan, child, of_kind, scratch, found)
