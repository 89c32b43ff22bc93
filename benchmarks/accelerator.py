"""Check the samplers on the device that JAX finds, and time them against this machine's CPU.

    python benchmarks/accelerator.py [--quick] [--only PART ...] [--rows N ...] [--chains N ...]

All tables are simulated. Sweeps are timed without compiling, and answers both with and without it.
With no accelerator, the same checks and times run on the CPU alone.
"""

import sys
import warnings
from dataclasses import replace

import harness
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC
from scaling_parts import UNSHARED, simulate
from scipy.stats import multivariate_normal

import numpyro_dagmix as dm
from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._mcmc.start import make_sampler
from numpyro_dagmix._run.chains import run_chains, start_chains
from numpyro_dagmix._run.posterior import posterior_of
from numpyro_dagmix._study.effects.regression import average_traces
from numpyro_dagmix._xla.devices import cores

sys.path.append(str(harness.ROOT / "tests"))
from enumeration import LIMIT, TINY, discrepancies, exact_posterior  # noqa: E402

CPU, DEVICE = jax.devices("cpu")[0], jax.devices()[0]
QUIET = {"progress_bar": False}
MANY_CHAINS = {"num_chains": 40, "num_warmup": 200, "num_samples": 300}
SMALL_TABLE = 1000  # rows


def errors_apart(first, second):
    """The gap between the means of two (chain, draw) traces, in Monte Carlo standard errors."""
    traces = [np.asarray(trace, float) for trace in (first, second)]
    variance = sum(trace.var() / effective_sample_size(trace) for trace in traces)
    return abs(traces[0].mean() - traces[1].mean()) / np.sqrt(variance)


def report(what, errors, repeats=None):
    seed = {
        None: "",
        True: "; a seed fixes the draws",
        False: "; a seed does not fix the draws",
    }
    print(f"{what}: {errors:.1f} standard errors{seed[repeats]}", flush=True)
    harness.check(errors < LIMIT, f"{what} is within {LIMIT} standard errors")


def errors_from(exact, fit):
    """The largest gap from an enumerated posterior. Whole chains are the batches of its errors."""
    draws = posterior_of(fit).draws
    end_to_end = jax.tree.map(
        lambda array: array.reshape(1, -1, *array.shape[2:]),
        (draws.labels, draws.parents, draws.stats),
    )
    return max(discrepancies(exact, *end_to_end).values())


def check_fit(sampler, **lengths):
    first, second = (dm.fit(TINY, sampler=sampler, **lengths, **QUIET) for _ in range(2))
    errors = errors_from(exact_posterior(TINY, strength=None), first)
    repeats = first.assignments.equals(second.assignments)
    report(f'dm.fit(sampler="{sampler}") against enumeration', errors, repeats)


def check_default(options):
    check_fit("auto")


def check_parallel(options):
    check_fit("parallel", **MANY_CHAINS)


def check_study(options):
    table = dm.simulate_cohort(300, seed=0).table

    def averages(device, sampler):
        with jax.default_device(device):
            lengths = {"num_warmup": 100, "num_samples": 100 if options.quick else 300}
            study = dm.estimate_effect(
                table, "treated", "recovered", sampler=sampler, **lengths, **QUIET
            )
            return average_traces(posterior_of(study))["average"]

    first, second = (averages(DEVICE, "parallel") for _ in range(2))
    errors = errors_apart(first, averages(CPU, "collapsed"))
    report("A study against the CPU's collapsed sampler", errors, np.array_equal(first, second))


def check_composed(options):
    outcome = np.array([-1.0, -0.6, 0.9, 1.3, 0.2, -1.1])
    # Five or six clusters would be entered so seldom that no run of this length could show the
    # error of their probabilities. Four slots leave them out, and the enumeration does the same.
    slots = 4

    def model():
        labels = numpyro.sample("labels", dm.Partition(1.0, len(TINY), slots))
        means = numpyro.sample("means", dist.Normal(0, 2).expand([slots]))
        numpyro.sample("y", dist.Normal(means[labels], 1), obs=outcome)

    def log_evidence(rows):
        law = multivariate_normal(np.zeros(len(rows)), np.eye(len(rows)) + 4)
        return law.logpdf(outcome[list(rows)])

    kernel = dm.ComposedGibbs(
        model, TINY, prior=dm.Prior(strength=1), sampler="parallel", search=False
    )
    mcmc = MCMC(kernel, chain_method="vectorized", **MANY_CHAINS, **QUIET)
    mcmc.run(jax.random.key(0))
    exact = exact_posterior(
        TINY, concentration=1.0, block_log_likelihood=log_evidence, num_clusters=range(slots + 1)
    )
    report("A composed model against enumeration", errors_from(exact, dm.Fit.from_mcmc(mcmc)))


