"""Exact answers on tables too long to list their partitions. They share one compiled sampler."""

import shutil

import jax
import numpy as np
import pytest
from conftest import ROOT
from enumeration import LIMIT, all_dags, beta_binomial, standard_errors_off
from scipy.special import gammaln, logsumexp

import numpyro_dagmix as dm
from numpyro_dagmix._mcmc.counts import BLOCK
from numpyro_dagmix._mcmc.plan import split_merge_moves
from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._mcmc.start import make_sampler, padded
from numpyro_dagmix._mcmc.transition import Sampler
from numpyro_dagmix._model.graphs import unpack
from numpyro_dagmix._model.target import join
from numpyro_dagmix._run.chains import run_chains, start_chains
from numpyro_dagmix._run.posterior import to_draws

pytestmark = pytest.mark.slow
PATTERNS, COUNTS = np.array([[0, 0, 0], [0, 1, 1], [1, 1, 0]]), np.array([128, 32, 8])
STRENGTH, EDGES = 4.0, (1.0, 2.0)
PRIOR = dm.Prior(strength=STRENGTH, edges=EDGES, concentration=1.0)
# The last column is the sum of the others, modulo 2, and may have only one as its parent. The rows
# can divide by either, with the other as the parent. By symmetry, both ways are as likely.
SUMS = np.tile([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]], (COUNTS.sum() // 4, 1))
ONE_PARENT = dm.Constraints(exogenous=["0", "1"], max_parents=1)


def sample(problem, plan, state, count, thinning=1):
    given, parts = jax.device_put(padded(Sampler(problem.target, plan))), []
    for _ in range(count // 200):
        state, records = run_chains(given, state, 200, thinning)
        assert not records.stats["slots_full"].any()
        parts.append(to_draws(records, problem.table))
    return join(parts)


def clusters_by_counts():
    """Every cluster, as its count of each pattern: the expected number of such, and its edges.

    The weights of all partitions of some rows are the coefficients of the exponential of the
    clusters' generating function, which a recursion on the counts gives.
    """
    held, graphs = np.moveaxis(np.indices(COUNTS + 1), 0, -1), all_dags(3)

    def margin(columns):
        cells = PATTERNS[:, columns] @ 2 ** np.arange(len(columns))
        pseudo = STRENGTH / 2 ** len(columns)
        counts = held @ (cells[:, None] == np.unique(cells))
        return (gammaln(pseudo + counts) - gammaln(pseudo)).sum(-1)

    def score(graph):
        parents = [list(np.flatnonzero(column)) for column in graph.T]
        return sum(margin([child, *own]) - margin(own) for child, own in enumerate(parents))

    joint = np.stack([score(graph) for graph in graphs], -1) + beta_binomial(graphs, *EDGES)
    evidence, sizes = logsumexp(joint, -1), held.sum(-1)
    weights = np.exp(evidence + gammaln(np.maximum(sizes, 1)) - gammaln(held + 1).sum(-1))
    weights[0, 0, 0] = 0
    totals, sized = np.zeros(weights.shape), sizes * weights
    totals[0, 0, 0] = 1
    for i, j, k in list(np.ndindex(weights.shape))[1:]:
        terms = sized[: i + 1, : j + 1, : k + 1] * totals[i::-1, j::-1, k::-1]
        totals[i, j, k] = terms.sum() / (i + j + k)
    expected = weights * np.flip(totals) / totals[-1, -1, -1]
    edges = np.exp(joint - evidence[..., None]) @ graphs.reshape(-1, 9)
    return held.reshape(-1, 3), expected.ravel(), edges.reshape(-1, 3, 3)


@pytest.fixture(scope="module")
def exact():
    """By pattern: the similarity of two rows, and a row's edges. Then the mean of the clusters."""
    held, expected, edges = clusters_by_counts()
    np.testing.assert_allclose(expected @ held, COUNTS)
    pairs = np.einsum("c,cp,cq->pq", expected, held, held) - np.diag(COUNTS)
    similarity = pairs / (np.outer(COUNTS, COUNTS) - np.diag(COUNTS))
    return similarity, np.einsum("c,cp,cuv->puv", expected, held / COUNTS, edges), expected.sum()


@pytest.mark.parametrize("moves", ["rows", "split and merge", "default"])
def test_the_posterior_is_exact_across_blocks_of_rows(exact, moves):
    kind = np.random.default_rng(0).permutation(np.repeat(np.arange(3), COUNTS))
    assert len(kind) > 2 * BLOCK and len(kind) % BLOCK
    problem = Problem(dm.read_table(PATTERNS[kind]), choose(PRIOR, None, "collapsed"))
    plan = problem.plan(0)
    if moves != "default":
        chance = float(moves == "split and merge")
        plan = plan._replace(
            blocks=plan.blocks._replace(rounds=np.int32(0)),
            split_merge=split_merge_moves((chance, chance), least=1, steps=3),
        )
    draws = sample(problem, plan, start_chains(problem, make_sampler(problem, 0), 0, 1), 4200, 2)
    # The first and last rows of each pattern in each block.
    group = 3 * (np.arange(len(kind)) // BLOCK) + kind
    rows = np.unique([np.flatnonzero(group == g)[[0, -1]] for g in np.unique(group)])
    labels, (similarity, edges, clusters) = draws.labels[:, 200:, rows], exact
    together = np.where(rows[:, None] == rows, 1, similarity[np.ix_(kind[rows], kind[rows])])
    graphs = np.take_along_axis(unpack(draws.parents[:, 200:]), labels[..., None, None], 2)
    assert standard_errors_off(labels[..., None] == labels[..., None, :], together) < LIMIT
    assert standard_errors_off(graphs, edges[kind[rows]]) < LIMIT
    assert standard_errors_off(draws.stats["num_clusters"][:, 200:], clusters) < LIMIT


@pytest.mark.filterwarnings("ignore::numpyro_dagmix.ConvergenceWarning")
def test_two_divisions_that_are_as_likely_are_both_reported():
    """Sweeps do not pass between them, and by symmetry they have the same evidence."""
    fit = dm.fit(SUMS, prior=PRIOR, constraints=ONE_PARENT, max_sweeps=2000, progress_bar=False)
    found = fit.divisions()
    assert fit.settings["sweeps"] < 1000 and "supports several" in fit.diagnostics().verdict
    assert found["num_subgroups"][:2].tolist() == [2, 2] and found["agreement"][1] < 0.05
    assert found["log_evidence"][0] - found["log_evidence"][1] < 3
    for division in 0, 1:
        members = fit.subgroups(division=division).membership().to_numpy().argmax(1)
        assert np.abs(np.corrcoef(members, SUMS.T)[0, 1:]).max() > 0.99


@pytest.mark.filterwarnings("ignore::numpyro_dagmix.ConvergenceWarning")
def test_an_older_checkpoint_with_modes_resumes_and_extends(tmp_path):
    """It was written before runs confirmed a pass, and holds the modes of a move that is gone."""
    path = shutil.copy(ROOT / "tests" / "fixtures" / "checkpoint-v1-landmarks.nc", tmp_path)
    old = dm.load(path)
    options = {"num_warmup": 100, "max_sweeps": 400, "progress_bar": False, "checkpoint": path}
    resumed = dm.fit(SUMS, prior=PRIOR, constraints=old.constraints, until="all", **options)
    # Its exogenous columns, the first two, could be each other's parents.
    assert old._posterior.rules.allowed.tolist() == [[0, 1, 1], [1, 0, 1], [0, 0, 0]]
    assert old.settings["sweeps"] == 226 and resumed.settings["sweeps"] == 400
    for fit in resumed, old.extend(50, progress_bar=False):
        assert fit.assignments[:, :66].equals(old.assignments)
