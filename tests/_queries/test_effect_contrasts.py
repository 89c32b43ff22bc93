"""Every frame of the graph estimator's effects names its contrast."""

import numpy as np
import pytest
from built_posteriors import build, noisy_labels

import numpyro_dagmix as dm
from numpyro_dagmix._table.table import Column

pytestmark = pytest.mark.filterwarnings("ignore::numpyro_dagmix.DagmixWarning")
COLUMNS = [
    Column("drug", ("none", "low", "high")),
    *(Column(name, ("no", "yes")) for name in ("diet", "age", "cured")),
]


@pytest.fixture(scope="module")
def fit():
    labels = noisy_labels(np.repeat([0, 1], 20), (2, 10), noise=0.02, clusters=2)
    return dm.Fit(build(labels, np.triu(np.ones((4, 4), bool), 1), columns=COLUMNS))


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_every_frame_names_its_contrast(fit, scale):
    options = {"treated": "low", "control": "high", "scale": scale}
    effect, new = fit.causal_effect("drug", "cured", **options), {"age": ["no", "yes"]}
    frames = [
        effect.average(),
        effect.by_subject(),
        effect.by_cluster(),
        effect.by_subgroup(),
        effect.compare_clusters(),
        effect.for_new_subjects(new),
        effect.for_new_subjects(new, estimand="conditional"),
        fit.subgroups().effect("drug", "cured", **options),
    ]
    assert [frame.columns.name for frame in frames] == ["drug: low against high"] * len(frames)


def test_a_joint_contrast_names_what_changes_and_what_is_held(fit):
    effect = fit.causal_effect(
        ["drug", "diet"], "cured", treated=["high", "yes"], control=["none", "yes"]
    )
    assert effect.average().columns.name == "drug: high against none; diet: yes"
