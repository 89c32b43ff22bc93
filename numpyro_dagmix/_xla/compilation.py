"""Keeping compiled programs between processes."""

import atexit
import os
import tempfile
from contextlib import suppress
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

MOST_BYTES = 256 * 2**20
LEAST_SECONDS = 0.1  # of compiling; JAX's own limit would leave out a fit's small programs


def cache_compilation() -> str | None:
    """Keep compiled programs on disk, so that later processes do not compile them again.

    They go to ``numpyro_dagmix`` in the user's cache folder: ``XDG_CACHE_HOME``, or ``~/.cache``.
    It is cut back to 256 MB now and when the process ends. If JAX already has a cache, as from
    ``JAX_COMPILATION_CACHE_DIR``, that one is used as it is. The setting is JAX's, so it holds for
    every program of this process.

    Returns:
        The folder, or None if it cannot be written or JAX's cache is turned off.
    """
    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    if chosen := jax.config.values["jax_compilation_cache_dir"]:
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
    return str(folder)


def _prune(folder: Path) -> None:
    """Remove the programs used longest ago. JAX's own bound needs a package for locking."""
    entries, total = [], 0
    for path in folder.glob("*-cache"):
        with suppress(OSError):  # another process can be pruning too
            found = path.stat()
            entries.append((max(found.st_atime, found.st_mtime), found.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            with suppress(OSError):
                path.unlink()
