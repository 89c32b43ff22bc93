"""NumPyro's `Predictive` for a composed model, with labels that belong to the rows predicted."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpyro.infer import Predictive
from numpyro.infer.gibbs import latent_sample_sites, prototype_trace
from numpyro.util import is_prng_key

from numpyro_dagmix._errors import suggestion
from numpyro_dagmix._numpyro.row_terms import ComposedModel
from numpyro_dagmix._xla.arrays import flat

Shape = tuple[int, ...]


class NewRows(NamedTuple):
    """What new rows' cells say of their slots. Equal rows share a pattern."""

    probabilities: Float[np.ndarray, "draw pattern slot"]
    pattern_of: Int[np.ndarray, " row"]

    def draw_labels(self, key: Array) -> Int[Array, "draw row"]:
        """A label for each row in each draw, all independent."""

        def one(draw: tuple[Array, Float[Array, "pattern slot"]]) -> Int[Array, " row"]:
            noise, probabilities = draw
            return jax.random.categorical(noise, jnp.log(probabilities)[self.pattern_of])

        keys = jax.random.split(key, len(self.probabilities))
        return jax.lax.map(one, (keys, self.probabilities))


@dataclass(frozen=True, eq=False, repr=False)
class ComposedPredictive:
    """The function that `Fit.predictive` returns. With no `rows`, it predicts the fitted ones."""

    composed: ComposedModel
    rows: NewRows | None
    redraw: Sequence[str] | None

    def __post_init__(self) -> None:
        choices = [name for name in self.composed.latent if name != self.composed.model.site]
        for name in self.redraw or ():
            if name not in choices:
                raise ValueError(
                    f"redraw: the model has no latent site {name!r} beside the labels. "
                    f"{suggestion(name, choices)}"
                )

    def __call__(self, rng_key: Array, /, *args: object, **kwargs: object) -> dict[str, Array]:
        """Draws of the labels, and of the sites that `Predictive` gives, by (draw, ...)."""
        if not (isinstance(rng_key, jax.Array | np.ndarray) and is_prng_key(rng_key)):
            raise ValueError(
                "The first argument must be a random key, and the model's arguments follow it: "
                "fit.predictive(rows)(jax.random.key(0), ...)."
            )
        composed, site = self.composed, self.composed.model.site
        samples = {name: flat(composed.samples[name]) for name in self._kept_sites(args, kwargs)}
        labels_key, model_key = jax.random.split(rng_key)
        if self.rows is None:
            labels = jnp.asarray(flat(composed.samples[site]))
        else:
            labels = self.rows.draw_labels(labels_key)
        predictive = Predictive(composed.model.model, samples | {site: labels})
        return {site: labels} | predictive(model_key, *args, **kwargs)

    def _latent_shapes(self, args: tuple, kwargs: dict) -> dict[str, Shape]:
        """The shape of each latent site when the model has these arguments."""

        def values(key: Array) -> dict[str, Array]:
            trace = prototype_trace(self.composed.model.model, key, args, kwargs)
            return {name: trace[name]["value"] for name in latent_sample_sites(trace)}

        shapes = jax.eval_shape(values, jax.random.key(0))
        return {name: value.shape for name, value in shapes.items()}

    def _kept_sites(self, args: tuple, kwargs: dict) -> list[str]:
        """The latent sites, other than the labels, whose posterior draws hold for these rows."""
        composed, site = self.composed, self.composed.model.site
        fitted = {name: composed.samples[name].shape[2:] for name in composed.latent}
        (num_fitted,), shapes = fitted.pop(site), self._latent_shapes(args, kwargs)
        num_rows = num_fitted if self.rows is None else len(self.rows.pattern_of)
        if shapes.get(site) != (num_rows,):
            raise ValueError(
                f"There are {num_rows:,} rows to predict, but with these arguments the site "
                f"{site!r} has the shape {shapes.get(site)}. Pass the arguments of those rows, and "
                "let the model take num_rows from them, as in dm.Partition(alpha, len(dose))."
            )
        kept = []
        for name, before in fitted.items():
            if name not in shapes or name in (self.redraw or ()):
                continue
            guesses = self.rows is not None and self.redraw is None and num_fitted in before
            if shapes[name] == before:
                kept.append(name)
                if guesses and num_rows == num_fitted:
                    raise ValueError(
                        f"The site {name!r} has an axis as long as the table, so it may belong to "
                        f"the fitted rows. If it has a value for each row, pass redraw=[{name!r}] "
                        "to fit.predictive. If no site does, pass redraw=[]."
                    )
            elif not (guesses and _follows_rows(before, shapes[name], num_fitted, num_rows)):
                raise ValueError(
                    f"The site {name!r} was fitted with the shape {before}, and these arguments "
                    f"give it {shapes[name]}. Keep its shape, or list it in fit.predictive's "
                    "redraw to draw it anew from the model."
                )
        return kept


def _follows_rows(before: Shape, now: Shape, num_fitted: int, num_rows: int) -> bool:
    """Whether a site's shape has changed only where the number of rows has."""
    return len(before) == len(now) and all(
        old == new or (old, new) == (num_fitted, num_rows)
        for old, new in zip(before, now, strict=True)
    )
