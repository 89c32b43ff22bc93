"""Fits built by hand for the plots and the report."""

import numpy as np
from built_posteriors import build, noisy_labels, random_dags

import numpyro_dagmix as dm
from numpyro_dagmix._table.table import Column

HOSTILE = ["<b>x</b>", "$a^$", "=1+1", "年齢 {{ 7*7 }}", "</td><script>alert(1)</script>"]
LONG = [f"How often in the last twelve months did you visit a doctor, item {i}" for i in range(25)]


def built_fit(names=HOSTILE, rows=120, draws=10, **fields):
    """Two clusters, in both of which the first column causes the second."""
    rng, truth = np.random.default_rng(0), (np.arange(rows) % 3 == 0).astype(int)
    codes = (rng.random((rows, len(names))) < rng.random((2, len(names)))[truth]).astype(int)
    codes[:, 0] = rng.integers(2, size=rows)
    codes[:, 1] = codes[:, 0] ^ truth
    graphs = np.triu(random_dags(rng, (4,), len(names), 3 / len(names)))
    graphs[:, 0, 1], graphs[:, 1] = True, False
    columns = [Column(name, ("$n^$", "<i>y</i>")) for name in names]
    labels = noisy_labels(truth, (2, draws), noise=0.04, clusters=3)
    constraints = dm.Constraints(responses=[names[1]])
    return dm.Fit(
        build(labels, graphs, codes=codes, columns=columns, constraints=constraints, **fields)
    )
