"""Missing cells, by iterated sampling importance resampling (Andrieu, Lee and Vihola 2018).

A cell keeps its value or takes one of a few that are drawn given its parents. It chooses by the
likelihood of its children, so no kind of node needs a conditional of its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from numpyro_dagmix._mcmc.shared import families
from numpyro_dagmix._mcmc.shared.context import Context, Grouping
from numpyro_dagmix._mcmc.shared.families import Buffers, Scratch
from numpyro_dagmix._mcmc.shared.parameters import draw_parameters
from numpyro_dagmix._mcmc.shared.plan import GAPS_AT_ONCE, Entries, Gaps, SharedPlan
from numpyro_dagmix._mcmc.state import Chain
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._nodes.node import Node, Readings
from numpyro_dagmix._xla import bitsets
from numpyro_dagmix._xla.loops import at, bump, chunks, fold, integer, loop, put, take
from numpyro_dagmix._xla.noise import Stream, substream, uniform

CANDIDATES = 4  # the first is the present value
# A block holds every candidate for some gaps, one candidate after another.
_LANES = np.arange(CANDIDATES * GAPS_AT_ONCE, dtype=np.int32)


class _Column(NamedTuple):
    """The gaps of one column, which lie together in `Gaps.rows`."""

    column: Int[Array, ""]
    first: Int[Array, ""]
    number: Int[Array, ""]

    def rows(self, gaps: Gaps, block: Array) -> Int[Array, " lane"]:
        """Each lane's row. The last block runs on into other columns' rows, which are harmless."""
        return take(gaps.rows, self.first + block * GAPS_AT_ONCE + _LANES % GAPS_AT_ONCE)


class _Candidates(NamedTuple):
    values: Float[Array, "block lane"]
    own: Float[Array, "block lane"]  # log densities given the parents
    weights: Float[Array, "block lane"]  # the children's log likelihood


def _codes(plan: SharedPlan, column: Array, values: Array) -> Int[Array, "*batch"]:
    return (at(plan.cuts, column) < values[..., None]).sum(-1, dtype=jnp.int32)


def _with_cell(
    plan: SharedPlan, cells: Entries, column: Array, row: Array, value: Array
) -> Entries:
    codes = put(cells.codes, _codes(plan, column, value), column, row)
    return Entries(codes, put(cells.values, value, column, row))


def filled(target: Target, plan: SharedPlan, imputed: Float[Array, " missing"]) -> Entries:
    """The table's cells with these values in the missing ones."""
    assert plan.gaps is not None

    def fill(place: Array, cells: Entries) -> Entries:
        row, column = at(target.missing_cells, place)
        return _with_cell(plan, cells, column, row, at(imputed, place))

    return loop(plan.gaps.starts[-1], fill, plan.cells)


def child_weight(log_density: Float[Array, " lane"]) -> Float[Array, " lane"]:
    """What one child adds to a candidate's log weight."""
    return log_density


