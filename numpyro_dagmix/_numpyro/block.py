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

from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._mcmc.start import make_sampler, start
from numpyro_dagmix._mcmc.state import Chain
from numpyro_dagmix._mcmc.transition import Record, Sampler, State, transition
from numpyro_dagmix._model.graphs import Constraints
from numpyro_dagmix._model.prior import Prior
from numpyro_dagmix._model.target import RATES, TRACES
from numpyro_dagmix._numpyro.distributions import Partition
from numpyro_dagmix._numpyro.guards import Origin, is_traced, placed
from numpyro_dagmix._numpyro.prior_tables import draw_tables
from numpyro_dagmix._numpyro.row_terms import ModelTerm
from numpyro_dagmix._numpyro.watched_model import WatchedModel
from numpyro_dagmix._table.read import TableLike, read_subjects
from numpyro_dagmix._xla import devices
from numpyro_dagmix._xla.loops import integer, real
from numpyro_dagmix._xla.noise import new_stream

_STATS = (*TRACES, *RATES, "slots_full")


class BlockState(NamedTuple):
    """The block's part of the state of `Gibbs`."""

    z: dict[str, Int[Array, " row"]]
    # The graphs, missing cells and traces as one array: one extra field, which ArviZ can hold.
    mixture: Int[Array, " word"]
    rng_key: Array
    sampler: Sampler
    chain: Chain
    origin: Origin
    coupled: Bool[Array, ""]  # whether a sweep has met a term that depends on two rows' labels


def _pack(parents: Array, imputed: Array, stats: Array) -> Int[Array, " word"]:
    parts = (real(stats), parents.ravel(), integer(imputed))
    return jnp.concatenate([jax.lax.bitcast_convert_type(part, jnp.int32) for part in parts])


def unpack(labels: np.ndarray, mixture: np.ndarray, graph_shape: tuple[int, ...]) -> Record:
    """The (chain, draw, ...) records that `BlockState.mixture` holds."""
    ends = np.cumsum([len(_STATS), np.prod(graph_shape)])
    values, parents, imputed = (part.copy() for part in np.split(np.asarray(mixture), ends, -1))
    stats = dict(zip(_STATS, np.moveaxis(values.view(np.float32), -1, 0), strict=True))
    stats["num_clusters"] = stats["num_clusters"].astype(np.int32)
    return Record(
        labels=labels.astype(np.int8 if graph_shape[0] <= 128 else np.int16),
        parents=parents.view(np.uint32).reshape(*parents.shape[:2], *graph_shape),
        imputed=imputed.astype(np.int8),
        stats=stats,
    )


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
        prior: The strength and the graph prior.
        constraints: What is known about the graphs.
        sampler: As for `dm.fit`, but on an accelerator "auto" is always "parallel". The others
            move the whole `MCMC` to the CPU.
        dag_proposals: Proposals for each cluster's graph each time it is moved.
    """

    sample_field = "z"

    def __init__(
        self,
        model: Callable,
        table: TableLike,
        *,
        prior: Prior | None = None,
        constraints: Constraints | None = None,
        sampler: str = "auto",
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
        self.model: Callable = WatchedModel(model)
        self._model = model
        fixed = replace(choices, prior=replace(choices.prior, concentration=1.0))
        self._problem = Problem(read_subjects(table), fixed)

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

    def draw_tables(
        self, rng_key: Array, labels: Int[Array, "draw row"]
    ) -> Int[np.ndarray, "draw row column"]:
        """For each draw of the labels, a table from the prior, as positions in its levels."""
        rng = np.random.default_rng(np.asarray(new_stream(rng_key)))
        return draw_tables(self._problem, np.asarray(labels), rng)

    def _origin(self, slots: int) -> Origin:
        choices = self._problem.choices
        # A sequential sampler would take the user's other blocks to the CPU with it.
        stays = choices.sampler == "auto" and devices.on_accelerator()
        sampler = "parallel" if stays else self._problem.sampler
        choices = replace(choices, sampler=sampler, num_slots=slots)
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
        sampler = jax.tree.map(jnp.asarray, make_sampler(problem, num_warmup))
        chain = start(problem, sampler, new_stream(start_key), np.int32(0)).mixture
        if not problem.grows:  # a long table starts from the clusters of a subsample
            chain = chain._replace(position=chain.position._replace(labels=integer(labels)))
        packed = _pack(chain.position.parents, chain.position.imputed, jnp.zeros(len(_STATS)))
        z = {site: jnp.asarray(labels)}
        state = BlockState(z, packed, key, sampler, chain, origin, jnp.bool_(False))
        return placed(state, sampler, (model_args, model_kwargs))

    def sample(self, state: BlockState, model_args: tuple, model_kwargs: dict | None) -> BlockState:
        """The state one sweep on, given the other blocks' sites. `Gibbs` calls this."""
        ((site, labels),) = state.z.items()
        model = ModelTerm(self._model, site, model_args, model_kwargs or {})
        # The labels may be those of a warm start on another table.
        partition = self._partition(model, jnp.zeros(len(self._problem.table.codes), labels.dtype))
        state.origin.require_same(self._origin(partition.num_slots))
        key, sweep_key, term_key = jax.random.split(state.rng_key, 3)
        sampler, terms, coupled = state.sampler, None, state.coupled
        if model.dependents(labels):
            sampler, terms = sampler._replace(term=model), model.init(new_stream(term_key), labels)
            coupled |= terms.coupled.any()
        position = state.chain.position._replace(concentration=real(partition.concentration))
        before = State(state.chain._replace(position=position), terms)
        after, draw = transition(new_stream(sweep_key), sampler, before, 1)
        stats = jnp.stack([real(draw.stats[name]) for name in _STATS])
        return state._replace(
            # No error can be raised inside a compiled loop, so wrong labels are withheld.
            z={site: jnp.where(coupled, -1, draw.labels.astype(labels.dtype))},
            mixture=_pack(draw.parents, draw.imputed, stats),
            rng_key=key,
            chain=after.mixture,
            coupled=coupled,
        )

    def get_diagnostics_str(self, state: BlockState) -> str:
        """The words beside the progress bar. This also ends a run whose labels are withheld."""
        require_separable({"some site": state.coupled})
        count = len(np.unique(state.chain.position.labels))
        full = count == len(state.chain.position.parents)
        return f"{count} clusters{' (every slot is full)' if full else ''}"
