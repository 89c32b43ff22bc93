"""The caps that bound in a run."""

import numpy as np

from numpyro_dagmix._mcmc.hyperparameters import TUNED_RANGE
from numpyro_dagmix._model.draws import Draws
from numpyro_dagmix._model.graphs import MAX_TABLE_CELLS
from numpyro_dagmix._model.prior import Prior
from numpyro_dagmix._summaries.posterior import Posterior

NOTABLE_CAP_RATE = 1e-3


def cap_warnings(draws: Draws, prior: Prior) -> list[str]:
    found = []
    rate = draws.stats["table_cap_rate"]
    rate = rate[~np.isnan(rate)]
    if rate.size and rate.mean() > NOTABLE_CAP_RATE:
        found.append(
            f"{rate.mean():.1%} of the proposed changes to graphs were refused because a column's "
            f"table would pass {MAX_TABLE_CELLS:,} cells, so the model leaves such graphs out. If "
            "they could matter, merge rare levels; if not, set max_parents."
        )
    tuned = draws.stats["strength"] if prior.strength == "tuned" else np.zeros(0)
    if ((tuned < 1.05 * TUNED_RANGE[0]) | (tuned > 0.95 * TUNED_RANGE[1])).any():
        found.append(
            f"The tuned strength stopped at {tuned.mean():.3g}, the edge of its range: the table "
            'does not determine it. Use Prior(strength="learned").'
        )
    return found


def bound_caps(posterior: Posterior) -> list[str]:
    found = cap_warnings(posterior.draws, posterior.prior)
    if posterior.settings.get("slots_full"):
        found.append(
            f"The clusters filled all {posterior.state['parents'].shape[1]} slots, so partitions "
            "with more clusters were left out. Raise num_slots if it can be, or choose a prior "
            "with a lower concentration."
        )
    return found
