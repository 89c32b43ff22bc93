"""A user's model as a term beside the mixture: how likely it makes each row in each slot.

Each element of a site's log probability is called a term of that site, and each must depend on one
row's label at most. Which row is found by trial, at the other sites' present values.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped
from numpyro import handlers
from numpyro.infer.gibbs import GIBBS_SITES_KWARG
from numpyro.infer.util import compute_log_probs
from numpyro.ops.provenance import eval_provenance
from numpyro.primitives import Messenger

from numpyro_dagmix._xla.noise import Stream

IMPOSSIBLE = -1e30  # finite, so that differences of impossible weights are not NaN
Site = dict[str, Any]  # an entry of a NumPyro trace
ROUNDING = 1e-4  # in nats, and as a share of the term


class Terms(NamedTuple):
    """The terms of some sites, end to end."""

    by_slot: Float[Array, "slot term"]  # with the term's row in each slot
    rows: Int[Array, " term"]  # any row, for a term that is the same in every slot
    coupled: Bool[Array, " site"]  # whether some term has more rows than one

    def by_row(self, num_rows: int) -> Float[Array, "row slot"]:
        """Each row's log likelihood in each slot, less that in its best."""
        sums = jax.ops.segment_sum((self.by_slot - self.by_slot.max(0)).T, self.rows, num_rows)
        return jnp.maximum(sums - sums.max(1, keepdims=True), IMPOSSIBLE).astype(jnp.float32)


class FixedTerm(NamedTuple):
    """The `Term` whose state is each row's log likelihood in each slot, as other blocks set it."""

    def init(self, stream: Stream, labels: Int[Array, " row"]) -> NoReturn:
        raise NotImplementedError("The block reads the state from the model.")

    def step(self, stream: Stream, state: Array, labels: Int[Array, " row"]) -> Array:
        return state

    def row_log_likelihood(self, state: Array, num_rows: int) -> Float[Array, "row slot"]:
        return state

    def grow(self, stream: Stream, state: Array, added: int) -> NoReturn:
        raise NotImplementedError("The model's dm.Partition sets the slots.")


@dataclass(frozen=True)
class ModelTerm:
    """A model under `Gibbs`, which holds every site fixed but the labels."""

    model: Callable
    site: str
    args: tuple
    kwargs: dict

    def given(self, values: dict[str, Array]) -> "ModelTerm":
        """The same model with these values of the other latent sites."""
        others = {name: value for name, value in values.items() if name != self.site}
        return ModelTerm(
            self.model, self.site, self.args, self.kwargs | {GIBBS_SITES_KWARG: others}
        )

    def trace(self, labels: Int[Array, " row"]) -> dict[str, Site]:
        """The model's trace at these labels."""
        model = handlers.substitute(handlers.seed(self.model, 0), {self.site: labels})
        return handlers.trace(model).get_trace(*self.args, **self.kwargs)

    def log_probs(self, labels: Int[Array, " row"]) -> dict[str, Array]:
        """Each site's log probability at these labels, not summed."""
        model, values = handlers.seed(self.model, 0), {self.site: labels}
        return compute_log_probs(model, self.args, self.kwargs, values, sum_log_prob=False)[0]

    def dependents(self, labels: Int[Array, " row"]) -> list[str]:
        """The other sites whose log probability the labels enter."""
        reached = eval_provenance(self.log_probs, labels=labels)
        return [name for name, sources in reached.items() if sources and name != self.site]

    def terms(self, key: Array, labels: Int[Array, " row"], slots: int, names: list[str]) -> Terms:
        """Put all rows in each slot in turn, and check the result at `labels` and at random."""
        sizes: list[int] = []

        @jax.vmap
        def evaluate(labels: Int[Array, " row"]) -> Float[Array, " term"]:
            log_probs = self.log_probs(labels)
            sizes[:] = [jnp.size(log_probs[name]) for name in names]
            flat = jnp.concatenate([jnp.ravel(log_probs[name]) for name in names])
            return jnp.where(jnp.isnan(flat), IMPOSSIBLE, jnp.clip(flat, IMPOSSIBLE, -IMPOSSIBLE))

        mixed = jnp.stack([labels, jax.random.randint(key, labels.shape, 0, slots, labels.dtype)])
        same = jnp.broadcast_to(
            jnp.arange(slots, dtype=labels.dtype)[:, None], (slots, len(labels))
        )
        # One batch, so that what is compared is rounded alike.
        found = evaluate(lax.optimization_barrier(jnp.concatenate([same, mixed])))
        by_slot = found[:slots]
        rows = _rows_of_terms(evaluate, by_slot, labels)
        expected = jnp.take_along_axis(by_slot, mixed[:, rows], 0)
        wrong = (jnp.abs(found[slots:] - expected) > _tolerance(expected)).any(0)
        coupled = [part.any() for part in jnp.split(wrong, np.cumsum(sizes)[:-1])]
        return Terms(by_slot, rows, jnp.stack(coupled))


def _tolerance(values: Array) -> Array:
    return ROUNDING * (1 + jnp.abs(values))


