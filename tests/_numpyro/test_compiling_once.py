"""A kernel's loop is traced once, whatever holds its table."""

import jax
import pytest
from numpyro.infer import MCMC

import numpyro_dagmix as dm


@pytest.mark.slow
def test_chains_on_a_data_frame_share_a_loop_and_an_edited_frame_does_not():
    traced = []

    class Still(dm.DAGMixtureGibbs):
        def sample(self, state, model_args, model_kwargs):
            traced.append(state.origin)
            return state

    frame = dm.simulate_cohort(20, seed=0).table[["diabetes", "hypertension"]].copy()
    lengths = {"num_warmup": 1, "num_samples": 1, "num_chains": 2}
    mcmc = MCMC(Still(sampler="paper", search=False), **lengths, chain_method="sequential")
    mcmc.run(jax.random.key(0), frame)
    assert len(traced) == 1
    frame.iloc[:10] = frame.iloc[10:].values
    mcmc.run(jax.random.key(0), frame)
    assert len(traced) == 2 and traced[0] != traced[1]
