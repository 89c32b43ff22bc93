"""A categorical column under the BDeu prior (Heckerman, Geiger and Chickering 1995)."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from numpyro_dagmix._model.equations import prior_count
from numpyro_dagmix._nodes.node import FamilyPrior, Parameters, Readings, Statistics, add_to_cells
from numpyro_dagmix._xla import noise
from numpyro_dagmix._xla.loops import integer, loop, real, take
from numpyro_dagmix._xla.noise import Stream
from numpyro_dagmix._xla.special import log_gamma


@dataclass(frozen=True)
class Categorical:
    """The statistic is a count for each level, and the parameters are their log probabilities."""

    most_levels: int
    regresses = False
    most_configurations = 256

    @property
    def statistic_size(self) -> int:
        return self.most_levels

    @property
    def parameter_size(self) -> int:
        return self.most_levels

    def add_rows(self, totals: Statistics, rows: Readings) -> Statistics:
        return add_to_cells(totals, 1, rows.cells, integer(rows.values))

    def _dirichlet(self, totals: Array, prior: FamilyPrior) -> tuple[Array, Array]:
        """Equation 12's parameters, and which of them are of levels that the column has."""
        pseudo = prior_count(prior.strength, prior.levels * prior.configurations)
        return totals + pseudo, prior.levels > np.arange(self.most_levels, dtype=np.int32)

    def log_normaliser(self, totals: Statistics, prior: FamilyPrior) -> Float[Array, " cell"]:
        # A level that the column lacks has no rows, so it adds the same to every cell.
        shapes, present = self._dirichlet(totals, prior)
        of_levels = log_gamma(shapes.ravel()).reshape(shapes.shape)
        return of_levels.sum(1) - log_gamma(jnp.where(present, shapes, 0).sum(1))

    def draw(self, stream: Stream | None, totals: Statistics, prior: FamilyPrior) -> Parameters:
        shapes, present = self._dirichlet(totals, prior)
        shapes = real(jnp.where(present, shapes, 100)).ravel()  # a large shape is seldom redrawn
        logs = jnp.log(shapes) if stream is None else noise.log_gamma(stream, shapes)
        logs = jnp.where(present, logs.reshape(totals.shape), -jnp.inf)
        logs -= logs.max(1, keepdims=True)
        return logs - jnp.log(jnp.exp(logs).sum(1, keepdims=True))

    def log_density(self, parameters: Parameters, rows: Readings) -> Float[Array, " row"]:
        return take(parameters.ravel(), rows.cells * self.most_levels + integer(rows.values))

    def sample(
        self, quantiles: Float[Array, " row"], parameters: Parameters, rows: Readings
    ) -> Float[Array, " row"]:
        def offer(level: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            chosen, before = state
            chances = jnp.exp(take(parameters.ravel(), rows.cells * self.most_levels + level))
            reached = (before <= quantiles) & (chances > 0)
            return jnp.where(reached, real(level), chosen), before + chances

        nothing = jnp.zeros_like(quantiles)
        return loop(self.most_levels, offer, (nothing, nothing))[0]
