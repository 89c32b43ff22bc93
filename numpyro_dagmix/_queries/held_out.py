"""The tables and regressions that each fitted row sees once its own counts are taken out."""

from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from numpyro_dagmix._model.equations import prior_count
from numpyro_dagmix._queries.counting import cells_in_tiles, completed_rows, completed_scores
from numpyro_dagmix._queries.networks.batches import Networks
from numpyro_dagmix._queries.networks.conditionals import (
    Conditionals,
    Families,
    Reads,
    RowNumbers,
    Scores,
)
from numpyro_dagmix._queries.networks.regressions import Law
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._xla.arrays import flat


def tables_less_one(posterior: Posterior, networks: Networks) -> Float[np.ndarray, " 3*cell"]:
    """Three sets of log mean tables, end to end, for `HeldOut` to choose from.

    They are of all rows; without a row of the cell's distribution; and without one of the cell.
    """
    strength = flat(posterior.draws.stats["strength"])[networks.clusters.draw].astype(float)
    sizes = networks.sizes.ravel()
    prior = np.repeat(prior_count(strength[:, None], networks.sizes).ravel(), sizes)
    run_prior = prior * np.repeat(np.tile(networks.own_levels, len(networks)), sizes)
    # The floors hold off rounding, and give a finite value to cells with no row to remove.
    totals = np.maximum(networks.run_totals() - 1, run_prior)
    less_one = np.log([networks.shapes, np.maximum(networks.shapes - 1, prior)]) - np.log(totals)
    return np.concatenate([networks.log_means, *less_one])


class HeldOut(Conditionals):
    """The conditionals for some `rows` of the table. Methods take positions among those.

    A row is counted in its own cluster, and in the shared families of every cluster.
    """

    def __init__(
        self,
        posterior: Posterior,
        networks: Networks,
        tables: Float[np.ndarray, " 3*cell"],
        rows: Int[np.ndarray, " row"],
    ) -> None:
        super().__init__(networks, tables)
        self.posterior, self.rows, self.width = posterior, rows, len(networks.levels)
        draw, slot = networks.clusters
        labels = flat(posterior.draws.labels)[np.ix_(draw, rows)]
        self.member: Bool[np.ndarray, "network row"] = labels == slot[:, None]
        draws, self.place_of_draw = np.unique(draw, return_inverse=True)
        self._pairs = np.repeat(draws, len(rows)), np.tile(rows, len(draws))

    def _counted(self, family: Families, rows: RowNumbers) -> Bool[np.ndarray, "family row"]:
        member = self.member[:, rows].take(family // self.width, axis=0)
        return member | self.networks.shared.take(family)[:, None]

    def _own_cells(self, family: Families, rows: RowNumbers) -> Int[np.ndarray, "family row 1"]:
        """The cells in which rows are counted, if they are."""
        tile, strides = self.place_of_draw[family // self.width], self.networks.strides[family]
        cells = cells_in_tiles(strides, tile, self.own_codes[:, rows])
        return (cells + self.networks.offsets.take(family)[:, None])[..., None]

    @cached_property
    def own_codes(self) -> Int[np.ndarray, "draw row column"]:
        """The codes with which rows are counted, imputed ones included."""
        filled = completed_rows(self.posterior, *self._pairs, np.arange(self.width))
        return filled.reshape(-1, len(self.rows), self.width)

    @cached_property
    def own_scores(self) -> Float[np.ndarray, "draw row column+1"]:
        """The scores with which rows are counted, and last a 0 for the terms not in use."""
        filled = completed_scores(self.posterior, *self._pairs, np.arange(self.width))
        return np.pad(filled, [(0, 0), (0, 1)]).reshape(-1, len(self.rows), self.width + 1)

    def log_chances_as_known(
        self, cells: Int[np.ndarray, "family row"], family: Families, rows: RowNumbers
    ) -> Float[np.ndarray, "family row"]:
        counted = self._counted(family, rows)
        return self.log_tables.take(cells + 2 * len(self.networks.shapes) * counted)

    def log_chances(
        self, cells: Reads, family: Families, rows: RowNumbers
    ) -> Float[np.ndarray, "family row state"]:
        networks = self.networks
        table, row = np.nonzero(self._counted(family, rows))
        own, read = self._own_cells(family, rows)[table, row], cells[table, row]
        family = family[table]
        levels = networks.own_levels[family % self.width, None]
        run = own - (own - networks.offsets.take(family)[:, None]) % levels
        variant = ((read >= run) & (read < run + levels)).astype(int) + (read == own)
        cells = cells.copy()
        cells[table, row] = read + variant * len(networks.shapes)
        return self.log_tables.take(cells)

    def law(self, cells: Reads, family: Families, rows: RowNumbers, regressors: Scores) -> Law:
        networks, law = self.networks, super().law(cells, family, rows, regressors)
        own = self._counted(family, rows)[..., None] & (cells == self._own_cells(family, rows))
        table, row, _ = np.nonzero(own)
        terms = networks.terms[family][:, [*range(len(regressors)), -1]]
        draw = self.place_of_draw[family // self.width]
        counted = self.own_scores[draw[table], rows[row], terms.T[:, table]]
        read = np.broadcast_to(regressors, (len(regressors), *cells.shape))[:, own]
        without = networks.regressions.law_without(
            networks.regression_of[cells[own]], read, counted
        )
        for whole, part in zip(law, without, strict=True):
            np.place(np.asarray(whole), own, np.asarray(part))
        return law
