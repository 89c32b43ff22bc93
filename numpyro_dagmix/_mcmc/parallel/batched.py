"""Many families' tables at once, over all of a device's rows: the form for accelerators.

There a step of a loop costs more than wasted arithmetic. So the only loop here is over pieces of
the largest table, and most tables fit in one piece. `tables.py` has the form for CPUs.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp
from jaxtyping import Array, Bool, Float, Int, Int8, UInt32

from numpyro_dagmix._mcmc.dags import Proposal, draft
from numpyro_dagmix._mcmc.parallel.shards import Span, total
from numpyro_dagmix._mcmc.plan import ParallelPlan
from numpyro_dagmix._mcmc.scores import Score, log_rising, zero_score
from numpyro_dagmix._model.equations import prior_count
from numpyro_dagmix._model.graphs import MAX_TABLE_CELLS
from numpyro_dagmix._model.target import GraphPrior, Target
from numpyro_dagmix._xla import bitsets
from numpyro_dagmix._xla.loops import integer, loop, real
from numpyro_dagmix._xla.noise import Stream, log_gamma, substream


def members(sets: UInt32[Array, "*batch word"], width: int) -> Bool[Array, "*batch column"]:
    columns = np.arange(width, dtype=np.uint32)
    return sets[..., columns >> 5] >> (columns & 31) & 1 == 1


def adopt(by_child: Array, new: Array, move: Proposal, accept: Bool[Array, " slot"]) -> Array:
    """Write each accepted move's `new` entries, (slot, 2, ...), at the columns that it changes."""
    columns = jnp.where(move.changed & accept[:, None], move.columns, by_child.shape[1])
    return by_child.at[jnp.arange(len(new))[:, None], columns].set(new, mode="drop")


def propose_at_once(
    streams: UInt32[Array, "slot 2"],
    prior: GraphPrior,
    parents: UInt32[Array, "slot child word"],
    mix: Float[Array, " kind"],
) -> Proposal:
    def nth(columns: bitsets.Set, rank: Array) -> Array:
        return integer((jnp.cumsum(members(columns, len(prior.levels))) > rank).argmax())

    def one(stream: Stream, graph: Array) -> Proposal:
        return draft(stream, prior, graph, bitsets.size(graph).sum(dtype=jnp.int32), mix, nth)

    move = jax.vmap(one)(streams, parents)
    acyclic = move.valid & ~_closes_cycle(adopt(parents, move.parents, move, move.valid), move)
    factors = jnp.where(members(move.parents, len(prior.levels)), real(prior.levels), 1)
    cells = factors.prod(-1) * prior.levels[move.columns]
    return move.checked(acyclic, (cells <= MAX_TABLE_CELLS).all(-1))


def _closes_cycle(after: UInt32[Array, "slot child word"], move: Proposal) -> Bool[Array, " slot"]:
    """Whether a changed column is its own ancestor. Each step climbs one generation."""
    width = after.shape[1]
    is_parent = members(after, width)[:, None]

    def climb(state: tuple[Array, Array]) -> tuple[Array, Array]:
        seen, last = state
        found = (last[..., None] & is_parent).any(-2) & ~seen
        return seen | found, found

    nearest = members(move.parents, width) & move.changed[..., None]
    seen = lax.while_loop(lambda state: state[1].any(), climb, (nearest, nearest))[0]
    return jnp.take_along_axis(seen, move.columns[..., None], -1).any((1, 2))


T = TypeVar("T")
CELLS_AT_ONCE = 256  # of each family; no fewer than a column's levels


class FamilyLayouts(NamedTuple):
    """How a row's codes give its cell in each of several families' tables."""

    strides: Int[Array, "family column"]  # the child's is 1, and a stranger's 0
    cells: Int[Array, " family"]
    levels: Int[Array, " family"]  # of the child


class Entries(NamedTuple):
    """The cells in which rows fall, in some families each. A cell of -1 counts nowhere."""

    family: Int[Array, "own #row"]
    cell: Int[Array, "own row"]


class _Piece(NamedTuple):
    """Whole configurations of each family's parents, with their counts over all devices."""

    number: Int[Array, ""]
    length: Int[Array, " family"]
    levels: Int[Array, "family 1"]
    counts: Int[Array, "family lane"]

    def lanes(self, entries: Entries) -> Int[Array, "own row"]:
        """Out of bounds for the cells of other pieces."""
        length = self.length[entries.family]
        lane = entries.cell - self.number * length
        return jnp.where((lane >= 0) & (lane < length), lane, CELLS_AT_ONCE)

    def configurations(self, values: Array, most_levels: int, blank: float) -> Array:
        """By (family, lane, level): the values of the configuration that each lane is in."""
        lane, level = jnp.arange(CELLS_AT_ONCE), np.arange(most_levels)
        cells = jnp.minimum((lane - lane % self.levels)[..., None] + level, CELLS_AT_ONCE - 1)
        found = values[np.arange(len(values))[:, None, None], cells]
        return jnp.where(level < self.levels[..., None], found, blank)


