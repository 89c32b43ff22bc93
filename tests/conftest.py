import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
# Workers and subprocesses share what they compile. JAX keys the cache by the program itself.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".pytest_cache" / "jax"))
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def shared():
    if not (ROOT.parent / "shared" / "data").is_dir():
        pytest.skip("the real tables are not in ../shared")
    return ROOT.parent / "shared"
