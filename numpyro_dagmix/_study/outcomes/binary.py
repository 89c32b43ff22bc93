"""An outcome that is one level or not, under a probit regression (Albert and Chib 1993)."""

from dataclasses import dataclass

import numpy as np

from numpyro_dagmix._files import Json
from numpyro_dagmix._queries.roles.meanings import choose_level
from numpyro_dagmix._study.design.comparison import Comparison
from numpyro_dagmix._study.outcomes.reading import OutcomeColumn
from numpyro_dagmix._words import keyword


@dataclass(frozen=True, eq=False, kw_only=True)
class Binary(Comparison):
    """The `response` is whether a row is at `outcome_level`."""

    outcome_type = "binary"
    likelihood = "binary"

    @classmethod
    def read(cls, source: OutcomeColumn) -> Json:
        column, codes = source.column, source.codes
        if source.asked.outcome_level is None and len(source.seen) > 2:
            raise ValueError(
                f"{keyword('outcome_type')}: {column.name!r} has {len(source.seen):,} values. Name "
                f"the one whose probability is compared with {keyword('outcome_level')}."
            )
        if (level := source.named_level()) is None:
            places = np.unique(codes[codes >= 0]).tolist()
            level = choose_level(source.table, column.name, places, source.ask)
        response = source.in_arms(codes == level)
        return {"outcome_level": column.levels[level], "scores": (0.0, 1.0), "response": response}
