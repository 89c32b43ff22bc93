"""The real trials and the semi-synthetic tables on which effects are judged."""

import argparse
from typing import Any, NamedTuple

import harness
import numpy as np
import pandas as pd
from jaxtyping import Float


class Trial(NamedTuple):
    """`reference` is a cross-fitted doubly robust estimate, and `error` its standard error."""

    file: str
    treatment: str
    treated: Any
    outcome: str
    reference: float
    error: float
    after: tuple[str, ...] = ()


TRIALS = {
    "colon": Trial("colon", "rx", "Lev+5FU", "death", -0.122, 0.039),
    "actg175, cens": Trial("actg175", "treat", 1, "cens", -0.126, 0.022, ("cd420",)),
    "actg175, cd420": Trial("actg175", "treat", 1, "cd420", 49.2, 5.2, ("cens",)),
    "hillstrom": Trial("hillstrom", "emailed", 1, "visit", 0.045, 0.003),
    "welfare": Trial("welfare", "reworded", 1, "too_much", -0.347, 0.005),
    "rhc": Trial("rhc", "swang1", "RHC", "dth30", 0.045, 0.013),
    "pension": Trial("pension", "e401", 1, "net_tfa", 8470, 1120),
}


class Data(NamedTuple):
    """What every method is given, and each subject's true effect where it is known."""

    baseline: pd.DataFrame
    treated: Float[np.ndarray, " row"]
    outcome: Float[np.ndarray, " row"]
    truth: Float[np.ndarray, " row"] | None = None

    def take(self, rows: np.ndarray) -> "Data":
        return Data(self.baseline.iloc[rows], self.treated[rows], self.outcome[rows])

    def table(self) -> pd.DataFrame:
        return self.baseline.assign(treatment=self.treated.astype(int), outcome=self.outcome)


def read(options: argparse.Namespace, file: str) -> pd.DataFrame:
    return pd.read_csv(harness.shared_file(options, f"trials/{file}.csv"))


def trial(options: argparse.Namespace, name: str) -> Data:
    asked = TRIALS[name]
    frame = read(options, asked.file).drop(columns=list(asked.after))
    treated = frame.pop(asked.treatment) == asked.treated
    outcome = frame.pop(asked.outcome).replace({"No": "0", "Yes": "1"})
    return Data(frame, treated.to_numpy(float), outcome.to_numpy(float))


def split(data: Data, rows: int, seed: int) -> tuple[Data, Data]:
    """So many random rows, and all the others."""
    order = np.random.default_rng(seed).permutation(len(data.outcome))
    return data.take(order[:rows]), data.take(order[rows:])


def ihdp(options: argparse.Namespace, instance: int) -> Data:
    frame = read(options, "ihdp")
    names = ("treated", f"y{instance}", f"effect{instance}")
    return Data(frame.filter(regex=r"^x\d"), *(frame[name].to_numpy(float) for name in names))


def acic(options: argparse.Namespace, instance: int) -> Data:
    from causallib.datasets import load_acic16

    baseline, known = load_acic16(instance, raw=True)
    outcome = np.where(known.z, known.y1, known.y0)
    return Data(baseline, known.z.to_numpy(float), outcome, (known.mu1 - known.mu0).to_numpy())


def scores(name: str, found: np.ndarray, truth: Any, weights: Any = None) -> dict[str, float]:
    """`found` has an estimate and the ends of its interval in each row."""
    mean, lower, upper = found.T
    return {
        f"{name}_bias": np.average(mean - truth, weights=weights),
        f"{name}_square": np.average((mean - truth) ** 2, weights=weights),
        f"{name}_coverage": np.average((lower <= truth) & (truth <= upper), weights=weights),
    }
