"""The probability of rows in each network, with their unknown cells summed out.

One row's probability is linear in each table, so its posterior mean is its value at the mean
tables, and no table needs drawing. Sums run on the host in float64, in or near log space.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from numpyro_dagmix._errors import warn
from numpyro_dagmix._queries.networks import elimination
from numpyro_dagmix._queries.networks.batches import (
    NUM_PARTICLES,
    Networks,
    next_stream,
    simulate_network,
    with_ancestors,
)
from numpyro_dagmix._queries.networks.elimination import Circuit
from numpyro_dagmix._xla.arrays import chunks, distinct_rows

BLOCK_VALUES = 2**20
# What planning a circuit, and running it for a row, cost in units of one listed completion.
PLAN_COST, RUN_COST = 100, 16


def log_sum_exp(values: np.ndarray, axis: int) -> np.ndarray:
    """log(sum(exp(values))) along an axis with a finite maximum. SciPy's is much slower."""
    top = values.max(axis, keepdims=True)
    return np.log(np.exp(values - top).sum(axis)) + top.squeeze(axis)


def gap_patterns(codes: Int[np.ndarray, "row column"]) -> list[Int[np.ndarray, " member"]]:
    """The rows, grouped by which of their cells are unknown."""
    _, kind = distinct_rows(codes < 0)
    return np.split(np.argsort(kind, kind="stable"), np.cumsum(np.bincount(kind))[:-1])


def warn_of_simulation(errors: list[float]) -> None:
    """Warn if any sums were simulated. `errors` has the relative error of each."""
    if errors:
        warn(
            f"Some unknown cells could not be summed out exactly: {len(errors):,} sums over a "
            f"cluster's network needed more than {elimination.MAX_EXACT_TERMS:,} terms. Each was "
            f"estimated from {NUM_PARTICLES:,} weighted simulations, with a Monte Carlo error of "
            f"at most {max(errors):.1%} before averaging over draws. For exact sums, give more "
            "of the cells or fit with a lower max_parents."
        )


