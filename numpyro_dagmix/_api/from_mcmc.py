"""A posterior from a finished NumPyro run."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jaxtyping import Bool
from numpyro.infer import HMC, MCMC
from numpyro.infer.gibbs import Gibbs

from numpyro_dagmix._api.verdict import warn_of
from numpyro_dagmix._convergence.caps import with_caps
from numpyro_dagmix._convergence.diagnostics import SITE_TRACE
from numpyro_dagmix._errors import warn
from numpyro_dagmix._mcmc.transition import Record, State
from numpyro_dagmix._numpyro import sites
from numpyro_dagmix._numpyro.block import BlockState, DAGMixtureBlock, require_separable
from numpyro_dagmix._numpyro.composed import ComposedGibbs
from numpyro_dagmix._numpyro.distributions import OCCUPIED_SITE
from numpyro_dagmix._numpyro.kernel import (
    DRAW_FIELDS,
    DAGMixtureGibbs,
    DAGMixtureState,
    EffectGibbs,
)
from numpyro_dagmix._numpyro.row_terms import ComposedModel, ModelTerm
from numpyro_dagmix._numpyro.slots import SLOT_NUMBERS, ComposedPosterior
from numpyro_dagmix._run.chains import Chains
from numpyro_dagmix._run.posterior import Posterior, new_posterior
from numpyro_dagmix._run.schedule import Schedule
from numpyro_dagmix._study.posterior import new_study
from numpyro_dagmix._xla.noise import new_stream

NOTABLE_DIVERGENCE_RATE = 0.01
RIVAL_DIVISIONS = (
    "The table may support other divisions of its subjects. Every chain started from the best that "
    "the search found, so their agreement does not rule those out. dm.fit(table).divisions() lists "
    "them, and search=False starts the chains far apart."
)


def fit_posterior(mcmc: MCMC) -> Posterior:
    """The mixture that `DAGMixtureGibbs`, or one `DAGMixtureBlock` under `Gibbs`, has sampled."""
    kernel = getattr(mcmc, "sampler", None)
    blocks = [block for block, _ in kernel.blocks] if isinstance(kernel, Gibbs) else []
    places = [place for place, block in enumerate(blocks) if isinstance(block, DAGMixtureBlock)]
    if not isinstance(kernel, DAGMixtureGibbs) and len(places) != 1:
        raise ValueError(
            "mcmc must be a numpyro.infer.MCMC whose kernel is dm.DAGMixtureGibbs, "
            "dm.ComposedGibbs, or a Gibbs kernel with one dm.DAGMixtureBlock. For dm.EffectGibbs, "
            "use dm.Study.from_mcmc."
        )
    posterior = _of_block(mcmc, places[0]) if places else _of_kernel(mcmc)
    last = mcmc.last_state.block_states[places[0]] if places else mcmc.last_state
    return _judged(posterior, last.origin.in_doubt)


def study_posterior(mcmc: MCMC) -> Posterior:
    """The study that `EffectGibbs` has sampled."""
    if not isinstance(getattr(mcmc, "sampler", None), EffectGibbs):
        raise ValueError(
            "mcmc must be a numpyro.infer.MCMC whose kernel is dm.EffectGibbs. For the mixture's "
            "kernels, use dm.Fit.from_mcmc."
        )
    return _judged(_of_kernel(mcmc))


def _judged(posterior: Posterior, in_doubt: bool = False) -> Posterior:
    posterior = with_caps(posterior)
    if in_doubt:
        warnings = *posterior.warnings, RIVAL_DIVISIONS
        posterior = replace(posterior, warnings=warnings).with_answers_of(posterior)
    warn_of(posterior)
    return posterior


def _collected(mcmc: MCMC) -> tuple[dict, dict]:
    """The samples and the extra fields, by chain and draw, on the host."""
    if mcmc.last_state is None:
        raise ValueError("mcmc has no draws yet: call mcmc.run first.")
    found = mcmc.get_samples(group_by_chain=True), mcmc.get_extra_fields(group_by_chain=True)
    return jax.device_get(found)


def _of_kernel(mcmc: MCMC) -> Posterior:
    (samples, fields), last = _collected(mcmc), mcmc.last_state
    own = {name: fields[name] for name in DRAW_FIELDS} | {"sharing": fields["sharing"] or None}
    records = Record(**own, stats=fields | samples, term=fields.get("regression"))
    return _posterior(mcmc, last, last.chain, records)


def _of_block(mcmc: MCMC, place: int) -> Posterior:
    (samples, fields), blocks = _collected(mcmc), [block for block, _ in mcmc.sampler.blocks]
    last: BlockState = mcmc.last_state.block_states[place]
    require_separable({"some site": last.coupled})
    name, latent, (site,) = f"block_states.{place}.mixture", tuple(mcmc.last_state.z), last.z
    if name not in fields:
        raise ValueError(
            "The graphs were not kept. Run again with the kernel dm.ComposedGibbs(model, table), "
            f'or with extra_fields=["{name}"].'
        )
    if mcmc.post_warmup_state is not None and not isinstance(mcmc.sampler, ComposedGibbs):
        warn(
            "NumPyro's Gibbs ignores the key of a run from post_warmup_state, so all runs from one "
            "state give the same draws. For runs that differ, use dm.ComposedGibbs(model, table)."
        )
    records, num_slots = fields[name], last.origin.problem.num_slots
    posterior = _posterior(mcmc, last, State(last.chain), records)

    draws = posterior.draws
    slots = np.full(draws.parents.shape[:3], -1, records.labels.dtype)
    np.put_along_axis(slots, draws.labels, records.labels, -1)
    wanted = [f"block_states.{i}.diverging" for i, b in enumerate(blocks) if isinstance(b, HMC)]
    if isinstance(mcmc.sampler, ComposedGibbs):
        wanted = ["diverging"]
    lost = tuple(field for field in wanted if field not in fields)
    if wanted and not lost:
        diverging = np.any([fields[field] for field in wanted], 0)
        draws = replace(draws, stats=draws.stats | {"diverging": diverging})
        _warn_of_divergences(diverging)

    model = concentration = None
    if set(latent) <= set(samples):  # extra_fields=["~z.site"] drops a site
        # MCMC has no public name for its arguments, and ArviZ reads these too. They are copied,
        # since a later edit of them must not change the answers.
        args, kwargs = jax.tree.map(
            lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf,
            (mcmc._args, mcmc._kwargs),
        )
        term = ModelTerm(blocks[place].model, site, args, kwargs)
        own = {key: value for key, value in samples.items() if not key.endswith(OCCUPIED_SITE)}
        model = ComposedModel(term, own, latent, num_slots, lost)
        concentration = model.concentration_prior()
    composed = ComposedPosterior(
        posterior.table,
        draws,
        replace(posterior.prior, concentration=concentration),
        posterior.constraints,
        replace(posterior.run, composed=True, concentration_from_model=concentration is None),
        posterior.state | {SLOT_NUMBERS: slots},
        model=model,
    )
    for label, trace in sites.traces(composed).items():  # so that the verdict judges them too
        draws.stats[SITE_TRACE + label.replace("/", ".")] = trace
    return composed


def _warn_of_divergences(diverging: Bool[np.ndarray, "chain draw"]) -> None:
    """Divergences can bias every chain alike, which the verdict would not show."""
    if (share := diverging.mean(1).max()) > NOTABLE_DIVERGENCE_RATE:
        warn(
            f"NUTS diverged in {share:.0%} of a chain's steps, so the model's sites may be biased "
            "or stuck. A mass matrix that was adapted to an empty slot fails once a cluster moves "
            "in, so give NUTS adapt_mass_matrix=False, as dm.ComposedGibbs does by default. If it "
            "has that already, raise num_warmup or its target_accept_prob."
        )


def _posterior(
    mcmc: MCMC, last: DAGMixtureState | BlockState, state: State, records: Record
) -> Posterior:
    """The posterior of these records, whose chains ended in `state`."""
    keys, (problem, design) = last.rng_key, (last.origin.problem, last.origin.design)
    if mcmc.num_chains == 1:
        keys, state = jax.tree.map(lambda leaf: leaf[None], (keys, state))
    chains = jax.device_get(Chains(jax.vmap(new_stream)(keys), state))
    sweeps = int(np.max(last.i))
    warmup = sweeps - records.labels.shape[1] * mcmc.thinning
    if warmup < np.max(last.num_warmup):
        raise ValueError(
            "mcmc has only warmed up, and draws from warm-up do not follow the posterior: call "
            "mcmc.run first."
        )
    schedule = Schedule(warmup, mcmc.thinning, sweeps, None, sweeps)
    new = new_posterior if design is None else partial(new_study, design)
    found = new(problem, chains, schedule).with_records(records)
    return replace(
        found, run=replace(found.run, slots_full=bool(records.stats["slots_full"].any()))
    )
