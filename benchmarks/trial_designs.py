"""Studies of times to an event, counts, survey weights and units, beside the standard methods.

    python benchmarks/trial_designs.py [--only real coverage modifiers subjects] [--converge]

Coverage is that of short runs, unless --converge asks for the default length. The part on subjects
needs R with grf, which --rscript names. Run `real` on an idle machine, since it takes times.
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
QUICK = {"num_chains": 1, "num_warmup": 50, "num_samples": 50}
SHORT = {"num_chains": 1, "num_warmup": 50, "num_samples": 300}
QUICK_DESIGNS = ["competing events", "weights, by the outcome"]  # they share a compiled sampler
METHODS = {
    "ours": "Ours",
    "check": "Our check",
    "standard": "Standard method",
    "units": "t on units' means",
}
POPULATION = 400_000  # rows, whose mean effect is the truth

GRF = f"""
files <- commandArgs(TRUE); rows <- read.csv(files[1]); new <- read.csv(files[2])
forest <- grf::causal_survival_forest(rows[names(new)], rows$years, rows$treated, rows$outcome,
  target = "survival.probability", horizon = {HORIZON}, num.threads = 1, seed = 0)
cat(-predict(forest, new)$predictions)
"""


def study(table: pd.DataFrame, *names: str, **arguments: Any) -> dm.Study:
    with warnings.catch_warnings(action="ignore", category=dm.DagmixWarning):
        read = dm.read_table(table, weights="weight") if "weight" in table else table
        return dm.estimate_effect(read, *names, progress_bar=False, **arguments)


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


def aalen_johansen(arm: pd.DataFrame) -> tuple[float, float]:
    """An arm's cumulative incidence of relapse, and its variance by the delta method."""
    arm = arm.sort_values("years")
    ended = ((arm.outcome != "censored") & (arm.years <= HORIZON)).to_numpy()
    at_risk, own = np.arange(len(arm), 0, -1)[ended], (arm.outcome == "relapse").to_numpy()[ended]
    free = np.cumprod(np.append(1, 1 - 1 / at_risk))[:-1]
    incidence = np.cumsum(own * free / at_risk)
    slopes = own * free - (incidence[-1] - incidence) * at_risk / (at_risk - 1)
    return incidence[-1], np.sum(slopes**2 * (at_risk - 1) / at_risk**3)


def jackknife(totals: pd.Series, weights: pd.Series) -> tuple[float, float]:
    """A ratio of sums, and its variance by leaving out each unit in turn."""
    mean, count = totals.sum() / weights.sum(), len(totals)
    without = (totals.sum() - totals) / (weights.sum() - weights)
    return mean, (count - 1) / count * np.sum((without - mean) ** 2)


def jackknife_interval(table: pd.DataFrame) -> tuple[float, float]:
    """The difference of the arms' weighted means, with a CR3 error and Welch's interval."""
    table = table.assign(weight=table.get("weight", 1.0), village=table.get("village", table.index))
    table["total"] = table.weight * table.outcome
    units = table.groupby(["treated", "village"])[["total", "weight"]].sum()
    arms = [units.loc[arm] for arm in (0, 1)]
    means, variances = np.transpose([jackknife(arm.total, arm.weight) for arm in arms])
    degrees = variances.sum() ** 2 / np.sum(variances**2 / [len(arm) - 1 for arm in arms])
    return stats.t.interval(0.95, degrees, means[1] - means[0], variances.sum() ** 0.5)


def standard_interval(table: pd.DataFrame, measure: str) -> tuple[float, float]:
    """Kaplan-Meier's or Aalen-Johansen's interval for times, and otherwise the jackknife's."""
    if "years" not in table:
        return jackknife_interval(table)
    competing = table.outcome.nunique() > 2
    arms = (table[table.treated == arm] for arm in (0, 1))
    found = [aalen_johansen(arm) if competing else kaplan_meier(arm, measure) for arm in arms]
    means, variances = np.transpose(found)
    return stats.norm.interval(0.95, means[1] - means[0], variances.sum() ** 0.5)


