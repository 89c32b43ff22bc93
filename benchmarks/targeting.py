"""Whether `heterogeneity()` and `rule()` find effects that differ, and only those.

Neither reads the posterior's draws, so the studies here have none.
"""

import argparse
import warnings
from dataclasses import replace
from functools import cache
from typing import Any

import harness
import numpy as np
import pandas as pd
import trials
from scipy.special import ndtri
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import numpyro_dagmix as dm
from numpyro_dagmix._api.estimating import begin_study
from numpyro_dagmix._mcmc.problem import choose
from numpyro_dagmix._study.design.asked import StudyQuestion
from numpyro_dagmix._study.design.design import design_with_warnings
from numpyro_dagmix._study.effects import policy_tree
from numpyro_dagmix._study.effects.targeting import heterogeneity, rule
from numpyro_dagmix._study.posterior import StudyPosterior, study_schedule

ROWS, VILLAGES, NEW_ROWS = 600, 30, 20_000
# The cost is the average effect, where treating all ties with none and a false split is likeliest.
AVERAGE = COST = 0.5
DIFFERENCES = (0.0, 0.8)  # between the effects at the marker's two levels
CHOICES, QUESTION = choose(None, None, "auto"), StudyQuestion("treatment", "outcome", among="all")


def simulate(
    seed: int, difference: float, rows: int = ROWS, units: int = ROWS
) -> tuple[trials.Data, np.ndarray]:
    """A trial that randomises units whole, and each row's unit. The noise has a variance of 1."""
    rng, unit = np.random.default_rng(seed), np.arange(rows) % units
    treated = rng.permutation(units)[unit] % 2
    age, altitude, marker = rng.normal(size=rows), rng.normal(size=units), rng.random(rows) < 0.5
    baseline = {
        "age": 60 + 10 * age,
        "altitude": altitude[unit],
        "marker": np.where(marker, "high", "low"),
        "weight": np.where(rng.random(rows) < 0.1, np.nan, rng.normal(size=rows)),
        "smoker": rng.integers(2, size=rows),
        "region": rng.choice(["north", "south", "east", "west"], units)[unit],
    }
    effect = AVERAGE + difference * (marker - 0.5)
    noise = 0.2**0.5 * rng.normal(size=units)[unit] + 0.8**0.5 * rng.normal(size=rows)
    outcome = 0.5 * age + 0.3 * altitude[unit] + treated * effect + noise
    return trials.Data(pd.DataFrame(baseline), treated, outcome, effect), unit


@cache
def unsampled() -> StudyPosterior:
    """Any study with no draws. Starting its chains compiles a program, so it is made once."""
    design = design_with_warnings(simulate(0, 0)[0].table(), QUESTION, CHOICES.constraints)
    schedule = study_schedule(design.baseline.codes.shape, None, None, None, None)
    return begin_study(design, CHOICES, schedule, 0, 1)


def study_of(data: trials.Data, unit: np.ndarray | None = None) -> StudyPosterior:
    """The study of these data, in which any rows of one `unit` belong together."""
    table, question = data.table(), QUESTION
    if unit is not None:
        table, question = table.assign(unit=unit), replace(question, units="unit")
    design = design_with_warnings(table, question, CHOICES.constraints)
    known = {"comparison": design.comparison, "covariates": design.covariates}
    return replace(unsampled(), table=design.mixture, all_rows=design.baseline, **known)


def claims(study: StudyPosterior, found: Any) -> dict[str, bool]:
    test = heterogeneity(study).iloc[0]
    return {
        "interval excludes 0": test.lower > 0 or test.upper < 0,
        "interval above 0": test.lower > 0,
        "rule splits": found.assign().nunique() > 1,
    }


def simulated_trial(units: int, difference: float, seed: int) -> list[dict[str, Any]]:
    study = study_of(*simulate(seed, difference, units=units))
    found = rule(study, COST, "higher")
    new, _ = simulate(10**6, difference, NEW_ROWS, NEW_ROWS)
    # Treating all and treating none are both worth 0 at this cost.
    truth = np.mean(found.assign(new.baseline) * (new.truth - new.truth.mean()))
    value = found.value.iloc[0]
    judged = {
        "value covers": value.lower <= truth <= value.upper,
        "value overstates": value.lower > truth,
    }
    return [claims(study, found) | judged]


