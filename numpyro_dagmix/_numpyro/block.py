"""The mixture as one block of `numpyro.infer.gibbs.Gibbs`."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int
from numpyro import handlers
from numpyro.infer import init_to_sample, init_to_uniform
from numpyro.infer.mcmc import MCMCKernel

from numpyro_dagmix._mcmc.plan import ParallelPlan
from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._mcmc.shared.plan import SharedPlan
from numpyro_dagmix._mcmc.start import make_sampler, start
from numpyro_dagmix._mcmc.state import Chain
from numpyro_dagmix._mcmc.transition import Record, Sampler, State, record, transition
from numpyro_dagmix._model.graphs import Constraints
from numpyro_dagmix._model.prior import PAPER_CONCENTRATION, Prior
from numpyro_dagmix._model.target import on_host
from numpyro_dagmix._numpyro.distributions import Partition
from numpyro_dagmix._numpyro.guards import Origin, is_traced
from numpyro_dagmix._numpyro.prior_tables import draw_tables
from numpyro_dagmix._numpyro.row_terms import FixedTerm, ModelTerm
from numpyro_dagmix._numpyro.starts import searched_starts
from numpyro_dagmix._numpyro.watched_model import WatchedModel
from numpyro_dagmix._table.read import TableLike, read_subjects
from numpyro_dagmix._xla import devices
from numpyro_dagmix._xla.loops import integer, real
from numpyro_dagmix._xla.noise import Stream, new_stream

# For so much of warm-up, searched labels are held while the other blocks fit each cluster's
# parameters. The values that those start from would scatter the rows.
HELD_SHARE = 0.25


class BlockState(NamedTuple):
    """The block's part of the state of `Gibbs`."""

    z: dict[str, Int[Array, " row"]]
    mixture: Record  # the extra field that `Fit.from_mcmc` reads
    i: Int[Array, ""]
    rng_key: Array
    num_warmup: Int[Array, ""]
    sampler: Sampler
    chain: Chain
    origin: Origin
    coupled: Bool[Array, ""]  # whether a sweep has met a term that depends on two rows' labels


def _sweep(stream: Stream, sampler: Sampler, state: State) -> tuple[Chain, Record]:
    after, draw = transition(stream, sampler, state, 1)
    return after.mixture, draw._replace(term=None)


def _sweep_on_host(stream: Stream, sampler: Sampler, state: State) -> tuple[Chain, Record]:
    """A sequential sweep, from inside the user's program on an accelerator, where it is slow."""
    host = devices.scalar_device()

    def call(*arguments: object) -> tuple[Chain, Record]:
        with jax.default_device(host):
            return jax.jit(_sweep)(*jax.device_put(arguments, host))

    shapes = jax.eval_shape(_sweep, stream, sampler, state)
    return jax.pure_callback(call, shapes, stream, sampler, state, vmap_method="sequential")


def _with_frequent_splits(sampler: Sampler) -> Sampler:
    """The sampler with a split or merge in every sweep, if its clusters open in no other way.

    A new cluster takes an empty slot's parameters, which seldom suit it. With the usual rare
    attempts, chains agree only because none has left the start.
    """
    if not isinstance(sampler.plan, SharedPlan):
        return sampler
    return sampler._replace(plan=replace(sampler.plan, split_chance=on_host(1, np.float32)))


def require_separable(coupled: dict[str, Bool[Array, "..."]]) -> None:
    """Refuse a model in which a term depends on two rows' labels. The keys say where it does."""
    for place, found in coupled.items():
        if np.asarray(found).any():
            raise ValueError(
                f"At {place}, a log probability depends on one row's label and on other rows' "
                "labels too. Let each observation pick its parameters by one label, as in "
                "slope[labels[who]], and keep the rows out of to_event and of sums."
            )


