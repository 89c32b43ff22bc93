"""A categorical column under the BDeu prior (Heckerman, Geiger and Chickering 1995)."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from numpyro_dagmix._model.equations import prior_count
from numpyro_dagmix._nodes.node import FamilyPrior, Parameters, Regressors, Statistic, Value
from numpyro_dagmix._xla import noise
from numpyro_dagmix._xla.loops import at, integer, real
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

    def statistic(self, value: Value, regressors: Regressors) -> Statistic:
        return (np.arange(self.most_levels, dtype=np.float32) == value).astype(float)

    def has_rows(self, total: Statistic) -> Bool[Array, ""]:
        return total.sum() > 0

    def _dirichlet(self, total: Statistic, prior: FamilyPrior) -> tuple[Array, Array]:
        """Equation 12's parameters, and which of them are of levels that the column has."""
        pseudo = prior_count(prior.strength, prior.levels * prior.configurations)
        return total + pseudo, prior.levels > np.arange(self.most_levels, dtype=np.int32)

    def log_normaliser(self, total: Statistic, prior: FamilyPrior) -> Float[Array, ""]:
        shapes, present = self._dirichlet(total, prior)
        of_levels = jnp.where(present, log_gamma(shapes), 0).sum()
        return of_levels - log_gamma(jnp.where(present, shapes, 0).sum())

    def draw(self, stream: noise.Stream | None, total: Statistic, prior: FamilyPrior) -> Parameters:
        shapes, present = self._dirichlet(total, prior)
        logs = jnp.log(real(shapes)) if stream is None else noise.log_gamma(stream, real(shapes))
        logs = jnp.where(present, logs, -jnp.inf)
        logs -= logs.max()
        return logs - jnp.log(jnp.exp(logs).sum())

    def log_density(self, parameters: Parameters, value: Value, regressors: Regressors) -> Array:
        return at(parameters, integer(value))

    def sample(
        self, quantile: Float[Array, ""], parameters: Parameters, regressors: Regressors
    ) -> Value:
        before = np.tri(self.most_levels, k=-1, dtype=bool)
        starts = jnp.where(before, jnp.exp(parameters), 0).sum(1)
        reached = (starts <= quantile) & (parameters > -jnp.inf)
        return jnp.where(reached, np.arange(self.most_levels, dtype=np.float32), 0).max()
