"""A posterior from a finished NumPyro run."""

import warnings
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from numpyro.infer.gibbs import Gibbs

from numpyro_dagmix._errors import DagmixWarning
from numpyro_dagmix._infer.block import DAGMixtureBlock, unpack
from numpyro_dagmix._infer.chains import to_state
from numpyro_dagmix._infer.kernel import DAGMixtureGibbs
from numpyro_dagmix._infer.problem import Problem
from numpyro_dagmix._infer.transition import Record
from numpyro_dagmix._moves.noise import new_stream
from numpyro_dagmix._posterior.base import Posterior
from numpyro_dagmix._posterior.collect import to_draws
from numpyro_dagmix._posterior.sampling import describe, with_warnings
from numpyro_dagmix._posterior.schedule import Schedule


def posterior_from_mcmc(mcmc: Any) -> Posterior:
    kernel = getattr(mcmc, "sampler", None)
    blocks = [block for block, _ in kernel.blocks] if isinstance(kernel, Gibbs) else []
    places = [place for place, block in enumerate(blocks) if isinstance(block, DAGMixtureBlock)]
    if not isinstance(kernel, DAGMixtureGibbs) and len(places) != 1:
        raise ValueError(
            "mcmc must be a numpyro.infer.MCMC whose kernel is dm.DAGMixtureGibbs, or a Gibbs "
            "kernel with one dm.DAGMixtureBlock."
        )
    if mcmc.last_state is None:
        raise ValueError("mcmc has no draws yet: call mcmc.run first.")
    if not places:
        return with_warnings(_posterior(mcmc, mcmc.last_state, *_of_kernel(mcmc)))
    block, state = blocks[places[0]], mcmc.last_state.block_states[places[0]]
    posterior = _posterior(mcmc, state, block._problem, _of_block(mcmc, state, places[0]))
    settings = posterior.settings | {"composed": True}
    return with_warnings(replace(posterior, prior=block._prior, settings=settings))


def _of_kernel(mcmc: Any) -> tuple[Problem, Record]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DagmixWarning)  # the run gave the reader's notices
        problem = mcmc.sampler._problem(mcmc._args, mcmc._kwargs)
    fields = jax.device_get(mcmc.get_extra_fields(group_by_chain=True))
    stats = fields | jax.device_get(mcmc.get_samples(group_by_chain=True))
    return problem, Record(fields["labels"], fields["parents"], fields["imputed"], stats)


def _of_block(mcmc: Any, state: Any, place: int) -> Record:
    name, fields = f"block_states.{place}.mixture", mcmc.get_extra_fields(group_by_chain=True)
    if name not in fields:
        raise ValueError(f'The graphs were not kept. Run again with extra_fields=["{name}"].')
    (site,) = state.z
    graph_shape = state.internal[2].position.parents.shape[-3:]
    return unpack(mcmc.get_samples(group_by_chain=True)[site], fields[name], graph_shape)


def _posterior(mcmc: Any, last: Any, problem: Problem, records: Record) -> Posterior:
    # After `warmup` alone, NumPyro's buffers hold zeros.
    if not np.all(records.stats["num_clusters"]):
        raise ValueError("mcmc has only warmed up: call mcmc.run first.")
    if mcmc.num_chains == 1:
        last = jax.tree.map(lambda leaf: leaf[None], last)
    target, _, chain = last.internal
    codes = problem.target.codes
    if not np.array_equal(target.codes[0], codes):
        raise ValueError("The table is not the one that these chains started on. Run a new MCMC.")
    sweeps = int(chain.step[0])
    warmup = sweeps - records.labels.shape[1] * mcmc.thinning
    schedule = Schedule(warmup, mcmc.thinning, sweeps, None, sweeps)
    full = bool(records.stats["slots_full"].any())
    return Posterior(
        problem.table,
        to_draws(records, problem.table),
        problem.choices.prior,
        problem.choices.constraints,
        describe(problem, mcmc.num_chains, schedule) | {"slots_full": full},
        to_state(chain, jax.vmap(new_stream)(last.rng_key)),
    )
