"""The mixture as one block of `numpyro.infer.gibbs.Gibbs`."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int
from numpyro import handlers
from numpyro.infer import init_to_uniform
from numpyro.infer.mcmc import MCMCKernel

from numpyro_dagmix._mcmc.plan import Plan
from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._mcmc.state import Chain
from numpyro_dagmix._mcmc.transition import Record, start_chain
from numpyro_dagmix._model.graphs import Constraints
from numpyro_dagmix._model.prior import Prior
from numpyro_dagmix._model.target import RATES, TRACES, Target
from numpyro_dagmix._numpyro import guards
from numpyro_dagmix._numpyro.distributions import Partition
from numpyro_dagmix._numpyro.guards import one_sweep, placed, require_jittable_arguments
from numpyro_dagmix._numpyro.row_terms import ModelTerm
from numpyro_dagmix._table.read import read_table
from numpyro_dagmix._xla import noise
from numpyro_dagmix._xla.loops import integer, real

_STATS = (*TRACES, *RATES, "slots_full")


class BlockState(NamedTuple):
    z: dict[str, Int[Array, " row"]]
    # The graphs, missing cells and traces as one array: one extra field, which ArviZ can hold.
    mixture: Int[Array, " word"]
    rng_key: Array
    internal: tuple[Target, Plan, Chain]
    checksums: guards.StaticChecksums
    coupling: guards.Coupling


def _pack(parents: Array, imputed: Array, stats: Array) -> Int[Array, " word"]:
    parts = (real(stats), parents.ravel(), integer(imputed))
    return jnp.concatenate([jax.lax.bitcast_convert_type(part, jnp.int32) for part in parts])


def unpack(labels: Any, mixture: Any, graph_shape: tuple[int, ...]) -> Record:
    """The (chain, draw, ...) records that `BlockState.mixture` holds."""
    ends = np.cumsum([len(_STATS), np.prod(graph_shape)])
    values, parents, imputed = (part.copy() for part in np.split(np.asarray(mixture), ends, -1))
    stats = dict(zip(_STATS, np.moveaxis(values.view(np.float32), -1, 0), strict=True))
    stats["num_clusters"] = stats["num_clusters"].astype(np.int32)
    return Record._make(
        [
            np.asarray(labels).astype(np.int8 if graph_shape[0] <= 128 else np.int16),
            parents.view(np.uint32).reshape(*parents.shape[:2], *graph_shape),
            imputed.astype(np.int8),
            stats,
        ]
    )


def _check_early(model: ModelTerm, num_rows: int, slots: int) -> None:
    """Every sweep checks the terms. This spares the wait, and names the site.

    It uses values where NUTS would start, since a vague prior's draws can flatten every term.
    """

    def start(site: dict[str, Any]) -> Any:
        return np.zeros(num_rows, int) if site["name"] == model.site else init_to_uniform(site)

    def coupled(key: Array) -> dict[str, Array]:
        free = model.given({})
        started = handlers.substitute(handlers.seed(free.model, key), substitute_fn=start)
        trace = handlers.trace(started).get_trace(*free.args, **free.kwargs)
        latent = (s for s in trace.values() if s["type"] == "sample" and not s["is_observed"])
        fixed = model.given({site["name"]: site["value"] for site in latent})
        labels = jnp.arange(num_rows) % slots
        names = fixed.dependents(labels)
        found: Any = fixed.terms(key, labels, slots, names).coupled if names else []
        return dict(zip(names, found, strict=True))

    with jax.ensure_compile_time_eval():  # concrete even under pmap
        found = jax.jit(coupled)(jax.random.key(0))
    guards.check_now_or_when_run(guards.require_separable, found)


class DAGMixtureBlock(MCMCKernel):
    """Samples a `Partition` site of a model, with `table` as further data on the clusters.

    Every site that uses the labels enters each move of the labels. The concentration is that of
    the `Partition`, so it can be a number or a site that another block samples. Each observation
    may depend on one row's label, as in ``slope[labels]`` or ``slope[labels[who]]``.

    For ``az.loo``, use ``Fit.from_mcmc(mcmc).to_arviz()``: ``az.from_numpyro`` conditions on labels
    that the observations chose. To predict new rows, see `Fit.slot_probabilities`. Like
    `DAGMixtureGibbs`, the block makes every move of `dm.fit` but the jumps between modes.

    Args:
        model: The model that the other blocks have.
        table: Anything that `dm.fit` takes, with a row for each label.
        prior: The strength and the graph prior.
        constraints: As for `dm.fit`.
        sampler: "collapsed", "parallel" for long tables, "auto" or "paper", as for `dm.fit`.
        dag_proposals: As for `dm.fit`.
    """

    sample_field = "z"

    def __init__(
        self,
        model: Callable,
        table: Any,
        *,
        prior: Prior | None = None,
        constraints: Constraints | None = None,
        sampler: str = "collapsed",
        dag_proposals: int | None = None,
    ) -> None:
        if not callable(model):
            raise ValueError("model must be your NumPyro model: DAGMixtureBlock(model, table).")
        choices = choose(prior, constraints, sampler, dag_proposals=dag_proposals)
        if choices.prior.concentration != Prior().concentration:
            raise ValueError(
                "In a block, the model sets the concentration: leave it out of the Prior, and "
                "give it to dm.Partition."
            )
        self.model = model
        fixed = replace(choices, prior=replace(choices.prior, concentration=1.0))
        self._problem = Problem(read_table(table), fixed)
        self._prior = choices.prior

    def wrap_model(self, wrapper: Callable) -> "DAGMixtureBlock":
        wrapped = copy.copy(self)
        wrapped.model = wrapper(self.model)
        return wrapped

    def refresh(self, state: Any, model_args: tuple, model_kwargs: dict | None) -> Any:
        return state  # nothing that depends on other blocks is kept

    def _with_slots(self, slots: int) -> Problem:
        choices = replace(self._problem.choices, sampler=self._problem.sampler, num_slots=slots)
        return replace(self._problem, choices=choices)

    def _partition(self, model: ModelTerm, labels: Int[Array, " row"]) -> Partition:
        """The labels' distribution, in a model that the block can sample."""
        trace, rows = model.trace(labels), len(self._problem.table.codes)
        partition, scale = trace[model.site]["fn"], trace[model.site]["scale"]
        if (
            not isinstance(partition, Partition)
            or partition.shape() != (rows,)
            or scale is not None
        ):
            raise ValueError(
                f"The site {model.site!r} must be dm.Partition(concentration, num_rows={rows}), "
                "with one label for each row of the table, outside any plate, mask or scale."
            )
        for name, site in trace.items():
            if site["type"] == "sample" and not site["is_observed"] and name != model.site:
                raise ValueError(
                    f"The block cannot sum over the enumerated site {name!r}. Give it a block "
                    "of DiscreteGibbs, or sum it out with a mixture distribution."
                )
        return partition

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Any,
        model_args: tuple,
        model_kwargs: dict | None,
    ) -> BlockState:
        if not init_params or len(init_params) != 1:
            raise ValueError(
                'DAGMixtureBlock owns one site, as in Gibbs([(block, ["labels"]), '
                "(NUTS(model), None)]). For the mixture alone, use dm.DAGMixtureGibbs."
            )
        require_jittable_arguments()
        ((site, labels),) = init_params.items()
        model = ModelTerm(self.model, site, model_args, model_kwargs or {})
        problem = self._with_slots(self._partition(model, labels).num_slots)
        _check_early(model, len(labels), problem.num_slots)
        key, start_key = jax.random.split(rng_key)
        chain = start_chain(problem, noise.new_stream(start_key), np.int32(0))
        if not problem.grows:  # a long table starts from the clusters of a subsample
            chain = chain._replace(position=chain.position._replace(labels=integer(labels)))
        target, plan = jax.tree.map(jnp.asarray, (problem.target, problem.plan(num_warmup)))
        state = BlockState(
            {site: jnp.asarray(labels)},
            _pack(chain.position.parents, chain.position.imputed, jnp.zeros(len(_STATS))),
            key,
            (target, plan, chain),
            guards.StaticChecksums(tuple(guards.checksums(problem).tolist())),
            guards.Coupling(jnp.bool_(False)),
        )
        return placed(state, plan, (model_args, model_kwargs))

    def sample(self, state: Any, model_args: tuple, model_kwargs: dict | None) -> Any:
        ((site, labels),) = state.z.items()
        target, plan, chain = state.internal
        model = ModelTerm(self.model, site, model_args, model_kwargs or {})
        # The labels may be those of a warm start on another table.
        partition = self._partition(model, jnp.zeros(len(self._problem.table.codes), labels.dtype))
        slots = partition.num_slots
        guards.require_same_problem(
            state.checksums.values, guards.checksums(self._with_slots(slots))
        )
        key, sweep_key, check_key = jax.random.split(state.rng_key, 3)
        row_terms, coupled = None, state.coupling.found
        if names := model.dependents(labels):
            terms = model.terms(check_key, labels, slots, names)
            row_terms, coupled = terms.by_row(len(labels)), coupled | terms.coupled.any()
        position = chain.position._replace(concentration=real(partition.concentration))
        chain, draw = one_sweep(
            sweep_key, target, plan, chain._replace(position=position), row_terms
        )
        stats = jnp.stack([real(draw.stats[name]) for name in _STATS])
        return state._replace(
            # Under the user's own jit no error can be raised here, so the labels are withheld.
            z={site: jnp.where(coupled, -1, draw.labels.astype(labels.dtype))},
            mixture=_pack(draw.parents, draw.imputed, stats),
            rng_key=key,
            internal=(target, plan, chain),
            coupling=guards.Coupling(coupled),
        )

    def get_diagnostics_str(self, state: Any) -> str:
        sizes = np.bincount(state.internal[2].position.labels)
        full = np.count_nonzero(sizes) == len(state.internal[2].position.parents)
        return f"{np.count_nonzero(sizes)} clusters{' (every slot is full)' if full else ''}"