def families_of(
    target: Target, children: Int[Array, " family"], parents: UInt32[Array, "family word"]
) -> FamilyLayouts:
    levels = target.graphs.levels
    is_parent = members(parents, len(levels))
    factors, own = jnp.where(is_parent, levels, 1), levels[children]
    sizes = own[:, None] * jnp.cumprod(factors, 1, dtype=jnp.int32)
    strides = jnp.where(is_parent, sizes // factors, np.arange(len(levels)) == children[:, None])
    return FamilyLayouts(strides, sizes[:, -1], own)


def _entries(
    families: FamilyLayouts,
    codes: Int8[Array, "column row"],
    counted: Bool[Array, " row"] | bool = True,
) -> Entries:
    """The cell of every row in every family."""
    cells = jnp.where(counted, families.strides @ integer(codes), -1)
    return Entries(jnp.arange(len(cells))[:, None], cells)


def _over_pieces(
    plan: ParallelPlan,
    families: FamilyLayouts,
    entries: Entries,
    body: Callable[[_Piece, T], T],
    carry: T,
) -> T:
    length = CELLS_AT_ONCE // families.levels * families.levels
    blank = jnp.zeros((len(length), CELLS_AT_ONCE), jnp.int32)

    def visit(number: Array, carry: T) -> T:
        piece = _Piece(number, length, families.levels[:, None], blank)
        counts = blank.at[entries.family, piece.lanes(entries)].add(1, mode="drop")
        return body(piece._replace(counts=total(plan, counts)), carry)

    return loop((-(-families.cells // length)).max(), visit, carry)


def family_scores(
    plan: ParallelPlan,
    target: Target,
    families: FamilyLayouts,
    entries: Entries,
    strengths: Float[Array, " strength"],
) -> Score:
    """log m(X_child | X_parents), by (family, strength)."""
    pseudo = prior_count(strengths, real(families.cells)[:, None])[..., None]

    def add(piece: _Piece, score: Score) -> Score:
        totals = piece.configurations(piece.counts, plan.most_levels, 0).sum(-1, dtype=jnp.int32)
        totals = jnp.where(np.arange(CELLS_AT_ONCE) % piece.levels == 0, totals, 0)
        by_cell = log_rising(piece.counts[:, None], pseudo, target.log_gamma)
        shapes = pseudo * real(piece.levels[..., None])
        whole, rest = by_cell.minus(log_rising(totals[:, None], shapes, target.log_gamma))
        return Score(score.whole + whole.sum(-1, dtype=jnp.int32), score.rest).plus_float(
            rest.sum(-1)
        )

    return _over_pieces(plan, families, entries, add, zero_score(*pseudo.shape[:2]))


def _of_graph(
    target: Target, parents: UInt32[Array, "child word"], span: Span
) -> tuple[FamilyLayouts, Entries]:
    codes, start, stop = span
    families = families_of(target, jnp.arange(len(parents)), parents)
    rows = jnp.arange(codes.shape[1])
    return families, _entries(families, codes, (rows >= start) & (rows < stop))


def graph_scores(
    plan: ParallelPlan,
    target: Target,
    parents: UInt32[Array, "child word"],
    span: Span,
    strengths: Float[Array, " strength"],
) -> Score:
    """The log marginal likelihood of each family of a DAG, by (child, strength)."""
    return family_scores(plan, target, *_of_graph(target, parents, span), strengths)


def log_likelihoods(
    stream: Stream,
    plan: ParallelPlan,
    target: Target,
    parents: UInt32[Array, "child word"],
    span: Span,
    strength: Array,
    codes: Int8[Array, "column local"],
) -> Float[Array, " local"]:
    """Draw a cluster's tables given its span, and give the log probability of each of `codes`."""
    families, counted = _of_graph(target, parents, span)
    asked = _entries(families, codes)

    def add(piece: _Piece, sums: Array) -> Array:
        shapes = real(piece.counts) + prior_count(strength, real(families.cells)[:, None])
        gammas = log_gamma(substream(stream, piece.number), shapes.ravel()).reshape(shapes.shape)
        logs = gammas - logsumexp(piece.configurations(gammas, plan.most_levels, -np.inf), -1)
        terms = logs.at[asked.family, piece.lanes(asked)].get(mode="fill", fill_value=0)
        return sums + terms.sum(0)

    return _over_pieces(plan, families, counted, add, jnp.zeros(codes.shape[1], jnp.float32))
