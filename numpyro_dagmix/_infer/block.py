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
from numpyro.infer.gibbs import GIBBS_SITES_KWARG, prototype_trace
from numpyro.infer.mcmc import MCMCKernel

from numpyro_dagmix._infer.distributions import Partition
from numpyro_dagmix._infer.problem import Problem, choose
from numpyro_dagmix._infer.row_terms import RowTerms
from numpyro_dagmix._infer.transition import Record, start_chain, transition
from numpyro_dagmix._model.constraints import Constraints
from numpyro_dagmix._model.draws import RATES, TRACES
from numpyro_dagmix._model.prior import Prior
from numpyro_dagmix._model.scalar import integer, real
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._moves import noise
from numpyro_dagmix._moves.chain import Chain
from numpyro_dagmix._moves.plan import Plan
from numpyro_dagmix._table.read import read_table

_STATS = (*TRACES, *RATES, "slots_full")


class BlockState(NamedTuple):
    z: dict[str, Int[Array, " row"]]
    # The graphs, missing cells and traces as one array: one extra field, which ArviZ can hold.
    mixture: Int[Array, " word"]
    rng_key: Array
    internal: tuple[Target, Plan, Chain]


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


class DAGMixtureBlock(MCMCKernel):
    """Samples a `Partition` site of a model, with `table` as further data on the clusters.

    Every site that uses the labels enters each move of the labels. The concentration is that of
    the `Partition`, so it can be a number or a site that another block samples.

    Args:
        model: The model that the other blocks have.
        table: Anything that `dm.fit` takes, with a row for each label.
        prior: The strength and the graph prior.
        constraints: As for `dm.fit`.
        sampler: "collapsed" or "paper".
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
        if sampler not in ("collapsed", "paper"):
            raise ValueError(f'sampler must be "collapsed" or "paper" in a block; got {sampler!r}.')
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

    def _checked_slots(self, site: str, args: tuple, kwargs: dict) -> int:
        """Check the model at values from its prior, which are concrete even under pmap."""
        rows = len(self._problem.table.codes)
        plain: dict[str, Any] = kwargs | {GIBBS_SITES_KWARG: {}}
        with jax.ensure_compile_time_eval():
            trace = prototype_trace(self.model, jax.random.key(0), args, plain)
            partition = trace[site]["fn"]
            if not isinstance(partition, Partition) or partition.shape() != (rows,):
                raise ValueError(
                    f"The site {site!r} must be dm.Partition(concentration, num_rows={rows}), with "
                    "one label for each row of the table, outside any plate."
                )
            values = {
                name: found["value"]
                for name, found in trace.items()
                if found["type"] == "sample" and name != site
            }
            terms = RowTerms(handlers.substitute(self.model, values), site, args, plain)
            if not any(
                isinstance(value, jax.core.Tracer) for value in jax.tree.leaves((args, plain))
            ):
                terms.check_separable(rows, partition.num_slots)
        return partition.num_slots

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
        ((site, labels),) = init_params.items()
        slots = self._checked_slots(site, model_args, model_kwargs or {})
        problem = replace(self._problem, choices=replace(self._problem.choices, num_slots=slots))
        key, start_key = jax.random.split(rng_key)
        chain = start_chain(problem, noise.new_stream(start_key), np.int32(0))
        chain = chain._replace(position=chain.position._replace(labels=integer(labels)))
        target, plan = jax.tree.map(jnp.asarray, (problem.target, problem.plan(num_warmup)))
        mixture = _pack(chain.position.parents, chain.position.imputed, jnp.zeros(len(_STATS)))
        return BlockState({site: jnp.asarray(labels)}, mixture, key, (target, plan, chain))

    def sample(self, state: Any, model_args: tuple, model_kwargs: dict | None) -> Any:
        ((site, labels),) = state.z.items()
        target, plan, chain = state.internal
        terms = RowTerms(self.model, site, model_args, model_kwargs or {})
        concentration = real(terms.trace(labels)[1][site]["fn"].concentration)
        chain = chain._replace(position=chain.position._replace(concentration=concentration))
        extra = terms.matrix(labels, len(chain.position.parents))
        key, sweep_key = jax.random.split(state.rng_key)
        chain, draw = transition(
            noise.new_stream(sweep_key), target, plan, chain, np.int32(1), extra
        )
        stats = jnp.stack([real(draw.stats[name]) for name in _STATS])
        mixture = _pack(draw.parents, draw.imputed, stats)
        return BlockState(
            {site: draw.labels.astype(labels.dtype)}, mixture, key, (target, plan, chain)
        )

    def get_diagnostics_str(self, state: Any) -> str:
        sizes = np.bincount(state.internal[2].position.labels)
        full = np.count_nonzero(sizes) == len(state.internal[2].position.parents)
        return f"{np.count_nonzero(sizes)} clusters{' (every slot is full)' if full else ''}"