def _check_separable(model: ModelTerm, num_rows: int, slots: int) -> None:
    """Look for such terms before the run, where an error can be raised and can name the site.

    A vague prior's draws can flatten every term, so it looks where NUTS would start as well.
    """
    labels, free = jnp.arange(num_rows) % slots, model.given({})

    def latent_values(key: Array, strategy: Callable) -> dict[str, Array]:
        seeded = handlers.substitute(handlers.seed(free.model, key), substitute_fn=strategy)
        started = handlers.substitute(seeded, {model.site: labels})
        sites = handlers.trace(started).get_trace(*free.args, **free.kwargs).values()
        return {
            s["name"]: s["value"] for s in sites if s["type"] == "sample" and not s["is_observed"]
        }

    def coupled(key: Array) -> dict[str, Array]:
        starts = [latent_values(key, strategy) for strategy in (init_to_uniform, init_to_sample)]
        if not (names := model.given(starts[0]).dependents(labels)):
            return {}
        found = jax.lax.map(
            lambda values: model.given(values).terms(key, labels, slots, names).coupled,
            jax.tree.map(lambda *values: jnp.stack(values), *starts),
        )
        return {f"the site {name!r}": found[:, place] for place, name in enumerate(names)}

    with jax.ensure_compile_time_eval():  # concrete even under pmap
        found = jax.jit(coupled)(jax.random.key(0))
    if is_traced(found):  # under the user's own jit, the error comes from the compiled program
        jax.debug.callback(require_separable, found)
    else:
        require_separable(found)


