"""The check of pairs of columns, on simulated tables with draws that are built by hand."""

import numpy as np
import pandas as pd
import pytest
from built_posteriors import build
from scipy.stats.contingency import association

from numpyro_dagmix._queries.pair_check import check_pairs
from numpyro_dagmix._table.table import Column

ROWS, SHAPE = 600, (2, 50)
COLUMNS = [Column(f"c{j}", tuple("abc"[:size])) for j, size in enumerate([3, 2, 2, 2])]
RNG = np.random.default_rng(0)
GROUPS = RNG.integers(2, size=ROWS)
# c1 follows c0, and c2 and c3 are linked only through the groups.
CODES = np.c_[RNG.integers(3, size=(ROWS, 2)), GROUPS[:, None] ^ (RNG.random((ROWS, 2)) < 0.1)]
CODES[:, 1] = (CODES[:, 0] == 2) ^ (RNG.random(ROWS) < 0.2)


def checked(labels, edges=(), codes=CODES):
    graph = np.zeros((4, 4), bool)
    for edge in edges:
        graph[edge] = True
    posterior = build(np.broadcast_to(labels, (*SHAPE, ROWS)), graph, codes=codes, columns=COLUMNS)
    return check_pairs(posterior, 200, 0)


def test_the_observed_strength_is_cramers_v_of_the_known_cells():
    codes = CODES.copy()
    codes[:40, 0] = codes[20:70, 3] = -1
    found = checked(GROUPS, codes=codes)
    frame = pd.DataFrame(codes, columns=[column.name for column in COLUMNS])
    assert len(found) == 6
    for (first, second), value in found["observed"].items():
        known = frame[(frame[first] >= 0) & (frame[second] >= 0)]
        assert value == pytest.approx(association(pd.crosstab(known[first], known[second])))


@pytest.mark.parametrize(
    ("labels", "edges", "missed"),
    [
        (GROUPS, [(0, 1)], []),
        (GROUPS, [], [("c0", "c1")]),
        (0 * GROUPS, [(0, 1)], [("c2", "c3")]),
    ],
)
def test_the_links_that_the_draws_lack_come_first_and_no_others_fail(labels, edges, missed):
    found = checked(labels, edges)
    assert found.index[found.p_value < 0.02].tolist() == found.index[: len(missed)].tolist()
    assert found.index[found.observed > found.upper + 0.1].tolist() == missed
    assert (found.p_value < 0.02).sum() == len(missed)
