"""Held-out probability on real tables, and recovery of a mixture of two known networks."""

import argparse
import warnings
from functools import partial
from typing import Any

import harness
import networkx as nx
import numpy as np
import pandas as pd
from density_peers import latent_classes, single_network
from harness import Length
from pgmpy.readwrite import BIFReader
from scoring import graph_distances, variation_of_information

import numpyro_dagmix as dm
from numpyro_dagmix._queries.networks.network import as_network

TABLES = ("cardiotoxicity", "cardiotoxicity_raw", "votes", "nhefs", "legislators", "election")
FOLDS, SCORED_DRAWS = 5, 100
MIXTURE, GIVEN, QUICK = Length(4, 200, 250, 5), Length(2, 100, 100, 2), Length(2, 20, 20, 2)
ROWS_A_NETWORK, QUICK_ROWS, REWIRED_EDGES = 500, 200, 8
PRIOR = dm.Prior(sharing=False)  # mixed_and_wide.py compares this model with the shared one
PEERS = ("StepMix", "pgmpy", "One group")


def read(options: argparse.Namespace, name: str) -> pd.DataFrame:
    """Levels and cut points come from all rows, and are the same for every method."""
    with warnings.catch_warnings(action="ignore", category=dm.DagmixWarning):
        return dm.read_table(harness.shared_file(options, f"data/{name}.csv")).to_frame()


def fit(options: argparse.Namespace, table: pd.DataFrame, seed: int, groups: Any = None) -> dm.Fit:
    length = QUICK if options.quick else MIXTURE if groups is None else GIVEN
    return harness.fit(table, length, options, prior=PRIOR, groups=groups, seed=seed)


def until_predictions(options: argparse.Namespace, table: pd.DataFrame, seed: int) -> dm.Fit:
    if options.quick:
        return fit(options, table, seed)
    with warnings.catch_warnings(action="ignore", category=dm.ConvergenceWarning):
        return dm.fit(table, prior=PRIOR, until="predictions", seed=seed, progress_bar=False)


def held_out(
    options: argparse.Namespace, train: pd.DataFrame, test: pd.DataFrame, seed: int
) -> list[dict[str, Any]]:
    mixture, seconds = harness.timed(until_predictions, options, train, seed)
    one = fit(options, train, seed, "one")
    codes = [np.column_stack([part[c].cat.codes for c in part]) for part in (train, test)]
    levels = mixture.table.num_levels
    by_classes, classes = latent_classes(*codes, levels, seed)
    scores = {
        "Mixture": mixture.log_prob(test, max_draws=SCORED_DRAWS).to_numpy(),
        "One group": one.log_prob(test, max_draws=SCORED_DRAWS).to_numpy(),
        "StepMix": by_classes,
        "pgmpy": single_network(*codes, levels),
    }
    settled = mixture.diagnostics().settled["predictions"]
    return [scores | {"classes": classes, "settled": settled, "seconds": seconds}]


def run_fold(options: argparse.Namespace, table: str, fold: int) -> list[dict[str, Any]]:
    """Folds are of one size, so that they share a compiled sampler. Rows left over always train."""
    frame = read(options, table)
    size = len(frame) // FOLDS
    tested = np.random.default_rng(0).permutation(len(frame)) // size == fold
    return held_out(options, frame[~tested], frame[tested], fold)


def rewired(network: dm.Network, rng: np.random.Generator) -> dm.Network:
    """Some edges get another parent, with as many levels. The tables stay as they are."""
    graph, levels = network.to_networkx(), network.levels
    parents = {name: list(given) for name, given in network.parents.items()}
    edges, moved = list(graph.edges), 0
    for old, child in (edges[i] for i in rng.permutation(len(edges))):
        barred = {child, *nx.descendants(graph, child), *parents[child], *network.parents[child]}
        free = [name for name in levels if name not in barred]
        alike = [name for name in free if len(levels[name]) == len(levels[old])]
        if alike and moved < REWIRED_EDGES:
            new = alike[rng.integers(len(alike))]
            parents[child][parents[child].index(old)] = new
            graph.remove_edge(old, child)
            graph.add_edge(new, child)
            moved += 1
    harness.check(moved == REWIRED_EDGES, f"{REWIRED_EDGES} edges can be moved")
    return dm.Network(levels, parents, network.tables)


def child_networks(options: argparse.Namespace, seed: int) -> list[dm.Network]:
    model = BIFReader(str(harness.shared_file(options, "data/child.bif"))).get_model()
    network = as_network(model, "child.bif")
    return [network, rewired(network, np.random.default_rng(seed))]


