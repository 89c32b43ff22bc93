"""Wall time of `dagmix fit FILE` on six real tables, beside an earlier checkout.

    python benchmarks/time_to_answer.py [--baseline FOLDER] [--tables NAME ...]

Each command has a fresh process and an empty cache of compiled programs. Its results stay in the
results folder, where benchmarks/subgroups.py reads the baseline's as long runs.
Use an idle machine.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial

import harness
import numpy as np
import pandas as pd

FILES = {
    "votes": "data/votes.csv",
    "nhefs": "data/nhefs.csv",
    "legislators": "data/legislators.csv",
    "election": "data/election.csv",
    "cardiotoxicity": "data/cardiotoxicity.csv",
    "colon": "trials/colon.csv",
}
SLOW_TABLES = ["votes", "nhefs", "legislators", "election"]
SURVEY_ITEMS = 12  # the election table's first columns


def read(options, table):
    """The table's cells as text, so that a copy of it is read as the file is."""
    path = harness.shared_file(options, FILES[table])
    frame = pd.read_csv(path, dtype=str, keep_default_na=False)
    return frame.iloc[:, :SURVEY_ITEMS] if table == "election" else frame


def results_folder(options, table, version):
    return (options.results / "commands" / version / table).resolve()


def run(options, table, version):
    checkout = options.baseline if version == "baseline" else harness.ROOT
    with tempfile.TemporaryDirectory() as scratch:
        path = f"{scratch}/{table}.csv"
        read(options, table).to_csv(path, index=False)
        out = f"{scratch}/out" if options.quick else results_folder(options, table, version)
        command = [sys.executable, "-m", "numpyro_dagmix", "fit", path, "--out", out, "--overwrite"]
        environment = os.environ | {"XDG_CACHE_HOME": scratch}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        done, seconds = harness.timed(
            subprocess.run, command, cwd=checkout, env=environment, capture_output=True, text=True
        )
    harness.check(done.returncode == 0, f"the command runs on {table}: {done.stderr[-500:]}")
    return [{"seconds": seconds, "converged": "\nConverged" in done.stdout}]


def main():
    parser = harness.parser(__doc__, replicates=1)
    parser.add_argument("--baseline", help="a checkout of an earlier commit")
    parser.add_argument("--only", choices=["current", "baseline"], help="default: both")
    parser.add_argument("--tables", nargs="+", choices=FILES, default=list(FILES))
    parser.set_defaults(converge=True)
    options = parser.parse_args()
    versions = (
        [options.only] if options.only else ["current"] + ["baseline"] * bool(options.baseline)
    )
    tables = ["colon"] if options.quick else options.tables
    cases = [{"table": table, "version": version} for table in tables for version in versions]
    records = harness.collect("commands", options, cases, partial(run, options))
    records["text"] = records.seconds.map("{:.0f} s".format)
    records.loc[~records.converged, "text"] += ", not converged"
    texts = records.pivot(index="table", columns="version", values="text").loc[tables]
    harness.print_table("dagmix fit FILE", texts.reset_index().to_dict("records"))
    if len(versions) == 2:
        seconds = records.pivot(index="table", columns="version", values="seconds")
        ratios = seconds.current / seconds.baseline
        mean = np.exp(np.log(ratios[ratios.index.isin(SLOW_TABLES)]).mean())
        print(f"\nRatios: {ratios.round(3).to_dict()}; geometric mean of the slow four {mean:.3f}")
    if options.quick:
        harness.check(records.converged.all(), "the colon trial converges")


if __name__ == "__main__":
    main()
