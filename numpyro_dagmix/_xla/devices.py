"""Where work runs: array work on the device that the user chose, and scalar loops on a CPU.

An accelerator launches each step of a loop from the host, so the collapsed sampler's thousands of
small steps a sweep belong on the host itself.
"""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from numpyro_dagmix._errors import warn

T = TypeVar("T")


def chosen_device() -> jax.Device:
    """The device of `jax.default_device`, which holds in the calling thread only."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def on_accelerator() -> bool:
    if jax.default_device.value is None:
        return jax.default_backend() != "cpu"
    return chosen_device().platform != "cpu"


def scalar_device() -> jax.Device:
    """The chosen device if it is a CPU, and otherwise the host's."""
    if not on_accelerator():
        return chosen_device()
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        warn(
            "JAX was started without its CPU, so sequential sweeps run on the accelerator, where "
            'they are slow. Add "cpu" to JAX_PLATFORMS, after the accelerator.'
        )
        return chosen_device()


def map_on(
    device: jax.Device, function: Callable[[int], T], items: Iterable[int], threads: int
) -> list[T]:
    """`function` of each item, in threads whose default device is `device`."""

    def placed(item: int) -> T:
        with jax.default_device(device):
            return function(item)

    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(placed, items))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
