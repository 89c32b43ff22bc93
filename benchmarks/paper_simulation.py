"""The simulation study of Castelletti and Ferrini: recovery of two clusters and their graphs."""

import argparse
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import harness
import numpy as np
import pandas as pd
from harness import Length
from kmodes.kmodes import KModes
from matplotlib.figure import Figure
from scoring import graph_distances, variation_of_information
from sklearn.metrics import adjusted_rand_score
from stepmix import StepMix

import numpyro_dagmix as dm

SIZES, QUANTILES = (100, 200, 500), (0.1, 0.4)
PRIORS = {"default": dm.Prior(), "paper's prior": dm.Prior.paper()}
MIXTURE, NO_DAG, GIVEN = Length(4, 250, 300, 5), Length(2, 50, 100, 4), Length(2, 50, 200, 4)
STARTS = 5
CLUSTERING = ["Mixture, default", "Mixture, paper's prior", "No DAG", "StepMix", "k-modes"]
STRUCTURE = [f"{m}, {p}" for p in PRIORS for m in ("Mixture", "Known partition", "One group")]
LOSSES = [(loss, cost) for loss in ("vi", "binder") for cost in (1, 0.7, 0.5)]
COLOURS = ["#0072B2", "#56B4E9", "#009E73", "#E69F00", "#D55E00", "#CC79A7"]


def simulate(rows: int, quantile: float, replicate: int) -> tuple[dm.Simulation, int]:
    seed = 10**6 * round(10 * quantile) + 1000 * rows + replicate
    return dm.simulate_paper(rows, quantile, seed=seed), seed


def latent_classes(truth: dm.Simulation, seed: int) -> np.ndarray:
    cells = truth.table.to_numpy()
    classes = StepMix(2, measurement="binary", n_init=STARTS, random_state=seed, progress_bar=0)
    return classes.fit(cells).predict(cells)


def run_default(options: argparse.Namespace, **case: Any) -> list[dict[str, Any]]:
    truth, seed = simulate(**case)
    fitted = harness.fit(truth.table, MIXTURE, options, seed=seed)
    found = {"Mixture, default": fitted.partition(), "StepMix": latent_classes(truth, seed)}
    ours, theirs = (
        {"method": method, "vi": variation_of_information(labels, truth.groups)}
        for method, labels in found.items()
    )
    return [ours | harness.convergence(fitted) | {"sweeps": fitted.settings["sweeps"]}, theirs]


def run_losses(options: argparse.Namespace, **case: Any) -> list[dict[str, Any]]:
    truth, seed = simulate(**case)
    fitted, records = harness.fit(truth.table, MIXTURE, options, seed=seed), []
    for loss, cost in LOSSES:
        labels = fitted.partition(loss=loss, split_cost=cost).to_numpy()
        sizes = np.bincount(labels)
        scores = {
            "vi": variation_of_information(labels, truth.groups),
            "ari": adjusted_rand_score(truth.groups, labels),
            "clusters": len(sizes),
            "large": int((sizes >= 0.05 * len(labels)).sum()),
        }
        records.append({"loss": loss, "cost": cost} | scores | harness.convergence(fitted))
    return records


def report_losses(records: pd.DataFrame) -> None:
    table = [
        {
            "Loss": loss,
            "split_cost": cost,
            "One cluster": f"{(part.clusters == 1).mean():.0%}",
            "Two of 5% or more": f"{(part.large == 2).mean():.0%}",
            "Median clusters": f"{part.clusters.median():.0f}",
            "Mean VI": harness.estimate(part.vi),
            "Mean ARI": harness.estimate(part.ari),
        }
        for (loss, cost), part in records.groupby(["loss", "cost"], sort=False)
    ]
    print(harness.convergence_note(records[:: len(LOSSES)]))
    harness.print_table("Point partitions against the true one", table)


def run(options: argparse.Namespace, **case: Any) -> list[dict[str, Any]]:
    truth, seed = simulate(**case)
    fit = partial(harness.fit, truth.table, options=options, seed=seed)

    def clustering(labels: Any) -> dict[str, Any]:
        distance = variation_of_information(labels, truth.groups)
        return {"vi": distance, "clusters": len(np.unique(labels))}

    def structure(fitted: dm.Fit) -> dict[str, Any]:
        edges = fitted.edge_probabilities().to_numpy()
        return graph_distances(edges, truth) | harness.convergence(fitted)

    found = {}
    for name, prior in PRIORS.items():
        mixture = fit(MIXTURE, prior=prior)
        found[f"Mixture, {name}"] = clustering(mixture.partition()) | structure(mixture)
        found[f"Known partition, {name}"] = structure(fit(GIVEN, prior=prior, groups=truth.groups))
        found[f"One group, {name}"] = structure(fit(GIVEN, prior=prior, groups="one"))
    no_dag = fit(NO_DAG, prior=dm.Prior.paper(), constraints=dm.Constraints(max_parents=0))
    found["No DAG"] = clustering(no_dag.partition()) | harness.convergence(no_dag)
    found["StepMix"] = clustering(latent_classes(truth, seed))
    modes = KModes(2, n_init=STARTS, random_state=seed)
    found["k-modes"] = clustering(modes.fit_predict(truth.table.to_numpy()))
    return [{"method": method} | scores for method, scores in found.items()]


