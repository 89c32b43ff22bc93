"""What `_numpyro/internals.py` and the guards assume. A failure means that NumPyro has changed."""

from collections import namedtuple

import jax
import jax.numpy as jnp
import pytest
from numpyro.infer import MCMC
from numpyro.infer.mcmc import MCMCKernel

from numpyro_dagmix._numpyro import guards
from numpyro_dagmix._numpyro.guards import Coupling

State = namedtuple("State", "z rng_key coupling")


class Counter(MCMCKernel):
    sample_field = "z"

    def __init__(self):
        self.seen = []

    def init(self, rng_key, num_warmup, init_params, model_args, model_kwargs):
        guards.require_jittable_arguments()
        self.seen.append(guards.running_mcmc())
        return State(jnp.zeros(()), rng_key, Coupling(jnp.bool_(False)))

    def sample(self, state, model_args, model_kwargs):
        return state._replace(z=state.z + 1, coupling=Coupling(state.z > 10))


def counter(**options):
    return MCMC(Counter(), **{"num_warmup": 1, "num_samples": 2, "progress_bar": False} | options)


def test_init_is_called_inside_run_even_on_a_warm_start():
    mcmc = counter()
    mcmc.warmup(jax.random.key(0))
    mcmc.run(jax.random.key(0))
    assert mcmc.sampler.seen == [mcmc, mcmc] and guards.running_mcmc() is None


def test_mcmc_keeps_the_arguments_of_its_run():
    mcmc = counter()
    mcmc.run(jax.random.key(0), "table", dose=2)
    assert guards.model_arguments(mcmc) == (("table",), {"dose": 2})


def test_mcmc_shows_whether_it_jits_the_arguments():
    counter(jit_model_args=True).run(jax.random.key(0), jnp.ones(2), dose=2)
    with pytest.raises(ValueError, match="got str"):
        counter(jit_model_args=True).run(jax.random.key(0), "table")


@pytest.mark.parametrize("options", [{}, {"num_chains": 2, "chain_method": jax.vmap}])
def test_a_flag_raised_in_the_loop_ends_the_run(options):
    with pytest.raises(ValueError, match="other rows' labels"):
        counter(num_samples=20, **options).run(jax.random.key(0))