class Evidence:
    """Scores rows in a block of networks. `errors` collects those of any simulated sums."""

    def __init__(
        self,
        networks: Networks,
        codes: Int[np.ndarray, "row column"],
        seed: int,
        log_tables: Float[np.ndarray, " cell"] | None = None,
    ) -> None:
        self.networks, self.codes, self.seed = networks, codes, seed
        self.log_tables = networks.log_means if log_tables is None else log_tables
        self.errors: list[float] = []

    def known_cells(self, rows: Int[np.ndarray, " row"]) -> Int[np.ndarray, "network child row"]:
        """Where in `log_tables` rows read the families that they know in full."""
        return self.networks.cells(self.codes[rows])

    def redirect(
        self,
        cells: Int[np.ndarray, "table row state"],
        family: Int[np.ndarray, " table"],
        rows: Int[np.ndarray, " row"],
    ) -> Int[np.ndarray, "table row state"]:
        """The cells that rows read in place of these, which leave-one-out scoring changes."""
        return cells

    def log_prob(self) -> Float[np.ndarray, "network row"]:
        """The log probability of each row's known cells in each network."""
        networks = self.networks
        result = np.zeros((len(networks), len(self.codes)))
        for rows in filter(len, gap_patterns(self.codes)):
            unknown = self.codes[rows[0]] < 0
            incomplete = (networks.strides @ unknown > 0).reshape(networks.sizes.shape)
            for span in chunks(len(rows), BLOCK_VALUES / incomplete.size):
                values = self.log_tables.take(self.known_cells(rows[span]))
                values[incomplete] = 0
                result[:, rows[span]] = np.einsum("ncr->nr", values)
            if unknown.any():
                states = math.prod(networks.levels[unknown].tolist())
                few = states <= RUN_COST + PLAN_COST / len(rows)
                summed = self._list_states if few else self._eliminate
                result[:, rows] += summed(rows, unknown, incomplete)
        return result

    def _list_states(
        self, rows: np.ndarray, unknown: np.ndarray, incomplete: Bool[np.ndarray, "network child"]
    ) -> Float[np.ndarray, "network row"]:
        """Sum over every way to fill the unknown cells, in the families that mention them."""
        levels = np.where(unknown, self.networks.levels, 1)
        states = np.transpose(list(itertools.product(*map(range, levels))))
        family = np.flatnonzero(incomplete)
        shifts = self.networks.strides[family] @ states
        bounds = np.append(0, np.cumsum(incomplete.sum(1)))
        by_network = scipy.sparse.csr_array((np.ones(len(family)), np.arange(len(family)), bounds))
        parts = []
        for span in chunks(len(rows), BLOCK_VALUES / shifts.size):
            cells = self.networks.cells(self.codes[rows[span]], family)[..., None] + shifts[:, None]
            values = self.log_tables.take(self.redirect(cells, family, rows[span]))
            joint = (by_network @ values.reshape(len(family), -1)).reshape(-1, *cells.shape[1:])
            parts.append(log_sum_exp(np.ascontiguousarray(joint.transpose(2, 0, 1)), 0))
        return np.concatenate(parts, axis=1)

    def _eliminate(
        self, rows: np.ndarray, unknown: np.ndarray, incomplete: Bool[np.ndarray, "network child"]
    ) -> Float[np.ndarray, "network row"]:
        """Sum out the unknown cells by variable elimination, or by simulation if too large."""
        networks = self.networks
        # An unknown column with no known descendant sums to one.
        families = incomplete & with_ancestors(networks.parents, ~unknown)
        circuits, large = elimination.plan(networks, families, unknown)
        result = np.zeros((len(networks), len(rows)))
        for circuit in circuits:
            for span in chunks(len(rows), 4 * BLOCK_VALUES / len(circuit.step)):
                result[:, span] += self._run(circuit, rows[span])
        for which in large:
            result[which] = list(self._simulate(which, families[which], rows))
        return result

    def _run(self, circuit: Circuit, rows: np.ndarray) -> Float[np.ndarray, "network row"]:
        """Each network's log answer to the circuit, for each of these rows."""
        family = circuit.network * self.codes.shape[1] + circuit.child
        base = self.networks.cells(self.codes[rows], family)
        memory = np.ones((circuit.outputs[-1], len(rows)))
        log_scale = np.zeros(base.shape)
        for stage in range(len(circuit.stage_terms) - 1):
            terms = slice(*circuit.stage_terms[stage : stage + 2])
            first, last = circuit.stage_steps[stage : stage + 2]
            step, outputs = circuit.step[terms], circuit.outputs[first : last + 1]
            cells = base.take(step, axis=0) + circuit.shift[terms, None]
            cells = self.redirect(cells[:, :, None], family[step], rows)[:, :, 0]
            values = np.exp(self.log_tables.take(cells)) * memory.take(circuit.source[terms], 0)
            target = circuit.target[terms] - outputs[0]
            sums = (
                scipy.sparse.csr_array((np.ones(len(step)), (target, np.arange(len(step)))))
                @ values
            )
            if stage % 8 == 7:  # long products would underflow
                scale = np.maximum.reduceat(sums, outputs[:-1] - outputs[0])
                sums /= np.repeat(scale, np.diff(outputs), axis=0)
                log_scale[first:last] = np.log(scale)
            memory[outputs[0] : outputs[-1]] = sums
        log_scale[circuit.final] += np.log(memory[circuit.outputs[:-1][circuit.final]])
        steps = np.ones(len(base)), (circuit.network, np.arange(len(base)))
        return scipy.sparse.csr_array(steps, (len(self.networks), len(base))) @ log_scale

    def _simulate(self, which: int, families: np.ndarray, rows: np.ndarray) -> Iterator[float]:
        """Each row's log probability in one network's marked families, by likelihood weighting."""
        networks = self.networks
        draw, slot = networks.clusters.take(which)
        stream = next_stream(np.random.default_rng([self.seed, int(draw), int(slot)]))
        sizes = networks.sizes[which]
        family = np.repeat(which * len(sizes) + np.arange(len(sizes)), sizes)
        cells = networks.offsets[which, 0] + np.arange(len(family))
        for row in rows[:, None]:
            tables = self.log_tables[self.redirect(cells[:, None, None], family, row).ravel()]
            (weights,) = simulate_network(
                stream, networks, which, families, tables, self.codes[row]
            )
            log_mean = log_sum_exp(weights, 0) - math.log(NUM_PARTICLES)
            self.errors.append(np.exp(weights - log_mean).std() / math.sqrt(NUM_PARTICLES))
            yield float(log_mean)
