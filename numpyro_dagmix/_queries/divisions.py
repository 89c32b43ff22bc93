"""The rival ways to divide the subjects that a fit's chains hold, with the evidence for each.

Chains that found much the same subgroups form one division, and their draws are pooled. Pooling
different divisions would give subgroups that no chain holds, weighed by how easily each is reached.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import scipy
from jaxtyping import Int

from numpyro_dagmix._nodes.scales import is_numeric
from numpyro_dagmix._queries.evidence import log_evidence
from numpyro_dagmix._queries.matching import Memberships, match_clusters, row_chances
from numpyro_dagmix._queries.merging import differing_columns, match_subgroups
from numpyro_dagmix._queries.partition import similarity
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._run.search import DECISIVE, NUM_GROUPS, STANDARD_ERRORS, Evidence
from numpyro_dagmix._xla.arrays import evenly_spaced

# Chains pass in and out of a state in which one subgroup is split in two, and agree by 0.7 or more
# meanwhile. Their pool weighs the two states better than the evidence could.
LEAST_AGREEMENT = 0.6
# With shared columns, chains seldom pass between states that differ even so much.
LEAST_SHARED_AGREEMENT = 0.8
LEAST_DRAWS, MATCHED_DRAWS, SIMILARITY_DRAWS = 8, 40, 200  # of a chain
SIMILARITY_ROWS = 200
FEW_COLUMNS = 6  # a hub and its neighbours, with one or two that differ by chance
SIMILARITY_NOISE = 0.01  # a mean square gap between two chains' similarities that says little


@dataclass(frozen=True, eq=False)
class Division:
    """One way to divide the subjects: some chains of a fit."""

    whole: Posterior
    chains: Int[np.ndarray, " chosen"]

    @cached_property
    def posterior(self) -> Posterior:
        """The draws of these chains alone."""
        if len(self.chains) == len(self.whole.draws.labels):
            return self.whole
        part = self.whole.of_chains(self.chains)
        part.remember("divisions", lambda: [Division(part, np.arange(len(self.chains)))])
        return part

    @property
    def evidence(self) -> Evidence:
        of_all = self.whole.remember("log evidence", lambda: log_evidence(self.whole))
        return of_all.of_chains(self.chains)

    @cached_property
    def memberships(self) -> Memberships:
        return row_chances(self.posterior, match_subgroups(self.posterior).subgroup_of)

    @property
    def is_undivided(self) -> bool:
        return self.memberships.shape[1] == 1

    @property
    def is_one_edge(self) -> bool:
        """Whether only two columns differ, both categorical. An edge gives any such joint table."""
        if (shared := self.posterior.draws.shared) is None:
            return False
        differing = differing_columns(shared)
        return differing.sum() <= 2 and not (differing & is_numeric(self.whole.table)).any()


def divisions(posterior: Posterior) -> list[Division]:
    """The posterior's divisions, from the most evidence down. Cached."""
    found = posterior.remember("divisions", lambda: _find(posterior))
    # The cache can come from a posterior that has the same draws, but not yet the same warnings.
    return found if len(found) > 1 else [Division(posterior, found[0].chains)]


def leader(posterior: Posterior) -> Posterior:
    """The draws of the best division, which are all the draws if there is no other."""
    return divisions(posterior)[0].posterior


def close_rivals(posterior: Posterior) -> list[Division]:
    """The divisions that the evidence cannot tell from the best."""
    best, *others = divisions(posterior)
    close = [rival for rival in others if not rival.evidence.far_behind(best.evidence)]
    if close and best.is_undivided:
        return [rival for rival in close if not rival.is_one_edge]
    return close


def agreement(first: Memberships, second: Memberships) -> float:
    """The adjusted Rand index, for uncertain members.

    It is Lin's (1989) concordance of the chances that two rows lie together, over all pairs.
    """

    def mean_product(one: Memberships, other: Memberships) -> float:
        return float(((one.T @ other) ** 2).sum()) / len(one) ** 2

    by_chance = (first.mean(0) ** 2).sum() * (second.mean(0) ** 2).sum()
    most = (mean_product(first, first) + mean_product(second, second)) / 2 - by_chance
    return 1.0 if most < 1e-9 else float((mean_product(first, second) - by_chance) / most)


def _of_one_chain(posterior: Posterior, chain: int) -> Memberships:
    """The rows' chances of a chain's recurring clusters, from a few of its draws."""
    few = posterior.select(evenly_spaced(posterior.draws.labels.shape[1], MATCHED_DRAWS))
    own = few.of_chains(np.array([chain]))
    return row_chances(own, match_clusters(own))


