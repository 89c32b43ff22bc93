"""What the paper's model takes to reach `dm.fit`'s answer, with blocked rounds and without them.

    python benchmarks/moves.py [--tables NAME ...] [--seeds COUNT]

Each sampler has a fresh process with no cache of compiled programs. Times are of the processor.
"""

import time
import warnings
from contextlib import nullcontext
from unittest import mock

import harness
import jax
import time_to_answer

import numpyro_dagmix as dm
from numpyro_dagmix._mcmc import plan

COHORT = "cohort"  # simulated, as in the demo


def measure(path, blocked, seeds):
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", dm.DagmixWarning)
    cohort = dm.simulate_cohort(1000, seed=2)
    table, constraints = (path, None) if path else (cohort.table, cohort.constraints)

    def fit(**options):
        start, prior = time.process_time(), dm.Prior(sharing=False)
        found = dm.fit(table, prior=prior, constraints=constraints, progress_bar=False, **options)
        return found, f"{time.process_time() - start:.0f} s"

    # A plan whose rounds are None does not compile them.
    with nullcontext() if blocked else mock.patch.object(plan, "blocked_draws", lambda *_: None):
        _, compiling = fit(num_warmup=1, num_samples=1)
        fits, seconds = zip(*(fit(seed=seed) for seed in range(seeds)), strict=True)
    return {
        "Compiling": compiling,
        "Fitting": ", ".join(seconds),
        "Sweeps": ", ".join(str(each.settings["sweeps"]) for each in fits),
        "Converged": f"{sum(each.diagnostics().converged for each in fits)} of {seeds}",
    }


def main():
    parser, files = harness.parser(__doc__), time_to_answer.FILES
    parser.add_argument("--tables", nargs="+", choices=[COHORT, *files], default=[COHORT, "nhefs"])
    parser.add_argument("--seeds", type=int, default=3)
    options, rows = parser.parse_args(), []
    for name in [COHORT] if options.quick else options.tables:
        path = None if name == COHORT else harness.shared_file(options, files[name])
        for blocked in True, False:
            seeds = 1 if options.quick else options.seeds
            found = harness.in_fresh_process(measure, path, blocked, seeds)
            rows.append({"Table": name, "Blocked rounds": "Yes" if blocked else "No"} | found)
    harness.print_table("Processor time to the default answer, by seed", rows)


if __name__ == "__main__":
    main()
