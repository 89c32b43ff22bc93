"""Batches of Bayesian networks of any shapes, and random draws of their tables and rows.

Inputs to JAX are padded to a few sizes, so that each function compiles once or twice for any fit.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float, Int, UInt32

from numpyro_dagmix._model.graphs import pack
from numpyro_dagmix._xla import noise
from numpyro_dagmix._xla.arrays import batches, chunks, starts

DIRICHLET_CELLS = 2**14  # drawn in one call
TILE = 2**11  # the terms of a circuit that are added in one step
NUM_PARTICLES = 4096  # of likelihood weighting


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
    """

    clusters: Clusters
    levels: Int[np.ndarray, " column"]
    parents: UInt32[np.ndarray, "network child word"]
    strides: (
        "scipy.sparse.csr_array"  # (family, column), with families numbered through all networks
    )
    sizes: Int[np.ndarray, "network child"]
    offsets: Int[np.ndarray, "network child"]
    shapes: Float[np.ndarray, " cell"]  # of the Dirichlet posteriors: counts plus the BDeu prior

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def run_lengths(self) -> Int[np.ndarray, " run"]:
        """The number of cells of each conditional distribution."""
        return np.repeat(np.tile(self.levels, len(self)), (self.sizes // self.levels).ravel())

    def run_totals(self) -> Float[np.ndarray, " cell"]:
        """For each cell, the sum of the shapes of its conditional distribution."""
        lengths = self.run_lengths
        return np.repeat(np.add.reduceat(self.shapes, starts(lengths)), lengths)

    @cached_property
    def log_means(self) -> Float[np.ndarray, " cell"]:
        """The log of the tables' posterior means."""
        return np.log(self.shapes / self.run_totals())

    def strides_of(self, which: int) -> Int[np.ndarray, "child column"]:
        """The strides of one network, as a dense array."""
        width = len(self.levels)
        return self.strides[which * width : (which + 1) * width].toarray()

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
        """Rows by ancestral sampling, each from the network that `which` gives it."""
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
    """The log of one draw of every table from its Dirichlet posterior."""
    lengths = networks.run_lengths
    first, drawn = starts(lengths), []
    for span in batches(lengths, DIRICHLET_CELLS):
        run = np.repeat(np.arange(span.stop - span.start), lengths[span])
        shapes = padded(networks.shapes[first[span.start] :][: len(run)], DIRICHLET_CELLS, 1)
        runs = padded(run, DIRICHLET_CELLS, DIRICHLET_CELLS - 1)
        drawn.append((log_dirichlet(next_stream(rng), shapes, runs), len(run)))
    return np.concatenate([np.asarray(values)[:size] for values, size in drawn])


@partial(jax.jit, static_argnames="most_levels")
def weighted_simulation(
    stream: noise.Stream,
    log_tables: Float[Array, " cell"],
    codes: Int[Array, "case column"],
    network: tuple[Array, Array, Array, Array],
    num_families: Int[Array, ""],
    most_levels: int,
) -> Float[Array, "case particle"]:
    """Draw the unknown columns in causal order; give the log probability of the known ones.

    `network` holds the order of the columns, and the strides, offsets and levels of their tables.
    All cases share their noise, so most of the error cancels in a difference between two.
    """
    order, strides, offsets, levels = network

    def one_case(known: Array) -> Array:
        def visit(place: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            values, log_weight = state
            child, level = order[place], jnp.arange(most_levels)
            first = offsets[child] + (values * strides[child].at[child].set(0)).sum(1)
            cells = first[:, None] + jnp.minimum(level, levels[child] - 1)
            below = jnp.cumsum(jnp.exp(log_tables[cells]), axis=1)
            uniform = noise.uniform(stream, child * NUM_PARTICLES + jnp.arange(NUM_PARTICLES))
            drawn = jnp.minimum((below <= uniform[:, None]).sum(1), levels[child] - 1)
            given = known[child] >= 0
            value = jnp.where(given, known[child], drawn.astype(values.dtype))
            log_weight += jnp.where(given, log_tables[first + value], 0)
            return values.at[:, child].set(value), log_weight

        start = jnp.tile(jnp.maximum(known, 0), (NUM_PARTICLES, 1))
        weights = jnp.zeros(NUM_PARTICLES, log_tables.dtype)
        return jax.lax.fori_loop(0, num_families, visit, (start, weights))[1]

    return jax.vmap(one_case)(codes)


def simulate_network(
    stream: np.ndarray,
    networks: Networks,
    which: int,
    families: Bool[np.ndarray, " child"],
    log_tables: Float[np.ndarray, " own_cell"],
    codes: Int[np.ndarray, "case column"],
) -> Float[np.ndarray, "case particle"]:
    """Log weights by likelihood weighting, in the marked families of network `which`."""
    order = networks.causal_order[which]
    order = order[np.argsort(~families[order], kind="stable")]
    offsets = networks.offsets[which]
    arrays = order, networks.strides_of(which), offsets - offsets[0], networks.levels
    network = tuple(array.astype(np.int32) for array in arrays)
    tables = padded(log_tables, bucket(len(log_tables)))
    weights = []
    for span in chunks(len(codes), 2):
        pair = codes[[span.start, span.stop - 1]].astype(np.int32)
        both = weighted_simulation(
            stream, tables, pair, network, int(families.sum()), int(networks.levels.max())
        )
        weights.append(np.asarray(both, float)[: span.stop - span.start])
    return np.concatenate(weights)