def likeliest_network(networks: list[dm.Network], table: pd.DataFrame) -> np.ndarray:
    def probability(network: dm.Network) -> np.ndarray:
        cells = {c: tuple(table[m].cat.codes for m in (*network.parents[c], c)) for c in table}
        return np.prod([network.tables[c][cells[c]] for c in table], 0)

    return np.argmax([probability(network) for network in networks], 0)


def run_recovery(options: argparse.Namespace, replicate: int) -> list[dict[str, Any]]:
    networks = child_networks(options, replicate)
    rows = QUICK_ROWS if options.quick else ROWS_A_NETWORK
    truth = dm.simulate_networks(networks, rows, seed=replicate)
    best = variation_of_information(likeliest_network(networks, truth.table), truth.groups)
    records: list[dict[str, Any]] = [{"method": "True networks", "vi": best}]
    for method, groups in {
        "Mixture": None,
        "Known partition": truth.groups,
        "One group": "one",
    }.items():
        fitted = fit(options, truth.table, replicate, groups)
        record = {"method": method} | graph_distances(fitted.edge_probabilities().to_numpy(), truth)
        if groups is None:
            record["vi"] = variation_of_information(fitted.partition(), truth.groups)
            record["clusters"] = int(fitted.partition().max()) + 1
        records.append(record | harness.convergence(fitted))
    return records


def quick_fold(options: argparse.Namespace, table: str) -> list[dict[str, Any]]:
    """Trains on the shape that the quick recovery has compiled, and tests with missing cells."""
    frame = dm.simulate_networks(child_networks(options, 0), QUICK_ROWS + 20).table
    train, test = frame.iloc[: 2 * QUICK_ROWS], frame.iloc[2 * QUICK_ROWS :]
    return held_out(options, train, test.mask(np.eye(*test.shape, dtype=bool)), 0)


def report_held_out(records: pd.DataFrame) -> None:
    table = []
    for name, part in records.groupby("table", sort=False):
        ours = np.concatenate(list(part["Mixture"]))
        gains = {peer: ours - np.concatenate(list(part[peer])) for peer in PEERS}
        harness.check(np.isfinite([*gains.values()]).all(), f"the scores on {name} are finite")
        table.append(
            {"Table": name, "Rows tested": len(ours), "Mixture": f"{ours.mean():.3f}"}
            | {f"Gain on {p}": harness.estimate(gain, form="+.3f") for p, gain in gains.items()}
            | {"Classes": f"{part.classes.median():g}", "Seconds": f"{part.seconds.median():.0f}"}
            | {"Settled": f"{part.settled.sum()} of {len(part)}"}
        )
    harness.print_table("Held-out log probability, in nats a row", table)


def report_recovery(records: pd.DataFrame) -> None:
    scores = {"VI": "vi", "Clusters": "clusters", "SHD": "shd", "Wrong links": "skeleton"}
    table = [
        {"Method": method}
        | {
            title: harness.estimate(part[score]) if part[score].notna().all() else ""
            for title, score in scores.items()
        }
        for method, part in records.groupby("method", sort=False)
    ]
    harness.print_table("Recovery of the child network and a rewired copy: means", table)
    print("\nMixture:", harness.convergence_note(records[records.method == "Mixture"]))


def recovery(options: argparse.Namespace) -> None:
    cases = [{"replicate": r} for r in range(1 if options.quick else options.replicates)]
    records = harness.collect("recovery", options, cases, partial(run_recovery, options))
    report_recovery(records)
    links = records.groupby("method").skeleton.mean()
    harness.check(links["Known partition"] < links["One group"], "the partition helps the graphs")


def prediction(options: argparse.Namespace) -> None:
    cases = [{"fold": fold, "table": table} for fold in options.folds for table in options.tables]
    run = partial(run_fold, options)
    if options.quick:
        harness.check(all(len(read(options, name)) for name in options.tables), "the tables open")
        cases, run = [{"table": "child"}], partial(quick_fold, options)
    report_held_out(harness.collect("prediction", options, cases, run))


def main() -> None:
    parts = {part.__name__: part for part in (recovery, prediction)}
    parser = harness.parser(__doc__, replicates=10)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--folds", nargs="+", type=int, choices=range(FOLDS), default=range(FOLDS))
    parser.add_argument("--only", choices=parts, help="default: both parts")
    options = parser.parse_args()
    for name in [options.only] if options.only else parts:
        parts[name](options)


if __name__ == "__main__":
    main()
