"""What columns that have nothing to do with a study cost its subjects' effects, under each model.

The tables are the simulated cohorts, alone and with 20 unrelated columns. "Own" is the root mean
square error against each subject's true effect, which turns on its hidden subgroup. "Conditional"
is that against the effect given its baseline columns, which is the best that can be known.
"""

import argparse
import warnings
from functools import partial
from typing import Any

import harness
import numpy as np
import pandas as pd
from cohorts import PATTERNS, POPULATIONS, frame
from mixed_tables import unrelated

import numpyro_dagmix as dm

ROWS, SWEEPS = 1000, 200  # of warm-up, and then of draws, in each of two chains
MODELS = (0, False), (20, False), (20, True)  # the unrelated columns, and whether any are shared


def run(
    options: argparse.Namespace, cohort: str, replicate: int, columns: int, sharing: bool
) -> list[dict[str, Any]]:
    seed = 1000 * replicate + list(POPULATIONS).index(cohort)
    rng = np.random.default_rng(seed)
    population = POPULATIONS[cohort](rng)
    pattern, treated, recovered, truth = population.draw(ROWS, rng)
    table = frame(PATTERNS[pattern]).assign(treated=treated, recovered=recovered)
    if columns:
        table = table.join(unrelated(ROWS, columns, seed))
    sweeps = 20 if options.quick else options.stretch * SWEEPS
    fixed = {"num_chains": 2, "num_warmup": sweeps, "num_samples": sweeps}
    study = dm.estimate_effect(
        table,
        "treated",
        "recovered",
        among="all",
        prior=dm.Prior(sharing=sharing),
        seed=seed,
        progress_bar=False,
        **{} if options.converge else fixed,
    )
    found, conditional = study.by_subject(), population.conditional_effects()[pattern]
    errors = {
        "own": np.sqrt(np.mean((found["mean"] - truth) ** 2)),
        "conditional": np.sqrt(np.mean((found["mean"] - conditional) ** 2)),
        "coverage": np.mean((found.lower <= conditional) & (conditional <= found.upper)),
        "sweeps": study.mixture.settings["sweeps"],
    }
    return [errors | harness.convergence(study)]


def report(records: pd.DataFrame) -> None:
    groups = records.groupby(["cohort", "columns", "sharing"], sort=False)
    means = groups[["own", "conditional", "coverage", "converged"]].mean().map("{:.3f}".format)
    means = means.assign(tables=groups.size(), sweeps=groups["sweeps"].median())
    harness.print_table("Subjects' effects", means.reset_index().to_dict("records"))


if __name__ == "__main__":
    warnings.simplefilter("ignore", dm.DagmixWarning)
    parser = harness.parser(__doc__, replicates=5)
    parser.add_argument("--cohorts", nargs="+", choices=POPULATIONS, default=list(POPULATIONS))
    arguments = parser.parse_args()
    cases = [
        {"cohort": cohort, "replicate": replicate, "columns": columns, "sharing": sharing}
        for replicate in range(1 if arguments.quick else arguments.replicates)
        for cohort in arguments.cohorts[: 1 if arguments.quick else None]
        for columns, sharing in (MODELS[-1:] if arguments.quick else MODELS[::-1])
    ]
    report(harness.collect("wide-studies", arguments, cases, partial(run, arguments)))
