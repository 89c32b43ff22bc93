"""The time to converged effects: beside BCF, by the number of rows, and through the command."""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import effect_peers
import harness
import trials
from trials import Data

import numpyro_dagmix as dm

CASES = {"colon": None, "hillstrom": 6000, "welfare": 6000}
FEW_ROWS = 4000
QUESTIONS = {
    "First question": ["--outcome", "death"],
    "Another outcome": ["--outcome", "node4"],
    "A column fewer": ["--outcome", "death", "--exclude", "differ"],
}


def ours(data: Data, quick: bool) -> dict[str, Any]:
    """From the frame to the average with its checks; compiling counts, and importing does not."""
    estimate, short = dm.estimate_effect, {"num_warmup": 20, "num_samples": 20} if quick else {}
    with warnings.catch_warnings(action="ignore", category=dm.DagmixWarning):
        study, seconds = harness.timed(
            estimate, data.table(), "treatment", "outcome", progress_bar=False, **short
        )
    return {
        "Seconds": round(seconds, 1),
        "Sweeps": study.mixture.settings["sweeps"],
        "Converged": study.diagnostics().converged,
        "Subjects settled": study.diagnostics().settled["subjects"],
        "Average": "{mean:.4f} ({lower:.4f}, {upper:.4f})".format(**study.average().iloc[0]),
        "Peak GB": round(harness.peak_bytes() / 1e9, 2),
    }


def bcf_seconds(data: Data) -> float:
    features = effect_peers.matrices(data.baseline, data.baseline[:0])[0]
    return harness.timed(effect_peers.sample_bcf, data, features, 0)[1]


def rows_of(options: argparse.Namespace, name: str, rows: int | None) -> Data:
    data = trials.trial(options, name)
    return data if rows is None else trials.split(data, rows, 0)[0]


def beside_bcf(options: argparse.Namespace) -> None:
    table = []
    for name in list(CASES)[: 1 if options.quick else None]:
        data = rows_of(options, name, CASES[name])
        found = harness.in_fresh_process(ours, data, options.quick)
        peer = harness.in_fresh_process(bcf_seconds, data)
        ratio = {"BCF's seconds": round(peer, 1), "Ratio": round(found["Seconds"] / peer, 2)}
        table.append({"Trial": name, "Rows": len(data.outcome)} | found | ratio)
    harness.print_table("Time to converged effects", table)


def by_rows(options: argparse.Namespace) -> None:
    tables = [rows_of(options, "hillstrom", rows) for rows in (FEW_ROWS, None)]
    found = [harness.in_fresh_process(ours, data, options.quick) for data in tables]
    table = [
        {"Rows": len(data.outcome)}
        | row
        | {"Ratio": round(row["Seconds"] / found[0]["Seconds"], 1)}
        for data, row in zip(tables, found, strict=True)
    ]
    harness.print_table("Time and memory by rows, on hillstrom", table)


def command_seconds(options: argparse.Namespace, checkout: Path, cache: str, *flags: str) -> float:
    """`dagmix effect` on colon, from its start to its report, with this folder of programs."""
    table = harness.shared_file(options, "trials/colon.csv").resolve()
    command = [sys.executable, "-m", "numpyro_dagmix", "effect", str(table), "--treatment", "rx"]
    command += ["--out", f"{cache}/out", "--overwrite", *flags]
    settings = os.environ | {"XDG_CACHE_HOME": cache}
    return harness.timed(
        subprocess.run, command, cwd=checkout, env=settings, capture_output=True, check=True
    )[1]


def through_the_command(options: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        seconds = {
            name: command_seconds(options, harness.ROOT, ours, *flags)
            for name, flags in QUESTIONS.items()
        }
        if options.baseline:
            first = QUESTIONS["First question"]
            seconds["Baseline"] = command_seconds(options, options.baseline, theirs, *first)
    unit = seconds.get("Baseline", seconds["First question"])
    table = [
        {"Run": k, "Seconds": f"{s:.1f}", "Ratio": f"{s / unit:.2f}"} for k, s in seconds.items()
    ]
    harness.print_table("The command on colon; the cache is empty at first", table)


def main() -> None:
    parts = {"bcf": beside_bcf, "rows": by_rows, "command": through_the_command}
    parser = harness.parser(__doc__)
    parser.add_argument("--only", choices=parts, help="default: all parts")
    parser.add_argument("--baseline", type=Path, help="an earlier checkout, for the command")
    options = parser.parse_args()
    if not options.quick:
        os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)  # the fresh processes must compile
    for name in [options.only] if options.only else list(parts)[: 1 if options.quick else None]:
        parts[name](options)


if __name__ == "__main__":
    main()