def interval_of_units(table: pd.DataFrame) -> tuple[float, float]:
    """Student's interval on the means of any villages, which counts each alike."""
    if "village" not in table:
        return np.nan, np.nan
    means = table.groupby(["treated", "village"]).outcome.mean()
    return stats.ttest_ind(means[1], means[0]).confidence_interval()


@cache
def true_averages(design: str) -> dict[str, float]:
    effects = DESIGNS[design][0](np.random.default_rng(10**6), POPULATION).effects
    return {measure: values.mean() for measure, values in effects.items()}


def length(options: argparse.Namespace) -> dict[str, int]:
    """The arguments that set a run's length. With --converge there are none."""
    stretched = {name: options.stretch * SHORT[name] for name in ("num_warmup", "num_samples")}
    return QUICK if options.quick else {} if options.converge else SHORT | stretched


def coverage(options: argparse.Namespace) -> None:
    def run(design: str, seed: int) -> list[dict[str, Any]]:
        simulate, arguments = DESIGNS[design]
        table = simulate(np.random.default_rng(seed)).table
        found = study(table, "treated", "outcome", **arguments, **length(options), seed=seed)
        check = found.checks().estimates.loc["doubly_robust"]
        return [
            {"measure": measure, "truth": truth, "check": (check.lower, check.upper)}
            | {"ours": tuple(found.average(measure=measure).iloc[0][["lower", "upper"]])}
            | {"standard": standard_interval(table, measure), "units": interval_of_units(table)}
            for measure, truth in true_averages(design).items()
        ]

    def judged(part: pd.DataFrame, method: str) -> str:
        """The method's coverage, and our mean width over its own."""
        (lower, upper), ours = np.transpose(part[method].tolist()), np.diff(part.ours.tolist())
        if np.isnan(lower).all() or (method == "check" and part.measure.iloc[0] != "difference"):
            return ""
        covered = f"{part.truth.between(lower, upper).mean():.3f}"
        return covered if method == "ours" else f"{covered}; {ours.sum() / sum(upper - lower):.2f}"

    seeds = range(1 if options.quick else options.replicates)
    designs = options.designs or (QUICK_DESIGNS if options.quick else DESIGNS)
    cases = [{"design": design, "seed": seed} for seed in seeds for design in designs]
    records = harness.collect("trial-designs", options, cases, run)
    rows = [
        {"Design": design, "Measure": measure, "Trials": len(part)}
        | {heading: judged(part, method) for method, heading in METHODS.items()}
        for (design, measure), part in records.groupby(["design", "measure"], sort=False)
    ]
    harness.print_table("Coverage of 95% intervals; and our width over the other method's", rows)


def modifiers(options: argparse.Namespace) -> None:
    """How often a trial of 70 rows with one effect for all claims that a column changes it."""

    def run(seed: int) -> list[dict[str, Any]]:
        table = simulated_trials.constant_effect(np.random.default_rng(seed)).table
        found = study(table, "treated", "outcome", **length(options), seed=seed)
        return [{"probability": found.modifiers().probability.max()}]

    cases = [{"seed": seed} for seed in range(1 if options.quick else options.replicates)]
    highest = harness.collect("constant-effect", options, cases, run).probability
    row = {"Trials": len(highest), "A column's probability passes 0.9": (highest > 0.9).sum()}
    harness.print_table("Trials of 70 rows with a constant effect", [row])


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


PARTS = {"real": real_trials, "coverage": coverage, "modifiers": modifiers, "subjects": subjects}

if __name__ == "__main__":
    parser = harness.parser(__doc__.splitlines()[0], replicates=100)
    parser.add_argument("--only", nargs="+", choices=PARTS)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, help="for coverage; default: all")
    parser.add_argument("--rscript", default="Rscript", help="R's program for scripts")
    chosen = parser.parse_args()
    for part in chosen.only or (["coverage"] if chosen.quick else PARTS):
        PARTS[part](chosen)
