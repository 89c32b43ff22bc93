"""Where work runs, with the second of two CPU devices standing in for an accelerator.

JAX fixes its devices when it starts, so this file runs itself. The sweeps are replaced by one that
compiles at once: what they compute is tested elsewhere.
"""

import json
import os
import subprocess
import sys
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS
from numpyro.infer.gibbs import GIBBS_SITES_KWARG, Gibbs

import numpyro_dagmix as dm
from numpyro_dagmix._mcmc import plan, transition
from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._mcmc.start import make_sampler
from numpyro_dagmix._run import chains
from numpyro_dagmix._xla import devices, noise

TABLE = dm.read_table(np.arange(3 * (plan.SUBSAMPLE + 1)).reshape(-1, 3) % 2)


def quick_sweep(stream, target, plan, chain, sweeps, extra):
    labels = noise.below(noise.substream(stream, chain.step), jnp.arange(len(target.pattern_of)), 2)
    chain = chain._replace(
        position=chain.position._replace(labels=labels), step=chain.step + sweeps
    )
    return chain, jnp.bincount(labels, length=len(chain.position.parents))


def model(num_rows=plan.SUBSAMPLE + 1):
    labels = numpyro.sample("labels", dm.Partition(1.0, num_rows, 2))
    mean = numpyro.sample("mean", dist.Normal().expand([2]))
    numpyro.sample("y", dist.Normal(mean[labels[0]]), obs=0.0)


def survey():
    transition.collapsed.advance = transition.parallel.advance = quick_sweep
    found, calls = {}, set()

    def watch(module, name):
        def watched(*args):
            result = function(*args)
            if not isinstance(leaf := jax.tree.leaves(result)[0], jax.core.Tracer):
                calls.add(f"{name} on {leaf.device.id}")
            return result

        function = getattr(module, name)
        setattr(module, name, watched)

    for name in ("start", "_collect", "_collect_batch"):
        watch(chains, name)

    def fit(sampler):
        calls.clear()
        problem = Problem(TABLE, choose(None, None, sampler))
        shared = make_sampler(problem, 0)
        _, draws = chains.run_chains(shared, chains.start_chains(problem, shared, 0, 2), 3, 2)
        return {"calls": sorted(calls), "draws": draws.labels[..., :20].tolist()}

    def run(kernel, *args):
        mcmc = MCMC(kernel, num_warmup=0, num_samples=1, progress_bar=False)
        mcmc.run(jax.random.key(0), *args)
        return sorted({leaf.device.id for leaf in jax.tree.leaves(mcmc.last_state)})

    with jax.default_device(jax.devices()[1]):
        found["cpu"] = fit("parallel")
        devices.on_accelerator = lambda: devices.chosen_device().id == 1
        found |= {sampler: fit(sampler) for sampler in ("auto", "parallel")}
        found["kernels"] = [
            run(dm.DAGMixtureGibbs(sampler=s, search=False), TABLE) for s in ("auto", "parallel")
        ]
        block = dm.DAGMixtureBlock(model, TABLE, sampler="collapsed", search=False)
        found["block"] = run(Gibbs([(block, ["labels"]), (NUTS(model), None)]))
        found["default block"] = run(
            dm.ComposedGibbs(partial(model, 10), np.eye(10, 3, dtype=int), search=False)
        )
        with warnings.catch_warnings(record=True) as caught:
            jax.eval_shape(
                lambda key: dm.DAGMixtureGibbs(search=False).init(key, 0, None, (TABLE,), {}),
                jax.random.key(0),
            )
        found["bound"] = [str(warning.message) for warning in caught]
    print(json.dumps(found))


@pytest.fixture(scope="module")
def found():
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    settings["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    done = subprocess.run([sys.executable, __file__], env=settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


pytestmark = pytest.mark.slow


def test_threads_keep_the_chosen_device(found):
    assert found["cpu"]["calls"] == ["_collect on 1", "start on 1"]


def test_scalar_sweeps_run_on_the_host(found):
    assert found["auto"]["calls"] == ["_collect on 0", "start on 0"]
    assert found["kernels"][0] == [0]


def test_parallel_chains_start_on_the_host_and_run_as_a_batch_on_the_accelerator(found):
    assert found["parallel"]["calls"] == ["_collect_batch on 1", "start on 0"]
    assert found["parallel"]["draws"] == found["cpu"]["draws"]
    assert found["kernels"][1] == [1]


def test_the_blocks_default_leaves_the_users_run_on_the_accelerator(found):
    assert found["default block"] == found["block"] == [1]


def test_the_blocks_default_lowers_to_the_accelerators_branches(monkeypatch):
    choose_branch = jax.lax.platform_dependent

    def marked(*args, **branches):
        scoped = {name: jax.named_scope(f"{name}_branch")(b) for name, b in branches.items()}
        return choose_branch(*args, **scoped)

    monkeypatch.setattr(jax.lax, "platform_dependent", marked)
    monkeypatch.setattr(devices, "on_accelerator", lambda: True)
    monkeypatch.setattr(transition.collapsed, "advance", None)
    kernel, key = (
        dm.ComposedGibbs(partial(model, 11), np.eye(11, 3, dtype=int), search=False),
        jax.random.key(0),
    )
    block = kernel.blocks[0][0]
    given = {GIBBS_SITES_KWARG: {"mean": jnp.zeros(2)}}
    state = jax.eval_shape(lambda: block.init(key, 0, {"labels": jnp.zeros(11, int)}, (), given))
    traced = jax.jit(lambda state: block.sample(state, (), given)).trace(state)
    program = traced.lower(lowering_platforms=("cuda",)).as_text(debug_info=True)
    assert "default_branch" in program and "cpu_branch" not in program


def test_a_run_that_cannot_be_moved_says_so(found):
    assert len(found["bound"]) == 1 and "bound to the accelerator" in found["bound"][0]


if __name__ == "__main__":
    survey()
