"""The BDeu marginal likelihood of one column given its parents."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from numpyro_dagmix._mcmc.counting.members import Members, count_family
from numpyro_dagmix._model.equations import prior_count
from numpyro_dagmix._model.target import LogGamma, Target
from numpyro_dagmix._xla import bitsets
from numpyro_dagmix._xla.loops import at, bump, chunks, integer, loop, put, real, take, window

CELLS_AT_ONCE = 16


class Score(NamedTuple):
    """A log probability, `whole + rest`. Differences stay accurate however large the two are."""

    whole: Int[Array, "*batch"]
    rest: Float[Array, "*batch"]

    def plus(self, other: "Score") -> "Score":
        return Score(self.whole + other.whole, self.rest + other.rest)

    def minus(self, other: "Score") -> "Score":
        return Score(self.whole - other.whole, self.rest - other.rest)

    def plus_float(self, term: Float[Array, "*batch"]) -> "Score":
        rest = self.rest + term
        return Score(self.whole + integer(rest), rest - real(integer(rest)))

    def at(self, index: Array) -> "Score":
        return Score(at(self.whole, index), at(self.rest, index))

    def put(self, score: "Score", index: Array) -> "Score":
        return Score(put(self.whole, score.whole, index), put(self.rest, score.rest, index))

    def total(self) -> "Score":
        return Score(self.whole.sum(dtype=jnp.int32), self.rest.sum())

    def value(self) -> Float[Array, "*batch"]:
        return real(self.whole) + self.rest


def zero_score(*shape: int) -> Score:
    return Score(jnp.zeros(shape, jnp.int32), jnp.zeros(shape, jnp.float32))


def log_prob_alone(target: Target) -> Float[Array, ""]:
    """Equation 17: of a row in a cluster of its own."""
    return -jnp.log(real(target.graphs.levels)).sum()


def log_beta(target: Target, left: Array, right: Array) -> Score:
    """Of two counts."""
    table = Score(*target.log_gamma)
    return table.at(left).plus(table.at(right)).minus(table.at(left + right))


def _log_gamma_step(count: Array, pseudo: Array) -> Array:
    """log Gamma(count + pseudo) - log Gamma(count) for count >= 1, without cancellation."""

    def stirling(x: Array) -> Array:
        inverse = 1 / x
        square = inverse * inverse
        return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260)))

    # Stirling's series is good to float32 from 3 up, so step there first.
    shifted = count + 2
    ratio = pseudo / shifted
    series = ratio * (1 - ratio * (1 / 2 - ratio * (1 / 3 - ratio * (1 / 4 - ratio / 5))))
    log_growth = jnp.where(ratio < 0.05, series, jnp.log(1 + ratio))  # log1p does not vectorise
    steps = (1 + pseudo / count) * (1 + pseudo / (count + 1))
    return (
        (shifted - 0.5) * log_growth
        + pseudo * (jnp.log(shifted + pseudo) - 1)
        + (stirling(shifted + pseudo) - stirling(shifted))
        - jnp.log(steps)
    )


def log_rising(counts: Int[Array, "*batch"], pseudo: Array, table: LogGamma) -> Score:
    """log Gamma(pseudo + count) - log Gamma(pseudo), for each count."""
    step = _log_gamma_step(real(jnp.maximum(counts, 1)), pseudo)
    log_gamma_pseudo = _log_gamma_step(real(1), pseudo) - jnp.log(pseudo)
    rest = take(table.fraction, counts) + step - log_gamma_pseudo
    return Score(take(table.whole, counts), jnp.where(counts > 0, rest, 0))


def family_score(
    members: Members, target: Target, child: Array, parents: bitsets.Set, strength: Array
) -> tuple[Members, Score]:
    """log m(X_child | X_parents). The cost follows the members, not the size of the table."""
    levels = at(target.graphs.levels, child)
    members, num_cells = count_family(members, target, child, parents)
    # Move the counts to a list, which leaves the tables at zero. Visit the cells or the members,
    # whichever are fewer; a cell that is visited twice gives a harmless zero.
    by_cell = num_cells <= members.length
    listed_cells = jnp.minimum(num_cells, members.length)
    listed_totals = jnp.where(by_cell, lax.div(num_cells, levels), members.length)

    def list_cell(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        listed, table, totals = state
        cell = jnp.where(by_cell, index, at(members.cells, index))
        listed = put(listed, at(table, cell), index)
        count = at(listed, index)
        return listed, bump(table, -count, cell), bump(totals, count, lax.div(cell, levels))

    def list_total(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        listed, totals = state
        row = jnp.where(by_cell, index, lax.div(at(members.cells, index), levels))
        listed = put(listed, at(totals, row), listed_cells + index)
        return listed, bump(totals, -at(listed, listed_cells + index), row)

    state = (members.listed, members.table, members.totals)
    listed, table, totals = loop(listed_cells, list_cell, state)
    listed, totals = loop(listed_totals, list_total, (listed, totals))
    pseudo, used = prior_count(strength, real(num_cells)), listed_cells + listed_totals

    def add_terms(chunk: Array, sums: Score) -> Score:
        index = chunk * CELLS_AT_ONCE + np.arange(CELLS_AT_ONCE, dtype=np.int32)
        counts = jnp.where(index < used, window(listed, (CELLS_AT_ONCE,), chunk * CELLS_AT_ONCE), 0)
        is_cell = index < listed_cells
        terms = log_rising(counts, pseudo * real(jnp.where(is_cell, 1, levels)), target.log_gamma)
        return sums.plus(Score(*(jnp.where(is_cell, part, -part) for part in terms)))

    sums = loop(chunks(used, CELLS_AT_ONCE), add_terms, zero_score(CELLS_AT_ONCE))
    return members._replace(listed=listed, table=table, totals=totals), sums.total()
