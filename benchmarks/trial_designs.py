"""Default studies of times to an event, counts and units, beside the standard methods.

    python benchmarks/trial_designs.py [--only real coverage subjects] [--rscript PATH]

The part on subjects needs R with grf. Run `real` on an idle machine, since it takes times.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import harness
import numpy as np
import pandas as pd
import simulated_trials
from scipy import stats
from simulated_trials import DESIGNS, HORIZON, SURVIVAL

import numpyro_dagmix as dm

# The treatment, the outcome, further arguments, and a reference with its error for each measure.
# The references are Kaplan-Meier's, or differences of means with cluster-robust errors.
REAL = {
    "colon_times": (
        ("rx", "death"),
        {"time": "days", "horizon": 1826},
        {"difference": (-0.108, 0.039), "restricted_mean": (111, 45)},
    ),
    "respiratory": (
        ("treat", "good"),
        {"units": "patient", "control": "P"},
        {"difference": (0.244, 0.063)},
    ),
    "epilepsy": (
        ("trt", "seizures"),
        {"units": "subject", "outcome_type": "count"},
        {"difference": (-0.69, 1.56)},
    ),
}
QUICK = {"num_warmup": 50, "num_samples": 50}
POPULATION = 200_000  # rows, whose mean effect is the truth

GRF = f"""
files <- commandArgs(TRUE); rows <- read.csv(files[1]); new <- read.csv(files[2])
forest <- grf::causal_survival_forest(rows[names(new)], rows$years, rows$treated, rows$outcome,
  target = "survival.probability", horizon = {HORIZON}, num.threads = 1, seed = 0)
cat(-predict(forest, new)$predictions)
"""


def study(table: pd.DataFrame, *names: str, **arguments: Any) -> dm.Study:
    with warnings.catch_warnings(action="ignore", category=dm.DagmixWarning):
        return dm.estimate_effect(table, *names, progress_bar=False, **arguments)


def real_trials(options: argparse.Namespace) -> None:
    """Each time is that of a second run, beside a binary study that takes rows as independent."""
    rows = []
    for name, (names, arguments, references) in REAL.items():
        table = pd.read_csv(harness.shared_file(options, f"trials/{name}.csv"))
        binary = table.drop(columns=[arguments[k] for k in ("time", "units") if k in arguments])
        if binary[names[1]].nunique() > 2:
            binary[names[1]] = binary[names[1]] > binary[names[1]].median()
        for _ in range(2):
            found, seconds = harness.timed(study, table, *names, **arguments)
            _, plain = harness.timed(study, binary, *names)
        for measure, (reference, error) in references.items():
            ours = found.average(measure=measure).iloc[0]
            rows.append(
                {
                    "Trial": name,
                    "Measure": measure,
                    "Ours": f"{ours['mean']:.3g} ± {ours.sd:.3g}",
                    "Reference": f"{reference:g} ± {error:g}",
                    "Gap in errors": f"{abs(ours['mean'] - reference) / error:.2f}",
                    "Width": f"{(ours.upper - ours.lower) / (2 * 1.96 * error):.2f}",
                    "Converged": found.diagnostics().converged,
                    "Seconds": f"{seconds:.1f}",
                    "Over binary": f"{seconds / plain:.2f}",
                }
            )
    harness.print_table("Real trials", rows)


def kaplan_meier(arm: pd.DataFrame, measure: str) -> tuple[float, float]:
    """An arm's risk or restricted mean, and Greenwood's variance. No two times are equal."""
    arm = arm.sort_values("years")
    events = (arm.outcome.to_numpy() == 1) & (arm.years.to_numpy() <= HORIZON)
    at_risk, years = np.arange(len(arm), 0, -1)[events], arm.years.to_numpy()[events]
    curve, terms = np.cumprod(1 - 1 / at_risk), 1 / (at_risk * (at_risk - 1))
    if measure == "difference":
        return 1 - curve[-1], curve[-1] ** 2 * terms.sum()
    later = np.cumsum((curve * np.diff(years, append=HORIZON))[::-1])[::-1]
    return years[0] + later[0], later**2 @ terms


def standard_interval(table: pd.DataFrame, measure: str) -> tuple[float, float]:
    """Kaplan-Meier's interval for times, and otherwise Welch's, on the means of any villages."""
    if "village" in table:
        table = table.groupby("village")[["treated", "outcome"]].mean()
    control, treated = (table[table.treated == arm] for arm in (0, 1))
    if "years" not in table:
        return stats.ttest_ind(
            treated.outcome, control.outcome, equal_var=False
        ).confidence_interval()
    means, variances = zip(*(kaplan_meier(arm, measure) for arm in (control, treated)), strict=True)
    return stats.norm.interval(0.95, means[1] - means[0], sum(variances) ** 0.5)


@cache
def true_averages(design: str) -> dict[str, float]:
    effects = DESIGNS[design][0](np.random.default_rng(10**6), POPULATION).effects
    return {measure: values.mean() for measure, values in effects.items()}


def coverage(options: argparse.Namespace) -> None:
    def run(design: str, seed: int) -> list[dict[str, Any]]:
        simulate, arguments = DESIGNS[design]
        table = simulate(np.random.default_rng(seed)).table
        found = study(table, "treated", "outcome", **arguments, **QUICK if options.quick else {})
        return [
            {"measure": measure, "truth": truth, "converged": found.diagnostics().converged}
            | found.average(measure=measure).iloc[0][["mean", "lower", "upper"]].to_dict()
            | dict(zip(("low", "high"), standard_interval(table, measure), strict=True))
            for measure, truth in true_averages(design).items()
        ]

    seeds = range(1 if options.quick else options.replicates)
    designs = list(DESIGNS)[:1] if options.quick else DESIGNS
    cases = [{"design": design, "seed": seed} for seed in seeds for design in designs]
    records = harness.collect("trial-designs", options, cases, run)
    rows = [
        {
            "Design": design,
            "Measure": measure,
            "Trials": len(part),
            "Truth": f"{part.truth.mean():.3f}",
            "Our mean": f"{part['mean'].mean():.3f}",
            "Coverage": f"{part.truth.between(part.lower, part.upper).mean():.2f}",
            "Standard method's": f"{part.truth.between(part.low, part.high).mean():.2f}",
            "Width": f"{(part.upper - part.lower).sum() / (part.high - part.low).sum():.2f}",
            "Converged": part.converged.sum(),
        }
        for (design, measure), part in records.groupby(["design", "measure"], sort=False)
    ]
    harness.print_table("95% intervals of the average effect, in simulated trials", rows)


def survival_forest(rscript: str, table: pd.DataFrame, new: pd.DataFrame) -> np.ndarray:
    """The effects on the risk from grf's causal survival forest, with its defaults."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("rows.csv", "new.csv")]
        for frame, path in zip((table, new), paths, strict=True):
            pd.get_dummies(frame, drop_first=True, dtype=int).to_csv(path, index=False)
        output = subprocess.check_output([rscript, "-e", GRF, *paths], text=True)
    return np.array(output.split(), float)


