"""The user's model at the draws of a finished run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Shaped
from numpyro import handlers
from numpyro.ops.provenance import eval_provenance

from numpyro_dagmix._numpyro.row_terms import RowTerms, Terms


@dataclass(frozen=True, eq=False)
class ComposedModel:
    model: RowTerms
    samples: dict[str, Shaped[np.ndarray, "chain draw ..."]]  # with the deterministic sites
    latent: tuple[str, ...]
    num_slots: int
    lost_divergences: tuple[str, ...]  # the extra fields that would have held them

    def _values(self, chain: int, draw: int) -> dict[str, Any]:
        return {name: self.samples[name][chain, draw] for name in self.latent}

    @cached_property
    def _first(self) -> dict[str, Array]:
        return jax.tree.map(jnp.asarray, self._values(0, 0))

    def _trace(self, values: dict[str, Any]) -> dict[str, Any]:
        return self.model.given(values).trace(values[self.model.site])

    @cached_property
    def _observed_sites(self) -> dict[str, dict[str, Any]]:
        sites = self._trace(self._first).items()
        return {n: site for n, site in sites if site["type"] == "sample" and n not in self.latent}

    @property
    def observations(self) -> dict[str, np.ndarray]:
        """By site, without the factors, which hold none."""
        values = {name: np.asarray(site["value"]) for name, site in self._observed_sites.items()}
        return {name: value for name, value in values.items() if value.size}

    @cached_property
    def term_shapes(self) -> dict[str, tuple[int, ...]]:
        """Of each observed site's log probability."""
        model = self.model.given(self._first)
        shapes = jax.eval_shape(model.log_probs, self._first[model.site])
        return {name: shapes[name].shape for name in self._observed_sites}

    @cached_property
    def _terms(self) -> Callable[[dict[str, Any]], Terms]:
        def terms(values: dict[str, Any]) -> Terms:
            model, labels = self.model.given(values), values[self.model.site]
            names = list(dict.fromkeys([*shapes, *model.dependents(labels)]))
            return model.terms(jax.random.key(0), labels, self.num_slots, names)

        shapes = self.term_shapes
        return jax.jit(terms)

    def terms(self, chain: int, draw: int) -> Terms:
        """Those of `term_shapes` first, and then those of latent sites that use the labels."""
        return jax.device_get(self._terms(self._values(chain, draw)))

    def replicate(self, seed: int) -> dict[str, Shaped[np.ndarray, "chain draw ..."]]:
        """New values of the observed sites, given each draw's labels and parameters."""
        names, model = list(self.observations), self.model

        def one(given: tuple[Array, dict[str, Any]]) -> dict[str, Array]:
            def redraw(site: dict[str, Any]) -> Array | None:
                if site["name"] not in names:
                    return None
                # Without a plate, the observations can have more axes than their distribution.
                law, shape = site["fn"], np.shape(site["value"])
                batch = np.broadcast_shapes(law.batch_shape, shape[: len(shape) - law.event_dim])
                key = jax.random.fold_in(given[0], names.index(site["name"]))
                return law.expand(batch).sample(key)

            free = replace(model, model=handlers.substitute(model.model, substitute_fn=redraw))
            trace = free.given(given[1]).trace(given[1][model.site])
            return {name: trace[name]["value"] for name in names}

        shape = self.samples[model.site].shape[:2]
        draws = {n: np.concatenate(self.samples[n]) for n in self.latent}
        found = jax.lax.map(
            one, (jax.random.split(jax.random.key(seed), shape[0] * shape[1]), draws)
        )
        return {n: np.asarray(v).reshape(*shape, *v.shape[1:]) for n, v in found.items()}

    def concentration_prior(self) -> float | tuple[float, float] | None:
        """As a `Prior` has it: a fixed number or a Gamma's (shape, rate). None for any other."""

        def parameters(**values: Any) -> list[Any]:
            trace = self._trace(values)
            alpha = trace[self.model.site]["fn"].concentration
            for site in trace.values():
                if site["value"] is alpha and isinstance(law := site.get("fn"), dist.Gamma):
                    return [law.concentration, law.rate]
            return [alpha]

        if any(eval_provenance(parameters, **self._first)):
            return None
        numbers = [float(number) for number in parameters(**self._first)]
        return numbers[0] if len(numbers) == 1 else (numbers[0], numbers[1])
