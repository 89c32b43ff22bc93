"""The measurements of scaling.py. Each gives one row of a table, or a list of rows."""

import importlib.util
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import cardiotoxicity
import jax
import numpy as np
from harness import peak_bytes, timed, yardstick
from sklearn.metrics import adjusted_rand_score

import numpyro_dagmix as dm
from numpyro_dagmix._io.arviz import import_arviz
from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._mcmc.start import make_sampler
from numpyro_dagmix._mcmc.transition import Sampler
from numpyro_dagmix._run import sharding
from numpyro_dagmix._run.chains import draws_a_call, run_chains, start_chains

UNSHARED = dm.Prior(sharing=False)  # the parallel sampler is of the paper's model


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


def whole_fit(rows, lengths):
    codes, groups, (best, _) = simulate(rows)
    compiling = []
    stages = ("backend_compile_duration", "jaxpr_to_mlir_module_duration")
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * event.endswith(stages))
    )
    run = {"prior": UNSHARED, "sampler": "parallel", "until": "all", "progress_bar": False}
    fit, seconds = timed(dm.fit, codes, **run, **lengths)
    partition, more = timed(fit.partition)
    found = {
        "rows": rows,
        "chains x sweeps": f"{fit.settings['num_chains']} x {fit.settings['sweeps']}",
        "fit (s)": seconds,
        "of it compiling (s)": sum(compiling),
        "partition (s)": more,
        "peak (GB)": peak_bytes() / 1e9,
        "clusters": len(np.unique(partition)),
        "ARI": adjusted_rand_score(groups, partition),
        "ARI of the true networks": best,
        "converged": fit.diagnostics().converged,
        "similarity gap": fit.diagnostics().similarity_gap,
    }
    return found if lengths else found | after_sampling(fit)


def after_sampling(fit):
    effect, querying = timed(fit.causal_effect, *fit.table.names[:2], optional_edge=True)
    with tempfile.TemporaryDirectory() as folder:
        saving = timed(fit.save, Path(folder, "fit.nc"))[1]
        report = querying + timed(dm.write_report, effect, Path(folder, "report.html"))[1]
    return {
        "saving (s)": saving,
        "effects and report (s)": report,
        "peak with them (GB)": peak_bytes() / 1e9,
    }


def settled(codes, groups):
    """Two chains at the simulated groups, with graphs fitted to them."""
    known = Problem(dm.read_table(codes), choose(UNSHARED, None, "parallel", groups))
    sampler = jax.device_put(make_sampler(known, 0))
    chains, _ = run_chains(sampler, start_chains(known, sampler, 0, 2), 1, 10)
    return replace(known.target, learn_labels=np.bool_(True)), known.plan(0), chains


def sweep_ms(inputs, state, chains, sweeps):
    state = jax.tree.map(lambda leaf: leaf[:chains], state)
    run_chains(Sampler(*inputs), state, 1, 1)
    return 1e3 * timed(run_chains, Sampler(*inputs), state, 1, sweeps)[1] / sweeps / chains


def growth(rows, shapes):
    found = []
    for width, clusters in shapes:
        *inputs, state = settled(*simulate(rows, width, clusters)[:2])
        ms = sweep_ms(jax.device_put(inputs), state, 1, 10)
        found.append({"rows": rows, "columns": width, "clusters": clusters, "ms a sweep": ms})
    return found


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
            run = partial(yardstick(shared), codes, [2] * 20, moves=proposals, init_k=3)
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

    state = jax.tree.map(lambda leaf: leaf[:1], state)
    with mock.patch.multiple(jax.lax, psum=counted(jax.lax.psum), pmin=counted(jax.lax.pmin)):
        run_chains(sharding.sharded(mesh, Sampler(target, plan)), state, 1, count, mesh)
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
        problem = Problem(dm.read_table(codes), choose(UNSHARED, None, sampler))
        inputs = jax.device_put((problem.target, problem.plan(45)))
        run_chains(Sampler(*inputs), start_chains(problem, Sampler(*inputs), 1, 1), 0, 1)
        state, start = timed(start_chains, problem, Sampler(*inputs), 1, 1)
        clock, stable, trace, step = start, None, [], min(5, draws_a_call(rows))
        while clock < start + budget:
            (state, draws), seconds = timed(run_chains, Sampler(*inputs), state, step, 1)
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
    labels, seconds = timed(lambda: model.fit(codes).predict(codes))
    scores = {"stable after (s)": seconds, "last ARI": adjusted_rand_score(groups, labels)}
    return [*found, {"rows": rows, "method": "StepMix, told 3 classes", **scores}]


def reference(shared, samples):
    if not (shared / "reference/cardiotoxicity.npz").exists():
        return {"skipped": "the reference posterior is not in --shared"}
    table, truth = cardiotoxicity.load(shared)
    model = {"constraints": cardiotoxicity.CONSTRAINTS, "prior": dm.Prior.paper()}
    lengths = {"num_warmup": samples // 5, "num_samples": samples, "num_chains": 2, "thinning": 10}
    fit = dm.fit(table, sampler="parallel", progress_bar=False, **model, **lengths)
    gaps, counts = cardiotoxicity.gaps(fit, truth), truth["num_clusters"]
    return {
        "chains x sweeps": f"2 x {samples}",
        "similarity, RMS error": float(gaps["similarity"]),
        "gap between chains": fit.diagnostics().similarity_gap,
        "mean edge probability, worst error": float(gaps["edges"]),
        "gap between chains ": fit.diagnostics().edge_gap,
        "clusters": float(fit._posterior.draws.stats["num_clusters"].mean()),
        "in the reference": float(counts @ np.arange(len(counts))),
    }
