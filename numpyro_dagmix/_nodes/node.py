"""What the sampler asks of a kind of node.

A node is a conjugate model of one column. Its parents are of two sorts. Those that it reads by
their levels divide the rows into configurations, each with parameters of its own. Those that it
reads as numbers are its regressors. Every method here concerns one configuration.
"""

from typing import NamedTuple, Protocol

from jaxtyping import Array, Bool, Float, Int

from numpyro_dagmix._xla.noise import Stream

MOST_PARENTS = 6  # of a column in the shared graph, since a score sums over their subsets

Value = Float[Array, ""]  # a level's code, or a number on the model's scale
Regressors = Float[Array, " parent"]  # MOST_PARENTS of them, with 0 where there is none
Statistic = Float[Array, " statistic"]
Parameters = Float[Array, " parameter"]


class FamilyPrior(NamedTuple):
    """All that a node's prior may depend on."""

    levels: Int[Array, ""]  # of the child
    configurations: Int[Array, ""]
    regressors: Bool[Array, " parent"]  # which of them are in use
    strength: Float[Array, ""]


class Node(Protocol):
    """A kind of node. It is hashable, and part of the compiled program's key."""

    @property
    def regresses(self) -> bool:
        """Whether numeric parents are regressors. If not, they are read by their cut levels."""

    @property
    def statistic_size(self) -> int:
        """The length of a `Statistic`."""

    @property
    def parameter_size(self) -> int:
        """The length of `Parameters`."""

    @property
    def most_configurations(self) -> int:
        """Part of the model: the graph gives no such node more configurations."""

    def statistic(self, value: Value, regressors: Regressors) -> Statistic:
        """What one row adds to the sufficient statistic."""

    def has_rows(self, total: Statistic) -> Bool[Array, ""]:
        """Whether any row was added."""

    def log_normaliser(self, total: Statistic, prior: FamilyPrior) -> Float[Array, ""]:
        """The rows' log marginal likelihood, plus a term that is the same for no rows."""

    def draw(self, stream: Stream | None, total: Statistic, prior: FamilyPrior) -> Parameters:
        """A draw from the parameters' posterior or, with no stream, its centre."""

    def log_density(self, parameters: Parameters, value: Value, regressors: Regressors) -> Array:
        """The log probability of a level, or the log density of a number."""

    def sample(
        self, quantile: Float[Array, ""], parameters: Parameters, regressors: Regressors
    ) -> Value:
        """The value at this quantile, so that a uniform quantile gives a draw."""
