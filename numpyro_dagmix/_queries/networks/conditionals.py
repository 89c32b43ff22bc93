"""Each column's distribution given its parents, in a batch of networks."""

import numpy as np
from jaxtyping import Float, Int

from numpyro_dagmix._queries.networks.batches import Networks, draw_log_tables
from numpyro_dagmix._queries.networks.regressions import DrawnRegressions, Law, Regressions

# Drawn probabilities stay above e^-80, so that eight in a product do not underflow in float64.
LOG_FLOOR = -80.0

# The cells that some rows read in some families, for each of some ways to fill in the rows.
Reads = Int[np.ndarray, "family row state"]
Families = Int[np.ndarray, " family"]  # numbered through all networks
RowNumbers = Int[np.ndarray, " row"]
Scores = Float[np.ndarray, "term family row #state"]  # of each family's regressors, then its child


class Conditionals:
    """Tables and regressions: by default, with their parameters integrated out.

    A row reads each table once, so its probability at the mean tables is its mean over tables. The
    methods take the families and rows only for the sake of a subclass that leaves rows out.
    """

    def __init__(
        self,
        networks: Networks,
        log_tables: Float[np.ndarray, " cell"] | None = None,
        regressions: Regressions | DrawnRegressions | None = None,
    ) -> None:
        self.networks = networks
        self.log_tables = networks.log_means if log_tables is None else log_tables
        self.regressions = networks.regressions if regressions is None else regressions

    @staticmethod
    def drawn(rng: np.random.Generator, networks: Networks) -> "Conditionals":
        """One draw of all the parameters from their posterior."""
        log_tables = np.maximum(draw_log_tables(rng, networks), LOG_FLOOR, dtype=float)
        return Conditionals(networks, log_tables, networks.regressions.draw(rng))

    def log_chances_as_known(
        self, cells: Int[np.ndarray, "family row"], family: Families, rows: RowNumbers
    ) -> Float[np.ndarray, "family row"]:
        """A faster `log_chances`, for families that the rows know in full."""
        return self.log_tables.take(cells)

    def log_chances(
        self, cells: Reads, family: Families, rows: RowNumbers
    ) -> Float[np.ndarray, "family row state"]:
        """The log probabilities in these cells of categorical columns."""
        return self.log_tables.take(cells)

    def law(self, cells: Reads, family: Families, rows: RowNumbers, regressors: Scores) -> Law:
        """The laws of numeric columns, whose cells are their parents' configurations."""
        return self.regressions.law(self.networks.regression_of.take(cells), regressors)

    def log_factors(
        self,
        cells: Reads,
        family: Families,
        rows: RowNumbers,
        scores: Float[np.ndarray, "place row #state"],
        places: Int[np.ndarray, "family term"],
    ) -> Float[np.ndarray, "family row state"]:
        """The log probability or density of each family's child, given its parents.

        `places` says where the families' `Networks.terms` lie in `scores`.
        """
        found, num_terms = np.empty(cells.shape), (self.networks.terms[family] >= 0).sum(1)
        if (tables := num_terms == 0).all():
            return self.log_chances(cells, family, rows)
        if tables.any():
            found[tables] = self.log_chances(cells[tables], family[tables], rows)
        for size in np.unique(num_terms[num_terms > 0]):
            alike = np.flatnonzero(num_terms == size)
            regressors, child = scores[places[alike, : size - 1].T], scores[places[alike, -1]]
            law = self.law(cells[alike], family[alike], rows, regressors)
            found[alike] = law.log_density(child)
        return found
