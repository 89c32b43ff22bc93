"""Variable elimination, planned for many networks of different shapes at once.

Tables are multiplied into a running product one at a time, and an unknown column is summed out
as soon as no later table mentions it. The plan for a batch of networks is an arithmetic circuit:
one flat list of terms, ``memory[target] += memory[source] * table[cell]``. So no loop runs over
networks and no shape depends on a graph.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy
from jaxtyping import Array, Bool, Float, Int

from numpyro_dagmix._queries.networks.batches import TILE, Networks, bucket, padded
from numpyro_dagmix._xla.arrays import batches, chunks, ramp, starts

# A network whose sum needs more terms than this is simulated.
MAX_EXACT_TERMS = 2**21
BATCH_TERMS = 2**20


class Circuit(NamedTuple):
    """A step multiplies in one table. Steps and terms are sorted into stages that run in order.

    ``memory[0]`` is 1. A network's answer is the product of its final steps' single outputs.
    """

    network: Int[np.ndarray, " step"]
    child: Int[np.ndarray, " step"]
    final: Bool[np.ndarray, " step"]
    outputs: Int[np.ndarray, " step+1"]  # bounds of each step's part of the memory
    stage_steps: Int[np.ndarray, " stage+1"]
    stage_terms: Int[np.ndarray, " stage+1"]
    step: Int[np.ndarray, " term"]
    shift: Int[np.ndarray, " term"]  # what the unknown columns add to the table's cell
    source: Int[np.ndarray, " term"]
    target: Int[np.ndarray, " term"]  # sorted


class _Mentions(NamedTuple):
    """Which tables mention which variables, a variable being an unknown column of one network."""

    table: Int[np.ndarray, " mention"]
    variable: Int[np.ndarray, " mention"]
    stride: Int[np.ndarray, " mention"]
    levels: Int[np.ndarray, " variable"]

    def lifetimes(self) -> tuple[Int[np.ndarray, " variable"], Int[np.ndarray, " variable"]]:
        """The first and the last table to mention each variable."""
        first = np.full(len(self.levels), self.table.max(initial=0))
        last = np.zeros(len(self.levels), np.intp)
        np.minimum.at(first, self.variable, self.table)
        np.maximum.at(last, self.variable, self.table)
        return first, last


def plan(
    networks: Networks,
    families: Bool[np.ndarray, "network child"],
    unknown: Bool[np.ndarray, " column"],
) -> tuple[Iterator[Circuit], Int[np.ndarray, " large"]]:
    """Circuits that sum the product of `families` over `unknown`, and the networks too large."""
    network, child = np.nonzero(families)
    if not len(network):
        return iter(()), network
    mentions = _mentions(networks, network, child, unknown)
    component = _components(mentions, len(network))
    stage = _greedy_stages(mentions, component)
    place = starts(np.bincount(component))[component] + stage
    order = np.argsort(place)
    network, child, stage = network[order], child[order], stage[order]
    terms = _step_terms(mentions._replace(table=place[mentions.table]), len(network))
    work = np.bincount(network, terms, len(networks))
    small = work <= MAX_EXACT_TERMS

    def circuits() -> Iterator[Circuit]:
        for span in batches(np.where(small, work, 0), BATCH_TERMS):
            chosen = small[network] & (network >= span.start) & (network < span.stop)
            if chosen.any():
                tables = network[chosen], child[chosen]
                yield _circuit(*tables, stage[chosen], _mentions(networks, *tables, unknown))

    return circuits(), np.flatnonzero(~small)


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


def _mentions(
    networks: Networks,
    network: Int[np.ndarray, " table"],
    child: Int[np.ndarray, " table"],
    unknown: Bool[np.ndarray, " column"],
) -> _Mentions:
    """The variables of the tables that (`network`, `child`) list."""
    width, strides = len(unknown), networks.strides[network * len(unknown) + child]
    summed = (unknown & (networks.levels > 1))[strides.indices]
    table = np.repeat(np.arange(len(network)), np.diff(strides.indptr))[summed]
    variable, names = pd.factorize(network[table] * width + strides.indices[summed])
    return _Mentions(table, variable, strides.data[summed], networks.levels[names % width])


def _components(mentions: _Mentions, num_tables: int) -> Int[np.ndarray, " table"]:
    """Each table's connected component. Tables that share no variable are summed apart."""
    size = num_tables + len(mentions.levels)
    links = np.ones(len(mentions.table)), (mentions.table, num_tables + mentions.variable)
    _, component = scipy.sparse.csgraph.connected_components(
        scipy.sparse.coo_array(links, (size, size)), False
    )
    return component[:num_tables]


