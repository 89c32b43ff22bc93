"""Take every table in a folder from file to report, through the installed `dagmix` command.

The runs are short, so this checks the path and times it; the fits need not converge.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

# Other tables get a report of their subgroups and graphs alone.
QUESTIONS = {
    "cardiotoxicity.csv": ("AC", "CTRCD"),
    "cardiotoxicity_raw.csv": ("AC", "CTRCD"),
    "election.csv": ("PARTY", "VOTE3"),
    "legislators.csv": ("treat_out", "responded"),
    "nhefs.csv": ("qsmk", "gained_5kg"),
    "votes.csv": ("Class", "physician-fee-freeze"),
}
RESULTS = ("report.html", "fit.nc", "subjects.csv")


def run(table: Path, out: Path, sweeps: int) -> bool:
    dagmix = shutil.which("dagmix", path=Path(sys.executable).parent) or "dagmix"
    command = [dagmix, "fit", str(table), "--out", str(out), "--overwrite", "--quiet"]
    command += ["--num-warmup", str(sweeps), "--num-samples", str(sweeps)]
    if table.name in QUESTIONS:
        treatment, outcome = QUESTIONS[table.name]
        command += ["--treatment", treatment, "--outcome", outcome]
    start = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True)
    seconds = time.perf_counter() - start
    passed = done.returncode == 0 and all((out / name).exists() for name in RESULTS)
    if passed:
        size = (out / "report.html").stat().st_size / 1e6
        print(f"{table.name:<26}{seconds:6.0f} s   report of {size:.1f} MB", flush=True)
    else:
        print(f"{table.name:<26}FAILED with code {done.returncode}\n{done.stderr}", flush=True)
    return passed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shared", type=Path, default=Path(__file__).parents[2] / "shared")
    parser.add_argument("--out", type=Path, help="keep the results in this folder")
    parser.add_argument("--sweeps", type=int, default=50, help="of warm-up, and again of sampling")
    args = parser.parse_args()
    tables = sorted([*args.shared.glob("*.csv"), *args.shared.glob("data/*.csv")])
    if not tables:
        print(f"Skipped: there is no CSV file in {args.shared} or its data folder.")
        return 0
    with tempfile.TemporaryDirectory() as scratch:
        out = args.out or Path(scratch)
        return int(not all([run(table, out / table.stem, args.sweeps) for table in tables]))  # noqa: C419


if __name__ == "__main__":
    raise SystemExit(main())
