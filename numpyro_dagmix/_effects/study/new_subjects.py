"""Effects for new subjects, some of whose baseline cells may be unknown."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from numpyro_dagmix._effects.study.posterior import StudyPosterior
from numpyro_dagmix._effects.study.subjects import Codes, subject_draws
from numpyro_dagmix._effects.study.summary import summarise
from numpyro_dagmix._model.basis import Values
from numpyro_dagmix._summaries.prediction import Predictive
from numpyro_dagmix._xla.ragged import batches, starts

COMPLETIONS, PREDICTIVE_DRAWS = 64, 100
BATCH_VALUES = 2**25


def _complete(
    study: StudyPosterior, codes: Codes, values: Values, unknown: Bool[np.ndarray, "row column"]
) -> tuple[Codes, Values]:
    """Each row COMPLETIONS times, with levels from the mixture and numbers from fitted rows."""
    mixture, rng = study.mixture, np.random.default_rng(study.mixture.settings["seed"])
    predictive = Predictive(mixture, PREDICTIVE_DRAWS, 0)
    codes, values, unknown = (np.repeat(x, COMPLETIONS, 0) for x in (codes, values, unknown))
    # A Latin hypercube, the same for every row, so that no answer depends on the others asked.
    strata = rng.permuted(np.tile(np.arange(COMPLETIONS), (2, codes.shape[1], 1)), axis=2)
    noise = (strata[..., np.arange(len(codes)) % COMPLETIONS] + 0.5) / COMPLETIONS
    for column in map(int, np.flatnonzero(unknown.any(0))):
        fitted = mixture.table.codes[:, column]
        counts = np.bincount(fitted[fitted >= 0], minlength=mixture.table.num_levels[column])
        if len(rows := np.flatnonzero(unknown[:, column] & (codes[:, column] < 0))):
            below = np.cumsum(predictive.conditional(codes[rows], column) * (counts > 0), 1)
            codes[rows, column] = (below < noise[0, column, rows, None] * below[:, -1:]).sum(1)
        # Sorted by level and then by value.
        donors = study.covariates.values[fitted >= 0, column]
        donors = donors[np.lexsort((donors, fitted[fitted >= 0]))]
        rows = np.flatnonzero(unknown[:, column])
        level = codes[rows, column]
        place = starts(counts)[level] + noise[1, column, rows] * counts[level]
        values[rows, column] = donors.take(place.astype(int), mode="clip")
    return codes, values


def _unknown(study: StudyPosterior, codes: Codes, values: Values) -> Bool[np.ndarray, "row column"]:
    """The cells to average over. An empty one is a gap like the fitted table's, if it had any."""
    had_gaps = np.isnan(study.covariates.values).any(0)
    return np.isnan(values) & ((codes >= 0) | ~had_gaps)


def _draws(study: StudyPosterior, codes: Codes, values: Values) -> Float[np.ndarray, "row draw"]:
    unknown = _unknown(study, codes, values)
    partly = unknown.any(1)
    filled = _complete(study, codes[partly], values[partly], unknown[partly])
    both = (
        np.concatenate([own[~partly], more])
        for own, more in zip((codes, values), filled, strict=True)
    )
    effects, whole = subject_draws(study, *both).effects, int((~partly).sum())
    found = np.empty((len(codes), effects.shape[1]), np.float32)
    found[~partly] = effects[:whole]
    found[partly] = effects[whole:].reshape(-1, COMPLETIONS, effects.shape[1]).mean(1)
    return found


def new_summaries(
    study: StudyPosterior, codes: Codes, values: Values, index: pd.Index
) -> pd.DataFrame:
    """In batches, so that any number of rows fits in memory."""
    costs = np.where(_unknown(study, codes, values).any(1), COMPLETIONS, 1)
    budget = BATCH_VALUES / max(study.draws.noise.size // 2, len(study.covariates.basis.column))
    parts = [
        summarise(_draws(study, codes[span], values[span]), index[span])
        for span in batches(costs, budget)
    ]
    return pd.concat(parts) if parts else summarise(np.zeros((0, 1)), index)
