"""The jump: replace every large cluster at once by those of another mode.

It is a multiple-try Metropolis step (Liu, Liang and Wong 2000) on the weights and tables, with the
labels of the large clusters' rows summed out. Small clusters keep their rows.
"""

import math

import numpy as np
from jaxtyping import Float

from numpyro_dagmix._mcmc.jumps.laplace import Odds
from numpyro_dagmix._mcmc.jumps.mixture import Dag
from numpyro_dagmix._mcmc.jumps.modes import Mode, Modes
from numpyro_dagmix._model.target import Position

ATTEMPTS, TRIES = 4, 48  # before a sweep, and points in each
LEVEL_SHARE = 0.25  # of attempts that keep the number of clusters are made: sweeps do much of that


def log_cluster_ratio(added: int, concentration: float) -> float:
    return added * math.log(concentration)


def log_choice_ratio(here: Mode, there: Mode) -> float:
    return here.log_appeal - there.log_appeal


def draw_odds(rng: np.random.Generator, counts: Float[np.ndarray, "2 break"]) -> Odds:
    """Log odds of Beta variates. Tiny shapes do not underflow."""
    logs = np.log(rng.standard_gamma(counts + 1)) - rng.standard_exponential(counts.shape) / counts
    return logs[0] - logs[1]


def _graphs(position: Position) -> list[Dag]:
    return list(map(tuple, position.parents[..., 0].tolist()))


def _locate(
    rng: np.random.Generator, modes: Modes, position: Position
) -> tuple[Mode | None, list[int]]:
    """The large clusters' mode, and their slots in its order. Ties are broken at random."""
    graphs, large = _graphs(position), np.flatnonzero(np.bincount(position.labels) >= modes.least)
    if not all(graphs[slot] in modes.classes for slot in large):
        return None, []
    slots = sorted(rng.permutation(large).tolist(), key=lambda k: modes.classes[graphs[k]][0])
    return modes.by_graphs.get(tuple(modes.classes[graphs[k]][0] for k in slots)), slots


def _patterns(modes: Modes, imputed: np.ndarray) -> np.ndarray:
    """With missing cells as they stand. A row that has one is a pattern of its own."""
    count = np.count_nonzero(modes.patterns < 0)
    rows, columns = np.asarray(modes.target.holes)[:count].T
    patterns = modes.patterns.copy()
    patterns[columns, modes.pattern_of[rows]] = imputed[:count]
    return patterns


def jump(rng: np.random.Generator, modes: Modes, position: Position) -> Position:
    """`position` is on the host, and comes back itself unless a jump is accepted."""
    for _ in range(ATTEMPTS):
        here, slots = _locate(rng, modes, position)
        if here is None:
            break
        position = _attempt(rng, modes, position, here, slots)
    return position


def _attempt(
    rng: np.random.Generator, modes: Modes, position: Position, here: Mode, slots: list[int]
) -> Position:
    labels, parents, concentration, strength, imputed = map(np.asarray, position)
    graphs, sizes = _graphs(position), np.bincount(labels, minlength=len(parents))
    there = modes.choose(rng)
    added = len(there.graphs) - len(slots)
    if not added and rng.random() > LEVEL_SHARE:
        return position
    opened = rng.permutation(np.flatnonzero(sizes == 0))[: max(added, 0)]
    spares = [modes.spares.draw(rng) for _ in range(-added)]
    if len(opened) < added or None in spares:
        return position
    ratio = there.log_weight - here.log_weight + log_cluster_ratio(added, float(concentration))
    ratio += log_choice_ratio(here, there)
    ratio -= sum(modes.spares.log_weight(graphs[slot]) for slot in opened)
    ratio += sum(modes.spares.log_weight(graph) for graph in spares if graph is not None)
    if ratio == -math.inf:
        return position

    patterns, pattern_counts = _patterns(modes, imputed), modes.pattern_counts(labels, slots)

    def weigh(mode: Mode, cells: np.ndarray, odds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        density, chances = mode.mixture.density(cells, pattern_counts.sum(0), float(strength), odds)
        return density - mode.proposal.log_density(odds), chances

    cells = here.mixture.cells(patterns)
    odds = draw_odds(rng, here.mixture.counts(cells, pattern_counts, float(strength)))
    current = weigh(here, cells, odds[:, None])[0][0]
    forward, chances = weigh(there, there.mixture.cells(patterns), there.proposal.draw(rng, TRIES))
    bound = ratio + np.logaddexp.reduce(forward) + rng.standard_exponential()
    if not current < bound:  # the other backward points could only add to it
        return position
    backward = weigh(here, cells, here.proposal.draw(rng, TRIES - 1))[0]
    if not np.logaddexp.reduce(backward, initial=current) < bound:
        return position

    chosen = np.argmax(forward + rng.gumbel(size=TRIES))
    moving = np.flatnonzero(sizes[labels] >= modes.least)
    bounds = chances[:-1, :, chosen].cumsum(0)[:, modes.pattern_of[moving]]
    clusters = (rng.random(len(moving)) > bounds).sum(0)
    if np.bincount(clusters, minlength=len(there.graphs)).min() < modes.least:
        return position
    places = rng.permutation([*slots, *opened])
    classes = [modes.classes[graph] for graph in there.graphs]
    labels, parents = labels.copy(), parents.copy()
    labels[moving] = places[clusters]
    parents[places, :, 0] = [each[rng.integers(len(each))] for each in classes] + spares
    return Position._make([labels, parents, *position[2:]])
