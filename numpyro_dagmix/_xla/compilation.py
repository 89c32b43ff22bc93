"""Programs that are lowered ahead of time: to keep them between processes, or to hold float64."""

import atexit
import hashlib
import os
import pickle
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np
from jax.experimental.compilation_cache import compilation_cache

from numpyro_dagmix._files import written_whole
from numpyro_dagmix._xla.devices import chosen_device

T = TypeVar("T")
MOST_BYTES = 256 * 2**20
LEAST_SECONDS = 0.1  # of compiling; JAX's own limit would leave out a fit's small programs

_folder: Path | None = None  # of lowered programs, once `cache_compilation` has been called


def cache_compilation() -> str | None:
    """Keep compiled programs on disk, so that later processes do not compile them again.

    They go to ``numpyro_dagmix`` in the user's cache folder: ``XDG_CACHE_HOME``, or ``~/.cache``.
    It is cut back to 256 MB now and when the process ends. If JAX already has a cache, as from
    ``JAX_COMPILATION_CACHE_DIR``, that one is used, and never cut. The setting is JAX's, so it
    holds for every program of this process.

    Returns:
        The folder, or None if it cannot be written or JAX's cache is turned off.
    """
    global _folder
    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    if chosen := jax.config.values["jax_compilation_cache_dir"]:
        _folder = Path(chosen)
        return str(chosen)
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))
        folder = (base if base.is_absolute() else Path.home() / ".cache") / "numpyro_dagmix"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # it holds code that will be run
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # the latter where there is no home folder
        return None
    _prune(folder)
    atexit.register(_prune, folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", LEAST_SECONDS)
    compilation_cache.reset_cache()  # an earlier compilation may have found that there was none
    _folder = folder
    return str(folder)


def stored_program(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit` of a function of arrays, whose lowered form is kept beside the compiled programs.

    JAX finds a compiled program by its lowered form, and making that takes seconds of Python.
    """

    @wraps(function)
    def program(*arguments: object) -> T:
        if _folder is None or chosen_device().platform != "cpu":
            return function(*arguments)
        leaves, tree = jax.tree.flatten(arguments)
        kinds = [jax.typeof(leaf) for leaf in leaves]
        facts = function.__name__, tree, kinds, jax.enable_x64.value
        key = hashlib.sha256(_code_version() + repr(facts).encode()).hexdigest()
        path = _folder / f"{function.__name__}-{key}.lowered"
        try:
            structure, serialised = pickle.loads(path.read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):  # absent, or cut short
            structure, exported = _lowered(function, arguments, ["cpu"])
            serialised = exported.serialize()
            with suppress(OSError, ValueError), written_whole(path, overwrite=True) as temporary:
                temporary.write_bytes(pickle.dumps((structure, serialised)))
        # JAX loads LAPACK when it lowers a call of it, which a stored program never has it do.
        jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))
        results = jax.export.deserialize(serialised).call(*leaves)
        return jax.tree.map(results.__getitem__, structure)

    return jax.jit(program)


def in_double_precision(function: Callable[..., T]) -> Callable[..., T]:
    """A function of float32 arrays that may use float64 inside, whatever its caller's precision.

    JAX reads that setting again when it batches or lowers, so both are done here, under it.
    """

    @jax.custom_batching.custom_vmap
    def precise(*arguments: object) -> T:
        platforms = sorted({"cpu", jax.export.default_export_platform()})
        with jax.enable_x64(), jax.default_matmul_precision("highest"):
            structure, exported = _lowered(function, arguments, platforms)
        return jax.tree.map(exported.call(*jax.tree.leaves(arguments)).__getitem__, structure)

    @precise.def_vmap
    def batched(_: int, in_batched: list[object], *arguments: object) -> tuple[T, T]:
        axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, tuple(in_batched))
        result = in_double_precision(jax.vmap(function, axes))(*arguments)
        return result, jax.tree.map(lambda _: True, result)

    return precise


def _lowered(
    function: Callable[..., T], arguments: tuple[object, ...], platforms: list[str]
) -> tuple[T, jax.export.Exported]:
    """The function's result with each array replaced by its place, and its form on flat arrays."""
    (given, tree), structures = jax.tree.flatten(arguments), []

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        results, structure = jax.tree.flatten(function(*jax.tree.unflatten(tree, leaves)))
        structures.append(jax.tree.unflatten(structure, range(len(results))))
        return results

    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in given]
    exported = jax.export.export(jax.jit(flat), platforms=platforms)(*shapes)
    return structures[0], exported


@cache
def _code_version() -> bytes:
    """A digest of this package's source and of JAX's version."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return hashlib.sha256(b"".join([jax.__version__.encode(), *sources])).digest()


def _prune(folder: Path) -> None:
    """Remove the programs used longest ago. JAX's own bound needs a package for locking."""
    entries, total = [], 0
    for path in [*folder.glob("*-cache"), *folder.glob("*.lowered")]:
        with suppress(OSError):  # another process can be pruning too
            found = path.stat()
            entries.append((max(found.st_atime, found.st_mtime), found.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            with suppress(OSError):
                path.unlink()