def sweeps_a_second(rows, counts):
    """For each number of chains, the parallel sweeps that all make together, on each device."""
    codes, groups, _ = simulate(rows)
    known = Problem(dm.read_table(codes), choose(UNSHARED, None, "parallel", groups))
    sampler = make_sampler(known, 0)
    free = sampler._replace(target=replace(sampler.target, learn_labels=np.True_))
    for count in counts:
        first = start_chains(known, sampler, 0, 1)
        first = jax.tree.map(lambda leaf: leaf.repeat(count, 0), first)  # noqa: B023
        first = first._replace(streams=first.streams + np.arange(count, dtype=np.uint32)[:, None])
        # The graphs settle at the simulated groups, so that the timed sweeps are typical ones.
        settled, _ = run_chains(jax.device_put(sampler), first, 1, 10)
        found = {"Rows": f"{rows:,}", "Chains": count}
        rates = {}
        for device in dict.fromkeys([CPU, DEVICE]):
            with jax.default_device(device):
                placed = jax.device_put(free)
                run_chains(placed, settled, 0, 1)
                _, seconds = harness.timed(run_chains, placed, settled, 1, 2)
                sweeps = int(np.clip(4 / seconds, 5, 100))
                _, seconds = harness.timed(run_chains, placed, settled, 1, sweeps)
            rates[device] = count * sweeps / seconds
        found |= {device.device_kind: f"{rate:,.1f}" for device, rate in rates.items()}
        print(found, file=sys.stderr, flush=True)
        yield found | {"Ratio": f"{rates[DEVICE] / rates[CPU]:.2g}"}


def time_chains(options):
    table = list(sweeps_a_second(SMALL_TABLE, options.chains))
    harness.print_table("Sweeps a second of all chains together, on 20 columns", table)


def time_rows(options):
    table = [row for rows in options.rows for row in sweeps_a_second(rows, [4])]
    harness.print_table("Sweeps a second of all chains together, on 20 columns", table)


def time_answer(options):
    codes, table = simulate(min(options.rows))[0], []
    for device in dict.fromkeys([CPU, DEVICE]):
        with jax.default_device(device):
            runs = (harness.timed(dm.fit, codes, prior=UNSHARED, **QUIET) for _ in range(2))
            (_, cold), (fit, warm) = runs
        run = fit.settings
        table.append(
            {
                "Device": device.device_kind,
                "Sampler": run["sampler"],
                "Chains × sweeps": f"{run['num_chains']} × {run['sweeps']:,}",
                "Converged": fit.diagnostics().converged,
                "Seconds": f"{cold:.1f}",
                "Once compiled": f"{warm:.1f}",
            }
        )
    harness.print_table(f"The default fit of {len(codes):,} rows and 20 columns", table)


PARTS = {
    "default": check_default,
    "parallel": check_parallel,
    "study": check_study,
    "composed": check_composed,
    "chains": time_chains,
    "rows": time_rows,
    "answer": time_answer,
}


def main():
    parser = harness.parser(__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--rows", type=int, nargs="+", default=[10**4, 10**5, 10**6, 10**7])
    parser.add_argument("--chains", type=int, nargs="+", default=[4, 16, 64, 512])
    options = parser.parse_args()
    if options.quick:
        options.rows, options.chains = [SMALL_TABLE], [4]
        options.only = [part for part in options.only if part not in ("chains", "answer")]
    print(f"{DEVICE.device_kind}, {cores()} CPU cores, JAX {jax.__version__}")
    with warnings.catch_warnings(action="ignore", category=dm.DagmixWarning):
        for part in options.only:
            PARTS[part](options)


if __name__ == "__main__":
    main()
