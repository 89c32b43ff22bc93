"""One family's table at a time: counted, scored, drawn and looked up.

Every family uses the same scratch space, and loops run over the cells and the rows in use, so the
largest table that the model allows costs nothing until a graph has one. This is the form for CPUs,
where that of `batched.py`, for accelerators, makes a sweep of 50,000 rows eight times as slow.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import log_softmax
from jaxtyping import Array, Bool, Float, Int, UInt32

from numpyro_dagmix._mcmc.parallel import batched
from numpyro_dagmix._mcmc.parallel.shards import Span, total
from numpyro_dagmix._mcmc.plan import ParallelPlan
from numpyro_dagmix._mcmc.scores import Score, log_rising, zero_score
from numpyro_dagmix._model.equations import prior_count
from numpyro_dagmix._model.graphs import MAX_TABLE_CELLS
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._xla import bitsets
from numpyro_dagmix._xla.loops import at, chunks, fold, integer, loop, put, real, take, window
from numpyro_dagmix._xla.noise import Stream, log_gamma, substream

T = TypeVar("T")
COLUMNS_AT_ONCE, CELLS_AT_ONCE = 4, 32
_SPARE = MAX_TABLE_CELLS  # the cell for rows and lanes that are masked out


class FamilyLayout(NamedTuple):
    """How a row's codes give its cell in one family's table."""

    columns: Int[Array, " member"]  # the child, then its parents
    strides: Int[Array, " member"]  # 0 past the last member
    members: Int[Array, ""]
    cells: Int[Array, ""]
    levels: Int[Array, ""]  # of the child


class Scratch(NamedTuple):
    counts: Int[Array, " cell"]  # zero between uses, but for the spare cell
    logs: Float[Array, " cell"]


class Piece(NamedTuple):
    """Some configurations of a family's parents, with their counts over all devices."""

    number: Int[Array, ""]
    cells: Int[Array, "configuration level"]
    used: Bool[Array, "configuration level"]
    counts: Int[Array, "configuration level"]


def new_scratch() -> Scratch:
    return Scratch(jnp.zeros(_SPARE + 1, jnp.int32), jnp.zeros(_SPARE + 1, jnp.float32))


def family_of(target: Target, child: Array, parents: bitsets.Set) -> FamilyLayout:
    levels = target.graphs.levels

    def add(column: Array, family: FamilyLayout) -> FamilyLayout:
        return family._replace(
            columns=put(family.columns, column, family.members),
            strides=put(family.strides, family.cells, family.members),
            members=family.members + 1,
            cells=family.cells * at(levels, column),
        )

    blank = jnp.zeros(len(levels) + COLUMNS_AT_ONCE, jnp.int32)
    nobody = FamilyLayout(blank, blank, integer(0), integer(1), at(levels, child))
    return bitsets.for_each(parents, add, add(child, nobody))


def _cells(family: FamilyLayout, codes: Array, start: Array, block: int) -> Int[Array, " block"]:
    def add(turn: Array | int, cells: Array) -> Array:
        for offset in range(COLUMNS_AT_ONCE):
            member = turn * COLUMNS_AT_ONCE + offset
            values = window(codes, (1, block), at(family.columns, member), start)[0]
            cells += at(family.strides, member) * integer(values)
        return cells

    more = chunks(family.members, COLUMNS_AT_ONCE) - 1
    return loop(more, lambda turn, cells: add(turn + 1, cells), add(0, jnp.zeros(block, jnp.int32)))


def _count(plan: ParallelPlan, family: FamilyLayout, span: Span, counts: Array) -> Array:
    def add(turn: Array, counts: Array) -> Array:
        start = span.start + turn * plan.block
        inside = lax.iota(jnp.int32, plan.block) < span.stop - start
        cells = jnp.where(inside, _cells(family, span.codes, start, plan.block), _SPARE)
        return counts.at[cells].add(1, mode="promise_in_bounds", wrap_negative_indices=False)

    return loop(chunks(span.stop - span.start, plan.block), add, counts)


