"""The samplers of `dm.fit` and `dm.estimate_effect` as NumPyro kernels."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from datetime import timedelta
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped, UInt32
from numpy.typing import ArrayLike
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._mcmc.start import STARTING_CLUSTERS, make_sampler, start
from numpyro_dagmix._mcmc.state import Sharing
from numpyro_dagmix._mcmc.transition import Record, Sampler, State, record, transition
from numpyro_dagmix._model.graphs import Constraints
from numpyro_dagmix._model.prior import Prior
from numpyro_dagmix._model.target import RATES, TRACES
from numpyro_dagmix._numpyro.guards import Origin, is_traced, key_compiled_loop, placed
from numpyro_dagmix._numpyro.starts import searched_starts
from numpyro_dagmix._study.design.asked import StudyQuestion
from numpyro_dagmix._study.design.design import design_with_warnings
from numpyro_dagmix._study.posterior import study_problem
from numpyro_dagmix._study.regression.outcome import Parameters
from numpyro_dagmix._study.regression.term import RegressionTerm, make_term
from numpyro_dagmix._table.read import TableLike, read_subjects
from numpyro_dagmix._table.table import Level
from numpyro_dagmix._xla.loops import integer
from numpyro_dagmix._xla.noise import new_stream

DRAW_FIELDS = "labels", "parents", "imputed", "sharing"


class DAGMixtureState(NamedTuple):
    """The fields up to `rng_key` are for users; all but `i` and `rng_key` are collected."""

    z: dict[str, Array]  # the label-invariant traces
    labels: Int[Array, " row"]  # each row's slot
    parents: UInt32[Array, "slot child word"]  # bit p % 32 of word p // 32 marks parent p
    imputed: Shaped[Array, " missing"]
    slots_full: Int[Array, ""]  # 1 if the clusters used every slot in this sweep
    accept_graph: Float[Array, ""]
    accept_split_merge: Float[Array, ""]
    accept_birth_death: Float[Array, ""]
    accept_strength: Float[Array, ""]
    table_cap_rate: Float[Array, ""]
    i: Int[Array, ""]
    rng_key: Array
    num_warmup: Int[Array, ""]
    regression: Parameters | None  # of a study, in padded arrays, for `Study.from_mcmc`
    sharing: Sharing | tuple[()]  # if columns are shared, for `from_mcmc`
    # The table travels here, since NumPyro would keep a stale copy of an array edited in place.
    sampler: Sampler
    chain: State
    origin: Origin


@jax.jit
def _shown(origin: Origin, sampler: Sampler, chain: State, draw: Record) -> dict[str, Any]:
    """The fields of a `DAGMixtureState` that hold a draw."""
    traces = {name: draw.stats[name] for name in TRACES}
    design, term = origin.design, sampler.term
    if design is not None and design.baseline.weights is None and isinstance(term, RegressionTerm):
        comparison = design.comparison
        effects = term.row_effects(chain.term, draw.labels, comparison)
        traces["average_effect"] = effects.mean(where=comparison.rows_among(comparison.among))
    return {
        "z": traces,
        "labels": draw.labels,
        "parents": draw.parents,
        # ArviZ cannot convert an empty field.
        "imputed": draw.imputed if len(draw.imputed) else jnp.zeros(1, jnp.int8),
        "regression": chain.term,
        "sharing": draw.sharing or (),  # ArviZ passes over a tuple, but fails on None
        **{name: draw.stats[name] for name in (*RATES, "slots_full")},
    }


def _step(state: DAGMixtureState) -> DAGMixtureState:
    key, sweep_key = jax.random.split(state.rng_key)
    chain, draw = transition(new_stream(sweep_key), state.sampler, state.chain, 1)
    shown = _shown(state.origin, state.sampler, chain, draw)
    return state._replace(**shown, i=state.i + 1, rng_key=key, chain=chain)


class _TableKernel(MCMCKernel):
    """A kernel that has no model, and takes one table as the argument of `MCMC.run`."""

    model = None  # ArviZ asks for it
    sample_field = "z"
    default_fields: tuple[str, ...] = ("z", *DRAW_FIELDS, "slots_full", *RATES)
    _searches = False
    _latest: Origin | None = None  # that of the last call of `init`

    @abstractmethod
    def _origin(self, table: TableLike) -> Origin:
        """The problem that this kernel makes of a table."""

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: object,
        model_args: tuple,
        model_kwargs: dict | None,
    ) -> DAGMixtureState:
        """The first state of a chain, or of a batch of them. `MCMC` calls this."""
        name, given = type(self).__name__, [*model_args, *(model_kwargs or {}).values()]
        if init_params is not None:
            raise ValueError(
                f"{name} takes no init_params: it chooses where its chains start. "
                "To go on from an earlier run, set mcmc.post_warmup_state."
            )
        if len(given) != 1:
            raise ValueError(
                f"{name} takes one table, as in mcmc.run(key, table); got {len(given)} arguments."
            )
        if is_traced(given):
            raise ValueError(
                f"The table is being traced, and {name} has to read it. Keep it out of "
                "the arguments of jax.jit and jax.vmap."
            )
        origin = self._latest = self._origin(given[0])
        problem, design = origin.problem, origin.design
        term = None if design is None else make_term(design, problem.num_slots)
        starts = searched_starts(problem) if self._searches else None
        origin = replace(origin, in_doubt=starts is not None and starts.in_doubt)
        key_compiled_loop(self, origin)
        warmup = num_warmup if starts is None else starts.warmup
        sampler = jax.tree.map(jnp.asarray, make_sampler(problem, warmup, term))

        def first(key: Array) -> DAGMixtureState:
            key, start_key, turn_key = jax.random.split(key, 3)
            if starts is None:
                turn = jax.random.randint(turn_key, (), 0, len(STARTING_CLUSTERS))
                chain = start(problem, sampler, new_stream(start_key), turn)
            else:
                chain = State(starts.pick(start_key, problem.num_slots))
            sizes = jnp.bincount(chain.mixture.position.labels, length=problem.num_slots)
            draw = record(sampler.target, chain.mixture, sizes.astype(np.int32))
            return DAGMixtureState(
                **_shown(origin, sampler, chain, draw),
                i=integer(0),
                rng_key=key,
                num_warmup=integer(num_warmup),
                sampler=sampler,
                chain=chain,
                origin=origin,
            )

        return placed(first(rng_key) if is_prng_key(rng_key) else jax.vmap(first)(rng_key), sampler)

    def sample(
        self, state: DAGMixtureState, model_args: tuple, model_kwargs: dict | None
    ) -> DAGMixtureState:
        """The state one sweep on. `MCMC` calls this."""
        if self._latest is not None:  # on a warm start, the state is not the one that `init` made
            state.origin.require_same(self._latest)
        return jax.vmap(_step)(state) if jnp.ndim(state.i) else _step(state)

    def get_diagnostics_str(self, state: DAGMixtureState) -> str:
        """The words beside the progress bar."""
        full = " (every slot is full: raise num_slots)" if state.slots_full else ""
        return f"{state.z['num_clusters']} clusters{full}"


class DAGMixtureGibbs(_TableKernel):
    """A NumPyro kernel for the mixture. Run it on a table, then call `Fit.from_mcmc`.

    The samples are the label-invariant traces. Labels, graphs, acceptance rates and `slots_full`
    are extra fields that are always collected. A sweep is that of `dm.fit`.

    Args:
        prior: By default, `Prior()`.
        constraints: What is known about the graphs.
        sampler: "collapsed", "parallel" for long tables, "auto" to choose, or "paper".
        groups: A known partition, as a label for each row, or "one" for a single group.
        num_slots: Room for clusters, as for `dm.fit`. It cannot grow under `MCMC`, so run again
            with more if `slots_full` is ever 1.
        dag_proposals: Proposals for each cluster's graph each time it is moved.
        search: Whether chains start from the search among modes that `dm.fit` makes in warm-up.
            If not, they start from random partitions.
    """

    def __init__(
        self,
        *,
        prior: Prior | None = None,
        constraints: Constraints | None = None,
        sampler: str = "auto",
        groups: ArrayLike | None = None,
        num_slots: int | None = None,
        dag_proposals: int | None = None,
        search: bool = True,
    ) -> None:
        self._choices = choose(prior, constraints, sampler, groups, num_slots, dag_proposals)
        self._searches = search and groups is None

    def _origin(self, table: TableLike) -> Origin:
        return Origin(Problem(read_subjects(table), self._choices))


class EffectGibbs(_TableKernel):
    """A NumPyro kernel for a treatment's effect. Run it on a table, then call `Study.from_mcmc`.

    The starts and sweeps are those of `dm.estimate_effect`. The samples are the mixture's traces
    and ``average_effect``, for which each row is in the cluster that the draw gave it.
    `Study.average` weighs a row's clusters by its baseline columns alone, so the two differ a
    little. With survey weights there is no such sample, since only `Study.from_mcmc` calibrates
    the draws to them.

    Args:
        treatment: The column that is set.
        outcome: The column that may change.
        treated: The treatment's level of interest. It is needed if there are several.
        control: The level to compare with. It is needed unless one is plain, as "placebo" is.
        outcome_level: The level whose probability is compared, in place of the outcome's mean.
        after: Columns measured after treatment. They are set aside, and never adjusted for.
        before: Columns that did come before treatment, although they look as if they came after.
        outcome_type: "binary", "ordinal", "numeric", "count" or "auto".
        time: The column of follow-up times. The outcome then says whether the event was seen.
        horizon: The time by which risks are compared. By default, one is chosen and stated.
        censored: The outcome's level, or levels, that mark censoring. Other events compete.
        units: The column that says which rows belong together.
        among: Whose ``average_effect`` is traced: "all", "treated" or "control".
        constraints: What is known about the graphs of the baseline columns.
        prior: Of the mixture; by default, `Prior()`.
        sampler: Of the mixture: "collapsed", "parallel" or "auto".
        num_slots: Room for clusters, as for `dm.fit`. It cannot grow under `MCMC`, so run again
            with more if `slots_full` is ever 1.
    """

    default_fields = (*_TableKernel.default_fields, "regression")

    def __init__(
        self,
        treatment: str,
        outcome: str,
        *,
        treated: Level | None = None,
        control: Level | None = None,
        outcome_level: Level | None = None,
        after: str | Iterable[str] = (),
        before: str | Iterable[str] = (),
        outcome_type: str = "auto",
        time: str | None = None,
        horizon: float | timedelta | None = None,
        censored: Level | Iterable[Level] | None = None,
        units: str | None = None,
        among: str | None = None,
        constraints: Constraints | None = None,
        prior: Prior | None = None,
        sampler: str = "auto",
        num_slots: int | None = None,
    ) -> None:
        self._choices = choose(prior, constraints, sampler, num_slots=num_slots)
        self._question = StudyQuestion(
            treatment,
            outcome,
            treated,
            control,
            outcome_level,
            after,
            outcome_type,
            time,
            horizon,
            units,
            before,
            censored,
            among,
        )

    def _origin(self, table: TableLike) -> Origin:
        design = design_with_warnings(table, self._question, self._choices.constraints)
        return Origin(study_problem(design, self._choices), design)
