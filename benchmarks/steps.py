"""How many sequential steps an accelerator makes in a parallel sweep, on simulated binary tables.

    python benchmarks/steps.py [--quick]

It needs no accelerator: it runs that program on the CPU, with a counter in the body of every loop.
"""

from unittest import mock

import harness
import jax
import jax.numpy as jnp
import numpy as np

import numpyro_dagmix as dm
from numpyro_dagmix._mcmc.parallel.sweep import advance
from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._mcmc.start import make_sampler, start

STREAM, MOST_STEPS = np.uint32([1, 2]), 550


def count_steps(rows, sweeps):
    """In each sweep but the first few, from the two simulated groups."""
    rng = np.random.default_rng(0)
    groups = rng.integers(2, size=rows)
    table = dm.read_table(groups[:, None] ^ (rng.random((rows, 6)) < 0.15))
    known = Problem(table, choose(None, None, "parallel", groups))
    chain = start(known, make_sampler(known, 0), STREAM, np.int32(0)).mixture
    problem = Problem(table, choose(None, None, "parallel"))
    counter, while_loop = jax.new_ref(jnp.int32(0)), jax.lax.while_loop

    def counted(goes_on, body, start):
        def step(state):
            counter[...] += 1
            return body(state)

        return while_loop(goes_on, step, start)

    given = STREAM, problem.target, problem.plan(0)
    with mock.patch.multiple(
        jax.lax, while_loop=counted, platform_dependent=lambda *args, default, cpu: default(*args)
    ):
        traced = jax.jit(advance).trace(*given, chain, np.int32(1))
    harness.check("scan[" not in str(traced.jaxpr), "every loop is a while loop, and so is counted")
    sweep, totals = traced.lower().compile(), []
    for _ in range(5 + sweeps):
        chain = sweep(*given, chain, np.int32(1))[0]
        totals.append(int(counter[...]))
    return np.diff(totals[4:])


def main():
    options = harness.parser(__doc__.splitlines()[0]).parse_args()
    sizes, sweeps = ((200,), 5) if options.quick else ((200, 5000, 50_000), 30)
    steps = {rows: count_steps(rows, sweeps) for rows in sizes}
    table = [
        {"rows": f"{rows:,}", "median": f"{np.median(each):.0f}", "mean": f"{each.mean():.0f}"}
        for rows, each in steps.items()
    ]
    harness.print_table("Sequential steps in a parallel sweep of 6 columns", table)
    harness.check(max(map(np.mean, steps.values())) < MOST_STEPS, f"under {MOST_STEPS} steps")
    growth = np.median(steps[sizes[-1]]) / np.median(steps[sizes[0]])
    harness.check(growth < 1.5, "the steps do not grow with the rows")


if __name__ == "__main__":
    main()
