"""Bias and coverage of `Subgroups.summarise` where classes overlap, beside StepMix's three steps.

The simulated tables have six binary items and equal classes, as in Vermunt (2010). Each class is
one standard deviation above the last on every outside column.
"""

import argparse
from functools import partial
from typing import Any

import harness
import numpy as np
import pandas as pd
from harness import Length
from jaxtyping import Float, Int
from scipy.optimize import linear_sum_assignment
from scipy.special import entr, softmax
from stepmix.stepmix import StepMix

import numpyro_dagmix as dm

ROWS, OUTSIDE_COLUMNS = 1000, 20
LENGTH = Length(4, 300, 400, 4)
MODELS = {"With graphs": None, "With no graphs": dm.Constraints(max_parents=0)}
# Each class's chance of "yes" on each item.
DESIGNS = {
    "Two classes": np.array([[0.28] * 6, [0.72] * 6]),
    "Three classes": np.array([[0.21] * 6, [0.79] * 3 + [0.21] * 3, [0.79] * 6]),
}


def true_entropy(items: Int[np.ndarray, "row item"], design: np.ndarray) -> float:
    """The relative entropy of the rows' classes under the true chances: 1 if all are certain."""
    chances = softmax(items @ np.log(design.T) + (1 - items) @ np.log(1 - design.T), 1)
    return 1 - entr(chances).sum(1).mean() / np.log(len(design))


def in_true_order(chances: Float[np.ndarray, "row found"], truth: np.ndarray) -> np.ndarray:
    """The class found for each true one."""
    return linear_sum_assignment(np.eye(truth.max() + 1)[truth].T @ chances, maximize=True)[1]


def gaps(means: Float[np.ndarray, "found column"], order: np.ndarray) -> dict[str, float]:
    """The mean and the mean square of the relative errors in the differences between neighbours."""
    errors = np.diff(means[order], axis=0) - 1
    return {"bias": errors.mean(), "square": (errors**2).mean()}


def judged(summary: pd.DataFrame, order: np.ndarray) -> dict[str, float]:
    """The errors of `gaps`, and how often the intervals cover."""
    found = summary.set_index("subgroup")
    true_means = np.argsort(order)[found.index]
    true_gaps = true_means - true_means[0]
    covered = (found["lower"] < true_means) & (true_means < found["upper"])
    gaps_covered = (found["difference_lower"] < true_gaps) & (true_gaps < found["difference_upper"])
    coverage = {"means": covered.mean(), "differences": gaps_covered.drop(0).mean()}
    return gaps(found["mean"].to_numpy().reshape(len(order), -1), order) | coverage


def run(options: argparse.Namespace, design: str, replicate: int) -> list[dict[str, Any]]:
    seed, count = 1000 * replicate + list(DESIGNS).index(design), len(DESIGNS[design])
    rng = np.random.default_rng(seed)
    truth = rng.integers(count, size=ROWS)
    items = (rng.random((ROWS, 6)) < DESIGNS[design][truth]).astype(int)
    outside = pd.DataFrame(truth[:, None] + rng.normal(size=(ROWS, OUTSIDE_COLUMNS)))
    outside, records = outside.add_prefix("outside "), []

    for method, constraints in MODELS.items():
        fitted = harness.fit(
            items, LENGTH, options, constraints=constraints, num_subgroups=count, seed=seed
        )
        membership = fitted.subgroups().membership().values
        order = in_true_order(membership, truth)
        records.append({"method": method, **judged(fitted.subgroups().summarise(outside), order)})
    plain = outside.groupby(membership.argmax(1)).mean().reindex(range(count))
    plain = plain.fillna(outside.mean()).to_numpy()  # for a subgroup that is nobody's likeliest
    records.append({"method": "Likeliest subgroup", **gaps(plain, order)})

    peer = StepMix(
        count,
        measurement="binary",
        structural="gaussian_unit",
        n_steps=3,
        correction="BCH",
        assignment="soft",
        n_init=10,
        random_state=seed,
        progress_bar=0,
    ).fit(items, outside.to_numpy())
    peer_means = peer.get_parameters()["structural"]["means"]
    peer_order = in_true_order(peer.predict_proba_class(items), truth)
    records.append({"method": "StepMix, BCH", **gaps(peer_means, peer_order)})
    return [record | {"entropy": true_entropy(items, DESIGNS[design])} for record in records]


def report(records: pd.DataFrame) -> None:
    table = [
        {
            "Design": design,
            "Entropy": f"{part.entropy.mean():.2f}",
            "Method": method,
            "Relative bias": harness.estimate(part.bias, form="+.3f"),
            "Root mean square error": f"{np.sqrt(part.square.mean()):.3f}",
        }
        | {
            f"Coverage of {name}": harness.estimate(part[name])
            for name in ("means", "differences")
            if part[name].notna().all()
        }
        for (design, method), part in records.groupby(["design", "method"], sort=False)
    ]
    harness.print_table("Differences between neighbouring classes", table)


def main() -> None:
    options = harness.parser(__doc__, replicates=10).parse_args()
    replicates = range(1 if options.quick else options.replicates)
    designs = list(DESIGNS)[: 1 if options.quick else None]
    cases = [{"replicate": r, "design": design} for r in replicates for design in designs]
    records = harness.collect("outside_columns", options, cases, partial(run, options))
    report(records)
    bias = records.groupby("method").bias.mean().abs()
    harness.check(bias["With graphs"] < bias["Likeliest subgroup"], "the correction helps")


if __name__ == "__main__":
    main()
