"""The time to converged effects beside one chain of BCF, and how time and memory grow with rows."""

import argparse
import os
import warnings
from typing import Any

import effect_peers
import harness
import trials
from trials import Data

import numpyro_dagmix as dm

CASES = {"colon": None, "hillstrom": 6000, "welfare": 6000}
FEW_ROWS = 4000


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


def main() -> None:
    parts, parser = {"bcf": beside_bcf, "rows": by_rows}, harness.parser(__doc__)
    parser.add_argument("--only", choices=parts, help="default: both parts")
    options = parser.parse_args()
    if not options.quick:
        os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)  # the fresh processes must compile
    for name in [options.only] if options.only else list(parts)[: 1 if options.quick else None]:
        parts[name](options)


if __name__ == "__main__":
    main()
