"""The estimate of a mode's log evidence, against plain conditionals and against enumeration."""

import itertools

import numpy as np
import pytest
from built_posteriors import build
from enumeration import all_dags, beta_binomial, log_likelihoods
from scipy.special import gammaln, logsumexp

import numpyro_dagmix as dm
from numpyro_dagmix._model.graphs import pack, unpack
from numpyro_dagmix._queries import evidence
from numpyro_dagmix._table.table import Column

LEVELS, STRENGTH, ALPHA, EDGES = (2, 3, 2, 4), 1.7, 0.6, (1.0, 2.0)
CONSTRAINTS = dm.Constraints(required=[("c0", "c1")], forbidden=[("c3", "c2")], max_parents=2)
DAGS = all_dags(4, lambda g: g[0, 1] and not g[3, 2] and g.sum(0).max() <= 2)
DAG_PRIOR = dict(zip(map(bytes, DAGS), beta_binomial(DAGS, *EDGES), strict=True))


def log_joint(codes, labels, graphs):
    return sum(
        np.log(ALPHA)
        + gammaln((labels == k).sum())
        + DAG_PRIOR.get(bytes(graphs[k]), -np.inf)
        + log_likelihoods(codes[labels == k], LEVELS, [graphs[k]], STRENGTH)[0]
        for k in set(labels)
    )


def changed(array, *changes):
    array = array.copy()
    for place, value in changes:
        array[place] = value
    return array


@pytest.mark.parametrize("seed", range(3))
def test_the_conditionals_are_those_of_the_joint(seed):
    rng = np.random.default_rng(seed)
    labels = np.repeat([0, 1, 2], [9, 4, 1])
    holed = np.where(rng.random((14, 4)) < 0.15, -1, rng.integers(LEVELS, size=(14, 4)))
    posterior = build(
        labels[None, None],
        DAGS[rng.integers(len(DAGS), size=4)].astype(bool),
        codes=holed,
        columns=[Column(f"c{j}", tuple(range(size))) for j, size in enumerate(LEVELS)],
        stats={"strength": np.full((1, 1), STRENGTH)},
        prior=dm.Prior(edges=EDGES),
        constraints=CONSTRAINTS,
    )
    draw = evidence._Draw.of(posterior, (0, 0))
    codes, graphs = draw.codes, unpack(posterior.draws.parents[0, 0]).astype(int)
    now, of_labels, of_cells, of_edges = log_joint(codes, labels, graphs), 0, 0, 0
    for row in range(14):
        # A new cluster sums over its DAG, whose prior adds up to 1.
        others = np.arange(14) != row
        rest = log_joint(codes[others], labels[others], graphs)
        alone = rest + np.log(ALPHA) - np.log(LEVELS).sum()
        joined = [log_joint(codes, changed(labels, (row, k)), graphs) for k in set(labels[others])]
        of_labels += (alone if row == 13 else now) - logsumexp([*joined, alone])
    for row, column in np.argwhere(holed < 0):
        filled = (changed(codes, ((row, column), level)) for level in range(LEVELS[column]))
        of_cells += now - logsumexp([log_joint(each, labels, graphs) for each in filled])
    for k, (u, v) in itertools.product(range(3), itertools.combinations(range(4), 2)):
        states = (0, 0), (1, 0), (0, 1)
        turned = (changed(graphs, ((k, u, v), a), ((k, v, u), b)) for a, b in states)
        of_edges += now - logsumexp([log_joint(codes, labels, each) for each in turned])
    assert evidence._log_label_conditionals(draw, ALPHA) == pytest.approx(of_labels)
    assert evidence._log_cell_conditionals(draw, holed < 0) == pytest.approx(of_cells)
    found = evidence._log_edge_conditionals(posterior, draw.graphs, evidence._edge_gains(draw))
    assert found.sum() == pytest.approx(of_edges)


PATTERNS = np.array(list(itertools.product((0, 1), repeat=3)))


