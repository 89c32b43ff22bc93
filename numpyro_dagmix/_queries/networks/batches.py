"""Batches of Bayesian networks of any shapes, and random draws of their tables.

Inputs to JAX are padded to a few sizes, so that each function compiles once or twice for any fit.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float, Int, UInt32

from numpyro_dagmix._model.graphs import list_edges, pack
from numpyro_dagmix._queries.networks.regressions import Regressions
from numpyro_dagmix._xla import noise
from numpyro_dagmix._xla.arrays import batches, starts

DIRICHLET_CELLS = 2**14  # drawn in one call
TILE = 2**11  # the terms of a circuit that are added in one step


class Clusters(NamedTuple):
    """Slots of draws, in the order of the draws. `draw` counts through all chains."""

    draw: Int[np.ndarray, " network"]
    slot: Int[np.ndarray, " network"]

    def take(self, chosen: int | slice | np.ndarray) -> "Clusters":
        return Clusters(self.draw[chosen], self.slot[chosen])


@dataclass(frozen=True, eq=False)
class Networks:
    """Networks of any shapes, with their tables end to end in one vector.

    A row of codes reads cell ``offsets + strides @ codes`` of each table. The child's own level
    moves fastest, so each conditional distribution is a run of cells. A family that is not needed
    has no cells and no strides.

    A numeric child has one cell for each configuration of its categorical parents, and each such
    cell has a regression on its numeric parents.
    """

    clusters: Clusters
    levels: Int[np.ndarray, " column"]
    numeric: Bool[np.ndarray, " column"]
    cuts: Float[np.ndarray, "column cut"]  # a score's code is the number of these below it
    parents: UInt32[np.ndarray, "network child word"]
    shared: Bool[np.ndarray, "network child"]  # the families that count all rows
    # (family, column), with families numbered through all networks.
    strides: "scipy.sparse.csr_array"
    # A numeric family's regressors, and last its child. Places not in use have -1.
    terms: Int[np.ndarray, "family term"]
    sizes: Int[np.ndarray, "network child"]
    offsets: Int[np.ndarray, "network child"]
    shapes: Float[np.ndarray, " cell"]  # of the Dirichlet posteriors: counts plus the BDeu prior
    # The networks of a draw each have a copy of a shared family, and these find the first.
    first_copy: Int[np.ndarray, " family"]
    original: Int[np.ndarray, " cell"]
    regression_of: Int[np.ndarray, " cell"]
    regressions: Regressions

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def own_levels(self) -> Int[np.ndarray, " column"]:
        """The number of cells of a conditional distribution of each column."""
        return np.where(self.numeric, 1, self.levels)

    @property
    def run_lengths(self) -> Int[np.ndarray, " run"]:
        """The number of cells of each conditional distribution."""
        levels = self.own_levels
        return np.repeat(np.tile(levels, len(self)), (self.sizes // levels).ravel())

    def run_totals(self) -> Float[np.ndarray, " cell"]:
        """For each cell, the sum of the shapes of its conditional distribution."""
        lengths = self.run_lengths
        return np.repeat(np.add.reduceat(self.shapes, starts(lengths)), lengths)

    @cached_property
    def log_means(self) -> Float[np.ndarray, " cell"]:
        """The log of the tables' posterior means."""
        return np.log(self.shapes / self.run_totals())

    def cells(
        self, codes: Int[np.ndarray, "row column"], families: Int[np.ndarray, " read"] | None = None
    ) -> Int[np.ndarray, "*family row"]:
        """The cells that rows read, with unknown columns at their first level.

        They are by (network, child, row), or by (family, row) if `families` chooses some.
        """
        strides = self.strides if families is None else self.strides[families]
        offsets = self.offsets if families is None else self.offsets.take(families)
        within = strides @ np.maximum(codes, 0).T.astype(np.intp, order="C")
        within += offsets.reshape(-1, 1)
        return within.reshape(*offsets.shape, -1)

    @cached_property
    def depths(self) -> Int[np.ndarray, "network child"]:
        """The length of the longest path to each column, so that parents have lower ones."""
        family, parent = list_edges(self.parents)
        network, child = np.divmod(family, len(self.levels))
        depths = np.zeros(self.sizes.shape, int)
        while (depths[network, child] <= depths[network, parent]).any():
            np.maximum.at(depths, (network, child), depths[network, parent] + 1)
        return depths


def with_ancestors(
    parents: UInt32[np.ndarray, "network child word"], columns: Bool[np.ndarray, " column"]
) -> Bool[np.ndarray, "network column"]:
    """The marked columns and all their ancestors, in each network."""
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
    """The marked columns and all their descendants, in each network."""
    reached = np.tile(columns, (len(parents), 1))
    growing = np.arange(len(parents))
    while len(growing):
        found = (parents[growing] & pack(reached[growing, :, None])).any(-1) & ~reached[growing]
        reached[growing] |= found
        growing = growing[found.any(1)]
    return reached


def padded(values: np.ndarray, size: int, fill: float = 0) -> np.ndarray:
    """Lengthen the last axis, in the types that JAX computes in."""
    dtype = np.int32 if values.dtype.kind == "i" else jnp.result_type(float)
    result = np.full((*values.shape[:-1], size), fill, dtype)
    result[..., : values.shape[-1]] = values
    return result


def bucket(size: int) -> int:
    """The length to pad `size` values to: one of a few, with room for a last tile."""
    return next(n for n in (2**16, *(2**k + TILE for k in range(20, 40))) if n >= size)


def next_stream(rng: np.random.Generator) -> np.ndarray:
    """A key for the random numbers of `noise`, drawn from `rng`."""
    return rng.integers(2**32, size=2, dtype=np.uint32)


@jax.jit
def log_dirichlet(
    stream: noise.Stream, shapes: Float[Array, " cell"], run: Int[Array, " cell"]
) -> Float[Array, " cell"]:
    """One Dirichlet draw for each run of cells, in log space: shapes near 0 would underflow."""
    # Gamma(s) is Gamma(s + 1) * U ** (1 / s). jax.random.loggamma takes seconds to compile.
    uniform = noise.uniform(noise.substream(stream, 0), jnp.arange(len(shapes)))
    boosted = noise.gamma(noise.substream(stream, 1), shapes + 1)
    log_gamma = jnp.log(boosted) + jnp.log(uniform) / shapes
    log_gamma -= jax.ops.segment_max(log_gamma, run, len(run), indices_are_sorted=True)[run]
    totals = jax.ops.segment_sum(jnp.exp(log_gamma), run, len(run), indices_are_sorted=True)
    return log_gamma - jnp.log(totals[run])


def draw_log_tables(rng: np.random.Generator, networks: Networks) -> Float[np.ndarray, " cell"]:
    """The log of one draw of every table from its Dirichlet posterior, with copies kept equal."""
    lengths = networks.run_lengths
    if (lengths == 1).all():  # as with numeric columns alone, for which nothing need be compiled
        return np.zeros(len(lengths))
    first, drawn = starts(lengths), []
    for span in batches(lengths, DIRICHLET_CELLS):
        run = np.repeat(np.arange(span.stop - span.start), lengths[span])
        shapes = padded(networks.shapes[first[span.start] :][: len(run)], DIRICHLET_CELLS, 1)
        runs = padded(run, DIRICHLET_CELLS, DIRICHLET_CELLS - 1)
        drawn.append((log_dirichlet(next_stream(rng), shapes, runs), len(run)))
    return np.concatenate([np.asarray(values)[:size] for values, size in drawn])[networks.original]