def _rows_of_terms(
    evaluate: Callable[[Array], Array],
    by_slot: Float[Array, "slot term"],
    labels: Int[Array, " row"],
) -> Int[Array, " term"]:
    """Spell each row's number in binary with two slots, and read it back from the terms.

    One pair of slots serves all the terms that tell them apart, which is usually all terms.
    """
    places = jnp.arange(max((len(labels) - 1).bit_length(), 1), dtype=jnp.int32)[:, None]
    digits = jnp.arange(len(labels), dtype=jnp.int32) >> places & 1
    spread = by_slot.max(0) - by_slot.min(0)

    def read(state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, waiting = state
        first = by_slot[:, waiting.argmax()]
        pair = jnp.stack([first.argmin(), first.argmax()]).astype(labels.dtype)
        (zero, one), found = by_slot[pair], evaluate(pair[digits])
        ones = (jnp.abs(found - one) < jnp.abs(found - zero)).astype(jnp.int32)
        number = jnp.minimum((ones << places).sum(0, dtype=jnp.int32), len(labels) - 1)
        clear = jnp.abs(one - zero) >= jnp.minimum(4 * _tolerance(one), spread / 2)
        return jnp.where(waiting & clear, number, rows), waiting & ~clear

    if not spread.size:
        return jnp.zeros(0, jnp.int32)
    start = jnp.zeros(len(spread), jnp.int32), spread > 0
    return lax.while_loop(lambda state: state[1].any(), read, start)[0]


class DrawTerms(NamedTuple):
    """The terms of one draw. As in NumPyro, a scale shapes the posterior but is not scored."""

    by_slot: Float[Array, "slot term"]
    unscaled: Float[Array, "slot term"]
    rows: Int[Array, " term"]


class _WithoutScales(Messenger):
    def process_message(self, msg: Site) -> None:
        msg["scale"] = None


@dataclass(frozen=True, eq=False)
class ComposedModel:
    """A user's model after its run, with the draws of its sites."""

    model: ModelTerm
    samples: dict[str, Shaped[np.ndarray, "chain draw ..."]]  # with the deterministic sites
    latent: tuple[str, ...]
    num_slots: int
    lost_divergences: tuple[str, ...]  # the extra fields that would have held them

    def _values(self, chain: int, draw: int) -> dict[str, Array]:
        return {name: jnp.asarray(self.samples[name][chain, draw]) for name in self.latent}

    @cached_property
    def _first(self) -> dict[str, Array]:
        return self._values(0, 0)

    def _trace(self, values: dict[str, Array]) -> dict[str, Site]:
        return self.model.given(values).trace(values[self.model.site])

    @cached_property
    def _observed_sites(self) -> dict[str, Site]:
        sites = self._trace(self._first).items()
        return {n: site for n, site in sites if site["type"] == "sample" and n not in self.latent}

    @cached_property
    def plates(self) -> dict[str, tuple[str | None, ...]]:
        """For each site, the plate of each axis of its value, or None where there is none."""
        found = {}
        for name, site in self._trace(self._first).items():
            if site["type"] not in ("sample", "deterministic"):
                continue
            shape = np.shape(site["value"])
            batch = len(shape) - (site["fn"].event_dim if site["type"] == "sample" else 0)
            frames = site.get("cond_indep_stack", ())
            # A deterministic value need not have the shape of the plates around it.
            names = {(batch + frame.dim, frame.size): frame.name for frame in frames}
            found[name] = tuple(map(names.get, enumerate(shape)))
        return found

    @property
    def observations(self) -> dict[str, np.ndarray]:
        """The observed values by site, without the factors, which hold none."""
        values = {name: np.asarray(site["value"]) for name, site in self._observed_sites.items()}
        return {name: value for name, value in values.items() if value.size}

    @cached_property
    def term_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each observed site's log probability."""
        model = self.model.given(self._first)
        shapes = jax.eval_shape(model.log_probs, self._first[model.site])
        return {name: shapes[name].shape for name in self._observed_sites}

    @cached_property
    def _terms(self) -> Callable[[dict[str, Array]], DrawTerms]:
        def terms(values: dict[str, Array]) -> DrawTerms:
            model, labels = self.model.given(values), values[self.model.site]
            names = list(dict.fromkeys([*shapes, *model.dependents(labels)]))
            scaled, unscaled = (
                each.terms(jax.random.key(0), labels, self.num_slots, names)
                for each in (model, replace(model, model=_WithoutScales(model.model)))
            )
            return DrawTerms(scaled.by_slot, unscaled.by_slot, unscaled.rows)

        shapes = self.term_shapes
        return jax.jit(terms)

    def terms(self, chain: int, draw: int) -> DrawTerms:
        """One draw's terms: the observed sites', then those of latent ones that use the labels."""
        return jax.device_get(self._terms(self._values(chain, draw)))

    def replicate(self, seed: int) -> dict[str, Shaped[np.ndarray, "chain draw ..."]]:
        """New values of the observed sites, given each draw's labels and parameters."""
        names, model = list(self.observations), self.model

        def one(draw: tuple[Array, dict[str, Array]]) -> dict[str, Array]:
            noise, values = draw

            def redraw(site: Site) -> Array | None:
                if site["name"] not in names:
                    return None
                # Without a plate, the observations can have more axes than their distribution.
                law, shape = site["fn"], np.shape(site["value"])
                batch = np.broadcast_shapes(law.batch_shape, shape[: len(shape) - law.event_dim])
                key = jax.random.fold_in(noise, names.index(site["name"]))
                return law.expand(batch).sample(key)

            free = replace(model, model=handlers.substitute(model.model, substitute_fn=redraw))
            trace = free.given(values).trace(values[model.site])
            return {name: trace[name]["value"] for name in names}

        shape = self.samples[model.site].shape[:2]
        draws = {n: np.concatenate(self.samples[n]) for n in self.latent}
        found = jax.lax.map(
            one, (jax.random.split(jax.random.key(seed), shape[0] * shape[1]), draws)
        )
        return {n: np.asarray(v).reshape(*shape, *v.shape[1:]) for n, v in found.items()}

    def concentration_prior(self) -> float | tuple[float, float] | None:
        """The model's prior on alpha: a fixed number, a Gamma's (shape, rate), or else None."""

        def parameters(**values: Array) -> list[Array]:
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
