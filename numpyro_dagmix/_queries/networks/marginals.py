"""The probability of rows in each network, with their unknown cells summed out.

Sums over levels are exact, and run on the host in float64, in or near log space. Simulation takes
those that are too large, and the integrals over unknown numbers that have a known descendant.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from numpyro_dagmix._errors import warn
from numpyro_dagmix._queries.networks import elimination
from numpyro_dagmix._queries.networks.batches import with_ancestors
from numpyro_dagmix._queries.networks.conditionals import (
    LOG_FLOOR,
    Conditionals,
    Families,
    Reads,
    RowNumbers,
)
from numpyro_dagmix._queries.networks.elimination import Circuit
from numpyro_dagmix._queries.networks.particles import (
    BLOCK_PARTICLES,
    MOST_PARTICLES,
    Particles,
    sum_by,
)
from numpyro_dagmix._queries.observed import Observed
from numpyro_dagmix._xla.arrays import batches, chunks

BLOCK_VALUES = 2**20
# What planning a circuit, and running it for a row, cost in units of one listed completion.
PLAN_COST, RUN_COST = 100, 16
# A sum gets so many particles over all the draws. In each it needs few, if the draws are averaged
# and the errors with them, but more if its log or its reciprocal is taken first.
PARTICLES_IN_ALL, FEWEST_AVERAGED, FEWEST_ALONE = 2**13, 4, 32

Marked = Bool[np.ndarray, "network child"]
ByNetwork = Float[np.ndarray, "network row"]
ByParticle = Float[np.ndarray, "network row particle"]


def log_sum_exp(values: np.ndarray, axis: int) -> np.ndarray:
    """log(sum(exp(values))) along an axis with a finite maximum. SciPy's is much slower."""
    top = values.max(axis, keepdims=True)
    return np.log(np.exp(values - top).sum(axis)) + top.squeeze(axis)


class Simulation:
    """How one answer's sums are simulated, where they must be, and the errors that they had."""

    def __init__(self, seed: int, num_draws: int, fewest: int = FEWEST_ALONE) -> None:
        self.rng, self.num_draws = np.random.default_rng([seed, 3]), num_draws
        self.particles = int(np.clip(PARTICLES_IN_ALL / num_draws, fewest, MOST_PARTICLES))
        self.count = 0  # of the sums that were simulated
        self.variances = 0.0  # the total of their relative variances

    def warn_if_used(self) -> None:
        if self.count:
            error = math.sqrt(self.variances / self.count)
            warn(
                "Some unknown cells could not be summed out exactly: they are numbers that bear on "
                f"the answer, or need more than {elimination.MAX_EXACT_TERMS:,} terms. Each of "
                f"{self.count:,} sums was estimated from {self.particles:,} weighted simulations, "
                f"with a typical Monte Carlo error under {error:.1%} before averaging over "
                f"{self.num_draws:,} draws. For exact sums, give more of the cells."
            )


