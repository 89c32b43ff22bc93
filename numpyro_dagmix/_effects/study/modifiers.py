"""Which baseline columns change the effect.

Each draw of the subjects' effects is projected on a sum of one term for each column (Woody,
Carvalho and Murray 2021). So a column is credited with what the others do not explain, whether it
acts through the regression, the clusters or the link.
"""

import numpy as np
from jaxtyping import Float

from numpyro_dagmix._effects.study.posterior import StudyPosterior
from numpyro_dagmix._effects.study.subjects import fitted_draws

MATERIAL = 0.05  # of the outcome's standard deviation
RIDGE = 1e-3  # of each feature's own variance: columns that copy each other share the credit


def spreads(study: StudyPosterior) -> Float[np.ndarray, "column draw"]:
    """Twice the standard deviation of each column's term: for two even levels, their difference."""
    basis, table = study.covariates.basis, study.mixture.table
    shares = np.ones(len(table.codes)) if table.weights is None else table.weights
    shares = shares / shares.sum()
    features = basis.evaluate(study.covariates.values)
    features -= shares @ features
    gram = (features.T * shares) @ features
    inner = (features.T * shares).astype(np.float32) @ fitted_draws(study).effects
    slopes = np.linalg.solve(gram + np.diag(RIDGE * np.diag(gram) + 1e-12), inner)
    own = gram * (basis.column[:, None] == basis.column)
    variances = (basis.column == np.arange(len(table.names))[:, None]) @ (slopes * (own @ slopes))
    return 2 * np.sqrt(np.maximum(variances, 0))
