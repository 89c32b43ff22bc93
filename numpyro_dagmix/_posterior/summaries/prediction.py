"""The posterior predictive distribution of one new row."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int, Shaped

from numpyro_dagmix._errors import whole_number
from numpyro_dagmix._posterior.networks.arithmetic import draw_log_tables
from numpyro_dagmix._posterior.networks.batches import Clusters, Networks
from numpyro_dagmix._posterior.networks.evidence import (
    Evidence,
    gap_patterns,
    log_sum_exp,
    warn_of_simulation,
)
from numpyro_dagmix._posterior.summaries.counting import cluster_sizes, network_blocks, occupied
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._xla.arrays import chunks, distinct_rows, flat, require_memory

BLOCK_SCORES = 2**22
CACHE_BYTES = 2**27


def new_cluster_weights(posterior: Posterior) -> Float[np.ndarray, " draw"]:
    """Alpha, or 0 where the groups were given."""
    alpha = flat(posterior.draws.stats["concentration"]).astype(float)
    return np.zeros_like(alpha) if posterior.run.known_groups else alpha


def log_prob_in_new_cluster(
    posterior: Posterior, codes: Int[np.ndarray, "row column"]
) -> Float[np.ndarray, " row"]:
    """Under BDeu the prior mean of every table is uniform, whatever the DAG."""
    return -np.einsum("rc,c->r", codes >= 0, np.log(posterior.table.num_levels))


class Predictive:
    """A mixture whose components are all clusters of all draws, and one new cluster."""

    def __init__(self, posterior: Posterior, max_draws: int | None, seed: int) -> None:
        self.posterior, self.seed = posterior, whole_number(seed, "seed", 0)
        sizes, alpha = cluster_sizes(posterior), new_cluster_weights(posterior)
        count = len(sizes)
        if max_draws is not None:
            count = min(count, whole_number(max_draws, "max_draws", 1))
        draws = np.arange(count) * len(sizes) // count
        every = occupied(posterior)
        self.clusters = every.take(np.isin(every.draw, draws))
        totals = count * (len(posterior.table.codes) + alpha)
        self.weights = sizes[self.clusters] / totals[self.clusters.draw]
        self.new_weight = float((alpha / totals)[draws].sum())
        self.errors: list[float] = []

    def blocks(self) -> Iterator[tuple[slice, Networks]]:
        """Counting a long table is slow, so the last query's networks are kept if small."""
        cache = self.posterior.remember("predictive networks", dict[int, list])
        key = len(self.weights)
        if key in cache:
            yield from cache[key]
            return
        kept: list[tuple[slice, Networks]] = []
        size = 0
        for place, networks in network_blocks(self.posterior, self.clusters):
            size += 3 * networks.strides.data.nbytes + 2 * networks.shapes.nbytes
            kept = [*kept, (place, networks)] if size <= CACHE_BYTES else []
            yield place, networks
        if kept:
            cache.clear()
            cache[key] = kept

    def log_joints(
        self, codes: Int[np.ndarray, "row column"]
    ) -> Iterator[tuple[slice, np.ndarray, Float[np.ndarray, "network row"]]]:
        """Blocks of log p(component, row), each with its components and its rows."""
        order = np.concatenate(gap_patterns(codes))
        for place, networks in self.blocks():
            for span in chunks(len(codes), BLOCK_SCORES / len(networks)):
                evidence = Evidence(networks, codes[order[span]], self.seed)
                scores = evidence.log_prob()
                self.errors += evidence.errors
                yield place, order[span], scores + np.log(self.weights[place, None])

    def log_joint_new(self, codes: Int[np.ndarray, "row column"]) -> Float[np.ndarray, " row"]:
        log_weight = np.log(self.new_weight) if self.new_weight else -np.inf
        return log_weight + log_prob_in_new_cluster(self.posterior, codes)

    def log_prob(self, codes: Int[np.ndarray, "row column"]) -> Float[np.ndarray, " row"]:
        example, kind = distinct_rows(codes)
        total = self.log_joint_new(codes[example])
        for _, rows, joint in self.log_joints(codes[example]):
            total[rows] = np.logaddexp(total[rows], log_sum_exp(joint, 0))
        warn_of_simulation(self.errors)
        return total[kind]

    def membership(
        self, codes: Int[np.ndarray, "row column"], overlap: Shaped[np.ndarray, "draw slot group"]
    ) -> Float[np.ndarray, "row group+1"]:
        """Each row's probability of each group and, last, of a new cluster.

        A component counts towards the groups in proportion to its `overlap` with them.
        """
        example, kind = distinct_rows(codes)
        shared = overlap[self.clusters]
        shares = np.pad(shared / shared.sum(1, keepdims=True), [(0, 0), (0, 1)])
        scale = self.log_joint_new(codes[example])
        mass = np.zeros((len(example), shares.shape[1]))
        mass[:, -1] = self.new_weight > 0
        for place, rows, joint in self.log_joints(codes[example]):
            top = np.maximum(scale[rows], joint.max(0))
            mass[rows] *= np.exp(scale[rows] - top)[:, None]
            mass[rows] += np.exp(joint - top).T @ shares[place]
            scale[rows] = top
        warn_of_simulation(self.errors)
        return (mass / mass.sum(1, keepdims=True))[kind]

    def conditional(
        self, codes: Int[np.ndarray, "row column"], column: int
    ) -> Float[np.ndarray, "row level"]:
        """The distribution of one column given each row's other known cells."""
        levels = self.posterior.table.num_levels[column]
        example, kind = distinct_rows(np.delete(codes, column, axis=1))
        require_memory(
            levels * (len(example) * codes.shape[1] + 8 * len(codes)),
            f"predictions for {len(codes):,} rows",
            "Predict fewer rows at a time.",
        )
        filled = np.repeat(codes[example], levels, axis=0)
        filled[:, column] = np.tile(np.arange(levels), len(example))
        joint = self.log_prob(filled).reshape(-1, levels)
        return np.exp(joint - log_sum_exp(joint, 1)[:, None])[kind]

    def simulate(self, num_rows: int) -> Int[np.ndarray, "row column"]:
        """Independent rows: each picks its own component, so the mean tables are exact."""
        rng, levels = np.random.default_rng(self.seed), self.posterior.table.num_levels
        weights = np.append(self.weights, self.new_weight)
        component = rng.choice(len(weights), num_rows, p=weights / weights.sum())
        codes = rng.integers(levels, size=(num_rows, len(levels)), dtype=np.int8)
        rows = np.flatnonzero(component < len(self.weights))
        used, which = np.unique(component[rows], return_inverse=True)
        for place, networks in network_blocks(self.posterior, self.clusters.take(used)):
            inside = np.flatnonzero((which >= place.start) & (which < place.stop))
            for span in chunks(len(inside), BLOCK_SCORES / max(len(levels), *levels)):
                chosen = inside[span]
                own = which[chosen] - place.start
                codes[rows[chosen]] = networks.sample(rng, networks.log_means, own)
        return codes


