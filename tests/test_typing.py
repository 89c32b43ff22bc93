"""Type checkers see the API in a user's own file. CI also runs this on the built wheel."""

import re
import subprocess
import sys

import pytest

import numpyro_dagmix as dm

PROGRAM = """\
from typing import assert_type

import numpy as np
import numpyro_dagmix as dm

fit = dm.fit("table.csv", prior=dm.Prior(strength=1), effects=("drug", "cured"), groups="one")
assert_type(fit, dm.Fit)
assert_type(fit.subgroups(), dm.Subgroups)
assert_type(fit.causal_effect("drug", "cured"), dm.Effect)
assert_type(dm.estimate_effect(np.eye(3), "0", "1", after=["2"]), dm.Study)
assert_type(dm.EffectGibbs("drug", "cured", treated=1), dm.EffectGibbs)
dm.fit("table.csv", num_sample=10)  # wrong
dm.fit("table.csv", seed="one")  # wrong
dm.estimate_effect("table.csv", "drug")  # wrong
fit.subgroup()  # wrong
dm.fitt("table.csv")  # wrong
"""
CHECKERS = {"mypy": ["mypy"], "pyright": ["pyright", "--pythonpath", sys.executable]}


@pytest.mark.slow
@pytest.mark.parametrize("checker", CHECKERS)
def test_the_wrong_lines_are_flagged_and_no_others(checker, tmp_path):
    pytest.importorskip(checker)
    (tmp_path / "user.py").write_text(PROGRAM)
    command = [sys.executable, "-m", *CHECKERS[checker], "user.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    flagged = {int(line) for line in re.findall(r"user\.py:(\d+):.*error", done.stdout)}
    wrong = {k for k, line in enumerate(PROGRAM.splitlines(), 1) if line.endswith("# wrong")}
    assert flagged == wrong, done.stdout + done.stderr


def test_every_name_that_checkers_see_can_be_loaded():
    assert len(dm.__all__) > 30 and all(getattr(dm, name).__name__ == name for name in dm.__all__)
