"""How the parallel sampler scales with rows, columns and clusters, on simulated binary tables.

    python benchmarks/scaling.py [--quick] [--shared PATH] [--only PART ...] [--fresh]

It runs on whichever device JAX finds. Each part runs in a process of its own and is saved under
benchmarks/results/ as it ends, so a stopped run resumes. The output is a Markdown section.
"""

import argparse
import importlib.util
import json
import multiprocessing
import os
import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import numpyro_dagmix as dm
from numpyro_dagmix._infer import sharding
from numpyro_dagmix._infer.chains import draws_a_call, run_chains, start_chains
from numpyro_dagmix._infer.problem import Problem, choose
from numpyro_dagmix._posterior.diagnostics import import_arviz

HERE = Path(__file__).resolve().parent
# The estimate for 10 ** 8 rows assumes these.
DEVICES, LATENCY, BANDWIDTH = 8, 30e-6, 1e9


def simulate(rows, width=20, clusters=3):
    """Codes, groups, and the adjusted Rand index of the true networks' best guess and draw."""
    rng = np.random.default_rng(0)
    networks = []
    for _ in range(clusters):
        order = rng.permutation(width)
        parents = [rng.choice(order[:k], min(k, rng.integers(3)), False) for k in range(width)]
        chances = [rng.uniform(0.05, 0.95, 2 ** len(given)) for given in parents]
        networks.append(list(zip(order, parents, chances, strict=True)))
    groups, codes = rng.integers(clusters, size=rows), np.zeros((rows, width), np.int8)

    def chance(table, parents, chances):
        return chances[table[:, parents] @ 2 ** np.arange(len(parents))]

    for group, network in enumerate(networks):
        own = codes[groups == group]
        for child, *family in network:
            own[:, child] = rng.random(len(own)) < chance(own, *family)
        codes[groups == group] = own
    some = codes[:20_000]
    fits = np.array(
        [sum(np.log(abs(1 - some[:, c] - chance(some, *f))) for c, *f in net) for net in networks]
    )
    guesses = fits.argmax(0), (fits + rng.gumbel(size=fits.shape)).argmax(0)
    return codes, groups, [adjusted_rand_score(groups[: len(some)], guess) for guess in guesses]


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def whole_fit(rows, lengths):
    codes, groups, (best, _) = simulate(rows)
    compiling = []
    stages = ("backend_compile_duration", "jaxpr_to_mlir_module_duration")
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * event.endswith(stages))
    )
    seconds, fit = timed(lambda: dm.fit(codes, sampler="parallel", progress_bar=False, **lengths))
    more, partition = timed(fit.partition)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "rows": rows,
        "chains x sweeps": f"{fit.settings['num_chains']} x {fit.settings['sweeps']}",
        "fit (s)": seconds,
        "of it compiling (s)": sum(compiling),
        "partition (s)": more,
        "peak (GB)": peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024),
        "clusters": len(np.unique(partition)),
        "ARI": adjusted_rand_score(groups, partition),
        "ARI of the true networks": best,
        "converged": fit.diagnostics().converged,
    }


def settled(codes, groups):
    """Two chains at the simulated groups, with graphs fitted to them."""
    known = Problem(dm.read_table(codes), choose(None, None, "parallel", groups))
    inputs = jax.device_put((known.target, known.plan(0)))
    state = run_chains(*inputs, start_chains(known, 0, 2), 1, 10)[0]
    return replace(known.target, learn_labels=np.bool_(True)), known.plan(0), state


def sweep_ms(inputs, state, chains, sweeps, mesh=None):
    state = {name: value[:chains] for name, value in state.items()}
    run_chains(*inputs, state, 1, 1, mesh)
    return 1e3 * timed(lambda: run_chains(*inputs, state, 1, sweeps, mesh))[0] / sweeps / chains


def growth(rows, shapes):
    found = []
    for width, clusters in shapes:
        *inputs, state = settled(*simulate(rows, width, clusters)[:2])
        ms = sweep_ms(jax.device_put(inputs), state, 1, 10)
        found.append({"rows": rows, "columns": width, "clusters": clusters, "ms a sweep": ms})
    return found


