"""The cache of compiled programs. It is a global setting, so it gets processes of its own."""

import json
import os
import subprocess
import sys

import jax
import pytest

from numpyro_dagmix._xla import compilation as compilation_cache
from numpyro_dagmix._xla.compilation import cache_compilation

PROGRAM = """
import json, sys, jax, numpy as np, numpyro_dagmix as dm
from numpyro_dagmix._run import chains

jax.jit(lambda x: x + 1)(1)  # JAX finds that it has no cache, before it is given one
dm.cache_compilation()
events, traced, transition = [], [], chains.transition
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
chains.transition = lambda *given: traced.append(1) or transition(*given)
table = np.arange(3 * int(sys.argv[1])).reshape(-1, 3) % 2
fit = dm.fit(table, sampler="paper", num_warmup=2, num_samples=2, progress_bar=False)
print(json.dumps([bool(traced), "/jax/compilation_cache/cache_hits" in events]))
"""


@pytest.mark.slow
def test_a_second_process_neither_traces_nor_compiles_the_sampler(tmp_path):
    clean = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    settings = clean | {"XDG_CACHE_HOME": str(tmp_path), "PYTHONWARNINGS": "ignore"}

    def traces_and_hits(rows):
        command = [sys.executable, "-c", PROGRAM, str(rows)]
        return json.loads(subprocess.check_output(command, env=settings))

    def samplers(pattern):
        return list((tmp_path / "numpyro_dagmix").glob(pattern))

    assert traces_and_hits(10) == [True, False]
    assert traces_and_hits(20) == [False, True] and len(samplers("jit_collect*-cache")) == 1
    (lowered,) = samplers("*.lowered")
    lowered.write_bytes(lowered.read_bytes()[:1000])
    assert traces_and_hits(10) == [True, True] and lowered.stat().st_size > 1000


@pytest.fixture
def settings(monkeypatch, tmp_path):
    """Stands for JAX's settings, with no cache chosen."""

    class Config:
        values = {"jax_enable_compilation_cache": True, "jax_compilation_cache_dir": None}
        update = values.__setitem__

    monkeypatch.setattr(jax, "config", Config)
    monkeypatch.setattr(compilation_cache.atexit, "register", lambda *_: None)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return Config.values


def test_a_folder_that_jax_was_given_is_left_alone(settings, tmp_path):
    settings["jax_compilation_cache_dir"] = "elsewhere"
    assert cache_compilation() == "elsewhere"
    assert len(settings) == 2 and not list(tmp_path.iterdir())


def test_a_folder_that_cannot_be_written_is_done_without(settings, tmp_path):
    (tmp_path / "numpyro_dagmix").write_text("in the way")
    assert cache_compilation() is None and settings["jax_compilation_cache_dir"] is None


def test_a_relative_cache_home_is_ignored(settings, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", "here")
    monkeypatch.setenv("HOME", str(tmp_path))
    expected = str(tmp_path / ".cache" / "numpyro_dagmix")
    assert cache_compilation() == settings["jax_compilation_cache_dir"] == expected


@pytest.mark.usefixtures("settings")
def test_the_programs_used_longest_ago_go_first(monkeypatch, tmp_path):
    monkeypatch.setattr(compilation_cache, "MOST_BYTES", 250)
    (folder := tmp_path / "numpyro_dagmix").mkdir()
    times = {"read-cache": (9, 1), "old-cache": (2, 2), "new-cache": (5, 5), "notes": (0, 0)}
    for name, read_and_written in times.items():
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, read_and_written)
    cache_compilation()
    assert {path.name for path in folder.iterdir()} == {"read-cache", "new-cache", "notes"}
