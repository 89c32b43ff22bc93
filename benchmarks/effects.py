"""`dm.estimate_effect` with its defaults, on real trials and known effects, beside its peers."""

import argparse
import warnings
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import effect_peers
import harness
import numpy as np
import pandas as pd
import trials
from cohorts import PATTERNS, POPULATIONS, frame
from effect_peers import Estimates
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import KFold
from trials import TRIALS, Data, scores

import numpyro_dagmix as dm

OURS, SUMMARY = "Ours", ["mean", "lower", "upper"]
PEERS = {
    "BCF": effect_peers.bcf,
    "Forest": effect_peers.causal_forest,
    "Logistic regression": effect_peers.logistic_regression,
}
SPLIT_ROWS, COHORT_ROWS, INSTANCES, SHUFFLES = 6000, 1000, range(1, 6), 20
Records = list[dict[str, Any]]


def study(data: Data, options: argparse.Namespace, seed: int) -> "dm.Study":
    short = {"num_warmup": 50, "num_samples": 50} if options.quick else {}
    with warnings.catch_warnings(action="ignore", category=dm.DagmixWarning):
        return dm.estimate_effect(
            data.table(),
            "treatment",
            "outcome",
            among="all",
            seed=seed,
            progress_bar=False,
            **short,
        )


def convergence(found: "dm.Study") -> dict[str, Any]:
    return harness.convergence(found) | {"subjects": found.diagnostics().settled["subjects"]}


def estimate(
    method: str, data: Data, rows: pd.DataFrame, options: argparse.Namespace, seed: int
) -> tuple[Estimates, dict[str, Any]]:
    if method != OURS:
        return PEERS[method](data, rows, seed), {}
    found = study(data, options, seed)
    summaries = found.for_new_subjects(rows), found.average()
    return Estimates(*(f[SUMMARY].to_numpy() for f in summaries)), convergence(found)


def run_average(options: argparse.Namespace, question: str, method: str) -> Records:
    found, seconds = harness.timed(study, trials.trial(options, question), options, 0)
    average = found.average()[SUMMARY].iloc[0].to_dict()
    return [average | convergence(found) | {"seconds": seconds}]


def robust_scores(data: Data) -> np.ndarray:
    """Each row's doubly robust score in a randomised trial, with cross-fitted ridge regressions."""
    features = effect_peers.matrices(data.baseline, data.baseline[:0])[0]
    features = (features - features.mean(0)) / features.std(0)
    means, share = np.empty((2, len(features))), data.treated.mean()
    for train, test in KFold(5, shuffle=True, random_state=0).split(features):
        for arm in (0, 1):
            rows = train[data.treated[train] == arm]
            means[arm, test] = (
                RidgeCV().fit(features[rows], data.outcome[rows]).predict(features[test])
            )
    residual = data.outcome - np.where(data.treated, means[1], means[0])
    return means[1] - means[0] + residual * (data.treated - share) / (share * (1 - share))


def run_gain(options: argparse.Namespace, trial: str, split: int, method: str) -> Records:
    """The squared error that the predicted effects save on other rows, against one for all."""
    fitted, others = trials.split(trials.trial(options, trial), SPLIT_ROWS, split)
    found, notes = estimate(method, fitted, others.baseline, options, split)
    predicted, score = (x - x.mean() for x in (found.new[:, 0], robust_scores(others)))
    return [notes | {"gain": 1e4 * np.mean(2 * predicted * score - predicted**2)}]


def run_known(options: argparse.Namespace, table: str, instance: int, method: str) -> Records:
    data = {"IHDP": trials.ihdp, "ACIC": trials.acic}[table](options, instance)
    found, notes = estimate(method, data, data.baseline, options, instance)
    return [notes | scores("new", found.new, data.truth)]


def run_cohort(options: argparse.Namespace, cohort: str, replicate: int, method: str) -> Records:
    seed = 1000 * replicate + list(POPULATIONS).index(cohort)
    rng = np.random.default_rng(seed)
    population = POPULATIONS[cohort](rng)
    pattern, treated, recovered, truth = population.draw(COHORT_ROWS, rng)
    data = Data(frame(PATTERNS[pattern]), treated.astype(float), recovered.astype(float))
    found, notes = estimate(method, data, frame(PATTERNS), options, seed)
    new = scores("new", found.new, population.conditional_effects(), population.share.sum(0))
    return [notes | new | scores("average", found.average, truth.mean())]


def run_shuffled(options: argparse.Namespace, shuffle: int, method: str) -> Records:
    data = trials.trial(options, "colon")
    data = data._replace(treated=np.random.default_rng(shuffle).permutation(data.treated))
    found = study(data, options, shuffle)
    average, strongest = found.average().iloc[0], found.modifiers().probability.max()
    excludes = average.lower > 0 or average.upper < 0
    return [convergence(found) | {"excludes": excludes, "strongest": strongest}]


