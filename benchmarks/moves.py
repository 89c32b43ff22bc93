"""What blocked rounds and over-relaxation cost to compile, and what they gain in mixing.

    python benchmarks/moves.py [--tables NAME ...]

Each fit has a fresh process with no cache of compiled programs. Times are of the processor.
"""

import time
import warnings
from contextlib import ExitStack
from unittest import mock

import harness
import jax
import jax.numpy as jnp
import numpy as np
import time_to_answer

import numpyro_dagmix as dm
from numpyro_dagmix._mcmc import overrelaxation, plan
from numpyro_dagmix._queries.monte_carlo import trace_statistics
from numpyro_dagmix._xla.noise import log_gamma

# What to patch. A plan whose rounds are None does not compile them.
VARIANTS = {
    "Default": [],
    "No over-relaxation": [
        (
            overrelaxation,
            "overrelax_gamma",
            lambda noise, _, shape: jnp.exp(log_gamma(noise, shape)),
        ),
        (overrelaxation, "opposite_quantile", lambda below, mass, noise: noise),
    ],
    "No blocked rounds": [(plan, "blocked_draws", lambda *_: None)],
}


def measure(path, variant, sweeps):
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", dm.DagmixWarning)
    table, seconds = dm.read_table(path), []
    with ExitStack() as stack:
        for patch in VARIANTS[variant]:
            stack.enter_context(mock.patch.object(*patch))
        for warmup, length in (1, 1), (sweeps // 4, sweeps):
            start = time.process_time()
            fit = dm.fit(table, num_warmup=warmup, num_samples=length, progress_bar=False)
            seconds.append(time.process_time() - start)
    # Each chain is taken alone, or a chain in another mode would hide how any of them mixes.
    traces = fit._posterior.draws.stats["largest_share"].astype(float)
    effective = len(traces) * np.median([trace_statistics(trace[None])[1] for trace in traces])
    return {
        "Compiling": f"{seconds[0]:.1f} s",
        "Sampling": f"{seconds[1]:.1f} s",
        "Effective draws": f"{effective:.0f}",
        "A second": f"{effective / seconds[1]:.1f}",
    }


def main():
    parser, files = harness.parser(__doc__), time_to_answer.FILES
    parser.add_argument("--tables", nargs="+", choices=files, default=["cardiotoxicity", "nhefs"])
    options = parser.parse_args()
    sweeps, rows = 40 if options.quick else 1200, []
    for name in options.tables[: 1 if options.quick else None]:
        path = harness.shared_file(options, files[name])
        for variant in VARIANTS:
            found = harness.in_fresh_process(measure, path, variant, sweeps)
            rows.append({"Table": name, "Sampler": variant} | found)
    harness.print_table(f"Four chains of {sweeps:,} sweeps", rows)


if __name__ == "__main__":
    main()
