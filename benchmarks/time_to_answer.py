"""Wall time of `dagmix fit` on six real tables and of `dagmix demo`, beside peers.

    python benchmarks/time_to_answer.py [--baseline FOLDER] [--rscript PATH] [--tables ...] [--warm]

Each command has a fresh process and an empty cache of compiled programs. With --warm, this
checkout's commands are repeated on the cache that they left. With --rscript, poLCA (Linzer and
Lewis 2011) chooses by BIC among 1 to 6 classes with ten starts each, on the same levels and with
its other defaults. Use an idle machine. Times that are saved in --results are not taken again.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import harness
import numpy as np
import pandas as pd

import numpyro_dagmix as dm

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
POLCA = """
suppressMessages(library(poLCA))
set.seed(0)
table <- read.csv(commandArgs(TRUE)[1])
items <- as.formula(sprintf("cbind(%s) ~ 1", toString(names(table))))
bic <- sapply(1:6, function(classes)
  poLCA(items, table, nclass = classes, nrep = 10, na.rm = FALSE, verbose = FALSE)$bic)
cat("\\n", which.min(bic))
"""


def read(options, table):
    """The table's cells as text, so that a copy of it is read as the file is."""
    path = harness.shared_file(options, FILES[table])
    frame = pd.read_csv(path, dtype=str, keep_default_na=False)
    return frame.iloc[:, :SURVEY_ITEMS] if table == "election" else frame


def timed_command(command, scratch, environment=None):
    """What a command prints, and the seconds that it takes."""
    done, seconds = harness.timed(
        subprocess.run, command, cwd=scratch, env=environment, capture_output=True, text=True
    )
    harness.check(done.returncode == 0, f"{' '.join(command)} runs: {done.stderr[-500:]}")
    return done.stdout, seconds


def run_dagmix(options, verb, version, scratch):
    """The first run of a command and, if it is wanted, a second on the same cache."""
    checkout = options.baseline if version == "baseline" else harness.ROOT
    environment = os.environ | {"XDG_CACHE_HOME": scratch, "PYTHONPATH": str(checkout)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    records = []
    for cache in ("cold", "warm") if options.warm and version == "current" else ("cold",):
        command = [sys.executable, "-m", "numpyro_dagmix", *verb, "--out", f"{scratch}/{cache}"]
        printed, seconds = timed_command(command, scratch, environment)
        note = "" if "\nConverged" in printed else ", not converged"
        records.append({"run": f"{version}, {cache}", "seconds": seconds, "note": note})
    return records


def run_polca(options, path, scratch):
    """poLCA numbers levels from 1, and takes numeric columns cut as the table's codes are."""
    codes = pd.DataFrame(dm.read_table(path).codes).add_prefix("item").astype("Int64")
    (codes.mask(codes < 0) + 1).to_csv(f"{scratch}/codes.csv", index=False)
    Path(scratch, "choose.R").write_text(POLCA)
    printed, seconds = timed_command([options.rscript, "choose.R", "codes.csv"], scratch)
    return [{"run": "poLCA", "seconds": seconds, "note": f", {printed.split()[-1]} classes"}]


def run(options, table, version):
    with tempfile.TemporaryDirectory() as scratch:
        if table == DEMO:
            return [] if version == "poLCA" else run_dagmix(options, [DEMO], version, scratch)
        path = f"{scratch}/{table}.csv"
        read(options, table).to_csv(path, index=False)
        if version == "poLCA":
            return run_polca(options, path, scratch)
        return run_dagmix(options, ["fit", path], version, scratch)


def main():
    parser = harness.parser(__doc__, replicates=1)
    add, names = parser.add_argument, [*FILES, DEMO]
    add("--baseline", type=os.path.abspath, help="a checkout of an earlier commit")
    add("--rscript", type=os.path.abspath, help="the Rscript of an R that has poLCA")
    add("--only", choices=["current", "baseline", "poLCA"], help="default: all that are given")
    add("--tables", nargs="+", choices=names, default=names)
    add("--warm", action="store_true", help="repeat each command on the cache that it left")
    parser.set_defaults(converge=True)
    options = parser.parse_args()
    given = {"current": True, "baseline": options.baseline, "poLCA": options.rscript}
    versions = [name for name in given if given[name] and options.only in (None, name)]
    if not versions:
        parser.error("--only baseline needs --baseline, and --only poLCA needs --rscript")
    tables = ["colon"] if options.quick else options.tables
    cases = [{"table": table, "version": version} for table in tables for version in versions]
    study = "times_to_answer_with_warm" if options.warm else "times_to_answer"
    records = harness.collect(study, options, cases, partial(run, options))
    records["text"] = records.seconds.map("{:.0f} s".format) + records.note
    texts = records.pivot(index="table", columns="run", values="text").reindex(tables).fillna("")
    harness.print_table("The command's wall time", texts.reset_index().to_dict("records"))
    seconds = records.pivot(index="table", columns="run", values="seconds")
    for ours, theirs in ("current, cold", "baseline, cold"), ("current, warm", "poLCA"):
        if ours in seconds and theirs in seconds:
            ratios = (seconds[ours] / seconds[theirs]).dropna()
            mean = np.exp(np.log(ratios.drop(DEMO, errors="ignore")).mean())
            print(f"\n{ours} over {theirs}: {ratios.round(2).to_dict()}")
            print(f"Geometric mean, without the demo: {mean:.2f}")
    if options.quick:
        harness.check((records.note != ", not converged").all(), "the colon trial converges")


if __name__ == "__main__":
    main()
