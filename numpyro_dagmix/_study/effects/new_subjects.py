"""A study's answers for new rows, averaged over the cells that they do not give."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from numpyro_dagmix._errors import warn
from numpyro_dagmix._queries.observed import observe
from numpyro_dagmix._queries.prediction import Predictive
from numpyro_dagmix._study.design.covariates import table_values
from numpyro_dagmix._study.effects.expectations import Codes, Subjects, num_draws
from numpyro_dagmix._study.effects.regression import subject_draws, summarise
from numpyro_dagmix._study.posterior import StudyPosterior
from numpyro_dagmix._study.regression.basis import Values
from numpyro_dagmix._table.encode import encode_with_numbers
from numpyro_dagmix._table.read import TableLike
from numpyro_dagmix._words import quoted
from numpyro_dagmix._xla.arrays import batches, starts

FAR_OUT = 0.1  # of a column's range, beyond it
COMPLETIONS, PREDICTIVE_DRAWS = 64, 100
BATCH_VALUES = 2**25


def _complete(
    study: StudyPosterior, codes: Codes, values: Values, unknown: Bool[np.ndarray, "row column"]
) -> tuple[Codes, Values]:
    """Each row COMPLETIONS times, with levels from the mixture and numbers from fitted rows."""
    rng = np.random.default_rng(study.run.seed or 0)
    predictive, baseline = Predictive(study, PREDICTIVE_DRAWS, 0), study.baseline
    places = [baseline.names.index(name) for name in study.table.names]
    codes, values, unknown = (np.repeat(x, COMPLETIONS, 0) for x in (codes, values, unknown))
    # A Latin hypercube, the same for every row, so that no answer depends on the others asked.
    strata = rng.permuted(np.tile(np.arange(COMPLETIONS), (2, codes.shape[1], 1)), axis=2)
    noise = (strata[..., np.arange(len(codes)) % COMPLETIONS] + 0.5) / COMPLETIONS
    for column in map(int, np.flatnonzero(unknown.any(0))):
        fitted = baseline.codes[:, column]
        counts = np.bincount(fitted[fitted >= 0], minlength=baseline.num_levels[column])
        if len(rows := np.flatnonzero(unknown[:, column] & (codes[:, column] < 0))):
            chances = counts[None]  # of a column that the mixture does not see
            if column in places:
                known = observe(study.table, codes[rows][:, places])
                chances = predictive.conditional(known, places.index(column))
            below = np.cumsum(chances * (counts > 0), 1)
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


def _warn_of_range(study: StudyPosterior, values: Values) -> None:
    low, high = study.covariates.basis.bounds
    far = (np.abs(values - np.clip(values, low, high)) > FAR_OUT * (high - low)).any(0)
    if far.any():
        columns = quoted(np.array(study.baseline.names)[far].tolist())
        warn(
            f"Some new subjects lie outside the fitted values of {columns}. Nothing is "
            "extrapolated: the regression reads the nearest value that was seen."
        )


class Batch(NamedTuple):
    """Some new rows: those that are whole, and then COMPLETIONS of each of the others."""

    index: pd.Index
    subjects: Subjects
    partly: Bool[np.ndarray, " row"]

    def by_row(self, found: Float[np.ndarray, "subject *rest"]) -> Float[np.ndarray, "row *rest"]:
        """Each row's own answer, or the mean of its completions'."""
        whole, shape = int((~self.partly).sum()), found.shape[1:]
        means = np.empty((len(self.partly), *shape), found.dtype)
        means[~self.partly] = found[:whole]
        means[self.partly] = found[whole:].reshape(-1, COMPLETIONS, *shape).mean(1)
        return means


def new_batches(study: StudyPosterior, rows: TableLike, width: int = 1) -> Iterator[Batch]:
    """The rows in batches that fit in memory with so many values for each subject and draw."""
    codes, index, numbers = encode_with_numbers(study.baseline, rows)
    values = table_values(study.baseline, codes, numbers)
    _warn_of_range(study, values)
    unknown = _unknown(study, codes, values)
    budget = BATCH_VALUES / max(width * num_draws(study), len(study.covariates.basis.column))
    for span in batches(np.where(unknown.any(1), COMPLETIONS, 1), budget):
        partly = np.count_nonzero(unknown[span], axis=1) > 0
        filled = _complete(study, codes[span][partly], values[span][partly], unknown[span][partly])
        all_codes = np.concatenate([codes[span][~partly], filled[0]])
        all_values = np.concatenate([values[span][~partly], filled[1]])
        yield Batch(index[span], Subjects.given(study, all_codes, all_values), partly)


def new_summaries(study: StudyPosterior, rows: TableLike, measure: str) -> pd.DataFrame:
    """The summary of each new row's effect."""
    parts = []
    for batch in new_batches(study, rows):
        effects = subject_draws(study, batch.subjects, measure).effects
        parts.append(summarise(batch.by_row(effects), batch.index, measure))
    return pd.concat(parts) if parts else summarise(np.zeros((0, 1)), pd.Index([]))
