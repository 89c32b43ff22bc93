"""A causal question, from the user's names and levels to codes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from numpyro_dagmix._errors import column_position
from numpyro_dagmix._posterior.networks.network import arms
from numpyro_dagmix._table.levels import level_position
from numpyro_dagmix._table.table import Table


@dataclass(frozen=True, eq=False)
class Question:
    """Each case sets the treatments and names a level of the outcome; other columns are -1."""

    treatments: Bool[np.ndarray, " column"]
    outcome: int
    cases: Int[np.ndarray, "case column"]

    def to_json(self) -> dict[str, Any]:
        """The question as a run's settings keep it."""
        return {"outcome": self.outcome, "cases": self.cases.tolist()}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Question":
        """The question that `to_json` described."""
        cases, outcome = np.array(saved["cases"]), saved["outcome"]
        return cls((cases[0] >= 0) & (np.arange(cases.shape[1]) != outcome), outcome, cases)

    @property
    def contrasted(self) -> Bool[np.ndarray, " column"]:
        """The treatments whose levels differ between cases."""
        return self.treatments & (self.cases != self.cases[0]).any(0)

    def settings(self, table: Table, verb: str) -> str:
        """The treatments' levels in two cases, as in "drug `verb` yes rather than no"."""
        columns, (treated, control) = table.columns, self.cases
        return " and ".join(
            f"{columns[c].name} {verb} {columns[c].levels[treated[c]]}"
            + (f" rather than {columns[c].levels[control[c]]}" if self.contrasted[c] else "")
            for c in np.flatnonzero(self.treatments)
        )

    def event(self, table: Table) -> str:
        """The outcome's level in the first case, as in "relapse is yes"."""
        column = table.columns[self.outcome]
        return f"{column.name} is {column.levels[self.cases[0, self.outcome]]}"

    def describe(self, table: Table, ratio: bool) -> str:
        """The contrast of two cases, in a sentence."""
        return (
            f"The {'factor of change' if ratio else 'change'} in the probability that "
            f"{self.event(table)} when {self.settings(table, 'is set to')}."
        )


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple | np.ndarray | pd.Index | pd.Series)


def _positions(table: Table, names: list[Any], outcome: Any, argument: str) -> tuple[list, int]:
    treatments = [column_position(name, table.names, argument) for name in names]
    target = column_position(outcome, table.names, "outcome")
    if not treatments or len(set(treatments)) < len(treatments):
        raise ValueError(f"{argument} must name one or more columns, each once; got {names!r}.")
    if target in treatments:
        raise ValueError(f"{outcome!r} is both in {argument} and the outcome. Name another column.")
    return treatments, target


def _levels(table: Table, treatments: list[int], value: Any, argument: str) -> list[int | None]:
    """The level given for each treatment, if any."""
    names = [table.names[c] for c in treatments]
    if isinstance(value, Mapping):
        given = {column_position(name, names, argument): level for name, level in value.items()}
        value = [given.get(place) for place in range(len(names))]
    values = list(value) if _is_list(value) else [None] * len(names) if value is None else [value]
    if len(values) != len(names):
        raise ValueError(f"{argument} needs one level for each of {names!r}; got {value!r}.")
    return [
        None if level is None else level_position(table.columns[c], level, argument)
        for c, level in zip(treatments, values, strict=True)
    ]


def contrast_question(
    table: Table, treatment: Any, outcome: Any, treated: Any, control: Any, outcome_level: Any
) -> Question:
    names = list(treatment) if _is_list(treatment) else [treatment]
    treatments, target = _positions(table, names, outcome, "treatment")
    for column in (table.columns[c] for c in [*treatments, target]):
        if len(column.levels) < 2:
            raise ValueError(
                f"{column.name!r} has one level only, so it can have no part in an effect. "
                "Choose a column that varies."
            )
    cases = np.full((2, len(table.columns)), -1)
    given = (
        _levels(table, treatments, *pair) for pair in [(treated, "treated"), (control, "control")]
    )
    for c, first, second in zip(treatments, *given, strict=True):
        cases[:, c] = arms(table.num_levels[c], first, second)
    if (cases[0] == cases[1]).all():
        raise ValueError("treated and control are the same. Give two different levels to compare.")
    (level,) = _levels(table, [target], outcome_level, "outcome_level")
    cases[:, target] = table.num_levels[target] - 1 if level is None else level
    return Question(np.isin(np.arange(len(table.columns)), treatments), target, cases)


def effect_questions(table: Table, effects: Any) -> list[Question]:
    """The contrasts of `dm.fit`'s argument: a pair, a dictionary, or a list of those."""
    keys = ("treatment", "outcome", "treated", "control", "outcome_level")
    several = _is_list(effects) and all(_is_list(e) or isinstance(e, Mapping) for e in effects)
    questions = []
    for effect in effects if several else [effects]:
        given = (
            dict(zip(keys, effect, strict=False))
            if _is_list(effect) and len(effect) == 2
            else effect
        )
        if not isinstance(given, Mapping) or not set(keys[:2]) <= set(given) <= set(keys):
            raise ValueError(
                "effects takes a (treatment, outcome) pair, a dictionary with those two keys and "
                f"any of {', '.join(keys[2:])}, or a list of them; got {effect!r}."
            )
        questions.append(contrast_question(table, *map(given.get, keys)))
    return questions


def distribution_question(table: Table, outcome: Any, do: Any) -> Question:
    if not isinstance(do, Mapping):
        raise ValueError(f'do must give levels by column, as in {{"drug": "yes"}}; got {do!r}.')
    treatments, target = _positions(table, list(do), outcome, "do")
    cases = np.full((table.num_levels[target], len(table.columns)), -1)
    for c, level in zip(treatments, do.values(), strict=True):
        cases[:, c] = level_position(table.columns[c], level, "do")
    cases[:, target] = np.arange(len(cases))
    return Question(np.isin(np.arange(len(table.columns)), treatments), target, cases)
