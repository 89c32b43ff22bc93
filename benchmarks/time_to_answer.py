"""Wall time of `dagmix fit` on six real tables and of `dagmix demo`, beside an earlier checkout.

    python benchmarks/time_to_answer.py [--baseline FOLDER] [--tables NAME ...] [--warm]

Each command has a fresh process and an empty cache of compiled programs. With --warm, this
checkout's commands are repeated on the cache that they left. Use an idle machine.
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
DEMO = "demo"
SURVEY_ITEMS = 12  # the election table's first columns


def read(options, table):
    """The table's cells as text, so that a copy of it is read as the file is."""
    path = harness.shared_file(options, FILES[table])
    frame = pd.read_csv(path, dtype=str, keep_default_na=False)
    return frame.iloc[:, :SURVEY_ITEMS] if table == "election" else frame


def run(options, table, version):
    """The first run of a command and, if it is wanted, a second on the same cache."""
    checkout = options.baseline if version == "baseline" else harness.ROOT
    with tempfile.TemporaryDirectory() as scratch:
        verb = [DEMO] if table == DEMO else ["fit", f"{scratch}/{table}.csv"]
        if table != DEMO:
            read(options, table).to_csv(verb[1], index=False)
        environment = os.environ | {"XDG_CACHE_HOME": scratch, "PYTHONPATH": str(checkout)}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        records = []
        for cache in ("cold", "warm") if options.warm and version == "current" else ("cold",):
            command = [sys.executable, "-m", "numpyro_dagmix", *verb, "--out", f"{scratch}/{cache}"]
            done, seconds = harness.timed(
                subprocess.run,
                command,
                cwd=scratch,
                env=environment,
                capture_output=True,
                text=True,
            )
            harness.check(
                done.returncode == 0, f"the command runs on {table}: {done.stderr[-500:]}"
            )
            converged = "\nConverged" in done.stdout
            records.append(
                {"run": f"{version}, {cache}", "seconds": seconds, "converged": converged}
            )
    return records


def main():
    parser = harness.parser(__doc__, replicates=1)
    add, names = parser.add_argument, [*FILES, DEMO]
    add("--baseline", type=os.path.abspath, help="a checkout of an earlier commit")
    add("--only", choices=["current", "baseline"], help="default: both")
    add("--tables", nargs="+", choices=names, default=names)
    add("--warm", action="store_true", help="repeat each command on the cache that it left")
    parser.set_defaults(converge=True)
    options = parser.parse_args()
    versions = (
        [options.only] if options.only else ["current"] + ["baseline"] * bool(options.baseline)
    )
    tables = ["colon"] if options.quick else options.tables
    cases = [{"table": table, "version": version} for table in tables for version in versions]
    study = "command_times_with_warm" if options.warm else "command_times"
    records = harness.collect(study, options, cases, partial(run, options))
    records["text"] = records.seconds.map("{:.0f} s".format)
    records.loc[~records.converged, "text"] += ", not converged"
    texts = records.pivot(index="table", columns="run", values="text").loc[tables]
    harness.print_table("The command's wall time", texts.reset_index().to_dict("records"))
    if len(versions) == 2:
        seconds = records.pivot(index="table", columns="run", values="seconds")
        ratios = seconds["current, cold"] / seconds["baseline, cold"]
        mean = np.exp(np.log(ratios.drop(DEMO, errors="ignore")).mean())
        print(f"\nCold ratios: {ratios.round(3).to_dict()}; geometric mean of the fits {mean:.3f}")
    if options.quick:
        harness.check(records.converged.all(), "the colon trial converges")


if __name__ == "__main__":
    main()
