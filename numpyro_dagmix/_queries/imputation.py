"""The posterior of the fitted table's missing cells, from the values that the sampler drew."""

import numpy as np
import pandas as pd
from jaxtyping import Int

from numpyro_dagmix._nodes.scales import is_numeric, scales_by_place
from numpyro_dagmix._queries.subgroups import plausible_draws
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._xla.arrays import blocks, flat, ramp, require_memory, starts


def imputations(posterior: Posterior) -> pd.DataFrame:
    """The table that `Fit.impute` describes."""
    table, draws = posterior.table, plausible_draws(posterior)
    row, column = np.nonzero(table.codes < 0)
    num_levels, numeric = np.array(table.num_levels), is_numeric(table)[column]
    widths = np.where(numeric, 1, num_levels[column])
    require_memory(
        40 * int(widths.sum()),
        "the probabilities of all missing cells",
        "Use fit.predict(rows, column) for the rows and the column that you need.",
    )
    first, counts = starts(widths), np.zeros(widths.sum())
    for span in blocks(len(draws), len(row)):
        codes = flat(posterior.draws.imputed)[draws[span]] * ~numeric
        counts += np.bincount((codes + first).ravel(), minlength=len(counts))
    levels = np.array([level for each in table.columns for level in each.levels], object)
    cell = np.repeat(np.arange(len(row)), widths)
    labels = levels[starts(num_levels)[column[cell]] + ramp(widths)]
    frame = pd.DataFrame(
        {
            "subject": table.index.to_flat_index()[row[cell]],
            "column": np.array(table.names, object)[column[cell]],
            "level": pd.Series(np.where(numeric[cell], np.array(None), labels), dtype=object),
            "probability": np.where(numeric[cell], np.nan, counts / len(draws)),
        }
    )
    if not table.scales:
        return frame
    return frame.join(_numbers(posterior, draws, column).set_axis(first))


def _numbers(
    posterior: Posterior, draws: Int[np.ndarray, " draw"], column: Int[np.ndarray, " missing"]
) -> pd.DataFrame:
    """The summaries of each missing cell in the user's units, or NaN for a categorical one."""
    assert posterior.draws.shared is not None
    found, scores = np.full((4, len(column)), np.nan), flat(posterior.draws.shared.imputed_values)
    for place, scale in scales_by_place(posterior.table).items():
        cells = np.flatnonzero(column == place)
        for span in blocks(len(cells), len(draws)):
            values = scale.to_value(scores[np.ix_(draws, cells[span])])
            ends = np.quantile(values, (0.025, 0.975), axis=0)
            found[:, cells[span]] = values.mean(0), values.std(0), *ends
    return pd.DataFrame(found.T, columns=["mean", "sd", "lower", "upper"])