def of_cluster(counts):
    """The log joint's term for a cluster with no edges and so many rows of each pattern."""
    size, ones = counts.sum(-1), counts @ PATTERNS
    cells = gammaln(1 + ones) + gammaln(1 + size[..., None] - ones) - gammaln(2 + size[..., None])
    return cells.sum(-1) + gammaln(np.maximum(size, 1))


def two_clusters_against_one(counts):
    """The exact log odds, the estimate from exact draws, and the same odds by the log joint."""
    first = np.indices(counts + 1).reshape(len(counts), -1).T[1:-1]
    joint = of_cluster(first) + of_cluster(counts - first) + np.log(1e-3)
    ways = (gammaln(counts + 1) - gammaln(first + 1) - gammaln(counts - first + 1)).sum(1)
    total, rng = logsumexp(joint + ways), np.random.default_rng(0)
    drawn = rng.choice(len(first), (25, 8), p=np.exp(joint + ways - total))
    kind = np.repeat(np.arange(8), counts)
    rank = np.arange(len(kind)) - np.repeat(counts.cumsum() - counts, counts)
    labels, joints = (rank < first[drawn][..., kind]).astype(int), joint[drawn]
    labels[0], joints[0] = 0, of_cluster(counts)
    fixed = {"strength": np.full((25, 8), 2.0), "concentration": np.full((25, 8), 1e-3)}
    posterior = build(
        labels,
        np.zeros((3, 3), bool),
        codes=PATTERNS[kind],
        stats={"log_joint": joints, **fixed},
        constraints=dm.Constraints(max_parents=0),
    )
    found = evidence.log_evidence(posterior).estimates
    exact = total - np.log(2) - joints[0, 0]  # each partition was listed twice
    return exact, found[1:].mean() - found[0].mean(), joints[1:].mean() - joints[0, 0]


def test_clusters_that_are_apart_get_their_evidence():
    exact, found, _ = two_clusters_against_one(np.array([40, 1, 1, 1, 1, 1, 1, 30]))
    assert found == pytest.approx(exact, abs=0.5)


def test_clusters_that_overlap_need_the_correction(monkeypatch):
    counts = np.array([10, 2, 2, 3, 2, 3, 2, 9])
    exact, found, by_joint = two_clusters_against_one(counts)
    assert found == pytest.approx(exact, abs=0.3) and by_joint < exact - 9
    monkeypatch.setattr(evidence, "_overlap", lambda draw: 0.0)
    assert two_clusters_against_one(counts)[1] < exact - 0.5


def test_the_graph_priors_normaliser_is_estimated_from_empty_slots():
    graphs, rng = all_dags(4), np.random.default_rng(0)
    weights = beta_binomial(graphs, 1, 8)
    drawn = graphs[rng.choice(len(graphs), (1, 400, 2), p=np.exp(weights))].astype(bool)
    found = evidence._log_normaliser(build(np.zeros((1, 400, 5), int), drawn))
    assert -weights[0] - 0.4 < found < -weights[0]  # the empty graph's weight is 1


def test_the_shared_graphs_entropy_is_that_of_its_links_whatever_their_directions():
    rng, chances = np.random.default_rng(0), {(0, 1): 1.0, (0, 34): 0.5, (2, 3): 0.1}
    graphs = np.zeros((4000, 35, 35), bool)
    for (first, second), chance in chances.items():
        linked, forward = rng.random((2, len(graphs))) < [[chance], [0.5]]
        graphs[:, first, second], graphs[:, second, first] = linked & forward, linked & ~forward
    surprises = evidence._link_surprises(pack(graphs))
    assert surprises.mean() == pytest.approx(np.log(2) + 0.325, abs=0.02)
    rare = graphs[:, 2, 3] | graphs[:, 3, 2]
    assert surprises[rare].mean() - surprises[~rare].mean() == pytest.approx(np.log(9), abs=0.1)