def shares(records: pd.DataFrame, groups: list[str]) -> list[dict[str, Any]]:
    return [
        dict(zip(groups, key, strict=True))
        | {"trials": len(part)}
        | part.drop(columns=[*groups, "seed"]).mean().map("{:.2f}".format).to_dict()
        for key, part in records.groupby(groups, sort=False)
    ]


def simulations(options: argparse.Namespace) -> None:
    cases = [
        {"units": units, "difference": difference, "seed": seed}
        for units in (ROWS, VILLAGES)
        for difference in DIFFERENCES
        for seed in range(1 if options.quick else options.replicates)
    ]
    records = harness.collect("targeting-simulated", options, cases, simulated_trial)
    harness.print_table(
        f"Shares of simulated trials of {ROWS} rows. The value is that of the rule returned.",
        shares(records, ["units", "difference"]),
    )


EFFECT_SHAPES = {
    "one column": lambda x: np.sign(x[:, 0]),
    "both of two": lambda x: np.where((x[:, 0] > -0.5) & (x[:, 1] > -0.5), 1, -1),
    "a sum of two": lambda x: x[:, 0] + x[:, 1],
    "two that reverse each other": lambda x: np.sign(x[:, 0] * x[:, 1]),
}


def regrets(shape: str, seed: int, rows: int = 2000) -> dict[str, float]:
    """The share of the best rule's gain that trees of depth 2 lose, on the same splits."""
    rng = np.random.default_rng(seed)
    seen, new = rng.normal(size=(rows, 6)), rng.normal(size=(5000, 6))
    # A doubly robust score of a trial has twice the outcome's standard deviation.
    reward = 0.4 * EFFECT_SHAPES[shape](seen) + 2 * rng.normal(size=rows)
    knots = ndtri(np.arange(1, 16) / 16)
    splits = [policy_tree.Split(column, knot) for column in range(6) for knot in knots]
    sides, new_sides = (policy_tree.split_sides(splits, values) for values in (seen, new))
    ours = policy_tree.search(splits, sides, reward, 2, 1e-9)
    weighted = DecisionTreeClassifier(max_depth=2).fit(sides, reward > 0, abs(reward))
    regression = DecisionTreeRegressor(max_depth=2).fit(sides, reward)
    treated = {
        "exhaustive": policy_tree.treats(ours, new),
        "scikit-learn, weighted": weighted.predict(new_sides),
        "scikit-learn, regression": regression.predict(new_sides) > 0,
    }
    truth = EFFECT_SHAPES[shape](new)
    return {name: 1 - truth @ each / truth.clip(0).sum() for name, each in treated.items()}


def searches(options: argparse.Namespace) -> None:
    seeds = range(1 if options.quick else options.replicates)
    records = pd.DataFrame(
        {"shape": shape, "seed": seed} | regrets(shape, seed)
        for shape in EFFECT_SHAPES
        for seed in seeds
    )
    harness.print_table("Regret of the search for a tree", shares(records, ["shape"]))


def hillstrom(options: argparse.Namespace) -> None:
    study = study_of(trials.trial(options, "hillstrom"))
    test, seconds = harness.timed(heterogeneity, study)
    print(f"\nHillstrom: heterogeneity() in {seconds:.1f} s\n\n{test}")
    harness.check(test.lower.item() > 0, "the effect differs in Hillstrom's trial")
    for cost, opening in (0, "Treat all"), (0.04, "If womens"):
        found, seconds = harness.timed(rule, study, cost, "higher")
        print(f"\nHillstrom: rule(cost={cost}) in {seconds:.1f} s\n\n{found}")
        harness.check(str(found).startswith(opening), f"at cost {cost} it starts {opening!r}")


def shuffled(options: argparse.Namespace) -> None:
    def run(trial: str, seed: int) -> list[dict[str, Any]]:
        data = trials.trial(options, trial)
        study = study_of(
            data._replace(treated=np.random.default_rng(seed).permutation(data.treated))
        )
        return [claims(study, rule(study, better="higher"))]

    counts = {"colon": 1} if options.quick else {"hillstrom": 10, "colon": 20}
    cases = [{"trial": name, "seed": s} for name, count in counts.items() for s in range(count)]
    records = harness.collect("targeting-shuffled", options, cases, run)
    harness.print_table("Shares of real trials, treatment shuffled", shares(records, ["trial"]))


if __name__ == "__main__":
    warnings.simplefilter("ignore", dm.DagmixWarning)
    arguments = harness.parser(__doc__, replicates=50).parse_args()
    simulations(arguments)
    shuffled(arguments)
    searches(arguments)
    if not arguments.report:
        hillstrom(arguments)
