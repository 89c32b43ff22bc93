"""NumPyro distributions for a categorical DAG and for the partition."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float, Int
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from numpyro_dagmix._errors import whole_number

# A composed model's samples have this deterministic site: the number of slots that hold a row.
OCCUPIED_SITE = "num_occupied_slots"


class CategoricalDAG(Distribution):
    """Rows of integer codes from one DAG and its conditional tables.

    Args:
        parents: For each column, the positions of its parents.
        tables: For each column, probabilities of shape ``(*batch, *parent levels, levels)``, with
            the parents' axes in the order of `parents`.
    """

    arg_constraints: dict[str, Any] = {}
    pytree_data_fields = ("tables",)
    pytree_aux_fields = ("parents", "levels", "lenient")

    def __init__(
        self,
        parents: Sequence[Sequence[int]],
        tables: Sequence[ArrayLike],
        *,
        validate_args: bool | None = None,
    ) -> None:
        if len(parents) != len(tables):
            raise ValueError(
                f"parents has {len(parents)} entries and tables {len(tables)}: give one a column."
            )
        self.parents = tuple(tuple(map(int, family)) for family in parents)
        self.tables = tuple(jnp.asarray(table, float) for table in tables)
        self.levels = tuple(table.shape[-1] if table.ndim else 0 for table in self.tables)
        self.lenient = validate_args is False
        batches = [self._batch_of(child) for child in range(len(parents))]
        self._order()
        super().__init__(
            jnp.broadcast_shapes(*batches), (len(parents),), validate_args=validate_args
        )

    def _batch_of(self, child: int) -> tuple[int, ...]:
        family, table = self.parents[child], self.tables[child]
        if len(set(family)) < len(family) or not set(family) <= set(range(len(self.tables))):
            raise ValueError(f"parents[{child}] must hold distinct column positions; got {family}.")
        own = tuple(self.levels[column] for column in (*family, child))
        if table.shape[-len(own) :] != own:
            raise ValueError(f"tables[{child}] must end in the shape {own}; got {table.shape}.")
        if not isinstance(table, jax.core.Tracer):
            values = np.asarray(table)
            if not ((values >= 0).all() and np.allclose(values.sum(-1), 1, atol=1e-4)):
                raise ValueError(f"tables[{child}] must be probabilities along its last axis.")
        return table.shape[: -len(own)]

    def _order(self) -> list[int]:
        try:
            return list(TopologicalSorter(dict(enumerate(self.parents))).static_order())
        except CycleError as error:
            raise ValueError(f"parents has the cycle {error.args[1]}: remove an edge.") from None

    @constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> constraints.Constraint:
        return constraints.independent(
            constraints.integer_interval(0, np.array(self.levels) - 1), 1
        )

    def _given_parents(
        self, child: int, codes: Array | dict[int, Array], shape: tuple[int, ...]
    ) -> Float[Array, "..."]:
        """The child's probabilities, (*shape, level), at its parents' `codes`."""
        family, table = self.parents[child], self.tables[child]
        batch = table.shape[: table.ndim - len(family) - 1]
        in_batch = jnp.indices(batch, sparse=True)
        chosen = table[(*in_batch, *(codes[parent] for parent in family))]
        return jnp.broadcast_to(chosen, (*shape, self.levels[child]))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Int[Array, "*batch column"]:
        shape = (*sample_shape, *self.batch_shape)
        codes: dict[int, Array] = {}
        for child, noise in zip(
            self._order(), jax.random.split(key, len(self.levels)), strict=True
        ):
            logits = jnp.log(self._given_parents(child, codes, shape))
            codes[child] = jax.random.categorical(noise, logits)
        return jnp.stack([codes[child] for child in range(len(codes))], -1)

    def log_prob(self, value: Int[ArrayLike, "*batch column"]) -> Float[Array, "*batch"]:
        if not (self.lenient or isinstance(value, jax.core.Tracer)):
            cells = np.asarray(value)
            if ((cells == -1) | np.isnan(cells)).any():
                raise ValueError(
                    "value has missing cells (-1 or NaN), which CategoricalDAG does not sum out. "
                    "Keep the complete rows, codes[(codes >= 0).all(1)], or give the table to "
                    "dm.DAGMixtureBlock or dm.fit, which sample its missing cells."
                )
        return self._log_prob(value)

    @validate_sample
    def _log_prob(self, value: Int[ArrayLike, "*batch column"]) -> Float[Array, "*batch"]:
        given = jnp.asarray(value)
        if given.shape[-1:] != self.event_shape:
            raise ValueError(
                f"value must have {len(self.levels)} columns; got shape {given.shape}."
            )
        shape = jnp.broadcast_shapes(given.shape[:-1], self.batch_shape)
        codes = jnp.moveaxis(jnp.broadcast_to(given.astype(int), (*shape, len(self.levels))), -1, 0)
        total = jnp.zeros(shape)
        for child in range(len(self.levels)):
            row = self._given_parents(child, codes, shape)
            total += jnp.log(jnp.take_along_axis(row, codes[child][..., None], -1)[..., 0])
        # JAX would clamp or wrap a code that is out of range.
        return jnp.where(self.support(given), total, -jnp.inf)


class Partition(Distribution):
    """The Dirichlet process's partition of rows, as labels of a fixed number of slots.

    Clusters take slots at random. `log_prob` is the process's own probability, so it sums to the
    chance that the clusters fit in the slots, and a posterior that never fills them is exact.
    `sample` draws given that they fit.

    Args:
        concentration: Alpha.
        num_rows: The length of the vector of labels.
        num_slots: The most clusters.
    """

    arg_constraints = {"concentration": constraints.positive}
    pytree_aux_fields = ("num_slots",)

    def __init__(
        self,
        concentration: ArrayLike,
        num_rows: int,
        num_slots: int = 32,
        *,
        validate_args: bool | None = None,
    ) -> None:
        listed = isinstance(concentration, list | tuple)
        self.concentration = jnp.asarray(concentration, float) if listed else concentration
        self.num_slots = whole_number(num_slots, "num_slots", 1)
        event = (whole_number(num_rows, "num_rows", 1),)
        super().__init__(jnp.shape(self.concentration), event, validate_args=validate_args)

    @constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.integer_interval(0, self.num_slots - 1), 1)

    def mask(self, mask: ArrayLike) -> Distribution:
        """The distribution with its log probability masked. `Predictive` masks every site."""
        # Predictive fills a parameter from its samples, so this finds out whose they are.
        if numpyro.get_mask() is False and numpyro.param(OCCUPIED_SITE) is not None:
            raise ValueError(
                "Predictive has the samples of a composed model. Each row would get the label of "
                "the fitted row in its position, or a random one, which is wrong for new rows. Use "
                "dm.Fit.from_mcmc(mcmc).predictive(new_rows), or .predictive() for the fitted "
                f"rows. If you chose the labels, take {OCCUPIED_SITE!r} out of the samples."
            )
        return super().mask(mask)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Int[Array, "*batch row"]:
        shape = (*sample_shape, *self.batch_shape)
        alphas = jnp.broadcast_to(jnp.asarray(self.concentration, float), shape).ravel()
        labels = jax.vmap(self._seat_rows)(jax.random.split(key, len(alphas)), alphas)
        return labels.reshape(*shape, *self.event_shape)

    def _seat_rows(self, key: Array, alpha: Array) -> Int[Array, " row"]:
        rows, slots = jnp.arange(self.event_shape[0]), self.num_slots

        def look_back(fits: Array, row: Array) -> tuple[Array, Array]:
            """`fits[k]` is the log chance that the rest fit, given k clusters after this row."""
            opens = jnp.log(alpha / (alpha + row)) + jnp.append(fits[1:], -jnp.inf)
            before = jnp.logaddexp(opens, jnp.log(row / (alpha + row)) + fits)
            return before, jnp.exp(opens - before)

        chances = jax.lax.scan(look_back, jnp.zeros(slots + 1), rows, reverse=True)[1]

        def seat(sizes: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            count, (first, second) = (sizes > 0).sum(), jax.random.split(step[1])
            opens = (count == 0) | (jax.random.uniform(first) < step[0][count])
            cluster = jnp.where(opens, count, jax.random.categorical(second, jnp.log(sizes)))
            return sizes.at[cluster].add(1), cluster

        shuffle, seating = jax.random.split(key)
        clusters = jax.lax.scan(
            seat, jnp.zeros(slots), (chances, jax.random.split(seating, len(rows)))
        )[1]
        return jax.random.permutation(shuffle, slots)[clusters]

    @validate_sample
    def log_prob(self, value: Int[ArrayLike, "*batch row"]) -> Float[Array, "*batch"]:
        labels, alpha, slots = jnp.asarray(value), self.concentration, self.num_slots
        if labels.shape[-1:] != self.event_shape:
            raise ValueError(
                f"value must have {self.event_shape[0]} rows; got shape {labels.shape}."
            )
        sizes = (labels[..., None] == jnp.arange(slots)).sum(-2)
        count = (sizes > 0).sum(-1)
        labellings = gammaln(slots + 1.0) - gammaln(slots + 1.0 - count)
        # A sum of logs keeps alpha's effect, which float32 loses in log Gamma(alpha + rows).
        rows = jnp.arange(1, labels.shape[-1])
        rising = jnp.log1p(jnp.asarray(alpha)[..., None] / rows).sum(-1)
        constant = gammaln(jnp.maximum(sizes, 1)).sum(-1) - gammaln(labels.shape[-1]) - labellings
        return jnp.where(
            self.support(labels), (count - 1) * jnp.log(alpha) - rising + constant, -jnp.inf
        )