def _distances(posterior: Posterior) -> list[float]:
    """For each pair of chains, 1 less their agreement on the subgroups or on the draws' clusters.

    Either is enough. Clusters of random rows make the draws differ where the subgroups do not, and
    a faint subgroup is found in one chain and missed in another whose draws are much the same.
    """
    labels = posterior.draws.labels
    draws, rows = map(evenly_spaced, labels.shape[1:], (SIMILARITY_DRAWS, SIMILARITY_ROWS))
    together = [similarity(chain) for chain in labels[:, draws, rows]]
    pairs = [matrix[np.triu_indices(len(matrix), 1)] for matrix in together]
    members = [_of_one_chain(posterior, chain) for chain in range(len(labels))]

    def distance(a: int, b: int) -> float:
        by_chance = pairs[a].var() + pairs[b].var() + (pairs[a].mean() - pairs[b].mean()) ** 2
        of_draws = ((pairs[a] - pairs[b]) ** 2).mean() / (by_chance + SIMILARITY_NOISE)
        return max(min(1 - agreement(members[a], members[b]), float(of_draws)), 0)

    return [distance(a, b) for a, b in combinations(range(len(labels)), 2)]


def _find(posterior: Posterior) -> list[Division]:
    run, (num_chains, num_draws, num_rows) = posterior.run, posterior.draws.labels.shape
    everyone = [Division(posterior, np.arange(num_chains))]
    # The evidence leaves out what a study's outcome or a user's model adds.
    if run.known_groups or run.with_term or run.composed:
        return everyone
    if num_chains == 1 or num_rows == 1 or num_draws < LEAST_DRAWS:
        return everyone
    hierarchy = scipy.cluster.hierarchy
    tree = hierarchy.linkage(_distances(posterior), "average")
    least = LEAST_AGREEMENT if posterior.draws.shared is None else LEAST_SHARED_AGREEMENT
    numbers = hierarchy.fcluster(tree, 1 - least, "distance")
    found = [Division(posterior, np.flatnonzero(numbers == k)) for k in np.unique(numbers)]
    if len(found) == 1:
        return everyone
    ranked = sorted(_with_strays_pooled(found), key=lambda division: -division.evidence.cautious)
    return _with_edges_before_subgroups(_with_shapes_pooled(ranked))


def _with_shapes_pooled(ranked: list[Division]) -> list[Division]:
    """The divisions, with the best joined by any that only follow a shape in other pieces."""
    best, *others = ranked
    if best.whole.draws.shared is None or not match_subgroups(best.posterior).merged:
        return ranked
    apart = [
        other
        for other in others
        if agreement(other.memberships, best.memberships) < LEAST_SHARED_AGREEMENT
    ]
    return [_pool([division for division in ranked if division not in apart]), *apart]


def _pool(alike: list[Division]) -> Division:
    if len(alike) == 1:
        return alike[0]
    return Division(alike[0].whole, np.sort(np.concatenate([each.chains for each in alike])))


def _with_edges_before_subgroups(ranked: list[Division]) -> list[Division]:
    """One network first, if the best division has few differing columns and no clear lead over it.

    Such clusters can stand in for a few edges. A wide table's graph moves so slowly that one of
    many such divisions often leads by chance, so the error here counts each chain as one draw.
    """
    best, shared = ranked[0], ranked[0].posterior.draws.shared
    undivided = [division for division in ranked if division.is_undivided]
    if shared is None or not undivided or shared.differs.sum(-1).mean() > FEW_COLUMNS:
        return ranked
    simplest = undivided[0]
    error = np.hypot(best.evidence.slow_error, simplest.evidence.slow_error)
    if best.evidence.mean - simplest.evidence.mean > DECISIVE + STANDARD_ERRORS * error:
        return ranked
    return [simplest, *(division for division in ranked if division is not simplest)]


def _with_strays_pooled(found: list[Division]) -> list[Division]:
    """The divisions, with stray chains returned to the one that nearly all the chains hold.

    A few short chains that differ from the rest, with like evidence, are on a visit that any chain
    may make. They belong in the pool, where they count towards its Monte Carlo errors.
    """
    main, *others = sorted(found, key=lambda division: -len(division.chains))
    if sum(len(other.chains) for other in others) >= len(main.whole.draws.labels) / NUM_GROUPS:
        return found
    apart = [
        other
        for other in others
        if other.evidence.far_behind(main.evidence) or main.evidence.far_behind(other.evidence)
    ]
    return [_pool([division for division in found if division not in apart]), *apart]
