"""Error and coverage of treatment effects on simulated cohorts, against three other methods."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import harness
import numpy as np
import pandas as pd
from cohorts import PATTERNS, POPULATIONS, frame
from effect_peers import causal_forest, logistic_regression
from harness import Length
from jaxtyping import Float, Int
from trials import Data, scores

import numpyro_dagmix as dm
from numpyro_dagmix._api.simulate import COHORT_CONSTRAINTS
from numpyro_dagmix._app.findings import EffectFindings

ROWS = 1000
MIXTURE, ONE_GROUP = Length(4, 300, 400, 5), Length(2, 50, 200, 2)
# How each is fitted. The pair is named only afterwards.
MODELS = {
    "Mixture": (MIXTURE, COHORT_CONSTRAINTS, None),
    "Mixture, no constraints": (MIXTURE, None, None),
    "One group": (ONE_GROUP, COHORT_CONSTRAINTS, "one"),
}
PEERS = {"Logistic regression": logistic_regression, "Causal forest": causal_forest}
METHODS = [*MODELS, *PEERS]
SUMMARY = ["mean", "lower", "upper"]
Codes = Int[np.ndarray, " subject"]


class Estimates(NamedTuple):
    """The last axis holds an estimate and the ends of its 95% interval."""

    fitted: Float[np.ndarray, "subject 3"]
    new: Float[np.ndarray, "pattern 3"]
    average: Float[np.ndarray, "1 3"]


def posterior_estimates(effect: dm.Effect) -> Estimates:
    new = effect.for_new_subjects(frame(PATTERNS), estimand="conditional")
    return Estimates(*(f[SUMMARY].to_numpy() for f in (effect.by_subject(), new, effect.average())))


def peer_estimates(peer: Callable, data: Data, pattern: Codes, seed: int) -> Estimates:
    new, average = peer(data, frame(PATTERNS), seed)
    return Estimates(new[pattern], new, average)


def subgroups(fitted: dm.Fit, effect: dm.Effect) -> dict[str, Any]:
    """How many subgroups were found, and whether the report says that their effects differ."""
    answer = " ".join(EffectFindings(effect, None).answer())
    return {"subgroups": len(fitted.subgroups()), "differ": "The effect differs" in answer}


def run(
    options: argparse.Namespace, cohort: str, replicate: int, method: str
) -> list[dict[str, Any]]:
    seed = 1000 * replicate + list(POPULATIONS).index(cohort)
    rng = np.random.default_rng(seed)
    population = POPULATIONS[cohort](rng)
    pattern, treated, recovered, truth = population.draw(ROWS, rng)
    table = frame(np.column_stack([PATTERNS[pattern], treated, recovered]))

    def judge(method: str, found: Estimates) -> dict[str, Any]:
        return {
            "method": method,
            **scores("fitted", found.fitted, truth),
            **scores("new", found.new, population.conditional_effects(), population.share.sum(0)),
            **scores("average", found.average, truth.mean()),
        }

    if method in PEERS:
        data = Data(frame(PATTERNS[pattern]), treated.astype(float), recovered.astype(float))
        return [judge(method, peer_estimates(PEERS[method], data, pattern, seed))]
    length, constraints, groups = MODELS[method]
    fitted = harness.fit(table, length, options, constraints=constraints, groups=groups, seed=seed)
    variants = {method: False} | ({"Mixture, optional edge": True} if method == "Mixture" else {})
    records = []
    for name, optional in variants.items():
        # Every estimate is scored, whether or not it came with a warning.
        with warnings.catch_warnings(action="ignore", category=dm.DagmixWarning):
            effect = fitted.causal_effect(
                "treated", "recovered", optional_edge=optional, progress_bar=False
            )
            record = judge(name, posterior_estimates(effect)) | subgroups(fitted, effect)
        records.append(record | harness.convergence(fitted))
    return records


def root_mean(squares: np.ndarray) -> float:
    return np.sqrt(squares.mean())


def report(records: pd.DataFrame) -> None:
    cohorts = records.groupby("cohort", sort=False)
    for title, score, statistic, form in (
        ("Root mean square error", "square", root_mean, ".3f"),
        ("Coverage of 95% intervals", "coverage", np.mean, ".2f"),
    ):
        table = [
            {"Effect": target, "Cohort": cohort}
            | {
                method: harness.estimate(own[f"{target}_{score}"], statistic, form)
                for method, own in part.groupby("method", sort=False)
            }
            for target in ("fitted", "new", "average")
            for cohort, part in cohorts
        ]
        harness.print_table(title, table)
    table = [
        {"Cohort": cohort}
        | {
            method: harness.estimate(own.average_bias, form="+.3f")
            for method, own in part.groupby("method", sort=False)
        }
        for cohort, part in cohorts
    ]
    harness.print_table("Bias of the average effect", table)
    mixtures = records[records.method.str.startswith("Mixture")]
    if mixtures.empty:
        return
    table = [
        {
            "Cohort": cohort,
            "Method": method,
            "Fits": len(part),
            "One subgroup": (part.subgroups == 1).sum(),
            "Two": (part.subgroups == 2).sum(),
            "More": (part.subgroups > 2).sum(),
            "Effects differ": part.differ.astype(bool).sum(),
        }
        for (cohort, method), part in mixtures.groupby(["cohort", "method"], sort=False)
    ]
    harness.print_table("Subgroups found by the mixture", table)
    print("\nMixture:", harness.convergence_note(mixtures))


def main() -> None:
    parser = harness.parser(__doc__, replicates=10)
    parser.add_argument("--cohorts", nargs="+", choices=POPULATIONS, default=list(POPULATIONS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    options = parser.parse_args()
    replicates = range(1 if options.quick else options.replicates)
    cohorts = ["Distinct subgroups"] if options.quick else options.cohorts
    cases = [
        {"replicate": r, "cohort": cohort, "method": method}
        for r in replicates
        for cohort in cohorts
        for method in options.methods
    ]
    records = harness.collect("causal_accuracy", options, cases, partial(run, options))
    report(records)
    errors = records[records.cohort == "Distinct subgroups"].groupby("method").fitted_square.mean()
    if {"Mixture", "One group"} <= set(errors.index):
        harness.check(errors["Mixture"] < errors["One group"], "the mixture beats one group")


if __name__ == "__main__":
    main()
