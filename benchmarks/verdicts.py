"""Time to a verdict of default fits on six real tables, beside an earlier checkout in the same run.

    python benchmarks/verdicts.py [--baseline FOLDER] [--tables NAME ...] [--seeds N ...]

Each fit has a fresh process, and no compiled program but in "cardiotoxicity-again", which leaves
five rows out. Use an idle machine.
"""

import os
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

TRACES = ["num_clusters", "largest_share", "entropy", "num_edges", "strength"]
FILES = {
    "cardiotoxicity": "data/cardiotoxicity.csv",
    "cardiotoxicity-again": "data/cardiotoxicity.csv",
    "colon": "trials/colon.csv",
    "votes": "data/votes.csv",
    "legislators": "data/legislators.csv",
    "nhefs": "data/nhefs.csv",
    "election": "data/election.csv",
}


def default_fit(checkout, path, name, seed, cache=None, dropped=0):
    """The package is imported only here, so that each process takes its checkout's."""
    sys.path.insert(0, str(checkout))
    import cardiotoxicity
    import harness

    import numpyro_dagmix as dm

    assert Path(dm.__file__).is_relative_to(checkout)
    warnings.simplefilter("ignore")
    if cache is not None and hasattr(dm, "cache_compilation"):
        os.environ["XDG_CACHE_HOME"] = cache
        dm.cache_compilation()
    table = pd.read_csv(path).iloc[dropped:, : 12 if name == "election" else None]
    rules = cardiotoxicity.CONSTRAINTS if name.startswith("cardio") else None
    start = time.process_time()
    fit, seconds = harness.timed(dm.fit, table, constraints=rules, seed=seed, progress_bar=False)
    cpu = time.process_time() - start
    posterior = fit.to_arviz(log_likelihood=False).posterior
    return harness.convergence(fit) | {
        "seconds": seconds,
        "cpu": cpu,
        "sweeps": fit.settings["sweeps"],
        "ess": float(fit.diagnostics().table.ess_bulk.min()),
        "traces": np.array([posterior[trace].values for trace in TRACES]),
    }


def run(options, table, seed, version):
    import harness

    checkout = (harness.ROOT if version == "This checkout" else options.baseline).resolve()
    path = harness.shared_file(options, FILES[table])
    fit = partial(harness.in_fresh_process, default_fit, checkout, path, table, seed)
    if not table.endswith("again"):
        return [fit()]
    with tempfile.TemporaryDirectory() as cache:
        if version == "This checkout":
            fit(cache)
        return [fit(cache, 5)]


def pooled_r_hat(runs):
    """The worst of the traces, over the chains of all seeds, each thinned to the shortest."""
    import arviz as az

    runs = list(map(np.array, runs))
    length = min(run.shape[2] for run in runs)
    spaced = [run[..., np.linspace(0, run.shape[2] - 1, length).astype(int)] for run in runs]
    return np.nanmax([float(az.rhat(trace)) for trace in np.concatenate(spaced, 1)])


def describe(fits):
    texts = [
        f"{fit.seconds:.0f} s ({fit.cpu:.0f} of CPU), {fit.sweeps:,} sweeps, "
        f"R-hat {fit.r_hat:.3f}, ESS {fit.ess:.0f}" + ("" if fit.converged else ", not converged")
        for fit in fits.itertuples()
    ]
    return "; ".join(texts + [f"pooled {pooled_r_hat(fits.traces):.3f}"] * (len(fits) > 1))


def main():
    import harness

    parser = harness.parser(__doc__, replicates=1)
    parser.add_argument("--baseline", type=Path, help="a checkout of an earlier commit")
    parser.add_argument("--tables", nargs="+", choices=FILES, default=list(FILES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1])
    parser.set_defaults(converge=True)
    options = parser.parse_args()
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    versions = ["This checkout"] + ["Baseline"] * (options.baseline is not None)
    tables, seeds = (["colon"], [0]) if options.quick else (options.tables, options.seeds)
    cases = [{"table": t, "seed": s, "version": v} for t in tables for s in seeds for v in versions]
    records = harness.collect("verdicts", options, cases, partial(run, options))
    harness.print_table(
        "Default fits",
        [
            {"Table": name} | {v: describe(fits) for v, fits in own.groupby("version", sort=False)}
            for name, own in records.groupby("table", sort=False)
        ],
    )
    if options.quick:
        harness.check(records.converged.all(), "the colon trial converges")


if __name__ == "__main__":
    main()
