"""One simulated trial for all the tests of studies, so that they share a compiled sampler."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

ROWS = 600
SHORT = {"num_warmup": 20, "num_samples": 20, "progress_bar": False}


def trial(kind="binary"):
    """`marker` decides who benefits, and `age` confounds. Returns the table and true effects."""
    rng = np.random.default_rng(0)
    age, marker = rng.normal(60, 10, ROWS).round(1), rng.random(ROWS) < 0.5
    treated = rng.random(ROWS) < ndtr((age - 60) / 20)
    untreated, shift = (age - 60) / 12 - 0.6, 1.5 * marker
    latent = untreated + treated * shift + rng.normal(size=ROWS)
    cuts = {"binary": [0], "ordinal": [-1, 0, 1]}.get(kind)
    if cuts is None:
        outcome, truth = 1000 + 10 * latent, 10 * shift
    else:
        outcome = np.searchsorted(cuts, latent)
        truth = sum(ndtr(untreated + shift - cut) - ndtr(untreated - cut) for cut in cuts)
    columns = {
        "age": age,
        "marker": np.where(marker, "high", "low"),
        "site": np.where(np.arange(ROWS) % 40, rng.choice(["north", "south", "west"], ROWS), None),
        "drug": np.where(treated, "active", "placebo"),
        "cured": outcome,
    }
    return pd.DataFrame(columns, pd.Index([f"p{i}" for i in range(ROWS)], name="id")), truth
