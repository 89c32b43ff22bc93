"""The arithmetic of effects, in JAX: drawing tables, running circuits and simulating networks.

Inputs are padded to a few sizes, so that each function compiles once or twice for any fit.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from numpyro_dagmix._posterior.networks.batches import Networks
from numpyro_dagmix._posterior.networks.elimination import Circuit
from numpyro_dagmix._xla import noise
from numpyro_dagmix._xla.arrays import batches, chunks, starts

DIRICHLET_CELLS = 2**14
TILE = 2**11
NUM_PARTICLES = 4096


def padded(values: np.ndarray, size: int, fill: float = 0) -> np.ndarray:
    """Lengthen the last axis, in the types that JAX computes in."""
    dtype = np.int32 if values.dtype.kind == "i" else jnp.result_type(float)
    result = np.full((*values.shape[:-1], size), fill, dtype)
    result[..., : values.shape[-1]] = values
    return result


def bucket(size: int) -> int:
    return next(n for n in (2**16, *(2**k + TILE for k in range(20, 40))) if n >= size)


def next_stream(rng: np.random.Generator) -> np.ndarray:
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
    """One posterior draw of every table."""
    lengths = networks.run_lengths
    first, drawn = starts(lengths), []
    for span in batches(lengths, DIRICHLET_CELLS):
        run = np.repeat(np.arange(span.stop - span.start), lengths[span])
        shapes = padded(networks.shapes[first[span.start] :][: len(run)], DIRICHLET_CELLS, 1)
        runs = padded(run, DIRICHLET_CELLS, DIRICHLET_CELLS - 1)
        drawn.append((log_dirichlet(next_stream(rng), shapes, runs), len(run)))
    return np.concatenate([np.asarray(values)[:size] for values, size in drawn])


@jax.jit
@partial(jax.vmap, in_axes=(0, None, None, None, None, None))
@partial(jax.vmap, in_axes=(None, 0, None, None, None, None))
def truncated_factorisation(
    tables: Float[Array, " size"],
    cell: Int[Array, " size"],
    source: Int[Array, " size"],
    target: Int[Array, " size"],
    tiles: Int[Array, "2 tile"],
    num_tiles: Int[Array, ""],
) -> Float[Array, " size"]:
    """Run the circuit of a batch of draws, mapped over sets of tables and over interventions."""

    def add_tile(number: Array, memory: Array) -> Array:
        start, stop = tiles[:, number]
        cells, sources, targets = (
            jax.lax.dynamic_slice_in_dim(index, start, TILE) for index in (cell, source, target)
        )
        terms = jnp.where(start + jnp.arange(TILE) < stop, memory[sources] * tables[cells], 0)
        return memory.at[targets].add(terms)

    return jax.lax.fori_loop(0, num_tiles, add_tile, jnp.zeros_like(tables).at[0].set(1))


def run_circuit(
    circuit: Circuit, tables: Float[np.ndarray, "set cell"], cells: Int[np.ndarray, "step case"]
) -> Float[np.ndarray, "set case final"]:
    """The circuit's final outputs, where `cells` are those that each case's known columns read."""
    bounds = circuit.stage_terms
    tiles = np.array(
        [
            (start, stop)
            for begin, stop in zip(bounds[:-1], bounds[1:], strict=True)
            for start in range(begin, stop, TILE)
        ]
    )
    size = bucket(max(len(circuit.step) + TILE, tables.shape[1]))
    tables = padded(tables, size)
    plan = padded(circuit.source, size), padded(circuit.target, size), padded(tiles.T, size // 64)
    finals, answers = circuit.outputs[:-1][circuit.final], []
    for span in chunks(cells.shape[1], 2):
        pair = cells.T[[span.start, span.stop - 1]].take(circuit.step, axis=1) + circuit.shift
        memory = truncated_factorisation(tables, padded(pair, size), *plan, len(tiles))
        answers.append(np.asarray(memory)[:, : span.stop - span.start, finals])
    return np.concatenate(answers, axis=1).astype(float)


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
    """`weighted_simulation` for the chosen families of one network of a block."""
    order = networks.causal_order[which]
    order = order[np.argsort(~families[order], kind="stable")]
    first = networks.offsets[which, 0]
    arrays = order, networks.strides_of(which), networks.offsets[which] - first, networks.levels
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
