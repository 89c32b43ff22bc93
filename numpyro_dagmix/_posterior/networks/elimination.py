"""Variable elimination, planned for many networks of different shapes at once.

Tables are multiplied into a running product one at a time, and an unknown column is summed out
as soon as no later table mentions it. The plan for a batch of networks is one flat list of terms,
``memory[target] += memory[source] * table[cell]``, so no loop runs over networks and no shape
depends on a graph.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from numpyro_dagmix._posterior.networks.batches import Networks
from numpyro_dagmix._xla.arrays import batches, ramp, starts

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
    piece = _pieces(mentions, len(network))
    stage = _greedy_stages(mentions, piece)
    place = starts(np.bincount(piece))[piece] + stage
    order = np.empty_like(place)
    order[place] = np.arange(len(place))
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


def _mentions(
    networks: Networks,
    network: Int[np.ndarray, " table"],
    child: Int[np.ndarray, " table"],
    unknown: Bool[np.ndarray, " column"],
) -> _Mentions:
    width, strides = len(unknown), networks.strides[network * len(unknown) + child]
    summed = (unknown & (networks.levels > 1))[strides.indices]
    table = np.repeat(np.arange(len(network)), np.diff(strides.indptr))[summed]
    variable, names = pd.factorize(network[table] * width + strides.indices[summed])
    return _Mentions(table, variable, strides.data[summed], networks.levels[names % width])


def _pieces(mentions: _Mentions, num_tables: int) -> Int[np.ndarray, " table"]:
    """Tables that share no variable, even through others, are summed apart."""
    size = num_tables + len(mentions.levels)
    links = np.ones(len(mentions.table)), (mentions.table, num_tables + mentions.variable)
    return connected_components(coo_array(links, (size, size)), directed=False)[1][:num_tables]


def _greedy_stages(
    mentions: _Mentions, piece: Int[np.ndarray, " table"]
) -> Int[np.ndarray, " table"]:
    """In each piece, take next the adjoining table that leaves the smallest running product."""
    table, variable = mentions.table, mentions.variable
    bits = np.log2(mentions.levels)
    left, alive = np.bincount(variable), np.zeros(len(bits), bool)
    stage, waiting = np.full(len(piece), -1), np.arange(len(piece))
    turn = 0
    while len(waiting):
        held, width = alive[variable], bits[variable]
        growth = width * (1.01 * ~held - (left[variable] == 1) - 0.1 / left[variable])
        cost = np.bincount(table, growth, len(piece))[waiting].astype(float)
        cost += 100 * (np.bincount(table[held], minlength=len(piece))[waiting] == 0)
        key = np.rint(cost * 1000).astype(np.int64) * len(piece) + waiting
        best = np.full(piece.max() + 1, np.iinfo(np.int64).max)
        np.minimum.at(best, piece[waiting], key)
        taken = key == best[piece[waiting]]
        stage[waiting[taken]], waiting = turn, waiting[~taken]
        done = stage[table] >= 0
        alive[variable[done]] = True
        left[variable[done]] -= 1
        table, variable, turn = table[~done], variable[~done], turn + 1
    return stage


def _step_terms(mentions: _Mentions, num_steps: int) -> Float[np.ndarray, " step"]:
    """A step has one term for each joint state of the variables alive in it."""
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
    """Steps arrive piece by piece, so each reads the output of the one before it."""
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
