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


def _cap_on_families(posterior: Posterior) -> str:
    """The model's cap, and how to get round it."""
    left_out = "so the model leaves such graphs out. If they could matter, merge rare levels"
    if not posterior.prior.sharing:
        return f"a column's table would pass {MAX_TABLE_CELLS:,} cells, {left_out}"
    return (
        f"a column would have over {MOST_PARENTS} parents, or too many combinations of their "
        f"levels, {left_out} or use {keyword('sharing', False, of='Prior')}"
    )


def with_caps(posterior: P) -> P:
    """The posterior with a warning recorded for each cap that bound in its run."""
    found, stats = [], posterior.draws.stats
    rate = stats["table_cap_rate"][~np.isnan(stats["table_cap_rate"])]
    if rate.size and rate.mean() > NOTABLE_CAP_RATE:
        found.append(
            f"{rate.mean():.1%} of the proposed changes to graphs were refused because "
            f"{_cap_on_families(posterior)}; if not, set {keyword('max_parents')}."
        )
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
