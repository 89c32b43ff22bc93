"""Reading from a user's model how likely each row is in each slot."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpyro import handlers
from numpyro.infer.util import compute_log_probs
from numpyro.ops.provenance import eval_provenance

IMPOSSIBLE = -1e30  # finite, so that differences of impossible weights are not NaN


@dataclass(frozen=True)
class RowTerms:
    """A model with every site fixed but the labels."""

    model: Callable
    site: str
    args: tuple
    kwargs: dict

    def trace(self, labels: Int[Array, " row"]) -> tuple[dict[str, Array], dict[str, Any]]:
        """Each site's log probability, not summed, and the model's trace."""
        model, values = handlers.seed(self.model, 0), {self.site: labels}
        return compute_log_probs(model, self.args, self.kwargs, values, sum_log_prob=False)

    def dependents(self, labels: Int[Array, " row"]) -> list[str]:
        """The other sites whose log probability the labels enter."""
        reached = eval_provenance(lambda labels: self.trace(labels)[0], labels=labels)
        return [name for name, sources in reached.items() if sources and name != self.site]

    def by_row(self, labels: Int[Array, " row"], names: list[str]) -> Float[Array, " row"]:
        log_probs, total = self.trace(labels)[0], jnp.zeros(len(labels))
        for name in names:
            shape = jnp.shape(log_probs[name])
            if shape.count(len(labels)) != 1:
                raise ValueError(
                    f"The site {name!r} depends on {self.site!r}, so its log probability needs one "
                    f"axis of {len(labels)} rows; it has the shape {shape}. Put it in a plate over "
                    "the rows, and keep the rows out of to_event and of sums."
                )
            others = tuple(axis for axis, size in enumerate(shape) if size != len(labels))
            total += log_probs[name].sum(others)
        return total

    def matrix(self, labels: Int[Array, " row"], slots: int) -> Float[Array, "row slot"] | None:
        """Found by putting all rows in each slot in turn. None if no site uses the labels."""
        names = self.dependents(labels)
        if not names:
            return None
        in_slot = jax.vmap(lambda k: self.by_row(jnp.full_like(labels, k), names), out_axes=1)
        terms = in_slot(jnp.arange(slots, dtype=labels.dtype))
        terms = jnp.where(jnp.isnan(terms), IMPOSSIBLE, jnp.maximum(terms, IMPOSSIBLE))
        return (terms - terms.max(1, keepdims=True)).astype(jnp.float32)

    def check_separable(self, num_rows: int, slots: int) -> None:
        """Refuse a model in which a row's term depends on other rows' labels."""
        mixed = np.random.default_rng(0).integers(slots, size=(3, num_rows))
        for name in self.dependents(jnp.asarray(mixed[0])):
            by_row = jax.vmap(lambda labels, name=name: self.by_row(labels, [name]))
            alone = np.asarray(by_row(np.arange(slots)[:, None] + np.zeros(num_rows, int)))
            expected = alone[mixed, np.arange(num_rows)]
            if not np.allclose(by_row(mixed), expected, rtol=1e-4, atol=1e-4, equal_nan=True):
                raise ValueError(
                    f"At the site {name!r}, a row's log probability depends on other rows' labels. "
                    f"Use {self.site!r} only to pick each row's own parameters."
                )
