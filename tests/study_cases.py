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


HORIZON = 2.0
SURVIVAL = {"time": "years", "horizon": HORIZON}


def survival_trial():
    """The drug is randomised, and its arm is followed for less long. Returns rates by arm too.

    Times are exponential. The drug cuts the rate to a quarter where `marker` is high.
    """
    rng, table = np.random.default_rng(1), trial()[0]
    treated = rng.permutation(ROWS) % 2
    rate = 0.4 * np.exp((table.age.to_numpy() - 60) / 25)
    rates = np.array([rate, rate * np.where(table.marker == "high", 0.25, 1)])
    event, end = rng.exponential(1 / np.choose(treated, rates)), rng.uniform(0.2, 6 - 3 * treated)
    columns = {
        "drug": np.where(treated, "active", "placebo"),
        "years": np.minimum(event, end).round(3),
        "died": (event <= end).astype(int),
    }
    return table.drop(columns="cured").assign(**columns), rates


def village_trial():
    """Thirty villages are randomised whole, and differ much. The drug adds 1 to the outcome."""
    rng, table, village = np.random.default_rng(2), trial()[0], np.arange(ROWS) % 30
    treated = rng.permutation(30)[village] % 2
    columns = {
        "drug": np.where(treated, "active", "placebo"),
        "village": [f"v{number}" for number in village],
        "cured": treated + rng.normal(size=30)[village] + rng.normal(size=ROWS),
    }
    return table.assign(**columns)
