"""Speed, memory and mixing on real tables, beside the compiled yardstick in the same run.

    python benchmarks/speed.py [--quick] [--shared PATH] [--only PART ...]

Each part runs in a fresh process with no compilation cache. Use an idle machine.
"""

import io
import os
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stderr
from functools import partial

import cardiotoxicity
import harness
import jax
import numpy as np
from harness import timed
from numpyro.infer import MCMC
from scipy.stats import entropy

import numpyro_dagmix as dm
from numpyro_dagmix._io.arviz import import_arviz

TRACES = ["num_clusters", "largest_share", "entropy"]
UNSHARED = dm.Prior(sharing=False)
fit = partial(dm.fit, prior=UNSHARED, progress_bar=False)
paper_fit = partial(fit, prior=dm.Prior.paper(), constraints=cardiotoxicity.CONSTRAINTS)


def peak_megabytes():
    return harness.peak_bytes() / 2**20


def traces(fitted):
    posterior = fitted.to_arviz(log_likelihood=False).posterior
    return [posterior[name].values for name in TRACES]


def least_ess(found):
    return min(float(import_arviz().ess(trace)) for trace in found)


def yardstick(options):
    """The yardstick's sampler, on the cardiotoxicity table under the paper's prior."""
    table, reference = cardiotoxicity.load(options.shared)
    oracle = harness.yardstick(options.shared)
    codes = dm.read_table(table).codes
    run = partial(oracle, codes, codes.max(0) + 1, allowed=reference["allowed"])
    run(sweeps=1)  # builds it
    return table, run


def sweep(options):
    table, oracle = yardstick(options)
    sweeps = 500 if options.quick else 8000
    ours = partial(paper_fit, table, sampler="paper", num_chains=1, num_samples=1)
    ours(num_warmup=1)
    pairs = [
        (timed(ours, num_warmup=sweeps)[1], oracle(sweeps=sweeps, burn=sweeps)["seconds"])
        for _ in range(3)
    ]
    own, other = np.median(pairs, 0) / sweeps * 1e6
    return {
        '`sampler="paper"`, a sweep': f"{own:.0f} µs against {other:.0f} µs: {own / other:.1f}×"
    }


def effective_draws(options):
    """Two chains each, one a core, for about the same time. Only ours pays to compile."""
    table, oracle = yardstick(options)
    length = {"num_chains": 2, "num_samples": 60_000, "thinning": 2}
    fitted, seconds = timed(paper_fit, table, seed=options.seed, **length)
    one = partial(oracle, sweeps=150_000, burn=1000, thin=5, moves=40)
    with ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(lambda seed: one(seed=2 * options.seed + seed), (1, 2)))
    shares = np.array([[np.bincount(z, minlength=40) / len(z) for z in run["z"]] for run in runs])
    other = least_ess([(shares > 0).sum(2), shares.max(2), entropy(shares, axis=2)])
    theirs = max(run["seconds"] for run in runs)
    own, other = least_ess(traces(fitted)) / seconds, other / theirs
    text = f"{own:.0f} in {seconds:.0f} s against {other:.0f} in {theirs:.0f} s: {own / other:.2f}×"
    return {"Effective draws a second": text}


def _verdict(fitted, seconds):
    found = fitted.diagnostics()
    verdict = "converged" if found.converged else "not converged"
    return f"{seconds:.0f} s, {fitted.settings['sweeps']:,} sweeps a chain, {verdict}"


def reference(options):
    table, known = cardiotoxicity.load(options.shared)
    fitted, seconds = timed(paper_fit, table)
    gaps = ", ".join(f"{k} {v:.4f}" for k, v in cardiotoxicity.gaps(fitted, known).items())
    return {
        "Paper's prior, default length": f"{_verdict(fitted, seconds)}, {peak_megabytes():.0f} MB",
        "Gaps from the reference": gaps,
    }


def default(options):
    table, _ = cardiotoxicity.load(options.shared)
    fitted, seconds = timed(fit, table, constraints=cardiotoxicity.CONSTRAINTS)
    draws = fit(table, constraints=cardiotoxicity.CONSTRAINTS, num_samples=1000)
    effects = timed(lambda: draws.causal_effect("AC", "CTRCD", optional_edge=True).by_subject())[1]
    return {
        "Default fit, the authors' constraints": _verdict(fitted, seconds),
        "Effects for 4,000 draws": f"{effects:.1f} s: {effects / seconds:.2f} of that fit",
    }


def unconstrained(options):
    table, _ = cardiotoxicity.load(options.shared)
    return {"The default prior, no constraints": _verdict(*timed(fit, table))}


def repeats(options):
    def small(seed, **more):
        table = dm.simulate_paper(100, 0.1, seed=seed).table
        return timed(fit, table, **{"num_warmup": 50, "num_samples": 50} | more)[1]

    seconds, memory = np.transpose(
        [(small(k, progress_bar=False), peak_megabytes()) for k in range(30)]
    )

    def bar_cost(order):
        taken = {bar: small(0, num_samples=1000, progress_bar=bar) for bar in order}
        return taken[True] / taken[False]

    # One pair is noisier than the cost that it measures.
    with redirect_stderr(io.StringIO()):
        costs = [bar_cost(order) for order in [(True, False), (False, True)] * 20]
    low, middle, high = np.quantile(costs, [0.25, 0.5, 0.75])
    return {
        "Thirty fits of one shape": (
            f"first {seconds[0]:.1f} s, slowest other {seconds[1:].max():.1f} s; peak memory "
            f"{memory[1]:.0f} MB after 2 and {memory[-1]:.0f} MB after 30"
        ),
        "Time with the progress bar": f"{middle:.2f}×, quartiles {low:.2f} and {high:.2f}",
    }


def alarm(options):
    from pgmpy.readwrite import BIFReader

    network = BIFReader(options.shared / "data" / "alarm.bif").get_model()
    fitted, seconds = timed(fit, dm.simulate_networks([network], [1000]).table)
    sizes = np.bincount(fitted.partition()).tolist()
    return {"1,000 rows simulated from ALARM": f"{_verdict(fitted, seconds)}; clusters {sizes}"}


def kernel(options):
    """Six chains of the bare NumPyro kernel, on a table where a dense graph can trap one."""
    lengths = {"num_warmup": 5000, "num_samples": 20_000, "thinning": 10, "num_chains": 6}
    gibbs = dm.DAGMixtureGibbs(prior=UNSHARED, search=False)
    mcmc = MCMC(gibbs, **lengths, chain_method="vectorized", progress_bar=False)
    mcmc.run(jax.random.key(0), options.shared / "data" / "votes.csv")
    found = dm.Fit.from_mcmc(mcmc).diagnostics().table
    return {"The kernel on votes": f"R-hat {found.r_hat.max():.3f}, ESS {found.ess_bulk.min():.0f}"}


PARTS = {part.__name__: part for part in (sweep, effective_draws, reference, default)}
PARTS |= {part.__name__: part for part in (unconstrained, repeats, alarm, kernel)}


def run(name, options):
    warnings.simplefilter("ignore", dm.DagmixWarning)
    return PARTS[name](options)


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--seed", type=int, default=0, help="for effective_draws, which is noisy")
    options = parser.parse_args()
    harness.shared_file(options, "yardstick/oracle.cpp")
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    for name in ["sweep"] if options.quick else options.only:
        for measure, value in harness.in_fresh_process(run, name, options).items():
            print(f"| {measure} | {value} |", flush=True)


if __name__ == "__main__":
    main()
