"""Updates of the concentration alpha and the strength a."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from numpyro_dagmix._mcmc.plan import ParallelPlan, Plan
from numpyro_dagmix._mcmc.shared.plan import SharedPlan
from numpyro_dagmix._mcmc.state import Chain
from numpyro_dagmix._model.prior import log_strength_prior
from numpyro_dagmix._model.target import Target
from numpyro_dagmix._xla.loops import real
from numpyro_dagmix._xla.noise import Stream, gamma, normal, substream, uniform

AnyPlan = Plan | ParallelPlan | SharedPlan
SMALLEST_CONCENTRATION = 1e-30  # float32 would round a smaller draw to zero
# The marginal likelihood can rise for ever in a, as it does when all rows are alike or all noise.
TUNED_RANGE = (1e-2, 1e3)
_WALK_SCALE, _DIFFERENCE = 0.35, 0.02  # on log a


def escobar_west_odds(shape: Array, rate: Array, rows: Array) -> Array:
    """Odds of the larger of the two Gamma shapes in alpha's conditional."""
    return (shape - 1) / (rows * rate)


def draw_concentration(
    stream: Stream, target: Target, current: Array, num_clusters: Array
) -> Float[Array, ""]:
    """The Gibbs step of Escobar and West (1995), through a Beta(alpha + 1, n) variable."""
    shape, rows = target.gamma_prior[0] + real(num_clusters), real(target.num_rows)
    draws = gamma(substream(stream, "variates"), jnp.stack([current + 1, rows, shape, shape - 1]))
    rate = target.gamma_prior[1] + jnp.log1p(draws[1] / draws[0])
    odds = escobar_west_odds(shape, rate, rows)
    larger = uniform(substream(stream, "shape"), 0) < odds / (1 + odds)
    drawn = jnp.maximum(jnp.where(larger, draws[2], draws[3]) / rate, SMALLEST_CONCENTRATION)
    return jnp.where(target.learn_concentration & target.learn_labels, drawn, current)


def update_concentration(
    stream: Stream, target: Target, chain: Chain, num_clusters: Array
) -> Chain:
    drawn = draw_concentration(stream, target, chain.position.concentration, num_clusters)
    return chain._replace(position=chain.position._replace(concentration=drawn))


def _tuning(plan: AnyPlan, chain: Chain) -> Bool[Array, ""] | bool:
    if plan.tunes_strength is None:
        return False
    return plan.tunes_strength & (chain.step < plan.warmup)


def propose_strength(
    stream: Stream, target: Target, plan: AnyPlan, chain: Chain
) -> Float[Array, ""]:
    """Where to score next: a random walk on log a, or a small step either way for a slope."""
    noise, current = normal(stream, 0), chain.position.strength
    walk = jnp.where(target.learn_strength, _WALK_SCALE * noise, 0)
    return current * jnp.exp(jnp.where(_tuning(plan, chain), _DIFFERENCE * jnp.sign(noise), walk))


def update_strength(
    stream: Stream,
    target: Target,
    plan: AnyPlan,
    chain: Chain,
    other: Array,
    gain: Array,
) -> Chain:
    """A Metropolis step to `other`, or during warm-up a step of Adam for a tuned strength.

    `gain` is the log marginal likelihood at `other` less that at the chain's, given the labels and
    DAGs. By Fisher's identity its slope, averaged over them, is that of the evidence.
    """
    current = chain.position.strength
    log_ratio = gain + log_strength_prior(other) - log_strength_prior(current)
    accept = target.learn_strength & (jnp.log(uniform(stream, 1)) < log_ratio)
    strength, tuner = jnp.where(accept, other, current), chain.tuner
    if plan.tunes_strength is not None:
        tuning = _tuning(plan, chain)
        slope = jnp.where(tuning, gain / jnp.log(other / current), 0)
        tuned, tuner = _adam_step(chain, slope, plan.warmup)
        strength = jnp.where(tuning, tuned, strength)
    return chain._replace(
        position=chain.position._replace(strength=strength),
        tuner=tuner,
        tally=chain.tally.record("accept_strength", accept, target.learn_strength),
        log_evidence=chain.log_evidence + jnp.where(accept, gain, 0),
    )


def _adam_step(chain: Chain, slope: Array, warmup: Array) -> tuple[Array, Float[Array, " 2"]]:
    """The strength after a step up the slope in log a, and Adam's moments. Steps shrink to 0."""
    import optax  # it is slow to import, and only a tuned strength needs it

    before = optax.ScaleByAdamState(count=chain.step, mu=chain.tuner[0], nu=chain.tuner[1])
    direction, after = optax.scale_by_adam(b1=0.9, b2=0.99).update(slope, before)
    pace = 0.1 * (1 - real(chain.step) / real(jnp.maximum(warmup, 1))) ** 3
    strength = chain.position.strength * jnp.exp(pace * real(direction))
    return jnp.clip(strength, *TUNED_RANGE), real(jnp.stack([after.mu, after.nu]))