class DAGMixtureBlock(MCMCKernel):
    """Samples a `Partition` site of a model, with `table` as further data on the clusters.

    `ComposedGibbs` sets this block up for you. Under NumPyro's own ``Gibbs``, run it with
    ``extra_fields=["block_states.0.mixture", "block_states.1.diverging"]``, where each number is
    a block's place in the list, and give the slots' NUTS ``adapt_mass_matrix=False``.

    Every site that uses the labels enters each move of the labels. The concentration is that of
    the `Partition`, so it can be a number or a site that another block samples. Each observation
    may depend on one row's label, as in ``slope[labels]`` or ``slope[labels[who]]``.

    For ``az.loo``, use ``Fit.from_mcmc(mcmc).to_arviz()``: ``az.from_numpyro`` gets no log
    likelihood, as it could not sum the labels out. To predict new rows, see `Fit.predictive`.

    Args:
        model: The model that the other blocks have.
        table: Anything that `dm.fit` takes, with a row for each label.
        prior: The strength, the graph prior and whether columns are shared.
        constraints: What is known about the graphs.
        num_subgroups: Hold the number of clusters, so that the model's misfit cannot add any. The
            posterior is then the one given that number, which needs twice as many slots.
        sampler: As for `dm.fit`, but on an accelerator "auto" is always "parallel". Any other
            sweep is made on the host, while the rest of the run stays on the accelerator.
        dag_proposals: Proposals for each cluster's graph each time it is moved.
        search: Whether chains start from the search among modes that `dm.fit` makes in warm-up.
            If not, they start from the site's ``init_params``, or else from a draw of its prior.
            With `num_subgroups`, they start from random labels.
    """

    sample_field = "z"

    def __init__(
        self,
        model: Callable,
        table: TableLike,
        *,
        prior: Prior | None = None,
        constraints: Constraints | None = None,
        num_subgroups: int | None = None,
        sampler: str = "auto",
        dag_proposals: int | None = None,
        search: bool = True,
    ) -> None:
        if not callable(model):
            raise ValueError("model must be your NumPyro model: DAGMixtureBlock(model, table).")
        choices = choose(
            prior, constraints, sampler, dag_proposals=dag_proposals, num_subgroups=num_subgroups
        )
        if choices.prior.concentration not in (None, PAPER_CONCENTRATION):
            raise ValueError(
                "In a block, the model sets the concentration: leave it out of the Prior, and "
                "give it to dm.Partition."
            )
        self.model: Callable = WatchedModel(model)
        self._model = model
        self._problem = Problem(read_subjects(table), choices)  # of the table alone
        self._searches = search

    def wrap_model(self, wrapper: Callable) -> "DAGMixtureBlock":
        """A copy of the block on the wrapped model. `Gibbs` calls this."""
        wrapped = copy.copy(self)
        wrapped.model = wrapped._model = wrapper(self._model)
        return wrapped

    def refresh(
        self, state: BlockState, model_args: tuple, model_kwargs: dict | None
    ) -> BlockState:
        """The same state, since it keeps nothing that depends on the other blocks."""
        return state

    def draw_tables(self, rng_key: Array, labels: Int[Array, "draw row"]) -> dict[str, np.ndarray]:
        """For each draw of the labels, a table from the prior, as `prior_predictive` names it."""
        rng = np.random.default_rng(np.asarray(new_stream(rng_key)))
        codes, numbers = draw_tables(self._problem, np.asarray(labels), rng)
        return {"table": codes} | {f"table/{name}": values for name, values in numbers.items()}

    def _origin(self, slots: int) -> Origin:
        choices = self._problem.choices
        if slots < 2 * (count := choices.num_subgroups or 0):
            raise ValueError(
                f"num_subgroups={count} needs {2 * count} slots or more, and the model's "
                f"dm.Partition has {slots}. Raise its num_slots."
            )
        # A sequential sampler would leave the accelerator for the host in every step.
        stays = choices.sampler == "auto" and devices.on_accelerator()
        sampler = "parallel" if stays else self._problem.sampler
        prior = replace(choices.prior, concentration=1.0)  # each sweep is given the model's
        choices = replace(choices, prior=prior, sampler=sampler, num_slots=slots)
        return Origin(replace(self._problem, choices=choices))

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
        init_params: dict[str, Array] | None,
        model_args: tuple,
        model_kwargs: dict | None,
    ) -> BlockState:
        """The block's first state. `Gibbs` calls this."""
        if not init_params or len(init_params) != 1:
            raise ValueError(
                'DAGMixtureBlock owns one site, as in Gibbs([(block, ["labels"]), '
                "(NUTS(model), None)]). For the mixture alone, use dm.DAGMixtureGibbs."
            )
        ((site, labels),) = init_params.items()
        model = ModelTerm(self._model, site, model_args, model_kwargs or {})
        origin = self._origin(self._partition(model, labels).num_slots)
        problem = origin.problem
        _check_separable(model, len(labels), problem.num_slots)
        key, start_key = jax.random.split(rng_key)
        starts = searched_starts(self._problem) if self._searches else None
        warmup = num_warmup if starts is None else starts.warmup
        sampler = jax.tree.map(jnp.asarray, _with_frequent_splits(make_sampler(problem, warmup)))
        if starts is None:
            chain = start(problem, sampler, new_stream(start_key), np.int32(0)).mixture
            # A long table starts from a subsample's clusters, and a fixed number from that many.
            if not problem.grows and not problem.choices.num_subgroups:
                chain = chain._replace(position=chain.position._replace(labels=integer(labels)))
        else:
            origin = replace(origin, in_doubt=starts.in_doubt)
            chain = starts.pick(start_key, problem.num_slots)
            labels = chain.position.labels.astype(labels.dtype)
        sizes = integer(jnp.bincount(labels, length=problem.num_slots))
        return BlockState(
            z={site: jnp.asarray(labels)},
            mixture=record(sampler.target, chain, sizes),
            i=integer(0),
            rng_key=key,
            num_warmup=integer(num_warmup),
            sampler=sampler,
            chain=chain,
            origin=origin,
            coupled=jnp.bool_(False),
        )

    def sample(self, state: BlockState, model_args: tuple, model_kwargs: dict | None) -> BlockState:
        """The state one sweep on, given the other blocks' sites. `Gibbs` calls this."""
        ((site, labels),) = state.z.items()
        model = ModelTerm(self._model, site, model_args, model_kwargs or {})
        # The labels may be those of a warm start on another table.
        partition = self._partition(model, jnp.zeros(len(self._problem.table.codes), labels.dtype))
        state.origin.require_same(self._origin(partition.num_slots))
        key, sweep_key, term_key = jax.random.split(state.rng_key, 3)
        sampler, terms, coupled = state.sampler, None, state.coupled
        if names := model.dependents(labels):
            found = model.terms(term_key, labels, partition.num_slots, names)
            sampler, terms = sampler._replace(term=FixedTerm()), found.by_row(len(labels))
            coupled |= found.coupled.any()
        if self._searches:
            moves = state.i >= HELD_SHARE * state.num_warmup
            sampler = sampler._replace(target=replace(sampler.target, learn_labels=moves))
        position = state.chain.position._replace(concentration=real(partition.concentration))
        before = State(state.chain._replace(position=position), terms)
        leaves_device = devices.on_accelerator() and not isinstance(sampler.plan, ParallelPlan)
        sweep = _sweep_on_host if leaves_device else _sweep
        chain, draw = sweep(new_stream(sweep_key), sampler, before)
        return state._replace(
            # No error can be raised inside a compiled loop, so wrong labels are withheld.
            z={site: jnp.where(coupled, -1, draw.labels.astype(labels.dtype))},
            mixture=draw,
            i=state.i + 1,
            rng_key=key,
            chain=chain,
            coupled=coupled,
        )

    def get_diagnostics_str(self, state: BlockState) -> str:
        """The words beside the progress bar. This also ends a run whose labels are withheld."""
        require_separable({"some site": state.coupled})
        count = len(np.unique(state.chain.position.labels))
        full = count == len(state.chain.position.parents)
        return f"{count} clusters{' (every slot is full)' if full else ''}"
