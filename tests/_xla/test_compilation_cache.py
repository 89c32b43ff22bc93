"""The cache of compiled programs. It is a global setting, so it gets processes of its own."""

import os
import subprocess
import sys

import jax
import pytest

from numpyro_dagmix._xla import compilation as compilation_cache
from numpyro_dagmix._xla.compilation import cache_compilation

PROGRAM = """
import jax
from numpyro_dagmix._xla import compilation as module

assert jax.config.jax_compilation_cache_dir is None
jax.jit(lambda x: x + 1)(1)
module.LEAST_SECONDS, events = 0, []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
module.cache_compilation()
jax.jit(lambda x: x * 2)(1)
print("/jax/compilation_cache/cache_hits" in events)
"""


def test_a_second_process_compiles_nothing(tmp_path):
    clean = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    options = {"env": clean | {"XDG_CACHE_HOME": str(tmp_path)}, "text": True}
    hits = [subprocess.check_output([sys.executable, "-c", PROGRAM], **options) for _ in range(2)]
    assert hits == ["False\n", "True\n"]
    assert list((tmp_path / "numpyro_dagmix").glob("*-cache"))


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
