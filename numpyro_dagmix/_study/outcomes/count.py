"""A count, as a rounded transformation of the latent outcome (Kowal and Canale 2020)."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Float

from numpyro_dagmix._files import Json
from numpyro_dagmix._study.design import nuisance
from numpyro_dagmix._study.design.comparison import (
    COPY_OF_AN_AMOUNT,
    Comparison,
    Vector,
)
from numpyro_dagmix._study.outcomes.reading import OutcomeColumn, group_ends, some_rows
from numpyro_dagmix._study.regression.outcome import Response
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._words import keyword


@dataclass(frozen=True, eq=False, kw_only=True)
class Count(Comparison):
    """The `response` is the count itself. The model sees it grouped into levels."""

    outcome_type = "count"
    least_copy = COPY_OF_AN_AMOUNT

    cuts: tuple[float, ...]  # at which each level but the last ends

    @classmethod
    def read(cls, source: OutcomeColumn) -> Json:
        counts = source.amounts(cls.outcome_type)
        cuts, means = _count_levels(source.table, source.asked.outcome, counts)
        return {"response": counts, "cuts": tuple(cuts.tolist()), "scores": tuple(means.tolist())}

    def prepared(self, rows: nuisance.Rows) -> Self:
        return replace(self, own_scores=np.array([self._level_means(own) for own in self.used]))

    def _level_means(self, rows: np.ndarray) -> Float[np.ndarray, " level"]:
        """The mean count of one arm's rows at each level.

        A level that the arm never reached has the other arm's mean, but lies at most 1 beyond this
        arm's own range. So the other arm's long tail adds nothing to this one's mean.
        """
        counts, pooled = self.response[rows], np.array(self.scores)
        level = np.searchsorted(self.cuts, counts)
        sizes, sums = (np.bincount(level, values, len(pooled)) for values in (None, counts))
        unseen = np.clip(pooled, counts.min() - 1, counts.max() + 1)
        return np.divide(sums, sizes, out=unseen, where=sizes > 0)

    def latent_response(self) -> Response:
        level = np.searchsorted(self.cuts, self.response)
        return self._between(level, level, by_arm=True)

    @property
    def observed(self) -> Vector:
        return self.response

    @property
    def rows_behind_ratio(self) -> int:
        return int(np.sum(self.response > 0))

    @property
    def how_read(self) -> str:
        return f"The outcome, {self.outcome}, is taken as a count."


def _count_levels(
    table: Table, name: str, counts: Float[np.ndarray, " row"]
) -> tuple[Float[np.ndarray, " cut"], Float[np.ndarray, " level"]]:
    """The cuts between levels, and each level's mean. The least count, often 0, is a level."""
    if (bad := (counts < 0) | (counts % 1 > 0)).any():
        raise ValueError(
            f"{keyword('outcome_type')}: a count is a whole number, 0 or more, but {name!r} holds "
            f"{counts[bad][0]:g} and the like in {some_rows(table, bad)}. Correct them, or use "
            '"numeric".'
        )
    known = counts[~np.isnan(counts)]
    values, sizes = np.unique(known, return_counts=True)
    above = group_ends(values[1:], sizes[1:], np.sqrt(values[1:] - values[0]))
    cuts = np.append(values[0], above[:-1])
    level = np.searchsorted(cuts, known)
    return cuts, np.bincount(level, known) / np.bincount(level)
