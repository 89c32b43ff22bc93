"""Fits and studies built by hand for the plots and the report."""

import numpy as np
import pandas as pd
from built_posteriors import build, noisy_labels, random_dags

import numpyro_dagmix as dm
from numpyro_dagmix._run.settings import Run
from numpyro_dagmix._study.design.asked import StudyQuestion
from numpyro_dagmix._study.design.design import design_studies
from numpyro_dagmix._study.posterior import OutcomeDraws, StudyPosterior
from numpyro_dagmix._table.read import read_quietly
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


def built_effect(fit):
    """The effect of the first column on the second, in a fit from `built_fit`."""
    levels = {"control": "$n^$", "outcome_level": "<i>y</i>"}
    return fit.causal_effect(*fit.table.names[:2], **levels)


def simulated_trial(rows=240):
    """Times to death, which the drug delays if the marker is high and hastens if it is low."""
    rng = np.random.default_rng(0)
    high, treated = rng.random((2, rows)) < 0.5
    event = 500 * rng.exponential(size=rows) * np.exp(treated * np.where(high, 3, -2))
    censoring = rng.uniform(300, 1500, rows)
    columns = {
        "age": rng.normal(60, 10, rows).round(1),
        "marker": np.where(high, "high", "low"),
        "site": rng.choice(["north", "south", "west"], rows),
        "drug": np.where(treated, "active", "placebo"),
        "days": np.ceil(np.minimum(event, censoring)),
        "died": (event <= censoring).astype(int),
    }
    return pd.DataFrame(columns)


def built_study(frame, treatment="drug", outcome="died", settled=False, **question):
    """The real design of a question on a binary outcome or a time, with made-up draws."""
    table = read_quietly(frame, set_aside=question.get("after", ()), units=question.get("units"))
    (design,) = design_studies(
        table, StudyQuestion(treatment, outcome, **question), dm.Constraints()
    )
    return with_made_up_draws(design, settled)


def with_made_up_draws(design, settled=False):
    """A study of two chains, too short to converge. They agree on two subgroups if `settled`."""
    rng, sample, table = np.random.default_rng(0), (2, 20), design.mixture
    halves = np.arange(len(table.codes)) % 3 == 0
    labels = np.array([halves, halves if settled else np.roll(halves, 1)], int)[:, None]
    graphs = np.zeros((1, len(table.names), len(table.names)), bool)
    mixture = build(labels.repeat(sample[1], 1), graphs, codes=table.codes, columns=table.columns)
    features = design.covariates.features(design.covariates.values).shape[1]
    coefficients = rng.normal(0, 0.1, (2, features)) + rng.normal(0, 0.02, (*sample, 2, features))
    coefficients[..., 1, 0] -= 0.5
    thresholds = np.linspace(0, -2, len(design.comparison.scores) - 1)[::-1]
    draws = OutcomeDraws(
        coefficients=coefficients.astype("f"),
        clusters=np.zeros((*sample, 2, 3), "f"),
        scales=np.ones((*sample, 4), "f"),
        factors=np.zeros((*sample, 1, 3), np.int16),
        parts=np.zeros((*sample, 1), np.int16),
        weights=np.zeros((*sample, 1), "f"),
        noise=np.ones((*sample, 2), "f"),
        thresholds=np.tile(thresholds.astype("f"), (*sample, 1)),
    )
    posterior = StudyPosterior(
        table,
        mixture.draws,
        mixture.prior,
        design.constraints,
        run=Run(with_term=True),
        comparison=design.comparison,
        covariates=design.covariates,
        notices=design.notices,
        outcome_draws=draws,
        outcome_state=None,
        all_rows=None if design.comparison.unit is None else design.baseline,
    )
    return dm.Study(posterior)