def print_medians(title: str, records: pd.DataFrame, score: str, methods: list[str]) -> None:
    form = ".2f" if score == "vi" else ".1f"
    table = [
        {"Quantile, rows": f"{quantile}, {rows}", "Tables": part.replicate.nunique()}
        | {m: harness.estimate(part[part.method == m][score], np.median, form) for m in methods}
        for (quantile, rows), part in records.groupby(["quantile", "rows"])
    ]
    harness.print_table(title, table)


def report(records: pd.DataFrame) -> None:
    print(f"{(records.method == 'StepMix').sum()} tables; medians with 95% intervals.")
    print_medians("VI to the true partition, in bits", records, "vi", CLUSTERING)
    print_medians("Structural Hamming distance", records, "shd", STRUCTURE)
    print_medians("Wrong links, whatever their direction", records, "skeleton", STRUCTURE)
    print()
    for method, part in records.dropna(subset="converged").groupby("method"):
        print(f"{method}: {harness.convergence_note(part)}")
    for method in CLUSTERING[:3]:
        counts = records[records.method == method].clusters
        shares = f"one in {(counts == 1).mean():.0%}, two in {(counts == 2).mean():.0%}"
        print(f"{method}: median clusters {counts.median():.0f}; {shares}.")
    report_pooled(records)


def report_pooled(records: pd.DataFrame) -> None:
    for rows, part in records.groupby("rows"):
        wide = part.pivot(index=["quantile", "replicate"], columns="method", values="vi")
        pairs = wide[["Mixture, default", "StepMix"]].to_numpy()
        ratio = harness.estimate(pairs, lambda both: np.divide(*np.median(both, 0)))
        ours = harness.estimate(pairs[:, 0], np.median)
        print(f"{len(pairs)} tables of {rows} rows a cluster: VI {ours}, or {ratio} of StepMix's.")


def boxplots(records: pd.DataFrame, score: str, methods: list[str], label: str) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    panels = figure.subplots(1, records["quantile"].nunique(), sharey=True, squeeze=False)[0]
    sizes = sorted(set(records.rows))
    for ax, (quantile, part) in zip(panels, records.groupby("quantile"), strict=True):
        for i, method in enumerate(methods):
            ax.boxplot(
                [part[(part.method == method) & (part.rows == n)][score] for n in sizes],
                positions=np.arange(len(sizes)) + 0.14 * (i - (len(methods) - 1) / 2),
                widths=0.11,
                patch_artist=True,
                boxprops={"facecolor": COLOURS[i]},
                medianprops={"color": "black"},
                flierprops={"markersize": 2},
                label=method,
            )
        if score == "vi":
            ax.axhline(1, color="grey", linestyle="--", zorder=0, label="One cluster (1 bit)")
        ax.set_xticks(range(len(sizes)), sizes)
        ax.set(title=f"Quantile {quantile}", xlabel="Rows a cluster", xlim=(-0.5, len(sizes) - 0.5))
    panels[0].set_ylabel(label)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right", frameon=False)
    return figure


def main() -> None:
    parser = harness.parser(__doc__, replicates=40)
    parser.add_argument("--rows", type=int, nargs="+", default=SIZES, help="rows a cluster")
    parser.add_argument("--figures", type=Path, help="a folder for the boxplots")
    parser.add_argument("--default-only", action="store_true", help="the default fit and StepMix")
    parser.add_argument("--losses", action="store_true", help="compare the losses of partition()")
    options = parser.parse_args()
    grid = (range(2), [100], [0.1])
    if not options.quick:
        grid = (range(options.replicates), options.rows, QUANTILES)
    cases = [{"replicate": r, "rows": n, "quantile": q} for r, n, q in product(*grid)]
    if options.losses:
        records = harness.collect("paper_losses", options, cases, partial(run_losses, options))
        return report_losses(records)
    if options.default_only:
        records = harness.collect("paper_default", options, cases, partial(run_default, options))
        print(harness.convergence_note(records), f"Median sweeps: {records.sweeps.median():.0f}.")
        return report_pooled(records)
    records = harness.collect("paper_simulation", options, cases, partial(run, options))
    report(records)
    figures = {
        "vi": boxplots(records, "vi", CLUSTERING, "VI to the true partition (bits)"),
        "shd": boxplots(records, "shd", STRUCTURE, "Structural Hamming distance"),
    }
    if options.figures:
        options.figures.mkdir(parents=True, exist_ok=True)
        for name, figure in figures.items():
            figure.savefig(options.figures / f"simulation_{name}.png", dpi=100)
    means = records.groupby("method")[["vi", "skeleton"]].mean()
    harness.check(means.vi["Mixture, default"] < means.vi["k-modes"], "a lower VI than k-modes")
    harness.check(
        means.skeleton["Known partition, default"] < means.skeleton["One group, default"],
        "knowing the partition gives better graphs than ignoring it",
    )


if __name__ == "__main__":
    main()