def _over_counts(
    plan: ParallelPlan,
    family: FamilyLayout,
    span: Span,
    counts: Array,
    body: Callable[[Piece, T], T],
    carry: T,
) -> tuple[Array, T]:
    """Count the span, pass the table to `body` in pieces, and leave `counts` at zero."""
    counts = _count(plan, family, span, counts)
    height = max(CELLS_AT_ONCE // plan.most_levels, 1)
    configuration, level = np.indices((height, plan.most_levels), np.int32)

    def visit(number: Array, carry: T) -> T:
        cells = (number * height + configuration) * family.levels + level
        used = (level < family.levels) & (cells < family.cells)
        cells = jnp.where(used, cells, _SPARE)
        found = total(plan, jnp.where(used, take(counts, cells), 0))
        return body(Piece(number, cells, jnp.asarray(used), found), carry)

    def clear(turn: Array, counts: Array) -> Array:
        return put(counts, jnp.zeros(CELLS_AT_ONCE, jnp.int32), turn * CELLS_AT_ONCE)

    carry = loop(chunks(lax.div(family.cells, family.levels), height), visit, carry)
    return loop(chunks(family.cells, CELLS_AT_ONCE), clear, counts), carry


def family_score(
    plan: ParallelPlan,
    target: Target,
    family: FamilyLayout,
    span: Span,
    strengths: Float[Array, " strength"],
    counts: Array,
) -> tuple[Array, Score]:
    """log m(X_child | X_parents), at each of the strengths."""

    def add(piece: Piece, score: Score) -> Score:
        totals = piece.counts.sum(1, dtype=jnp.int32)
        is_cell = np.arange(piece.counts.size + len(totals)) < piece.counts.size
        pseudo = prior_count(strengths[:, None], real(family.cells)) * jnp.where(
            is_cell, 1, real(family.levels)
        )
        found = jnp.broadcast_to(jnp.concatenate([piece.counts.ravel(), totals]), pseudo.shape)
        terms = log_rising(found, pseudo, target.log_gamma)
        whole, rest = (jnp.where(is_cell, part, -part).sum(1, dtype=part.dtype) for part in terms)
        return Score(score.whole + whole, score.rest).plus_float(rest)

    return _over_counts(plan, family, span, counts, add, zero_score(len(strengths)))


def graph_scores(
    plan: ParallelPlan,
    target: Target,
    parents: UInt32[Array, "child word"],
    span: Span,
    strengths: Float[Array, " strength"],
    counts: Array,
) -> tuple[Array, Score]:
    """The log marginal likelihood of each family of a DAG, by (child, strength)."""

    def one(child: Array, counts: Array, scores: Score) -> tuple[Array, Score]:
        family = family_of(target, child, at(parents, child))
        counts, score = family_score(plan, target, family, span, strengths, counts)
        return counts, scores.put(score, child)

    return lax.platform_dependent(
        cpu=lambda: fold(len(parents), one, counts, zero_score(len(parents), len(strengths))),
        default=lambda: (counts, batched.graph_scores(plan, target, parents, span, strengths)),
    )


def log_likelihoods(
    stream: Stream,
    plan: ParallelPlan,
    target: Target,
    parents: UInt32[Array, "child word"],
    span: Span,
    strength: Array,
    codes: Array,
    scratch: Scratch,
) -> tuple[Scratch, Float[Array, " local"]]:
    """Draw a cluster's tables given its span, and give the log probability of each of `codes`."""

    def one(child: Array, scratch: Scratch, sums: Array) -> tuple[Scratch, Array]:
        family = family_of(target, child, at(parents, child))

        def draw(piece: Piece, logs: Array) -> Array:
            shapes = real(piece.counts) + prior_count(strength, real(family.cells))
            noise = substream(stream, child, piece.number)
            gammas = log_gamma(noise, shapes.ravel()).reshape(shapes.shape)
            return logs.at[piece.cells].set(log_softmax(jnp.where(piece.used, gammas, -1e30)))

        counts, logs = _over_counts(plan, family, span, scratch.counts, draw, scratch.logs)

        def look_up(turn: Array, sums: Array) -> Array:
            start = turn * plan.block
            terms = take(logs, _cells(family, codes, start, plan.block))
            return put(sums, window(sums, (plan.block,), start) + terms, start)

        return Scratch(counts, logs), loop(codes.shape[1] // plan.block, look_up, sums)

    def batched_form() -> tuple[Scratch, Array]:
        return scratch, batched.log_likelihoods(
            stream, plan, target, parents, span, strength, codes
        )

    nothing = jnp.zeros(codes.shape[1], jnp.float32)
    return lax.platform_dependent(
        cpu=lambda: fold(len(parents), one, scratch, nothing), default=batched_form
    )
