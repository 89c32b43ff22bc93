"""What the sampler asks of a kind of node.

A node is a conjugate model of one column. Its parents are of two sorts. Those that it reads by
their levels divide a group's rows into cells, each with parameters of its own. Those that it reads
as numbers are its regressors.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from numpyro_dagmix._xla.loops import bump, loop, window
from numpyro_dagmix._xla.noise import Stream

MOST_PARENTS = 6  # of a column in the shared graph, since a score sums over their subsets
_UNROLL = 8  # rows added in one turn of a loop, which costs more than a load and a store

Statistics = Float[Array, "cell statistic"]
Parameters = Float[Array, "cell parameter"]


class Readings(NamedTuple):
    """Some rows as one node sees them."""

    cells: Int[Array, " row"]
    values: Float[Array, " row"]  # a level's code, or a number on the model's scale
    regressors: Float[Array, "parent row"]  # MOST_PARENTS of them, with 0 where there is none


class FamilyPrior(NamedTuple):
    """All that a node's prior may depend on."""

    levels: Int[Array, ""]  # of the child
    configurations: Int[Array, ""]  # of the parents that are read by their levels
    regressors: Bool[Array, " parent"]  # which of them are in use
    strength: Float[Array, ""]


class Node(Protocol):
    """A kind of node. It is hashable, and part of the compiled program's key."""

    @property
    def regresses(self) -> bool:
        """Whether numeric parents are regressors. If not, they are read by their cut levels."""

    @property
    def statistic_size(self) -> int:
        """The length of a cell's sufficient statistic."""

    @property
    def parameter_size(self) -> int:
        """The length of a cell's parameters."""

    @property
    def most_configurations(self) -> int:
        """Part of the model: the graph gives no such node more configurations."""

    def add_rows(self, totals: Statistics, rows: Readings) -> Statistics:
        """The statistics with these rows added to their cells. Their number is a multiple of 8."""

    def log_normaliser(self, totals: Statistics, prior: FamilyPrior) -> Float[Array, " cell"]:
        """Each cell's log marginal likelihood, plus a term that is the same for an empty one."""

    def draw(self, stream: Stream | None, totals: Statistics, prior: FamilyPrior) -> Parameters:
        """A draw from each cell's posterior or, with no stream, its centre."""

    def log_density(self, parameters: Parameters, rows: Readings) -> Float[Array, " row"]:
        """The log probability of each row's level, or the log density of its number."""

    def sample(
        self, quantiles: Float[Array, " row"], parameters: Parameters, rows: Readings
    ) -> Float[Array, " row"]:
        """Each row's value at a quantile given its parents, so that uniform ones give draws."""


def add_to_cells(
    totals: Statistics,
    amounts: Float[ArrayLike, "*#row"],
    cells: Int[Array, " row"],
    entries: Int[ArrayLike, "*#row"],
) -> Statistics:
    """The statistics with each row's amount added to one entry of its cell."""
    columns = jnp.broadcast_arrays(amounts, cells, entries)

    def add(turn: Array, totals: Array) -> Array:
        amounts, cells, entries = (window(each, (_UNROLL,), turn * _UNROLL) for each in columns)
        for lane in range(_UNROLL):
            totals = bump(totals, amounts[lane], cells[lane], entries[lane])
        return totals

    return loop(len(cells) // _UNROLL, add, totals)