def replicate_table(posterior: Posterior, seed: int) -> Int[np.ndarray, "chain draw row column"]:
    """For each draw: tables from their posterior, and each row anew in its own cluster.

    Cells that are missing from the table stay so.
    """
    labels, observed = flat(posterior.draws.labels), posterior.table.codes
    require_memory(
        len(labels) * observed.size,
        "a replicate of the table for every draw",
        "Leave posterior_predictive out, and compare the table with fit.simulate().",
    )
    rng, codes = np.random.default_rng(seed), np.empty((len(labels), *observed.shape), np.int8)
    most = max(observed.shape[1], *posterior.table.num_levels)
    for _, networks in network_blocks(posterior, occupied(posterior)):
        tables, (draw, slot) = draw_log_tables(rng, networks), networks.clusters
        which, rows = np.nonzero(labels[draw] == slot[:, None])
        for span in chunks(len(rows), BLOCK_SCORES / most):
            codes[draw[which[span]], rows[span]] = networks.sample(rng, tables, which[span])
    codes[:, observed < 0] = -1
    return codes.reshape(*posterior.draws.labels.shape, -1)


def empty_slots(posterior: Posterior, most: int) -> Clusters:
    """DAGs that a new cluster could get: one from each of up to `most` draws."""
    empty = cluster_sizes(posterior) == 0
    draws = np.flatnonzero(empty.any(1))
    draws = draws[:: max(1, -(-len(draws) // most))]
    return Clusters(draws, empty[draws].argmax(1))
