"""Ancestral sampling in many networks at once, and likelihood weighting (Fung and Chang 1990).

The particles of a network are a Latin hypercube (McKay, Beckman and Conover 1979), which all rows
share. So most of the error cancels in a difference between two rows, and an error that is computed
as if the particles were independent is an upper bound.
"""

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from numpyro_dagmix._model.graphs import list_edges
from numpyro_dagmix._queries.networks.conditionals import Conditionals, RowNumbers
from numpyro_dagmix._queries.networks.regressions import Law
from numpyro_dagmix._queries.observed import Observed

MOST_PARTICLES = 4096
BLOCK_PARTICLES = 2**20  # the values that are held at once

Chosen = Int[np.ndarray, " family"]  # of some families: their positions in `which`, or children


class Particles:
    """Draws of the unknown cells of some rows, each given its parents.

    Args:
        rng: The source of the random numbers.
        conditionals: Those of a batch of networks.
        which: The networks to draw in. One may be listed many times.
        families: The families that matter in each. They include all their unknown parents'.
        observed: Some rows.
        rows: Those to draw for, which must all lack the same cells.
        count: The number of particles.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        conditionals: Conditionals,
        which: Int[np.ndarray, " turn"],
        families: Bool[np.ndarray, "turn child"],
        observed: Observed,
        rows: RowNumbers,
        count: int,
    ) -> None:
        self.conditionals, self.networks, self.which = conditionals, conditionals.networks, which
        self.families, self.rows, self.width = families, rows, families.shape[1]
        self.drawn = families & (observed.codes[rows[0]] < 0)
        # Values lie by place: first the columns as they are known, then each cell that is drawn.
        numbers = self.width - 1 + np.cumsum(self.drawn).reshape(families.shape)
        self.place = np.where(self.drawn, numbers, np.arange(self.width))
        shape = self.width + self.drawn.sum(), len(rows), count
        self.codes, self.scores = np.zeros(shape, np.int32), np.zeros(shape)
        self.codes[: self.width] = np.maximum(observed.codes[rows], 0).T[..., None]
        self.scores[: observed.scores.shape[1]] = observed.scores[rows].T[..., None]
        depths, numeric = self.networks.depths[which], self.networks.numeric
        for depth in np.unique(depths[self.drawn]):
            for kind, draw in (~numeric, self._draw_levels), (numeric, self._draw_numbers):
                turn, child = np.nonzero(self.drawn & (depths == depth) & kind)
                strata = rng.permuted(np.tile(np.arange(count), (len(turn), 1, 1)), axis=2)
                if len(turn):
                    draw(rng, turn, child, (strata + rng.random(strata.shape)) / count)

    def _family(self, turn: Chosen, child: Chosen) -> Chosen:
        return self.which[turn] * self.width + child

    def cells(self, turn: Chosen, child: Chosen) -> Int[np.ndarray, "family row particle"]:
        """The cells that particles read. A child that is not drawn yet is at its first level."""
        family = self._family(turn, child)
        strides = self.networks.strides[family]
        places = self.place[np.repeat(turn, np.diff(strides.indptr)), strides.indices]
        entries = strides.data.astype(np.int32), places, strides.indptr
        by_place = scipy.sparse.csr_array(entries, (len(turn), len(self.codes)))
        within = by_place @ self.codes.reshape(len(self.codes), -1)
        first = self.networks.offsets.take(family)[:, None]
        return (within + first).reshape(len(turn), *self.codes.shape[1:])

    def law(self, turn: Chosen, child: Chosen) -> Law:
        """The laws of numeric children, given the particles of their parents."""
        family = self._family(turn, child)
        terms = self.networks.terms[family, :-1].T
        terms = terms[(terms >= 0).any(1)]
        regressors = self.scores[self.place[turn, terms]] * (terms >= 0)[..., None, None]
        return self.conditionals.law(self.cells(turn, child), family, self.rows, regressors)

    def log_factors(self, turn: Chosen, child: Chosen) -> Float[np.ndarray, "family row particle"]:
        """The log probability or density of children, given the particles of their parents."""
        family = self._family(turn, child)
        places = self.place[turn[:, None], self.networks.terms[family]]
        cells = self.cells(turn, child)
        return self.conditionals.log_factors(cells, family, self.rows, self.scores, places)

    def _draw_levels(
        self, _: np.random.Generator, turn: Chosen, child: Chosen, uniform: np.ndarray
    ) -> None:
        family, first = self._family(turn, child), self.cells(turn, child)
        last = self.networks.levels[child, None, None] - 1
        below, codes = np.zeros(first.shape), np.zeros(first.shape, np.int32)
        for level in range(last.max()):
            cells = first + np.minimum(level, last)
            below += np.exp(self.conditionals.log_chances(cells, family, self.rows))
            codes += below <= uniform
        self.codes[self.place[turn, child]] = np.minimum(codes, last)

    def _draw_numbers(
        self, rng: np.random.Generator, turn: Chosen, child: Chosen, uniform: np.ndarray
    ) -> None:
        scores, place = self.law(turn, child).sample(rng, uniform), self.place[turn, child]
        cuts = self.networks.cuts[child].T
        self.scores[place] = scores
        self.codes[place] = sum(scores > cut[:, None, None] for cut in cuts[cuts.min(1) < np.inf])

    def log_weights(
        self,
    ) -> tuple[Int[np.ndarray, "turn child"], Float[np.ndarray, "part row particle"]]:
        """Each family's part or -1, and the log likelihood of the known cells in each part.

        Parts share no drawn cell, so they are averaged apart. One weight for all would have a
        variance that grows exponentially with the number of parts.
        """
        turn, child = np.nonzero(self.families)
        number = np.cumsum(self.families).reshape(self.families.shape) - 1
        reader, parent = list_edges(self.networks.parents[self.which[turn], child])
        linked = self.drawn[turn[reader], parent]
        links = np.ones(linked.sum()), (reader[linked], number[turn[reader], parent][linked])
        graph = scipy.sparse.coo_array(links, (len(turn), len(turn)))
        count, part = scipy.sparse.csgraph.connected_components(graph, False)
        known = np.flatnonzero(~self.drawn[turn, child])
        factors = self.log_factors(turn[known], child[known])
        return np.where(self.families, part[number], -1), sum_by(part[known], factors, count)


def sum_by(
    group: Int[np.ndarray, " item"], values: Float[np.ndarray, "item *rest"], count: int
) -> Float[np.ndarray, "group *rest"]:
    """The sum of the values in each of `count` groups."""
    members = np.ones(len(group)), (group, np.arange(len(group)))
    flattened = values.reshape(len(group), np.prod(values.shape[1:], dtype=int))
    sums = scipy.sparse.csr_array(members, (count, len(group))) @ flattened
    return sums.reshape(count, *values.shape[1:])
