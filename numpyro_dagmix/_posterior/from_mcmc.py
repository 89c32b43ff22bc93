"""A posterior from a finished NumPyro run."""

import warnings
from typing import Any

import jax
import numpy as np

from numpyro_dagmix._errors import DagmixWarning
from numpyro_dagmix._infer.chains import to_state
from numpyro_dagmix._infer.kernel import DAGMixtureGibbs
from numpyro_dagmix._infer.transition import Record
from numpyro_dagmix._moves.noise import new_stream
from numpyro_dagmix._posterior.base import Posterior
from numpyro_dagmix._posterior.collect import to_draws
from numpyro_dagmix._posterior.sampling import describe, with_warnings
from numpyro_dagmix._posterior.schedule import Schedule


def posterior_from_mcmc(mcmc: Any) -> Posterior:
    kernel = getattr(mcmc, "sampler", None)
    if not isinstance(kernel, DAGMixtureGibbs):
        raise ValueError("mcmc must be a numpyro.infer.MCMC whose kernel is dm.DAGMixtureGibbs.")
    if mcmc.last_state is None or mcmc.last_state is mcmc.post_warmup_state and _only_warmed(mcmc):
        raise ValueError("mcmc has no draws yet: call mcmc.run(key, table) first.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DagmixWarning)  # the run gave the reader's notices
        problem = kernel._problem(mcmc._args, mcmc._kwargs)
    last = mcmc.last_state
    if mcmc.num_chains == 1:
        last = jax.tree.map(lambda leaf: leaf[None], last)
    target, _, chain = last.internal
    if not np.array_equal(target.codes[0].T, problem.table.codes):
        raise ValueError(
            "The table is not the one that these chains started on. Run a new MCMC on it."
        )
    fields = jax.device_get(mcmc.get_extra_fields(group_by_chain=True))
    stats = fields | jax.device_get(mcmc.get_samples(group_by_chain=True))
    records = Record(fields["labels"], fields["parents"], fields["imputed"], stats)
    sweeps = int(last.i[0])
    warmup = sweeps - records.labels.shape[1] * mcmc.thinning
    settings = describe(
        problem, mcmc.num_chains, Schedule(warmup, mcmc.thinning, sweeps, None, sweeps)
    )
    return with_warnings(
        Posterior(
            problem.table,
            to_draws(records, problem.table),
            problem.choices.prior,
            problem.choices.constraints,
            settings | {"slots_full": bool(fields["slots_full"].any())},
            to_state(chain, jax.vmap(new_stream)(last.rng_key)),
        )
    )


def _only_warmed(mcmc: Any) -> bool:
    """After `warmup` alone, NumPyro's buffers hold zeros."""
    return not np.all(mcmc.get_samples()["num_clusters"])
