"""The cache of compiled programs. It is a global setting, so it gets processes of its own."""

import json
import os
import subprocess
import sys

import jax
import pytest

from numpyro_dagmix._app import main
from numpyro_dagmix._xla.compilation import cache_compilation

PROGRAM = """
import json, sys, jax, numpy as np, numpyro_dagmix as dm

jax.jit(lambda x: x + 1)(1)  # JAX finds that it has no cache, before it is given one
dm.cache_compilation()
table = np.arange(3 * int(sys.argv[1])).reshape(-1, 3) % 2
fit = dm.fit(table, sampler="paper", num_warmup=2, num_samples=2, progress_bar=False)
print(json.dumps(fit.assignments.shape))
"""

SQUARES = """
import json, sys, jax, numpy as np
from numpyro_dagmix._xla import compilation

compilation.MOST_BYTES, compilation.LEAST_SECONDS = int(sys.argv[1]), 0
compilation.cache_compilation()
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
sums = [int(jax.jit(lambda x: x @ x)(np.arange(n))) for n in range(2, 8)]
print(json.dumps([sums, events.count("/jax/compilation_cache/cache_hits")]))
"""
SUMS = [1, 5, 14, 30, 55, 91]


def run(program, home, argument):
    clean = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    settings = clean | {"XDG_CACHE_HOME": str(home), "PYTHONWARNINGS": "ignore"}
    command = [sys.executable, "-c", program, str(argument)]
    return json.loads(subprocess.check_output(command, env=settings))


def entries(home, pattern="*-cache"):
    return sorted((home / "numpyro_dagmix" / "programs").glob(pattern))


@pytest.mark.slow
def test_a_second_process_does_not_compile_the_sampler(tmp_path):
    run(PROGRAM, tmp_path, 10)
    (last_use,) = entries(tmp_path, "jit_collect*-atime")
    before = last_use.read_bytes()
    run(PROGRAM, tmp_path, 20)
    assert entries(tmp_path, "jit_collect*-atime") == [last_use] and last_use.read_bytes() != before


@pytest.mark.slow
def test_damaged_entries_do_no_harm_and_the_cache_is_bounded(tmp_path):
    assert run(SQUARES, tmp_path, 2**20) == [SUMS, 0]
    cut, emptied, flipped, *_ = entries(tmp_path)
    size = cut.stat().st_size
    cut.write_bytes(cut.read_bytes()[: size // 2])
    emptied.write_bytes(b"")
    data = bytearray(flipped.read_bytes())
    data[size // 2] ^= 1
    flipped.write_bytes(data)
    assert run(SQUARES, tmp_path, 2**20) == [SUMS, 3]
    assert run(SQUARES, tmp_path / "small", 5 * size // 2) == [SUMS, 0]
    assert len(entries(tmp_path / "small")) == 2


@pytest.fixture
def settings(monkeypatch, tmp_path):
    """Stands for JAX's settings, with no cache chosen."""

    class Config:
        values = {"jax_enable_compilation_cache": True, "jax_compilation_cache_dir": None}
        update = values.__setitem__

    import numpyro_dagmix._app.commands  # noqa: F401 (importing it reads the true settings)

    monkeypatch.setattr(jax, "config", Config)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return Config.values


@pytest.mark.parametrize("name", ["{}/elsewhere", "gs://bucket/programs"])
def test_a_folder_that_jax_was_given_keeps_its_settings(settings, tmp_path, name):
    settings["jax_compilation_cache_dir"] = name.format(tmp_path)
    assert cache_compilation() == name.format(tmp_path)
    assert len(settings) == 2 and not (tmp_path / "numpyro_dagmix").exists()


def test_a_folder_that_cannot_be_written_is_done_without(settings, tmp_path):
    (tmp_path / "numpyro_dagmix").write_text("in the way")
    assert cache_compilation() is None and settings["jax_compilation_cache_dir"] is None


def test_a_relative_cache_home_is_ignored(settings, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", "here")
    monkeypatch.setenv("HOME", str(tmp_path))
    expected = tmp_path / ".cache" / "numpyro_dagmix" / "programs"
    assert cache_compilation() == settings["jax_compilation_cache_dir"] == str(expected)
    assert expected.stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize("mode", [0o775, 0o757, 0o1777])
@pytest.mark.parametrize("name", ["numpyro_dagmix", "numpyro_dagmix/programs", "given"])
def test_a_folder_that_others_can_write_is_refused(settings, tmp_path, name, mode):
    (tmp_path / "numpyro_dagmix").mkdir(0o700)
    (tmp_path / name).mkdir(exist_ok=True)
    (tmp_path / name).chmod(mode)
    given = settings["jax_compilation_cache_dir"] = tmp_path / name if name == "given" else None
    with pytest.raises(ValueError, match=f"{name}' can be written by other users.*chmod go-w"):
        cache_compilation()
    assert settings["jax_compilation_cache_dir"] == given
    (tmp_path / name).chmod(0o755)
    assert cache_compilation().startswith(str(tmp_path / name))


@pytest.mark.usefixtures("settings")
def test_another_users_folder_is_refused_by_the_command_too(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(os, "geteuid", lambda: tmp_path.stat().st_uid + 1)
    with pytest.raises(ValueError, match="belongs to another user"):
        cache_compilation()
    assert main(["demo", "--out", str(tmp_path / "results")]) == 2
    assert "belongs to another user" in capsys.readouterr().err