class Marginals:
    """Scores rows in a block of networks, leaving out the factors of any `fixed` columns."""

    def __init__(
        self,
        conditionals: Conditionals,
        observed: Observed,
        simulation: Simulation,
        fixed: Bool[np.ndarray, " column"] | bool = False,
    ) -> None:
        self.conditionals, self.networks = conditionals, conditionals.networks
        self.observed, self.simulation = observed, simulation
        self.counted = np.broadcast_to(np.logical_not(fixed), self.networks.sizes.shape)

    def log_prob(self) -> ByNetwork:
        """The log probability of each row's known cells in each network. A score has a density."""
        networks = self.networks
        result = np.zeros((len(networks), len(self.observed.codes)))
        for rows, unknown, incomplete in self._gap_patterns():
            result[:, rows] = self._complete_families(rows, incomplete)
            if unknown.any():
                states = math.prod(networks.levels[unknown].tolist())
                few = states <= RUN_COST + PLAN_COST / len(rows) and not unknown @ networks.numeric
                summed = self._list_states if few else self._eliminate
                result[:, rows] += summed(rows, unknown, incomplete)
        return result

    def weighted_scores(
        self, column: int
    ) -> Iterator[tuple[tuple[np.ndarray, np.ndarray], ByParticle, ByParticle]]:
        """Draws of a numeric column that no row knows, given each row's known cells.

        Each block has its index by (network, row), log weights and scores. In a network, a row's
        weights add up to the probability of its known cells.
        """
        for rows, unknown, incomplete in self._gap_patterns():
            needed = ~unknown | (np.arange(len(unknown)) == column)
            families = incomplete & with_ancestors(self.networks.parents, needed)
            complete = self._complete_families(rows, incomplete)
            for span, particles in self._particles(np.arange(len(families)), families, rows):
                part, log_weights = particles.log_weights()
                own = log_weights[part[:, column]]
                total = self._averaged(part, log_weights) + complete[particles.which, span]
                own += (total - log_sum_exp(own, 2))[..., None]
                scores = particles.scores[particles.place[:, column]]
                yield (particles.which[:, None], rows[span]), own, scores

    def _gap_patterns(self) -> Iterator[tuple[RowNumbers, Bool[np.ndarray, " column"], Marked]]:
        """Rows that lack the same cells, with those columns and the families that mention them."""
        networks = self.networks
        for rows in filter(len, self.observed.gap_patterns()):
            unknown = self.observed.codes[rows[0]] < 0
            incomplete = networks.strides @ unknown > 0
            if unknown @ networks.numeric:
                incomplete |= np.append(unknown, False)[networks.terms].any(1)
            yield rows, unknown, incomplete.reshape(networks.sizes.shape) & self.counted

    def _log_factors(self, cells: Reads, family: Families, rows: RowNumbers) -> np.ndarray:
        """`Conditionals.log_factors` for families whose numbers are all known."""
        scores, terms = self.observed.scores[rows].T[..., None], self.networks.terms[family]
        return self.conditionals.log_factors(cells, family, rows, scores, terms)

    def _complete_families(self, rows: RowNumbers, incomplete: Marked) -> ByNetwork:
        """The sum of the log factors of the families that mention no unknown cell."""
        networks, total = self.networks, np.zeros((len(incomplete), len(rows)))
        for numeric in False, True:
            used = self.counted & ~incomplete & (networks.numeric == numeric)
            # The copies of a shared family are all scored as the first.
            family, copy = np.unique(networks.first_copy[used.ravel()], return_inverse=True)
            bounds = np.append(0, np.cumsum(used.sum(1)))
            by_network = scipy.sparse.csr_array(
                (np.ones(len(copy)), copy, bounds), (len(total), len(family))
            )
            for span in chunks(len(rows), BLOCK_VALUES / len(family)) if len(family) else ():
                cells = networks.cells(self.observed.codes[rows[span]], family)
                if numeric:
                    values = self._log_factors(cells[..., None], family, rows[span])[..., 0]
                else:
                    values = self.conditionals.log_chances_as_known(cells, family, rows[span])
                total[:, span] += by_network @ values
        return total

    def _list_states(self, rows: RowNumbers, unknown: np.ndarray, incomplete: Marked) -> ByNetwork:
        """Sum over every way to fill the unknown cells, in the families that mention them."""
        networks, parts = self.networks, []
        states = np.transpose(list(itertools.product(*map(range, networks.levels**unknown))))
        family = np.flatnonzero(incomplete)
        shifts = networks.strides[family] @ states
        for span in chunks(len(rows), BLOCK_VALUES / shifts.size):
            cells = networks.cells(self.observed.codes[rows[span]], family)
            values = self._log_factors(cells[..., None] + shifts[:, None], family, rows[span])
            joint = sum_by(family // len(unknown), values, len(networks))
            parts.append(log_sum_exp(np.ascontiguousarray(joint.transpose(2, 0, 1)), 0))
        return np.concatenate(parts, axis=1)

    def _eliminate(self, rows: RowNumbers, unknown: np.ndarray, incomplete: Marked) -> ByNetwork:
        """Sum out the unknown cells by variable elimination, or else by simulation."""
        networks = self.networks
        # An unknown column with no known descendant sums to one.
        families = incomplete & with_ancestors(networks.parents, ~unknown)
        simulated = families @ (unknown & networks.numeric)
        circuits, large = elimination.plan(networks, families & ~simulated[:, None], unknown)
        simulated[large] = True
        result = np.zeros((len(networks), len(rows)))
        for circuit in circuits:
            for span in chunks(len(rows), 4 * BLOCK_VALUES / len(circuit.step)):
                result[:, span] += self._run(circuit, rows[span])
        for span, particles in self._particles(np.flatnonzero(simulated), families, rows):
            result[particles.which, span] = self._averaged(*particles.log_weights())
        return result

    def _run(self, circuit: Circuit, rows: RowNumbers) -> ByNetwork:
        """Each network's log answer to the circuit, for each of these rows."""
        family = circuit.network * len(self.networks.levels) + circuit.child
        base = self.networks.cells(self.observed.codes[rows], family)
        memory = np.ones((circuit.outputs[-1], len(rows)))
        log_scale = np.zeros(base.shape)
        for stage in range(len(circuit.stage_terms) - 1):
            terms = slice(*circuit.stage_terms[stage : stage + 2])
            first, last = circuit.stage_steps[stage : stage + 2]
            step, outputs = circuit.step[terms], circuit.outputs[first : last + 1]
            cells = base.take(step, axis=0) + circuit.shift[terms, None]
            factors = self._log_factors(cells[:, :, None], family[step], rows)[:, :, 0]
            values = np.exp(np.maximum(factors, LOG_FLOOR)) * memory.take(circuit.source[terms], 0)
            sums = sum_by(circuit.target[terms] - outputs[0], values, outputs[-1] - outputs[0])
            if stage % 8 == 7:  # long products would underflow
                scale = np.maximum.reduceat(sums, outputs[:-1] - outputs[0])
                sums /= np.repeat(scale, np.diff(outputs), axis=0)
                log_scale[first:last] = np.log(scale)
            memory[outputs[0] : outputs[-1]] = sums
        log_scale[circuit.final] += np.log(memory[circuit.outputs[:-1][circuit.final]])
        return sum_by(circuit.network, log_scale, len(self.networks))

    def _particles(
        self, which: Int[np.ndarray, " turn"], families: Marked, rows: RowNumbers
    ) -> Iterator[tuple[slice, Particles]]:
        """Particles in some networks for some of the rows, in blocks of bounded memory."""
        count = self.simulation.particles
        costs = count * families[which].sum(1)
        for some in batches(costs, BLOCK_PARTICLES):
            own = self.conditionals, which[some], families[which[some]], self.observed
            seed = self.simulation.rng.integers(2**63)  # so that all rows share their noise
            each = costs[some].sum() + count * families.shape[1]
            for span in chunks(len(rows), BLOCK_PARTICLES / each):
                yield span, Particles(np.random.default_rng(seed), *own, rows[span], count)

    def _averaged(
        self,
        part: Int[np.ndarray, "turn child"],
        log_weights: Float[np.ndarray, "part row particle"],
    ) -> ByNetwork:
        """The log of the product of the parts' mean weights, whose errors are recorded."""
        count, turn = log_weights.shape[2], np.zeros(len(log_weights), int)
        turn[part[part >= 0]] = np.nonzero(part >= 0)[0]
        top = log_weights.max(2)
        weights = np.exp(log_weights - top[..., None])
        means = weights.mean(2)
        self.simulation.count += len(part) * log_weights.shape[1]
        self.simulation.variances += float((weights.var(2) / means**2).sum() / count)
        return sum_by(turn, top + np.log(means), len(part))
