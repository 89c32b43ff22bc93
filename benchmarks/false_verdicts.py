"""How often a run stops with "Converged" and a wrong answer, on simulated chains with two modes."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import harness
import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.stats import binomtest

from numpyro_dagmix._convergence.rule import longest
from numpyro_dagmix._convergence.traces import bulk_checks, tail_checks
from numpyro_dagmix._queries.monte_carlo import STATISTICS, trace_statistics
from numpyro_dagmix._run.schedule import (
    TRACES,
    Continuation,
    Schedule,
    after_check,
    lengthened,
    make_schedule,
    with_pilot,
)

SHAPE, CAP, GAP = (400, 20), 50_000, 6.0  # a table's, sweeps, and standard deviations
AIM, MOST_DRAWS = 0.05, TRACES.most_draws


class Target(NamedTuple):
    """Two unit normals, GAP apart. Two of the four chains start in each."""

    weight: float  # of the lesser mode
    stay: float  # mean sweeps of a visit to it
    memory: float = 0.5  # the autocorrelation within a mode

    def run(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The trace and the mode, by (chain, sweep). The start is sweep 0."""
        noise = rng.normal(size=(4, CAP + 1)) * np.sqrt(1 - self.memory**2)
        modes = np.zeros(noise.shape, bool)
        for chain in range(4 if self.weight else 0):
            sweep, lesser = 0, chain % 2
            while sweep <= CAP:
                visit = rng.geometric(
                    (1 if lesser else self.weight / (1 - self.weight)) / self.stay
                )
                modes[chain, sweep : sweep + visit] = lesser
                sweep, lesser = sweep + visit, 1 - lesser
        return lfilter([1], [1, -self.memory], noise) + GAP * modes, modes


TWO_MODES = [Target(w, stay) for w in (0.5, 0.2, 0.1) for stay in (300, 1000, 3000)]
ONE_MODE = [Target(0, 1, memory) for memory in (0.5, 0.95, 0.98)]
Judge = Callable[[slice], pd.DataFrame]


def first_pass(schedule: Schedule, judge: Judge) -> Continuation | slice:
    """For comparison: grow by 40%, and stop as soon as all the draws pass, or their later half."""
    count = (schedule.sweeps - schedule.num_warmup) // schedule.thinning
    for kept in slice(None), slice(count // 2, None):
        if longest(bulk_checks(judge(kept))) <= 1:
            return kept
    # The first 15% of a long run counts as warm-up.
    goal = min(int(1.4 * schedule.sweeps) + 2 * schedule.thinning, CAP)
    latest = schedule.num_warmup + count // 2 * schedule.thinning
    warmup = int(np.clip(0.15 * goal, schedule.num_warmup, latest))
    return lengthened(schedule, goal, warmup, MOST_DRAWS) or slice(None)


def confirmed(schedule: Schedule, judge: Judge) -> Continuation | slice:
    """The rule of `dm.fit`."""
    table = judge(slice(None))
    needed = longest(bulk_checks(table) + tail_checks(table))
    return after_check(schedule, needed, MOST_DRAWS) or slice(None)


RULES = {"First pass": first_pass, "Confirmed": confirmed}


def outcome(rule: str, target: Target, trace: np.ndarray, modes: np.ndarray) -> dict[str, Any]:
    schedule = make_schedule(SHAPE, None, None, None, CAP)
    schedule = with_pilot(schedule) if rule == "Confirmed" else schedule
    tables: dict[range, pd.DataFrame] = {}

    def sweeps(kept: slice) -> range:
        step = schedule.thinning
        return range(schedule.num_warmup + step, schedule.sweeps + 1, step)[kept]

    def judge(kept: slice) -> pd.DataFrame:
        if (chosen := sweeps(kept)) not in tables:
            found = trace_statistics(trace[:, np.array(chosen)])
            tables[chosen] = pd.DataFrame([found], columns=STATISTICS)
        return tables[chosen]

    while True:
        schedule = replace(schedule, sweeps=schedule.goal)
        result = RULES[rule](schedule, judge)
        if isinstance(result, slice):
            break
        schedule = result.schedule
    passed = longest(bulk_checks(judge(result))) <= 1  # a little laxer than the verdict
    # At the 400 effective draws that a pass claims, this is over three standard errors.
    wrong = abs(modes[:, np.array(sweeps(result))].mean() - target.weight) > target.weight / 2
    return {"passed": passed, "false": passed and wrong, "sweeps": schedule.sweeps}


def study(targets: list[Target], options: argparse.Namespace) -> pd.DataFrame:
    records = []
    for number, target in enumerate(targets):
        for replicate in range(options.replicates):
            chains = target.run(np.random.default_rng([options.seed, number, replicate]))
            records += [
                target._asdict() | {"rule": rule} | outcome(rule, target, *chains) for rule in RULES
            ]
    return pd.DataFrame(records)


def rate(false: pd.Series) -> str:
    low, high = binomtest(int(false.sum()), len(false)).proportion_ci()
    return f"{false.mean():.1%} ({low:.1%}, {high:.1%})"


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--replicates", type=int, default=200, help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=1, help="the rule was developed on 0")
    options = parser.parse_args()
    targets = TWO_MODES, ONE_MODE
    if options.quick:
        options.replicates, targets = 20, ([Target(0.2, 300)], ONE_MODE[:1])
    two, one = (study(some, options) for some in targets)
    harness.print_table(
        f"False verdicts in {options.replicates} runs",
        [
            {"Lesser mode's weight": weight, "Sweeps a visit": stay}
            | {rule: part[part.rule == rule].false.sum() for rule in RULES}
            for (weight, stay), part in two.groupby(["weight", "stay"], sort=False)
        ],
    )
    harness.print_table(
        "Mean sweeps on one mode, and runs that passed",
        [
            {"Autocorrelation": memory}
            | {
                rule: f"{runs.sweeps.mean():,.0f} ({runs.passed.sum()})"
                for rule, runs in part.groupby("rule", sort=False)
            }
            for memory, part in one.groupby("memory")
        ],
    )
    harness.print_table(
        "Their rate, with 95% intervals",
        [
            {"Lesser mode's weight": weight}
            | {rule: rate(part[part.rule == rule].false) for rule in RULES}
            for weight, part in [*two.groupby("weight", sort=False), ("Any", two)]
        ],
    )
    old, new = (two[two.rule == rule].false for rule in RULES)
    harness.check(one.passed.mean() > 0.9, "runs on one mode pass")
    harness.check(new.mean() < old.mean(), "confirming gives fewer false verdicts")
    if not options.quick:  # too few runs to estimate a rate
        harness.check(new.mean() < AIM, "under 5% are false")


if __name__ == "__main__":
    main()