def _greedy_stages(
    mentions: _Mentions, component: Int[np.ndarray, " table"]
) -> Int[np.ndarray, " table"]:
    """Each table's turn. Next comes the adjoining one that leaves the smallest product."""
    table, variable = mentions.table, mentions.variable
    bits = np.log2(mentions.levels)
    left, alive = np.bincount(variable), np.zeros(len(bits), bool)
    stage, waiting = np.full(len(component), -1), np.arange(len(component))
    turn = 0
    while len(waiting):
        held, width = alive[variable], bits[variable]
        growth = width * (1.01 * ~held - (left[variable] == 1) - 0.1 / left[variable])
        cost = np.bincount(table, growth, len(component))[waiting].astype(float)
        cost += 100 * (np.bincount(table[held], minlength=len(component))[waiting] == 0)
        key = np.rint(cost * 1000).astype(np.int64) * len(component) + waiting
        best = np.full(component.max() + 1, np.iinfo(np.int64).max)
        np.minimum.at(best, component[waiting], key)
        taken = key == best[component[waiting]]
        stage[waiting[taken]], waiting = turn, waiting[~taken]
        done = stage[table] >= 0
        alive[variable[done]] = True
        left[variable[done]] -= 1
        table, variable, turn = table[~done], variable[~done], turn + 1
    return stage


def _step_terms(mentions: _Mentions, num_steps: int) -> Float[np.ndarray, " step"]:
    """The number of terms of each step: one for each state of the variables alive in it."""
    first, last = mentions.lifetimes()
    bits = np.log2(mentions.levels)
    change = np.bincount(first, bits, num_steps + 1) - np.bincount(last + 1, bits, num_steps + 1)
    return np.rint(np.exp2(np.minimum(np.cumsum(change)[:-1], 60)))


def _circuit(
    network: Int[np.ndarray, " step"],
    child: Int[np.ndarray, " step"],
    stage: Int[np.ndarray, " step"],
    mentions: _Mentions,
) -> Circuit:
    """The circuit of steps listed component by component, so that each reads the one before."""
    digits, terms, summed = _digits(mentions, len(network))
    order = np.argsort(stage.astype(np.int16), kind="stable")
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    outputs = 1 + np.append(0, np.cumsum((terms // summed)[order]))
    term_bounds = np.append(0, np.cumsum(terms[order]))
    read_from = np.where(stage > 0, np.roll(outputs[place], 1), 0)
    step, packed = _enumerate(digits, read_from << 32)
    # Terms of a step stay together, with the variables to be summed out moving fastest.
    listed = step[np.flatnonzero(np.diff(step, prepend=-1))]
    begins = np.empty_like(order)
    begins[listed] = starts(terms[listed])
    packed = packed[np.repeat(begins[order], terms[order]) + ramp(terms[order])]
    stage_steps = np.append(0, np.cumsum(np.bincount(stage)))
    return Circuit(
        network=network[order],
        child=child[order],
        final=(np.roll(stage, -1) == 0)[order],
        outputs=outputs,
        stage_steps=stage_steps,
        stage_terms=term_bounds[stage_steps],
        step=np.repeat(np.arange(len(order)), terms[order]),
        shift=packed & (2**32 - 1),
        source=packed >> 32,
        target=np.repeat(np.arange(1, outputs[-1]), np.repeat(summed[order], np.diff(outputs))),
    )


class _Digits(NamedTuple):
    """Each step's living variables, fastest first, as the digits that number its terms."""

    number: Int[np.ndarray, " step"]
    radix: Int[np.ndarray, " digit"]
    strides: Int[np.ndarray, " digit"]  # in the source (high 32 bits) and the table (low 32)


def _digits(
    mentions: _Mentions, num_steps: int
) -> tuple[_Digits, Int[np.ndarray, " step"], Int[np.ndarray, " step"]]:
    """The digits, each step's number of terms, and how many of them add into one output."""
    first, last = mentions.lifetimes()
    spans = last - first + 1
    age, radix = ramp(spans), np.repeat(mentions.levels, spans)
    step = np.repeat(first, spans) + age
    survives = step < np.repeat(last, spans)
    table_stride = np.zeros(len(step), np.int64)
    table_stride[(starts(spans) - first)[mentions.variable] + mentions.table] = mentions.stride

    def whole(bits: np.ndarray) -> np.ndarray:
        return np.rint(np.exp2(bits)).astype(np.int64)

    order = np.argsort(2 * step + survives, kind="stable")
    count, bits = np.bincount(step, minlength=num_steps), np.log2(radix)
    kept_bits = (bits * survives)[order]
    below = np.cumsum(kept_bits) - kept_bits
    output_stride = np.empty_like(table_stride)
    output_stride[order] = whole(below - below[starts(count)[step[order]]])
    source_stride = np.where(age > 0, np.roll(output_stride, 1), 0)
    return (
        _Digits(count, radix[order], (source_stride << 32 | table_stride)[order]),
        whole(np.bincount(step, bits, num_steps)),
        whole(np.bincount(step, bits * ~survives, num_steps)),
    )


def _enumerate(
    digits: _Digits, origins: Int[np.ndarray, " step"]
) -> tuple[Int[np.ndarray, " term"], Int[np.ndarray, " term"]]:
    """Every term's step and packed position. Steps join when their slowest digit comes up."""
    first = starts(digits.number)
    step = packed = np.zeros(0, np.int64)
    for place in range(digits.number.max(), -1, -1):
        digit = first[step] + place
        radix = digits.radix[digit]
        packed = np.repeat(packed, radix) + ramp(radix) * np.repeat(digits.strides[digit], radix)
        joining = np.flatnonzero(digits.number == place)
        step = np.concatenate([np.repeat(step, radix), joining])
        packed = np.concatenate([packed, origins[joining]])
    return step, packed
