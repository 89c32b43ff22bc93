"""Rows divided among devices and processes give the draws of one device.

JAX fixes its devices when it starts, so the sharded runs are subprocesses of this file.
"""

import os
import signal
import socket
import subprocess
import sys
import warnings
from functools import partial
from unittest import mock

import jax
import numpy as np
import pytest

import numpyro_dagmix as dm
from numpyro_dagmix._run import driver, schedule

WARMUP, SAMPLES = 4, 8


def fit(seed=0, mixed=False, **options):
    """An odd number of rows, with missing cells. A `mixed` table gets shared columns."""
    cohort = dm.simulate_cohort(301 if mixed else 101, seed=0)
    numbers = np.random.default_rng(1).normal(3 * cohort.groups, size=(2, len(cohort.groups)))
    table = cohort.table.assign(x=numbers[0], y=numbers.sum(0)) if mixed else cohort.table
    table = table.mask(np.random.default_rng(0).random(table.shape) < 0.03)
    lengths = {"num_warmup": WARMUP, "num_samples": SAMPLES, "num_chains": 2, "dag_proposals": 4}
    if mixed:
        lengths["num_warmup"] = 24  # which leaves room for trials
    # Short segments, so that there are checkpoints on the way.
    short = mock.patch.object(schedule, "WORK_A_SEGMENT", 4 * schedule.sweep_work(table.shape))
    with short, warnings.catch_warnings():
        warnings.simplefilter("ignore", dm.DagmixWarning)
        return dm.fit(
            table, sampler="parallel", seed=seed, progress_bar=False, **lengths, **options
        )


def worker(path, port, process, mode):
    """One of two processes, which resume on more devices than they began with."""
    jax.config.update("jax_num_cpu_devices", 1 if mode == "die" else 2)
    # Gloo would listen on the address of the machine's name.
    binding = jax._src.lib._jax
    binding.make_gloo_tcp_collectives = partial(
        binding.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(process),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
        heartbeat_timeout_seconds=30,
        shutdown_timeout_seconds=30,
    )
    driver.CHECKPOINT_SECONDS = driver.WORK_PER_SAVE = 0
    step = driver.Sampling.step

    def step_or_die(run):
        if mode == "die" and process == "1" and run.schedule.sweeps > WARMUP:
            os.kill(os.getpid(), signal.SIGKILL)
        step(run)

    driver.Sampling.step = step_or_die
    if mode == "resume":
        with pytest.raises(ValueError, match="processes differ in their state"):
            fit(seed=int(process), devices="all")
    try:
        result = fit(mixed=mode == "mixed", devices="all", checkpoint=path)
    except RuntimeError as error:
        print(error, file=sys.stderr, flush=True)
        os._exit(1)  # JAX's own exit would wait for the dead process
    result.save(f"{path}.{process}")


def launch(path, mode):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    settings = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    settings |= {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": ""}
    settings.setdefault("JAX_COMPILATION_CACHE_DIR", str(path.parent / "cache"))
    commands = [[sys.executable, __file__, str(path), str(port), rank, mode] for rank in "01"]
    workers = [
        subprocess.Popen(c, env=settings, stderr=subprocess.PIPE, text=True) for c in commands
    ]
    try:
        return [(each.communicate(timeout=600)[1], each.returncode) for each in workers]
    finally:
        for each in workers:
            each.kill()


def assert_same_draws(one, other):
    one, other = one._posterior.draws, other._posterior.draws
    for name in ("labels", "parents", "imputed"):
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name))
    for name, trace in one.stats.items():
        np.testing.assert_allclose(trace, other.stats[name], rtol=1e-5)


@pytest.mark.slow
def test_a_lost_process_fails_clearly_and_the_run_resumes_with_one_devices_draws(tmp_path):
    path = tmp_path / "run.nc"
    (message, status), (_, killed) = launch(path, "die")
    assert (status, killed) == (1, -signal.SIGKILL), message
    assert "another of its processes died" in message and "checkpoint" in message
    assert WARMUP < dm.load(path).settings["sweeps"] < WARMUP + SAMPLES

    for message, status in launch(path, "resume"):
        assert status == 0, message
    alone = fit()
    stats = alone._posterior.draws.stats
    assert stats["accept_birth_death"].any() and stats["accept_graph"].any()
    for saved in (path, f"{path}.0", f"{path}.1"):
        assert_same_draws(dm.load(saved), alone)


@pytest.mark.slow
def test_shared_and_numeric_columns_get_one_devices_draws_on_four(tmp_path):
    path = tmp_path / "run.nc"
    for message, status in launch(path, "mixed"):
        assert status == 0, message
    alone = fit(mixed=True)
    assert alone.prior.sharing and (alone._posterior.draws.stats["num_clusters"] > 1).all()
    assert_same_draws(dm.load(path), alone)


@pytest.mark.parametrize("devices", [2, "gpu", [], ["cpu"]])
def test_bad_devices_are_refused(devices):
    with pytest.raises(ValueError, match="devices must be"):
        fit(devices=devices)


def test_repeated_devices_and_sequential_samplers_are_refused():
    with pytest.raises(ValueError, match="different devices"):
        fit(devices=jax.devices()[:1] * 2)
    with pytest.raises(ValueError, match="cannot divide rows"):
        dm.fit(np.eye(4, dtype=int), sampler="collapsed", devices="all")


if __name__ == "__main__":
    worker(*sys.argv[1:])
