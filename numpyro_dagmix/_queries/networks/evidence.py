"""Old names, kept only until the study has moved to `prediction.DrawnMixture`."""
# mypy: ignore-errors

import numpy as np

from numpyro_dagmix._queries.networks.conditionals import Conditionals
from numpyro_dagmix._queries.networks.marginals import Marginals, Simulation
from numpyro_dagmix._queries.observed import Observed


def Evidence(networks, codes, seed, tables):  # noqa
    rows = Observed(codes, np.zeros((len(codes), 0)))
    found = Marginals(Conditionals(networks, tables), rows, Simulation(seed, 1))
    found.errors = [found.simulation]
    return found


def warn_of_simulation(errors):  # noqa
    for simulation in errors:
        simulation.warn_if_used()