def load_yardstick(shared):
    spec = importlib.util.spec_from_file_location("yardstick", shared / "yardstick/yardstick.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def sweeps(rows, shared):
    codes, groups, _ = simulate(rows)
    target, plan, state = settled(codes, groups)
    inputs, ours = jax.device_put((target, plan)), int(plan.proposals)
    single = jax.device_put((target, replace(plan, proposals=np.int32(1))))
    found = []
    for proposals, given in ((ours, inputs), (1, single)):
        row = {"rows": rows, "DAG proposals a cluster": proposals}
        row["one chain (ms)"] = sweep_ms(given, state, 1, 20)
        row["two chains at once (ms each)"] = sweep_ms(given, state, 2, 20)
        if (shared / "yardstick").exists():
            run = partial(load_yardstick(shared).oracle, codes, [2] * 20, moves=proposals, init_k=3)
            row["yardstick, one core (ms)"] = 1e3 * run(sweeps=40, thin=40, a=0)["seconds"] / 40
        else:
            row["yardstick, one core (ms)"] = "skipped: not in --shared"
        found.append(row)
    return found


def exchange(rows):
    """What one device puts into collectives, counted as the sweeps run."""
    target, plan, state = settled(*simulate(rows)[:2])
    mesh, sent, count = sharding.make_mesh(jax.devices()[:1]), [], 10

    def counted(collective):
        def call(values, axis):
            jax.debug.callback(lambda: sent.append(values.size * values.dtype.itemsize))
            return collective(values, axis)

        return call

    state = {name: value[:1] for name, value in state.items()}
    with mock.patch.multiple(jax.lax, psum=counted(jax.lax.psum), pmin=counted(jax.lax.pmin)):
        run_chains(*sharding.shard_inputs(mesh, target, plan), state, 1, count, mesh)
    jax.effects_barrier()
    return {
        "rows": rows,
        "collectives a sweep": len(sent) / count,
        "bytes a sweep": sum(sent) / count,
    }


def race(rows, budget):
    """One chain of each sampler from its usual start, without compiling; then StepMix."""
    codes, groups, (_, drawn) = simulate(rows)
    found = []
    for sampler in ("parallel", "collapsed"):
        problem = Problem(dm.read_table(codes), choose(None, None, sampler))
        inputs = jax.device_put((problem.target, problem.plan(45)))
        run_chains(*inputs, start_chains(problem, 1, 1), 0, 1)
        start, state = timed(partial(start_chains, problem, 1, 1))
        clock, stable, trace, step = start, None, [], min(5, draws_a_call(rows))
        while clock < start + budget:
            seconds, (state, draws) = timed(partial(run_chains, *inputs, state, step, 1))
            clock += seconds
            trace += list(draws.stats["log_joint"][0])
            index = adjusted_rand_score(groups[:20_000], draws.labels[0, -1, :20_000])
            stable = (stable or clock) if index > drawn - 0.02 else None
        ess = float(import_arviz().ess(np.float64([trace[len(trace) // 2 :]])))
        found.append(
            {
                "rows": rows,
                "method": sampler,
                "stable after (s)": stable or f"over {clock:.0f}",
                "last ARI": index,
                "ms a sweep": 1e3 * (clock - start) / len(trace),
                "log joint ESS a second": 2 * ess / (clock - start),
            }
        )
    if importlib.util.find_spec("stepmix") is None:
        return [*found, {"rows": rows, "method": "StepMix: skipped, not installed"}]
    from stepmix.stepmix import StepMix

    model = StepMix(3, measurement="binary", random_state=0, progress_bar=0)
    seconds, labels = timed(lambda: model.fit(codes).predict(codes))
    scores = {"stable after (s)": seconds, "last ARI": adjusted_rand_score(groups, labels)}
    return [*found, {"rows": rows, "method": "StepMix, told 3 classes", **scores}]


def reference(shared, samples):
    if not (shared / "reference/cardiotoxicity.npz").exists():
        return {"skipped": "the reference posterior is not in --shared"}
    truth = np.load(shared / "reference/cardiotoxicity.npz")
    table = pd.read_csv(shared / "data/cardiotoxicity.csv")
    names = table.columns
    barred = [(names[u], names[v]) for u, v in np.argwhere(~truth["allowed"]) if u != v]
    model = {"constraints": dm.Constraints(forbidden=barred), "prior": dm.Prior.paper()}
    lengths = {"num_warmup": samples // 5, "num_samples": samples, "num_chains": 2, "thinning": 10}
    fit = dm.fit(table, sampler="parallel", progress_bar=False, **model, **lengths)
    pairs = fit.similarity().to_numpy() - truth["similarity"]
    edges = fit.edge_probabilities().to_numpy() - truth["edge_probabilities"]
    counts = truth["num_clusters"]
    return {
        "chains x sweeps": f"2 x {samples}",
        "similarity, RMS error": float(np.sqrt((pairs**2).mean())),
        "gap between chains": fit.diagnostics().similarity_gap,
        "mean edge probability, worst error": float(abs(edges.mean(0)).max()),
        "gap between chains ": fit.diagnostics().edge_gap,
        "clusters": float(fit._posterior.draws.stats["num_clusters"].mean()),
        "in the reference": float(counts @ np.arange(len(counts))),
    }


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
    return (
        found
        if quick
        else found
        | {
            "million": ("Rows", partial(whole_fit, 10**6, lengths)),
            "race-short": ("Time to a stable partition", partial(race, 10**4, 4)),
            "race": ("Time to a stable partition", partial(race, 10**5, 8)),
            "reference": ("The cardiotoxicity reference", partial(reference, shared, 6000)),
            "default": ("Rows", partial(whole_fit, 10**6, {})),
        }
    )


def measure(work):
    warnings.simplefilter("ignore")  # the tables report convergence
    found = work()
    return found if isinstance(found, list) else [found]


def markdown(rows):
    def text(value):
        if isinstance(value, float):
            return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
        return f"{value:,}" if type(value) is int else str(value)

    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---"] * len(names), *([text(r.get(n, "")) for n in names] for r in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def report(results, headings):
    print(f"## Large tables\n\n`python benchmarks/scaling.py`, on {results['device']}. The tables")
    print("are simulated, with 20 binary columns and 3 groups unless stated. ARI is the adjusted")
    print("Rand index against those groups. A chain is stable once its draws' ARI stays within")
    print("0.02 of that of a draw from the true networks.")
    for heading in dict.fromkeys(headings.values()):
        rows = [r for name in headings if headings[name] == heading for r in results.get(name, [])]
        if rows:
            print(f"\n### {heading}\n\n{markdown(rows)}")
    if not {"fit", "million", "exchange", "sweeps"} <= set(results):
        return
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
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one small table, as a check")
    parser.add_argument("--shared", type=Path, default=HERE.parent.parent / "shared")
    parser.add_argument("--only", nargs="+", help="parts; 'default' runs only if it is named")
    parser.add_argument("--fresh", action="store_true", help="measure saved parts again")
    options = parser.parse_args()
    known = parts(options.quick, options.shared)
    names = options.only or [name for name in known if name != "default"]
    if set(names) - set(known):
        parser.error(f"--only takes {', '.join(known)}")
    path = HERE / "results" / f"scaling{'-quick' * options.quick}.json"
    path.parent.mkdir(exist_ok=True)
    results = json.loads(path.read_text()) if path.exists() and not options.quick else {}
    with tempfile.TemporaryDirectory() as cache:
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", cache)  # shared by the parts
        for name in (name for name in names if options.fresh or name not in results):
            start, work = time.perf_counter(), known[name][1]
            if options.quick:
                results[name] = measure(work)
            else:
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    results[name] = pool.submit(measure, work).result()
            path.write_text(json.dumps(results, indent=1))
            print(f"{name}: {time.perf_counter() - start:.0f} s", file=sys.stderr)
    results["device"] = f"{jax.devices()[0].device_kind} with {os.cpu_count()} cores"
    report(results, {name: heading for name, (heading, _) in known.items()})


if __name__ == "__main__":
    main()
