"""Many Bayesian networks of any shapes, with their tables' posteriors."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt32
from scipy.sparse import csr_array

from numpyro_dagmix._model.graphs import pack


class Clusters(NamedTuple):
    """Slots of draws, in the order of the draws. `draw` counts through all chains."""

    draw: Int[np.ndarray, " network"]
    slot: Int[np.ndarray, " network"]

    def take(self, chosen: Any) -> "Clusters":
        return Clusters(self.draw[chosen], self.slot[chosen])


@dataclass(frozen=True, eq=False)
class Networks:
    """Networks of any shapes, with their tables end to end in one vector.

    A row of codes reads cell ``offsets + strides @ codes`` of each table. The child's own level
    moves fastest, so each conditional distribution is a run of cells. A family that is not needed
    has no cells and no strides.
    """

    clusters: Clusters
    levels: Int[np.ndarray, " column"]
    parents: UInt32[np.ndarray, "network child word"]
    strides: csr_array  # (family, column), with families numbered through all networks
    sizes: Int[np.ndarray, "network child"]
    offsets: Int[np.ndarray, "network child"]
    shapes: Float[np.ndarray, " cell"]  # of the Dirichlet posteriors: counts plus the BDeu prior

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def run_lengths(self) -> Int[np.ndarray, " run"]:
        return np.repeat(np.tile(self.levels, len(self)), (self.sizes // self.levels).ravel())

    def run_totals(self) -> Float[np.ndarray, " cell"]:
        lengths = self.run_lengths
        return np.repeat(np.add.reduceat(self.shapes, np.cumsum(lengths) - lengths), lengths)

    @cached_property
    def log_means(self) -> Float[np.ndarray, " cell"]:
        """The log of the tables' posterior means."""
        return np.log(self.shapes / self.run_totals())

    def strides_of(self, which: int) -> Int[np.ndarray, "child column"]:
        width = len(self.levels)
        return self.strides[which * width : (which + 1) * width].toarray()

    def cells(self, codes: Int[np.ndarray, "row column"]) -> Int[np.ndarray, "network child row"]:
        """The cells that rows read, with unknown columns at their first level."""
        within = self.strides @ np.maximum(codes, 0).T.astype(np.intp, order="C")
        within += self.offsets.reshape(-1, 1)
        return within.reshape(*self.offsets.shape, -1)

    @cached_property
    def causal_order(self) -> Int[np.ndarray, "network place"]:
        """Each network's columns, parents before children."""
        family, parent = self.strides.nonzero()
        network, child = np.divmod(family, len(self.levels))
        network, child, parent = (index[child != parent] for index in (network, child, parent))
        depth = np.zeros(self.sizes.shape, int)
        while (depth[network, child] <= depth[network, parent]).any():
            np.maximum.at(depth, (network, child), depth[network, parent] + 1)
        return np.argsort(depth, axis=1, kind="stable")

    def sample(
        self,
        rng: np.random.Generator,
        log_tables: Float[np.ndarray, " cell"],
        which: Int[np.ndarray, " row"],
    ) -> Int[np.ndarray, "row column"]:
        """Ancestral sampling, with each row from a network of its own."""
        codes = np.zeros((len(which), len(self.levels)), np.int8)
        for child in self.causal_order[which].T:
            within = self.strides[which * codes.shape[1] + child].multiply(codes).sum(1)
            first, last = self.offsets[which, child] + within, self.levels[child] - 1
            cells = first[:, None] + np.minimum(np.arange(self.levels.max()), last[:, None])
            drawn = (np.exp(log_tables[cells]).cumsum(1) <= rng.random((len(which), 1))).sum(1)
            codes[np.arange(len(which)), child] = np.minimum(drawn, last)
        return codes


def with_ancestors(
    parents: UInt32[np.ndarray, "network child word"], columns: Bool[np.ndarray, " column"]
) -> Bool[np.ndarray, "network column"]:
    """The columns and all their ancestors."""
    reached = np.tile(columns, (len(parents), 1))
    network, child = np.nonzero(reached)
    while len(network):
        words = np.zeros((len(parents), parents.shape[2]), "<u4")
        np.bitwise_or.at(words, network, parents[network, child])
        found = np.unpackbits(words.view(np.uint8), axis=1, count=len(columns), bitorder="little")
        network, child = np.nonzero(found > reached)
        reached[network, child] = True
    return reached


def with_descendants(
    parents: UInt32[np.ndarray, "network child word"], columns: Bool[np.ndarray, " column"]
) -> Bool[np.ndarray, "network column"]:
    """The columns and all their descendants."""
    reached = np.tile(columns, (len(parents), 1))
    growing = np.arange(len(parents))
    while len(growing):
        found = (parents[growing] & pack(reached[growing, :, None])).any(-1) & ~reached[growing]
        reached[growing] |= found
        growing = growing[found.any(1)]
    return reached
