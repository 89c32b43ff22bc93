"""An outcome with ordered levels, under a cumulative probit regression."""

from dataclasses import dataclass

import numpy as np

from numpyro_dagmix._asking import Ambiguity, Answer
from numpyro_dagmix._files import Json
from numpyro_dagmix._queries.roles.cells import holds_numbers, is_quantity, values_of
from numpyro_dagmix._study.design.comparison import (
    Comparison,
)
from numpyro_dagmix._study.outcomes.reading import OutcomeColumn
from numpyro_dagmix._table.table import Column, Level
from numpyro_dagmix._words import brief, keyword

MOST_LEVELS = 30


@dataclass(frozen=True, eq=False, kw_only=True)
class Ordinal(Comparison):
    """The effect is on the mean of the levels' scores, or on the chance of `outcome_level`."""

    outcome_type = "ordinal"

    levels: tuple[Level, ...]  # those that the arms show

    @classmethod
    def read(cls, source: OutcomeColumn) -> Json:
        column, seen = source.column, source.seen
        if column.name not in source.table.ordered and not holds_numbers(column) and len(seen) > 2:
            source.ask(_about_order(column))
        if len(seen) > MOST_LEVELS:
            raise ValueError(
                f"{keyword('outcome_type')}: {column.name!r} has {len(seen):,} values, and an "
                f'ordinal outcome has at most {MOST_LEVELS}. Use "numeric", or merge levels.'
            )
        level, by_level = source.named_level(), source.by_level
        values = values_of(column, seen, None) if by_level else seen
        return {
            "outcome_level": None if level is None else column.levels[level],
            "levels": tuple([column.levels[k] for k in seen] if by_level else seen.tolist()),
            "scores": tuple(map(float, values if level is None else seen == level)),
            "response": source.in_arms(np.searchsorted(seen, source.keys)),
        }

    @property
    def measures(self) -> tuple[str, ...]:
        # A ratio of the mean positions of words would depend on where the count starts.
        words = any(isinstance(level, str) for level in self.levels)
        return ("difference",) if words and self.outcome_level is None else super().measures

    @property
    def quantity(self) -> str:
        if self.outcome_level is not None or all(map(is_quantity, self.levels)):
            return super().quantity
        return f"the mean level of {self.outcome}, from {self.levels[0]} to {self.levels[-1]},"

    @property
    def how_read(self) -> str:
        levels = " · ".join(map(str, self.levels))
        return f"The outcome, {self.outcome}, is taken as ordinal, with the levels {levels}."


def _about_order(column: Column) -> Ambiguity:
    name = column.name
    question = f"The outcome {name!r} has levels in no known order. What is to be compared?"
    answers = [Answer(f"The chance of {brief(k)}", {"outcome_level": k}) for k in column.levels]
    order = {"categorical": {name: list(column.levels)}}
    answers.append(Answer("The mean level, with these put lowest first", order, reading=True))
    return Ambiguity(question, answers, name, "event")