def subjects(options: argparse.Namespace) -> None:
    def run(design: str, seed: int) -> list[dict[str, Any]]:
        rng = np.random.default_rng(seed)
        (table, _), (new, truth) = (getattr(simulated_trials, design)(rng) for _ in range(2))
        new = new.drop(columns=["treated", "years", "outcome"])
        found = study(table, "treated", "outcome", **SURVIVAL)
        estimates = {
            "ours": found.for_new_subjects(new)["mean"].to_numpy(),
            "grf": survival_forest(options.rscript, table, new),
        }
        errors = {k: np.sqrt(np.mean((v - truth["difference"]) ** 2)) for k, v in estimates.items()}
        return [errors | {"converged": found.diagnostics().converged}]

    if not (options.report or shutil.which(options.rscript)):
        sys.exit(f"{options.rscript} is absent. Install R and grf, and name it with --rscript.")
    designs = "hidden_subgroups", "no_subgroups"
    cases = [{"design": design, "seed": seed} for seed in range(10) for design in designs]
    records = harness.collect("survival-subjects", options, cases, run)
    rows = [
        {
            "Design": design,
            "Ours": f"{part.ours.mean():.3f}",
            "grf": f"{part.grf.mean():.3f}",
            "Ratio": harness.estimate(part[["ours", "grf"]], lambda x: np.divide(*x.mean(0))),
            "Converged": f"{part.converged.sum()} of {len(part)}",
        }
        for design, part in records.groupby("design", sort=False)
    ]
    harness.print_table("Root mean squared error of new subjects' effects on the risk", rows)


PARTS = {"real": real_trials, "coverage": coverage, "subjects": subjects}

if __name__ == "__main__":
    parser = harness.parser(__doc__.splitlines()[0], replicates=100)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--rscript", default="Rscript", help="R's program for scripts")
    chosen = parser.parse_args()
    for part in ["coverage"] if chosen.quick else chosen.only:
        PARTS[part](chosen)
