"""From draws of effects to the data frames that users get."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from numpyro_dagmix._effects.graphs.summaries import interval
from numpyro_dagmix._xla.memory import blocks

COLUMNS = ["mean", "sd", "lower", "upper", "p_positive"]


def summarise(draws: Float[np.ndarray, "item draw"], index: pd.Index) -> pd.DataFrame:
    found = np.empty((len(draws), len(COLUMNS)))
    for span in blocks(*draws.shape):
        part = draws[span].astype(float)
        ends, positive = interval(part), np.heaviside(part, 0.5).mean(1)
        found[span] = np.column_stack(
            [part.mean(1), part.std(1), ends["lower"], ends["upper"], positive]
        )
    return pd.DataFrame(found, index, COLUMNS)
