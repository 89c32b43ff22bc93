"""The sampler as a NumPyro kernel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from numpyro_dagmix._mcmc.plan import Plan
from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._mcmc.state import Chain
from numpyro_dagmix._mcmc.transition import STARTING_CLUSTERS, Record, record, start_chain
from numpyro_dagmix._model.graphs import Constraints
from numpyro_dagmix._model.prior import Prior
from numpyro_dagmix._model.target import RATES, TRACES, Target
from numpyro_dagmix._numpyro import guards
from numpyro_dagmix._numpyro.guards import (
    one_sweep,
    placed,
    require_jittable_arguments,
    running_mcmc,
)
from numpyro_dagmix._table.read import read_table
from numpyro_dagmix._xla import noise


class DAGMixtureState(NamedTuple):
    """The fields up to `rng_key` are for users; all but `i` and `rng_key` are collected."""

    z: dict[str, Array]  # the label-invariant traces
    labels: Int[Array, " row"]  # each row's slot
    parents: UInt32[Array, "slot child word"]  # bit p % 32 of word p // 32 marks parent p
    imputed: Int[Array, " hole"]
    slots_full: Int[Array, ""]  # 1 if the clusters used every slot in this sweep
    accept_graph: Float[Array, ""]
    accept_split_merge: Float[Array, ""]
    accept_birth_death: Float[Array, ""]
    accept_strength: Float[Array, ""]
    table_cap_rate: Float[Array, ""]
    i: Int[Array, ""]
    rng_key: Array
    # The table travels here, since NumPyro would keep a stale copy of an array edited in place.
    internal: tuple[Target, Plan, Chain]
    checksums: UInt32[Array, " part"]  # of the problem that `internal` holds


def _state(
    key: Array, internal: tuple[Target, Plan, Chain], checksums: Array, draw: Record
) -> DAGMixtureState:
    return DAGMixtureState(
        z={name: draw.stats[name] for name in TRACES},
        labels=draw.labels,
        parents=draw.parents,
        # ArviZ cannot convert an empty field.
        imputed=draw.imputed if len(draw.imputed) else jnp.zeros(1, jnp.int8),
        i=internal[2].step,
        rng_key=key,
        internal=internal,
        checksums=checksums,
        **{name: draw.stats[name] for name in (*RATES, "slots_full")},
    )


def _step(state: DAGMixtureState) -> DAGMixtureState:
    target, plan, chain = state.internal
    key, sweep_key = jax.random.split(state.rng_key)
    chain, draw = one_sweep(sweep_key, target, plan, chain)
    return _state(key, (target, plan, chain), state.checksums, draw)


class DAGMixtureGibbs(MCMCKernel):
    """A NumPyro kernel for the mixture. Run it on a table, then call `Fit.from_mcmc`.

    The samples are the label-invariant traces. Labels, graphs, acceptance rates and `slots_full`
    are extra fields that are always collected. The arguments are those of `dm.fit`, except that
    `num_slots` cannot grow here: if `slots_full` is ever 1, run again with more.

    A sweep is that of `dm.fit`. Only the jumps between modes are lacking, which `dm.fit` can begin
    on 1,000 rows or more: their proposals are built on the host from all chains' warm-up, and a
    kernel sees one chain at a time, inside a compiled loop.
    """

    model = None  # ArviZ asks for it
    sample_field = "z"
    default_fields = ("z", "labels", "parents", "imputed", "slots_full", *RATES)

    def __init__(
        self,
        *,
        prior: Prior | None = None,
        constraints: Constraints | None = None,
        sampler: str = "auto",
        groups: Any = None,
        num_slots: int | None = None,
        dag_proposals: int | None = None,
    ) -> None:
        self._choices = choose(prior, constraints, sampler, groups, num_slots, dag_proposals)

    def _problem(self, model_args: tuple, model_kwargs: dict | None) -> Problem:
        given = [*model_args, *(model_kwargs or {}).values()]
        if len(given) != 1:
            raise ValueError(
                f"DAGMixtureGibbs takes one table, as in mcmc.run(key, table); got {len(given)} "
                "arguments."
            )
        if guards.is_traced(given):
            raise ValueError(
                "The table is being traced, and DAGMixtureGibbs has to read it. Keep it out of "
                "the arguments of jax.jit and jax.vmap."
            )
        return Problem(read_table(given[0]), self._choices)

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Any,
        model_args: tuple,
        model_kwargs: dict | None,
    ) -> DAGMixtureState:
        if init_params is not None:
            raise ValueError(
                "DAGMixtureGibbs takes no init_params: chains start from dispersed partitions. "
                "To go on from an earlier run, set mcmc.post_warmup_state."
            )
        require_jittable_arguments()
        problem = self._problem(model_args, model_kwargs)
        checksums = guards.checksums(problem)
        # NumPyro calls `init` on a warm start too, and then drops its result.
        warm = getattr(running_mcmc(), "post_warmup_state", None)
        if isinstance(warm, DAGMixtureState):
            guards.check_now_or_when_run(guards.require_same_problem, warm.checksums, checksums)
        target, plan = jax.tree.map(jnp.asarray, (problem.target, problem.plan(num_warmup)))

        def start(key: Array) -> DAGMixtureState:
            key, start_key, turn_key = jax.random.split(key, 3)
            turn = jax.random.randint(turn_key, (), 0, len(STARTING_CLUSTERS))
            chain = start_chain(problem, noise.new_stream(start_key), turn)
            sizes = jnp.bincount(chain.position.labels, length=problem.num_slots).astype(jnp.int32)
            draw = jax.jit(record)(target, chain, sizes)
            return _state(key, (target, plan, chain), jnp.asarray(checksums), draw)

        return placed(start(rng_key) if is_prng_key(rng_key) else jax.vmap(start)(rng_key), plan)

    def sample(
        self, state: DAGMixtureState, model_args: tuple, model_kwargs: dict | None
    ) -> DAGMixtureState:
        return jax.vmap(_step)(state) if jnp.ndim(state.i) else _step(state)

    def get_diagnostics_str(self, state: DAGMixtureState) -> str:
        full = " (every slot is full: raise num_slots)" if state.slots_full else ""
        return f"{state.z['num_clusters']} clusters{full}"