def report_average(records: pd.DataFrame) -> None:
    table = []
    for row in records.itertuples():
        asked = TRIALS[row.question]
        table.append(
            {
                "Question": row.question,
                "Ours": f"{row.mean:.4g} ({row.lower:.4g}, {row.upper:.4g})",
                "Reference": f"{asked.reference} ± {asked.error}",
                "Gap, in standard errors": f"{(row.mean - asked.reference) / asked.error:+.2f}",
                "Width over its": f"{(row.upper - row.lower) / (3.92 * asked.error):.2f}",
                "Seconds": f"{row.seconds:.0f}",
            }
        )
    harness.print_table("Average effects", table)


def report_gain(records: pd.DataFrame) -> None:
    table = [
        {"Trial": trial}
        | {
            method: f"{own.gain.mean():.1f} ± {own.gain.sem():.1f}"
            for method, own in part.groupby("method", sort=False)
        }
        for trial, part in records.groupby("trial", sort=False)
    ]
    harness.print_table("Held-out gain × 10⁴, with the standard error over splits", table)


def report_known(records: pd.DataFrame) -> None:
    table = []
    for name, part in records.groupby("table", sort=False):
        errors = np.sqrt(part.pivot(index="instance", columns="method", values="new_square"))
        for method, own in part.groupby("method", sort=False):
            row = {"Table": name, "Method": method}
            row["Errors"] = ", ".join(f"{error:.2f}" for error in errors[method])
            if "BCF" in errors:
                row["Over BCF's"] = f"{np.exp(np.log(errors[method] / errors.BCF).mean()):.2f}"
            table.append(row | {"Coverage": f"{own.new_coverage.mean():.2f}"})
    harness.print_table("Root mean square error of subjects' effects", table)


def report_cohorts(records: pd.DataFrame) -> None:
    table = []
    for target in ("new", "average"):
        for cohort, part in records.groupby("cohort", sort=False):
            means = part.groupby("method", sort=False).mean(numeric_only=True)
            errors, covered = np.sqrt(means[f"{target}_square"]), means[f"{target}_coverage"]
            row = {"Effect": target, "Cohort": cohort}
            row |= {name: f"{errors[name]:.3f} ({covered[name]:.2f})" for name in errors.index}
            if OURS in errors and len(errors) > 1:
                row["Over the best peer's"] = f"{errors[OURS] / errors.drop(OURS).min():.2f}"
            table.append(row)
    harness.print_table("Root mean square error (coverage of 95% intervals)", table)


def report_shuffled(records: pd.DataFrame) -> None:
    print(
        f"\nWith the treatment shuffled, {records.excludes.sum()} of {len(records)} intervals "
        f"exclude 0, and the highest probability of a modifier is {records.strongest.max():.2f}."
    )


def parts(
    replicates: int, populations: Collection[str] = POPULATIONS
) -> dict[str, tuple[Callable, Callable, list[dict[str, Any]], list[str]]]:
    """How each part runs and reports, its cases, and the peers that it has."""
    gain = [{"trial": name, "split": s} for name in ("hillstrom", "welfare") for s in range(5)]
    known = [{"table": name, "instance": i} for name in ("IHDP", "ACIC") for i in INSTANCES]
    cohorts = [{"cohort": c, "replicate": r} for r in range(replicates) for c in populations]
    return {
        "average": (run_average, report_average, [{"question": name} for name in TRIALS], []),
        "gain": (run_gain, report_gain, gain, ["BCF", "Forest"]),
        "known": (run_known, report_known, known, ["BCF", "Forest"]),
        "cohorts": (run_cohort, report_cohorts, cohorts, list(PEERS)),
        "shuffled": (run_shuffled, report_shuffled, [{"shuffle": s} for s in range(SHUFFLES)], []),
    }


def main() -> None:
    parser = harness.parser(__doc__, replicates=10)
    parser.add_argument("--only", nargs="+", choices=parts(1), help="default: all the parts")
    parser.add_argument("--methods", nargs="+", choices=[OURS, *PEERS], default=[OURS, *PEERS])
    parser.add_argument("--cohorts", nargs="+", choices=POPULATIONS, default=list(POPULATIONS))
    parser.set_defaults(converge=True)
    options = parser.parse_args()
    for name in options.only or (["cohorts", "average"] if options.quick else parts(1)):
        run, report, cases, peers = parts(options.replicates, options.cohorts)[name]
        methods = [method for method in (OURS, *peers) if method in options.methods]
        cases = cases[:1] if options.quick else cases
        cases = [case | {"method": method} for case in cases for method in methods]
        records = harness.collect(f"effects-{name}", options, cases, partial(run, options))
        report(records)
        if "converged" in records:
            settled = f"Subjects' effects settled in {int(records.subjects.sum())}."
            print(f"\n{harness.convergence_note(records)} {settled}")
        if name == "cohorts" and options.quick:
            errors = records.set_index("method").new_square
            harness.check(errors[OURS] < errors["Forest"], "distinct subgroups beat the forest")


if __name__ == "__main__":
    main()
