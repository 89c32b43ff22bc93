"""Dividing the rows among devices, which may belong to several processes."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from numpyro_dagmix._mcmc.plan import ParallelPlan
from numpyro_dagmix._mcmc.shared.plan import SharedPlan
from numpyro_dagmix._mcmc.transition import Sampler
from numpyro_dagmix._model.target import on_host
from numpyro_dagmix._xla.compilation import jit_sweeps
from numpyro_dagmix._xla.noise import Stream

T = TypeVar("T")
AXIS = "rows"
_WHOLE, _BY_ROW = PartitionSpec(), PartitionSpec(None, AXIS)


def make_mesh(devices: str | Sequence[jax.Device] | None) -> Mesh | None:
    """The mesh that the `devices` of `dm.fit` asks for, if any."""
    if devices is None:
        return None
    chosen: Sequence[jax.Device] = (
        jax.devices() if isinstance(devices, str) and devices == "all" else devices
    )
    if not (
        isinstance(chosen, Sequence)
        and len(chosen)
        and all(isinstance(device, jax.Device) for device in chosen)
        and len(set(chosen)) == len(chosen)
        and len({device.platform for device in chosen}) == 1
    ):
        raise ValueError(
            'devices must be "all", or a list of different devices of one kind from '
            f"jax.devices(); got {devices!r}."
        )
    processes = {device.process_index for device in chosen}
    if processes != {jax.process_index()} and len(processes) != jax.process_count():
        raise ValueError("devices must all belong to this process, or include some of every one.")
    return Mesh(np.array(chosen), (AXIS,))


def writes_files(mesh: Mesh | None) -> bool:
    """Whether this process saves. Those that share a run hold the same draws, so the first does."""
    return mesh is None or not mesh.is_multi_process or jax.process_index() == 0


def place(mesh: Mesh, tree: T, spec: PartitionSpec = _WHOLE) -> T:
    """The arrays on the mesh. Every process holds the same ones, so none is sent."""

    def one(leaf: np.ndarray) -> jax.Array:
        array = np.asarray(leaf)
        return jax.make_array_from_callback(
            array.shape, NamedSharding(mesh, spec), lambda index: array[index]
        )

    return jax.tree.map(one, tree)


def sharded(mesh: Mesh, sampler: Sampler) -> Sampler:
    """The sampler with the table's rows, or the work on them, divided among the devices."""
    target, plan = sampler.target, sampler.plan
    if isinstance(plan, SharedPlan):
        return place(mesh, sampler._replace(plan=replace(plan, axis=AXIS)))
    assert isinstance(plan, ParallelPlan)
    codes = on_host(
        np.pad(target.codes, [(0, 0), (0, -len(target.pattern_of) % mesh.size)]), np.int8
    )
    whole = place(mesh, replace(target, codes=target.codes[:, :0]))
    block = min(plan.block, -(-codes.shape[1] // (8 * mesh.size)) * 8)
    return Sampler(
        replace(whole, codes=place(mesh, codes, _BY_ROW)),
        place(mesh, replace(plan, axis=AXIS, block=block)),
    )


@cache
def over_rows(mesh: Mesh, function: Callable[..., T], shares: bool) -> Callable[..., T]:
    """Compile `function(stream, sampler, ...)` for each device's rows. All get the same result.

    A sampler that `shares` columns has its whole table on every device, and picks its own rows.
    """

    def on_each(stream: Stream, sampler: Sampler, *rest: object) -> T:
        specs = jax.tree.map(lambda _: _WHOLE, sampler)
        if not shares:
            specs = specs._replace(target=replace(specs.target, codes=_BY_ROW))
        in_specs = (_WHOLE, specs, *[_WHOLE] * len(rest))
        mapped = jax.shard_map(
            function, mesh=mesh, in_specs=in_specs, out_specs=_WHOLE, check_vma=False
        )
        return mapped(stream, sampler, *rest)

    if not shares:
        return jax.jit(on_each)
    # `in_double_precision` cannot hold a collective, so the whole program may use float64.
    return jax.enable_x64()(jit_sweeps(on_each))


def require_same_run(mesh: Mesh | None, parts: dict[str, object]) -> None:
    """Refuse processes that disagree: they would add up unrelated counts, or wait for ever."""
    if mesh is None or not mesh.is_multi_process:
        return
    sums = [
        zlib.crc32(b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(part)))
        for part in parts.values()
    ]
    with reporting_losses(mesh):
        found = multihost_utils.process_allgather(np.array(sums, np.uint32))
    if different := [name for name, seen in zip(parts, found.T, strict=True) if np.ptp(seen)]:
        raise ValueError(
            f"The processes differ in their {' and '.join(different)}. Call dm.fit with the same "
            "table and arguments in each, and keep the checkpoint where all of them can read it."
        )


@contextmanager
def reporting_losses(mesh: Mesh | None) -> Iterator[None]:
    """Explain an error that comes from the death of another process."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        # JAX reports a failed collective as either type.
        if mesh is None or not mesh.is_multi_process:
            raise
        raise RuntimeError(
            "The run stopped, most likely because another of its processes died. Start all of "
            "them again with the same arguments: a run with checkpoint= goes on from that file. "
            f"JAX reported: {error}"
        ) from error
