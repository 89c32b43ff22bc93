"""Each row's log likelihood in each draw, in the form that leave-one-out needs."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from numpyro_dagmix._model.equations import prior_count
from numpyro_dagmix._networks.batches import Clusters, Networks
from numpyro_dagmix._networks.evidence import Evidence, gap_patterns, warn_of_simulation
from numpyro_dagmix._summaries.counting import completed_rows
from numpyro_dagmix._summaries.networks import cluster_sizes, network_blocks, occupied
from numpyro_dagmix._summaries.posterior import Posterior
from numpyro_dagmix._summaries.prediction import log_prob_in_new_cluster, new_cluster_weights
from numpyro_dagmix._xla.memory import require_memory
from numpyro_dagmix._xla.ragged import chunks, flat

BLOCK_VALUES = 2**23


def pointwise_log_likelihood(posterior: Posterior) -> Float[np.ndarray, "chain draw row"]:
    """log p(a row's observed cells | the other rows, their labels, the DAGs, alpha and a).

    The tables, the row's own label and its own missing cells are summed out, so the reciprocal
    is the importance weight that removes the row. Where the groups were given, the row's group
    is part of the data and stays fixed.
    """
    labels, codes = flat(posterior.draws.labels), posterior.table.codes
    require_memory(
        8 * labels.size,
        "the pointwise log likelihood",
        "Compare models by fit.log_prob(rows) on held-out rows instead.",
    )
    alpha = new_cluster_weights(posterior)
    with np.errstate(divide="ignore"):
        total = np.log(alpha)[:, None] + log_prob_in_new_cluster(posterior, codes)
    errors: list[float] = []
    for clusters, rows, scores in held_out_scores(posterior, errors):
        draws, first = np.unique(clusters.draw, return_index=True)
        place = np.ix_(draws, rows)
        total[place] = np.logaddexp(total[place], np.logaddexp.reduceat(scores, first))
    warn_of_simulation(errors)
    if not posterior.settings.get("known_groups"):
        total -= np.log(len(codes) - 1 + alpha)[:, None]
    return total.reshape(posterior.draws.labels.shape)


def held_out_scores(
    posterior: Posterior, errors: list[float]
) -> Iterator[tuple[Clusters, Int[np.ndarray, " row"], Float[np.ndarray, "network row"]]]:
    """Blocks of log(a cluster's size times a row's probability in it), both without that row.

    `errors` collects those of any simulated sums.
    """
    known_groups, sizes = posterior.settings.get("known_groups"), cluster_sizes(posterior)
    order = np.concatenate(gap_patterns(posterior.table.codes))
    for _, networks in network_blocks(posterior, occupied(posterior)):
        tables = _tables_less_one(posterior, networks)
        for span in chunks(len(order), BLOCK_VALUES / networks.sizes.size):
            evidence = _HeldOut(posterior, networks, tables, order[span])
            scores = evidence.log_prob()
            errors += evidence.errors
            others = sizes[networks.clusters][:, None] - evidence.member
            with np.errstate(divide="ignore"):
                scores += np.log(evidence.member if known_groups else others, dtype=float)
            yield networks.clusters, order[span], scores


def _tables_less_one(posterior: Posterior, networks: Networks) -> Float[np.ndarray, " 3*cell"]:
    """Log mean tables: as they are; less a row in the cell's run; less a row in the cell itself."""
    strength = flat(posterior.draws.stats["strength"])[networks.clusters.draw].astype(float)
    sizes = networks.sizes.ravel()
    prior = np.repeat(prior_count(strength[:, None], networks.sizes).ravel(), sizes)
    run_prior = prior * np.repeat(np.tile(networks.levels, len(networks)), sizes)
    # The floors hold off rounding, and give a finite value to cells with no row to remove.
    totals = np.maximum(networks.run_totals() - 1, run_prior)
    less_one = np.log([networks.shapes, np.maximum(networks.shapes - 1, prior)]) - np.log(totals)
    return np.concatenate([networks.log_means, *less_one])


class _HeldOut(Evidence):
    """Scores rows of the fitted table, each with its own counts taken out of its cluster."""

    def __init__(
        self,
        posterior: Posterior,
        networks: Networks,
        tables: Float[np.ndarray, " 3*cell"],
        rows: Int[np.ndarray, " row"],
    ) -> None:
        super().__init__(networks, posterior.table.codes[rows], 0, tables)
        self.posterior, self.rows = posterior, rows
        draw, slot = networks.clusters
        labels = flat(posterior.draws.labels)[np.ix_(draw, rows)]
        self.member: Bool[np.ndarray, "network row"] = labels == slot[:, None]

    @cached_property
    def own_cells(self) -> Int[np.ndarray, "family row"]:
        """The cells in which rows are counted, imputed values included, if they are members."""
        networks, width = self.networks, self.codes.shape[1]
        draws, place = np.unique(networks.clusters.draw, return_inverse=True)
        pairs = np.repeat(draws, len(self.rows)), np.tile(self.rows, len(draws))
        filled = completed_rows(self.posterior, *pairs, np.arange(width))
        filled = filled.reshape(len(draws), -1, width).swapaxes(1, 2).astype(np.int32, order="C")
        # Each network's strides are pointed at the rows as its own draw completed them.
        strides = networks.strides.tocoo()
        where = strides.row, place[strides.row // width] * width + strides.col
        shape = networks.sizes.size, len(draws) * width
        by_draw = csr_array((strides.data, where), shape, dtype=np.int32)
        cells = by_draw @ filled.reshape(-1, len(self.rows))
        cells += networks.offsets.reshape(-1, 1)
        return cells

    def known_cells(self, rows: Int[np.ndarray, " row"]) -> Int[np.ndarray, "network child row"]:
        cells = super().known_cells(rows)
        cells += 2 * len(self.networks.shapes) * self.member[:, None, rows]
        return cells

    def redirect(
        self,
        cells: Int[np.ndarray, "table row state"],
        family: Int[np.ndarray, " table"],
        rows: Int[np.ndarray, " row"],
    ) -> Int[np.ndarray, "table row state"]:
        networks, width = self.networks, self.codes.shape[1]
        table, row = np.nonzero(self.member[:, rows].take(family // width, axis=0))
        family, read = family[table], cells[table, row]
        own = self.own_cells[family, rows[row]][:, None]
        offset, levels = (
            networks.offsets.take(family)[:, None],
            networks.levels[family % width, None],
        )
        run = own - (own - offset) % levels
        variant = ((read >= run) & (read < run + levels)).astype(int) + (read == own)
        cells = cells.copy()
        cells[table, row] = read + variant * len(networks.shapes)
        return cells
