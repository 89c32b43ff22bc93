"""JAX's cache of compiled programs, and the compiler's options for sweeps."""

import os
import stat
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import jax
from jax.experimental.compilation_cache import compilation_cache

T = TypeVar("T")
MOST_BYTES = 256 * 2**20
LEAST_SECONDS = 0.1  # of compiling; JAX's own limit would leave out a fit's small programs


def cache_compilation() -> str | None:
    """Keep compiled programs on disk, so that later processes do not compile them again.

    They go to ``numpyro_dagmix/programs`` in the user's cache folder, which is ``XDG_CACHE_HOME``
    or ``~/.cache``, and JAX keeps them under 256 MB. If JAX already has a cache, as from
    ``JAX_COMPILATION_CACHE_DIR``, that one is used as it is set. The setting is JAX's, so it holds
    for every program of this process.

    Returns:
        The folder, or None if it cannot be written or JAX's cache is turned off.

    Raises:
        ValueError: The folder belongs to another user, or others can write to it.
    """
    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    chosen = jax.config.values["jax_compilation_cache_dir"]
    if chosen and "://" in str(chosen):  # a bucket, whose service says who may write
        return str(chosen)
    try:
        folders = [Path(chosen)] if chosen else _own_folders()
        for folder in folders:
            _make_private(folder)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # the latter where there is no home folder
        return None
    if not chosen:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", MOST_BYTES)
        if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", LEAST_SECONDS)
        compilation_cache.reset_cache()  # an earlier compilation may have found that there was none
    return str(folder)


def _own_folders() -> list[Path]:
    """This package's folder in the user's cache, and the one inside it that JAX manages."""
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    package = (base if base.is_absolute() else Path.home() / ".cache") / "numpyro_dagmix"
    return [package, package / "programs"]


def _make_private(folder: Path) -> None:
    """Make a folder that only this user can write to, or refuse one that is not so."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if os.name != "posix":  # Windows has neither these owners nor these modes
        return
    found = folder.stat()
    if found.st_uid != os.geteuid():
        fault, remedy = "belongs to another user", "Set JAX_COMPILATION_CACHE_DIR to one of yours"
    elif found.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        fault, remedy = "can be written by other users", "Delete it, or run chmod go-w on it"
    else:
        return
    raise ValueError(
        f"The cache folder {str(folder)!r} {fault}, who could put programs there that you would "
        f"run. {remedy}."
    )


def jit_sweeps(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit` for deeply nested fused loops. No other jitted function may call the result.

    XLA repeats the passes left out here once for each level of nesting, and inside a fused call
    LLVM does their work anyway.
    """
    passes = "simplify-while-loops,while-loop-invariant-code-motion,while-loop-constant-sinking"
    return jax.jit(function, compiler_options={"xla_disable_hlo_passes": passes})