def move_cells(
    stream: Stream, context: Context, chain: Chain
) -> tuple[Entries, Float[Array, " missing"], Float[Array, ""]]:
    """The cells with each missing one redrawn, those values, and an estimate of their entropy."""
    target, plan, sharing = context.target, context.plan, chain.sharing
    gaps, slots = plan.gaps, len(chain.position.parents)
    assert gaps is not None and sharing is not None
    clusters = Grouping.of(context, chain.position.labels, slots)

    def move_column(
        column: Array, cells: Entries, scratch: Scratch, found: _Candidates, entropy: Array
    ) -> tuple[Entries, Scratch, _Candidates, Array]:
        first, now = at(gaps.starts, column), context._replace(cells=cells)
        own = _Column(column, first, at(gaps.starts, column + 1) - first)

        def visit(turn: Array, scratch: Scratch, found: _Candidates) -> tuple[Scratch, _Candidates]:
            child = jnp.where(turn == 0, column, turn - 1)  # the column itself comes first
            reads_it = (turn == 0) | bitsets.contains(at(sharing.graph, child), column)
            given = substream(stream, column, turn), now, chain, clusters, own, child
            return fold(reads_it, lambda _, *state: _visit_family(*given, *state), scratch, found)

        def choose(block: Array, cells: Entries, entropy: Array) -> tuple[Entries, Array]:
            values, surprises = _choose(substream(stream, column, "choice", block), found, block)
            start = block * GAPS_AT_ONCE

            def write(gap: Array, cells: Entries, entropy: Array) -> tuple[Entries, Array]:
                row = at(gaps.rows, first + start + gap)
                cells = _with_cell(plan, cells, column, row, at(values, gap))
                return cells, entropy + at(surprises, gap)

            return fold(jnp.minimum(own.number - start, GAPS_AT_ONCE), write, cells, entropy)

        turns = (target.num_columns + 1) * integer(own.number > 0)
        scratch, found = fold(turns, visit, scratch, found)
        cells, entropy = fold(chunks(own.number, GAPS_AT_ONCE), choose, cells, entropy)
        return cells, scratch, found, entropy

    def collect(place: Array, imputed: Array) -> Array:
        row, column = at(target.missing_cells, place)
        return put(imputed, at(cells.values, column, row), place)

    none = jnp.zeros((len(gaps.rows) // GAPS_AT_ONCE, len(_LANES)), jnp.float32)
    scratch = families.empty_scratch(plan, slots)
    start = context.cells, scratch, _Candidates(none, none, none), jnp.float64(0)
    cells, _, _, entropy = fold(target.num_columns, move_column, *start)
    return cells, loop(gaps.starts[-1], collect, chain.position.imputed), entropy


def _choose(
    stream: Stream, found: _Candidates, block: Array
) -> tuple[Float[Array, " gap"], Float[Array, " gap"]]:
    """Each gap's chosen value, and minus an estimate of the log of its conditional density."""
    values, own, weights = (at(each, block).reshape(CANDIDATES, -1) for each in found)
    weights -= weights.max(0)
    keys = weights - jnp.log(-jnp.log(uniform(stream, _LANES))).reshape(weights.shape)
    chosen = keys == keys.max(0)

    def of_chosen(each: Array) -> Array:
        return jnp.where(chosen, each, -jnp.inf).max(0)

    return of_chosen(values), jnp.log(jnp.exp(weights).mean(0)) - of_chosen(own + weights)


def _visit_family(
    stream: Stream,
    context: Context,
    chain: Chain,
    clusters: Grouping,
    own: _Column,
    child: Array,
    scratch: Scratch,
    found: _Candidates,
) -> tuple[Scratch, _Candidates]:
    """Draw a family's parameters. The column's own offers candidates; a child's weighs them."""
    target, plan, portion, cells, _, strength, _ = context
    gaps, sharing, length = plan.gaps, chain.sharing, cells.codes.shape[1]
    assert gaps is not None and sharing is not None
    family = families.family_of(target, plan, child, at(sharing.graph, child))
    differs, (strides, size) = at(sharing.differs, child), family.strides(family.whole)
    is_column = (family.parents == own.column) & (family.size > families.LANES)
    stride, offers = jnp.where(is_column, strides, 0).sum(dtype=jnp.int32), child == own.column

    kept = clusters.kept(family, chain.position.parents)

    def of_kind(node: Node, buffers: Buffers, found: _Candidates) -> tuple[Buffers, _Candidates]:
        def read(rows: Array) -> Readings:
            groups = jnp.where(differs, take(clusters.groups.of_row, rows), 0)
            of_parents = family.parents[:, None] * length + rows
            levels, parents = (take(each.ravel(), of_parents) for each in cells)
            return Readings(
                groups * size + (strides[:, None] * levels).sum(0, dtype=jnp.int32),
                take(cells.values.ravel(), child * length + rows),
                jnp.where(family.regressors[:, None], parents, 0),
            )

        def offer(block: Array, found: _Candidates) -> _Candidates:
            seen = read(own.rows(gaps, block))
            quantiles = uniform(substream(stream, "values", block), _LANES)
            drawn = node.sample(quantiles, buffers.parameters, seen)
            values = jnp.where(_LANES < GAPS_AT_ONCE, seen.values, drawn)
            densities = node.log_density(buffers.parameters, seen._replace(values=values))
            weights = put(found.weights, jnp.zeros(len(_LANES)), block)
            return _Candidates(
                put(found.values, values, block), put(found.own, densities, block), weights
            )

        def weigh(block: Array, weights: Array) -> Array:
            rows, values = own.rows(gaps, block), at(found.values, block)
            seen, present = read(rows), take(cells.codes.ravel(), own.column * length + rows)
            places = seen.cells + stride * (_codes(plan, own.column, values) - integer(present))
            regressors = jnp.where(
                (is_column & family.regressors)[:, None], values, seen.regressors
            )
            densities = node.log_density(
                buffers.parameters, Readings(places, seen.values, regressors)
            )
            return bump(weights, child_weight(densities), block)

        groups, blocks = (
            jnp.where(differs, clusters.groups.number, 1),
            chunks(own.number, GAPS_AT_ONCE),
        )
        buffers = families.tally(node, buffers, portion, cells, family, clusters.groups, ~differs)
        buffers = draw_parameters(
            substream(stream, "parameters"), node, buffers, target, family, groups, kept, strength
        )
        found = loop(blocks * integer(offers), offer, found)
        weights = loop(blocks * integer(~offers), weigh, found.weights)
        return buffers, found._replace(weights=weights)

    return families.by_kind(plan, child, of_kind, scratch, found)
