"""The caps that bound in a run, so that none is silent."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from numpyro_dagmix._mcmc.hyperparameters import TUNED_RANGE
from numpyro_dagmix._model.graphs import MAX_TABLE_CELLS
from numpyro_dagmix._nodes.node import MOST_PARENTS
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._words import keyword

P = TypeVar("P", bound=Posterior)
NOTABLE_CAP_RATE = 1e-3


def _about_capped_families(rate: float, shares: bool) -> str:
    """The warning for a run in which this share of the graphs' proposals passed the model's cap."""
    cap, remedy = f"a column's table would pass {MAX_TABLE_CELLS:,} cells", "merge rare levels"
    if shares:
        cap = (
            f"a column would have over {MOST_PARENTS} parents, or too many combinations of their "
            "levels"
        )
        remedy += f" or use {keyword('sharing', False, of='Prior')}"
    return (
        f"{rate:.1%} of the proposed changes to graphs were refused because {cap}, so the model "
        f"leaves such graphs out. If they could matter, {remedy}; if not, set "
        f"{keyword('max_parents')}."
    )


def with_caps(posterior: P) -> P:
    """The posterior with a warning recorded for each cap that bound in its run."""
    found, stats = [], posterior.draws.stats
    rate = stats["table_cap_rate"][~np.isnan(stats["table_cap_rate"])]
    if rate.size and rate.mean() > NOTABLE_CAP_RATE:
        found.append(_about_capped_families(rate.mean(), posterior.prior.sharing is True))
    tuned = stats["strength"] if posterior.prior.strength == "tuned" else np.zeros(0)
    if ((tuned < 1.05 * TUNED_RANGE[0]) | (tuned > 0.95 * TUNED_RANGE[1])).any():
        found.append(
            f"The tuned strength stopped at {tuned.mean():.3g}, the edge of its range: the table "
            f"does not determine it. Use {keyword('strength', 'learned', of='Prior')}."
        )
    if posterior.run.slots_full:
        found.append(
            f"The clusters filled all {posterior.state['parents'].shape[1]} slots, so partitions "
            "with more clusters were left out. Raise num_slots if it can be, or choose a prior "
            "with a lower concentration."
        )
    return replace(posterior, warnings=tuple(found)).with_answers_of(posterior)
