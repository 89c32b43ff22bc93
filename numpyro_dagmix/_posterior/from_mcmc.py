"""A posterior from a finished NumPyro run."""

import warnings
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from numpyro.infer import HMC
from numpyro.infer.gibbs import Gibbs

from numpyro_dagmix._errors import DagmixWarning
from numpyro_dagmix._mcmc.plan import ParallelPlan
from numpyro_dagmix._mcmc.problem import Problem
from numpyro_dagmix._mcmc.transition import Record
from numpyro_dagmix._numpyro.block import DAGMixtureBlock, unpack
from numpyro_dagmix._numpyro.guards import checksums, model_arguments, require_same_problem
from numpyro_dagmix._numpyro.kernel import DAGMixtureGibbs
from numpyro_dagmix._numpyro.row_terms import ComposedModel, ModelTerm
from numpyro_dagmix._posterior.old_mixture import describe, with_warnings
from numpyro_dagmix._posterior.summaries.likelihood import SLOT_NUMBERS, ComposedPosterior
from numpyro_dagmix._run.chains import to_state
from numpyro_dagmix._run.mode_search import may_jump
from numpyro_dagmix._run.posterior import Posterior, to_draws
from numpyro_dagmix._run.schedule import Schedule
from numpyro_dagmix._xla.noise import new_stream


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
    samples = jax.device_get(mcmc.get_samples(group_by_chain=True))
    fields = jax.device_get(mcmc.get_extra_fields(group_by_chain=True))
    if places:
        return with_warnings(_of_block(mcmc, samples, fields, blocks, places[0]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DagmixWarning)  # the run gave the reader's notices
        problem = mcmc.sampler._problem(*model_arguments(mcmc))
    if problem.choices.sampler == "auto":  # which went by the device of the run
        sampler = (
            "parallel" if isinstance(mcmc.last_state.internal[1], ParallelPlan) else "collapsed"
        )
        problem = replace(problem, choices=replace(problem.choices, sampler=sampler))
    require_same_problem(mcmc.last_state.checksums, checksums(problem))
    records = Record(fields["labels"], fields["parents"], fields["imputed"], fields | samples)
    return with_warnings(_posterior(mcmc, mcmc.last_state, problem, records))


def _of_block(
    mcmc: Any, samples: dict[str, Any], fields: dict[str, Any], blocks: list[Any], place: int
) -> Posterior:
    block, state = blocks[place], mcmc.last_state.block_states[place]
    name, latent, (site,) = f"block_states.{place}.mixture", tuple(mcmc.last_state.z), state.z
    if name not in fields:
        raise ValueError(f'The graphs were not kept. Run again with extra_fields=["{name}"].')
    graph_shape = state.internal[2].position.parents.shape[-3:]
    records = unpack(samples[site], fields[name], graph_shape)
    posterior = _posterior(mcmc, state, block._problem, records)

    draws, prior, settings = posterior.draws, block._prior, {"composed": True}
    slots = np.full(draws.parents.shape[:3], -1, records.labels.dtype)
    np.put_along_axis(slots, draws.labels, records.labels, -1)
    wanted = [f"block_states.{i}.diverging" for i, b in enumerate(blocks) if isinstance(b, HMC)]
    lost = tuple(field for field in wanted if field not in fields)
    if wanted and not lost:
        diverging = np.any([fields[field] for field in wanted], 0)
        draws = replace(draws, stats=draws.stats | {"diverging": diverging})

    model = concentration = None
    if set(latent) <= set(samples):  # extra_fields=["~z.site"] drops a site
        # A later edit of the arguments must not change the answers.
        args, kwargs = jax.tree.map(
            lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf,
            model_arguments(mcmc),
        )
        terms = ModelTerm(block.model, site, args, kwargs)
        model = ComposedModel(terms, samples, latent, graph_shape[0], lost)
        concentration = model.concentration_prior()
    if concentration is None:
        settings["concentration_from_model"] = True
    else:
        prior = replace(prior, concentration=concentration)
    return ComposedPosterior(
        posterior.table,
        draws,
        prior,
        posterior.constraints,
        posterior.settings | settings,
        posterior.state | {SLOT_NUMBERS: slots},
        model=model,
    )


def _posterior(mcmc: Any, last: Any, problem: Problem, records: Record) -> Posterior:
    if mcmc.num_chains == 1:
        last = jax.tree.map(lambda leaf: leaf[None], last)
    _, plan, chain = last.internal
    sweeps = int(chain.step[0])
    warmup = sweeps - records.labels.shape[1] * mcmc.thinning
    if warmup < plan.warmup[0]:
        raise ValueError(
            "mcmc has only warmed up, and draws from warm-up do not follow the posterior: call "
            "mcmc.run first."
        )
    schedule = Schedule(warmup, mcmc.thinning, sweeps, None, sweeps)
    full = bool(records.stats["slots_full"].any())
    return Posterior(
        problem.table,
        to_draws(records, problem.table),
        problem.choices.prior,
        problem.choices.constraints,
        describe(problem, mcmc.num_chains, schedule)
        | {"slots_full": full, "lacks_jumps": may_jump(problem)},
        to_state(chain, jax.vmap(new_stream)(last.rng_key)),
    )
