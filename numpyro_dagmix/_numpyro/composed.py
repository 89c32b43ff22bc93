"""The kernel of a model that has the mixture inside it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool
from numpyro.infer import NUTS, Predictive
from numpyro.infer.gibbs import Gibbs, GibbsState, SitesSpec, prototype_trace
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from numpyro_dagmix._errors import whole_number
from numpyro_dagmix._model.graphs import Constraints
from numpyro_dagmix._model.prior import Prior
from numpyro_dagmix._numpyro.block import DAGMixtureBlock
from numpyro_dagmix._numpyro.distributions import Partition
from numpyro_dagmix._numpyro.row_terms import Site
from numpyro_dagmix._table.read import TableLike


class ComposedState(NamedTuple):
    """The state of `Gibbs`, with divergences under the name that NumPyro and ArviZ look for."""

    z: dict[str, Array]
    block_states: tuple[Any, ...]
    rng_key: Array
    diverging: Bool[Array, ""]  # whether any block diverged in this step


class ComposedGibbs(Gibbs):
    """A NumPyro kernel for a model whose `Partition` site also clusters the rows of `table`.

    Each step makes a sweep of the mixture, which moves the labels, and then a step of NUTS for
    every other site. Run it with the model's arguments, then call `Fit.from_mcmc`. The graphs and
    the divergences are always collected, and every ``chain_method`` works.

    Each observation may depend on one row's label, as in ``slope[labels]`` or
    ``slope[labels[who]]``. To predict new rows, use `Fit.predictive`.

    Args:
        model: A NumPyro model with one `Partition` site, which has a label for each row.
        table: Anything that `dm.fit` takes.
        blocks: The kernels of the other sites, as the ``(kernel, sites)`` pairs of NumPyro's
            ``Gibbs``. By default, ``[(NUTS(model, adapt_mass_matrix=False), None)]``. Clusters move
            between slots, and a mass matrix that was adapted to an empty slot makes NUTS diverge
            once a cluster is in it. So adapt one only in a block of sites that all slots share.
        prior: As for `dm.fit`, but the model sets the concentration.
        constraints: What is known about the graphs.
        num_subgroups: Hold the number of clusters, so that the model's misfit cannot add any. The
            posterior is then the one given that number, which needs twice as many slots.
        sampler: As for `dm.fit`, but on an accelerator "auto" is always "parallel". Any other
            sweep is made on the host, while the rest of the run stays on the accelerator.
        dag_proposals: Proposals for each cluster's graph each time it is moved.
        search: Whether chains start from the search among modes that `dm.fit` makes in warm-up.
            If not, they start from the site's ``init_params``, or else from a draw of its prior.
    """

    def __init__(
        self,
        model: Callable,
        table: TableLike,
        *,
        blocks: Sequence[tuple[MCMCKernel, SitesSpec]] | None = None,
        prior: Prior | None = None,
        constraints: Constraints | None = None,
        num_subgroups: int | None = None,
        sampler: str = "auto",
        dag_proposals: int | None = None,
        search: bool = True,
    ) -> None:
        if not callable(model):
            raise ValueError(
                "model must be your NumPyro model, as in ComposedGibbs(model, table). To set up "
                "NUTS yourself, add blocks=[(NUTS(model, ...), None)]."
            )
        if blocks is None:
            blocks = [(NUTS(model, adapt_mass_matrix=False), None)]
        if not isinstance(blocks, Sequence) or not all(map(_is_other_block, blocks)):
            raise ValueError(
                "blocks must list the (kernel, sites) pairs of the sites other than the labels, "
                "as in blocks=[(NUTS(model, adapt_mass_matrix=False), None)]."
            )
        mixture = DAGMixtureBlock(
            model,
            table,
            prior=prior,
            constraints=constraints,
            num_subgroups=num_subgroups,
            sampler=sampler,
            dag_proposals=dag_proposals,
            search=search,
        )
        super().__init__([(mixture, _partition_site), *blocks])
        self._mixture, self._users_model, self._searches = mixture, model, search

    def prior_predictive(self, num_samples: int = 500) -> Callable[..., dict[str, Array]]:
        """NumPyro's `Predictive` from the prior, with draws of the table beside the sites.

        Call the result with a random key and the model's arguments, leaving the observations out.
        Its entry ``"table"`` is (draw, row, column), and holds positions in each column's levels.
        A numeric column's values are also there, as ``"table/<name>"``. The kernel's table gives
        only the columns' names, levels and scales.
        """
        model, count = self._users_model, whole_number(num_samples, "num_samples", 1)

        def draw(rng_key: Array, /, *args: object, **kwargs: object) -> dict[str, Array]:
            sites_key, table_key = jax.random.split(rng_key)
            (labels,) = _partition_site(prototype_trace(model, sites_key, args, kwargs))
            sites = Predictive(model, num_samples=count)(sites_key, *args, **kwargs)
            tables = self._mixture.draw_tables(table_key, sites[labels])
            if taken := sites.keys() & tables:
                raise ValueError(
                    f"The table's draws take the name {min(taken)!r}. Rename that site."
                )
            return sites | jax.tree.map(jnp.asarray, tables)

        return draw

    @property
    def default_fields(self) -> tuple[str, ...]:
        """The fields that `MCMC` always collects, which are all that `Fit.from_mcmc` needs."""
        return "z", "block_states.0.mixture", "diverging"

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: dict[str, Array] | None,
        model_args: tuple,
        model_kwargs: dict | None,
    ) -> ComposedState:
        """The first state of a chain, or of a batch of them. `MCMC` calls this."""

        def first(key: Array, values: dict[str, Array] | None) -> ComposedState:
            state = Gibbs.init(self, key, num_warmup, values, model_args, model_kwargs)
            if self._searches and state.block_states[0].z.keys() & (values or {}):
                raise ValueError(
                    "init_params has labels, which the search among modes would replace. Leave "
                    "them out, or give ComposedGibbs search=False."
                )
            return _with_divergences(state)

        return (first if is_prng_key(rng_key) else jax.vmap(first))(rng_key, init_params)

    def sample(
        self, state: ComposedState, model_args: tuple, model_kwargs: dict | None
    ) -> ComposedState:
        """The state one step on, for a chain or a batch of them. `MCMC` calls this."""
        step = partial(self._step, model_args=model_args, model_kwargs=model_kwargs)
        return step(state) if is_prng_key(state.rng_key) else jax.vmap(step)(state)

    def _step(
        self, state: ComposedState, model_args: tuple, model_kwargs: dict | None
    ) -> ComposedState:
        # A warm start replaces this state's key alone, and Gibbs never hands it to the blocks.
        key, blocks_key = jax.random.split(state.rng_key)
        noise = jax.random.bits(blocks_key, dtype=jnp.uint32)
        blocks = tuple(
            block._replace(rng_key=jax.random.fold_in(block.rng_key, noise))
            if hasattr(block, "rng_key")
            else block
            for block in state.block_states
        )
        moved = super().sample(GibbsState(state.z, blocks, key), model_args, model_kwargs)
        return _with_divergences(moved)


def _is_other_block(block: object) -> bool:
    return (
        isinstance(block, tuple) and len(block) == 2 and not isinstance(block[0], DAGMixtureBlock)
    )


def _partition_site(trace: dict[str, Site]) -> list[str]:
    """The name of the model's one latent `Partition` site, as a list."""
    names = [
        name
        for name, site in trace.items()
        if isinstance(site.get("fn"), Partition) and not site["is_observed"]
    ]
    if len(names) != 1:
        raise ValueError(
            'model must have one site like numpyro.sample("labels", dm.Partition(alpha, '
            f"num_rows)), outside any plate or mask; it has {len(names)}."
        )
    return names


def _with_divergences(state: GibbsState) -> ComposedState:
    flags = [getattr(block, "diverging", False) for block in state.block_states]
    return ComposedState(state.z, state.block_states, state.rng_key, jnp.array(flags).any())
