"""How the parallel sampler scales with rows, columns and clusters, on simulated binary tables.

    python benchmarks/scaling.py [--quick] [--shared PATH] [--only PART ...] [--fresh]

It runs on whichever device JAX finds. Each part runs in a process of its own and is saved under
benchmarks/results/ as it ends, so a stopped run resumes. The output is a Markdown section.
"""

import json
import os
import sys
import tempfile
import warnings
from functools import partial

import harness
import jax
import numpy as np
from scaling_parts import exchange, growth, race, reference, sweeps, whole_fit

# The estimate for 10 ** 8 rows assumes these.
DEVICES, LATENCY, BANDWIDTH = 8, 30e-6, 1e9


def parts(quick, shared):
    """By name: the heading of the part's table, and the work."""
    lengths = {"num_warmup": 45, "num_samples": 25, "num_chains": 2}
    rows = 2000 if quick else 10**5
    shapes = [(20, 2), (20, 10), (20, 30), *([] if quick else [(10, 3), (20, 3), (100, 3)])]
    found = {
        "fit": ("Rows", partial(whole_fit, rows, lengths)),
        "sweeps": ("Time a sweep", partial(sweeps, rows, shared)),
        "growth": ("Columns and clusters", partial(growth, rows, shapes)),
        "exchange": ("Traffic between devices", partial(exchange, rows)),
    }
    if quick:
        return found
    return found | {
        "million": ("Rows", partial(whole_fit, 10**6, lengths)),
        "race-short": ("Time to a stable partition", partial(race, 10**4, 30)),
        "race-middle": ("Time to a stable partition", partial(race, 3 * 10**4, 30)),
        "race": ("Time to a stable partition", partial(race, 10**5, 45)),
        "reference": ("The cardiotoxicity reference", partial(reference, shared, 6000)),
        "default": ("Rows", partial(whole_fit, 10**6, {})),
    }


def measure(work):
    warnings.simplefilter("ignore")  # the tables report convergence
    found = work()
    return found if isinstance(found, list) else [found]


def text(value):
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return f"{value:,}" if type(value) is int else str(value)


def report(results, headings):
    print(f"## Large tables\n\n`python benchmarks/scaling.py`, on {results['device']}. The tables")
    print("are simulated, with 20 binary columns and 3 groups unless stated. ARI is the adjusted")
    print("Rand index against those groups. A chain is stable once its draws' ARI stays within")
    print("0.02 of that of a draw from the true networks.")
    for heading in dict.fromkeys(headings.values()):
        rows = [r for name in headings if headings[name] == heading for r in results.get(name, [])]
        if rows:
            cells = [{name: text(value) for name, value in row.items()} for row in rows]
            harness.print_table(f"### {heading}", cells)
    if {"fit", "million", "exchange", "sweeps"} <= set(results):
        extrapolate(results)


def extrapolate(results):
    fits, traffic = [results[name][0] for name in ("fit", "million")], results["exchange"][0]
    whole = np.array([fit["fit (s)"] + fit["partition (s)"] for fit in fits])
    net = whole - [fit["of it compiling (s)"] for fit in fits]
    print(f"\nTen times the rows take {whole[1] / whole[0]:.1f} times as long, or")
    print(f"{net[1] / net[0]:.1f} times without compiling (target: at most 12).")
    work = results["sweeps"][0]["one chain (ms)"] * 1e-3 * 10**3 / DEVICES
    talk = traffic["collectives a sweep"] * LATENCY + traffic["bytes a sweep"] / BANDWIDTH
    print(
        f"\n**An estimate, not a measurement:** traffic follows the graphs, not the rows. For 10^8 "
        f"rows on {DEVICES} devices like this one, with {LATENCY * 1e6:.0f} µs a collective and "
        f"{BANDWIDTH / 1e9:.0f} GB/s, a sweep would compute for {work:.1f} s and communicate for "
        f"{talk:.3f} s. Each kept draw also gathers 2 bytes a row ({2e8 / BANDWIDTH:.1f} s)."
    )


def main():
    parser = harness.parser(__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", help="parts; 'default' runs only if it is named")
    parser.add_argument("--fresh", action="store_true", help="measure saved parts again")
    options = parser.parse_args()
    known = parts(options.quick, options.shared)
    names = options.only or [name for name in known if name != "default"]
    if set(names) - set(known):
        parser.error(f"--only takes {', '.join(known)}")
    path = harness.ROOT / "benchmarks" / "results" / f"scaling{'-quick' * options.quick}.json"
    path.parent.mkdir(exist_ok=True)
    results = json.loads(path.read_text()) if path.exists() and not options.quick else {}
    run = measure if options.quick else partial(harness.in_fresh_process, measure)
    with tempfile.TemporaryDirectory() as cache:
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", cache)  # shared by the parts
        for name in (name for name in names if options.fresh or name not in results):
            results[name], seconds = harness.timed(run, known[name][1])
            path.write_text(json.dumps(results, indent=1))
            print(f"{name}: {seconds:.0f} s", file=sys.stderr)
    results["device"] = f"{jax.devices()[0].device_kind} with {os.cpu_count()} cores"
    report(results, {name: heading for name, (heading, _) in known.items()})


if __name__ == "__main__":
    main()
