"""A causal question, from the user's names and levels to codes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeGuard

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from numpyro_dagmix._asking import Ambiguity, Answer, Ask, asking
from numpyro_dagmix._errors import column_position
from numpyro_dagmix._files import Json
from numpyro_dagmix._study.design.follow_up import unnamed_follow_up
from numpyro_dagmix._study.design.meanings import about_gaps, choose_arms, choose_level, gap_levels
from numpyro_dagmix._table.choices import as_list
from numpyro_dagmix._table.levels import level_position
from numpyro_dagmix._table.subjects import affirm
from numpyro_dagmix._table.table import Level, Table

# One level, or one for each of several treatments. None stands for the default.
Levels = Level | Sequence[Level | None] | Mapping[str, Level] | None


@dataclass(frozen=True, eq=False)
class Question:
    """Each case sets the treatments and names a level of the outcome; other columns are -1."""

    treatments: Bool[np.ndarray, " column"]
    outcome: int
    cases: Int[np.ndarray, "case column"]

    def to_json(self) -> Json:
        """The question as a run's settings keep it."""
        return {"outcome": self.outcome, "cases": self.cases.tolist()}

    @classmethod
    def from_json(cls, saved: Json) -> "Question":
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


def _is_list(value: object) -> TypeGuard[Sequence[object]]:
    return isinstance(value, list | tuple | np.ndarray | pd.Index | pd.Series)


def _positions(
    table: Table, names: list[object], outcome: object, argument: str
) -> tuple[list[int], int]:
    """The columns of the treatments, which the user named in `argument`, and of the outcome."""
    treatments = [column_position(name, table.names, argument) for name in names]
    target = column_position(outcome, table.names, "outcome")
    if not treatments or len(set(treatments)) < len(treatments):
        raise ValueError(f"{argument} must name one or more columns, each once; got {names!r}.")
    if target in treatments:
        raise ValueError(f"{outcome!r} is both in {argument} and the outcome. Name another column.")
    return treatments, target


def _levels(table: Table, treatments: list[int], value: object, argument: str) -> list[int | None]:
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
    table: Table,
    treatment: object,
    outcome: object,
    treated: object = None,
    control: object = None,
    outcome_level: object = None,
    as_is: object = (),
) -> Question:
    """The two cases that the arguments of `Fit.causal_effect` compare, the treated one first."""
    names = list(treatment) if _is_list(treatment) else [treatment]
    treatments, target = _positions(table, names, outcome, "treatment")
    for column in (table.columns[c] for c in [*treatments, target]):
        if len(column.levels) < 2:
            raise ValueError(
                f"{column.name!r} has one level only, so it can have no part in an effect. "
                "Choose a column that varies."
            )
    cases, name = np.full((2, len(table.columns)), -1), table.names[target]
    firsts = _levels(table, treatments, treated, "treated")
    seconds = _levels(table, treatments, control, "control")
    (level,) = _levels(table, [target], outcome_level, "outcome_level")
    table = affirm(table, as_list(as_is))
    with asking() as ask:
        for c, first, second in zip(treatments, firsts, seconds, strict=True):
            column, own = table.columns[c], _by_column(ask) if len(treatments) > 1 else ask
            named = [None if k is None else column.levels[k] for k in (first, second)]
            (cases[0, c],), cases[1, c] = choose_arms(table, column.name, named[0], named[1], own)
        for ambiguity in _about_outcome(table, name, [table.names[c] for c in treatments], level):
            ask(ambiguity)
        every = range(table.num_levels[target])
        cases[:, target] = choose_level(table, name, every, ask) if level is None else level
    if (cases[0] == cases[1]).all():
        raise ValueError("treated and control are the same. Give two different levels to compare.")
    return Question(np.isin(np.arange(len(table.columns)), treatments), target, cases)


def _by_column(ask: Ask) -> Ask:
    """`ask` for one of several treatments, whose levels are given by column."""

    def ask_by_column(found: Ambiguity) -> None:
        answers = [
            Answer(meaning, {name: {found.column: level} for name, level in arguments.items()})
            for meaning, arguments, _ in found.answers
        ]
        ask(Ambiguity(found.question, answers, found.column, found.kind))

    return ask_by_column


def _about_outcome(
    table: Table, outcome: str, treatments: list[str], level: int | None
) -> Iterator[Ambiguity]:
    """Whether the outcome holds a code for a gap, and whether it is censored."""
    named = None if level is None else table.columns[table.names.index(outcome)].levels[level]
    if gaps := [gap for gap in gap_levels(table, outcome) if gap != named]:
        yield about_gaps(outcome, gaps, Answer("It is a real value", {"as_is": [outcome]}))
    if (pair := unnamed_follow_up(table, outcome, [*treatments, *table.as_is])) is not None:
        (time, event), other = pair, pair[pair[0] == outcome]
        question = (
            f"Is {time!r} the follow-up time of the event {event!r}? A fit ignores censoring, so "
            "if it is, use dm.estimate_effect (dagmix effect) and name the time there."
        )
        yield Ambiguity(question, [Answer("Nothing is censored", {"as_is": [other]})], other)


def is_pair(effect: object) -> TypeGuard[Sequence[object]]:
    """Whether a user's value is one (treatment, outcome) pair, rather than a list of effects."""
    return _is_list(effect) and len(effect) == 2 and any(map(np.isscalar, effect))


def each_effect(effects: object) -> list[object]:
    """The items of an `effects` argument, which is one effect or a list of them."""
    return list(effects) if _is_list(effects) and not is_pair(effects) else [effects]


def effect_questions(table: Table, effects: object) -> list[Question]:
    """The contrasts of `dm.fit`'s argument: a pair, a dictionary, or a list of those."""
    keys, questions = ("treatment", "outcome", "treated", "control", "outcome_level", "as_is"), []
    for effect in each_effect(effects):
        given = dict(zip(keys, effect, strict=False)) if is_pair(effect) else effect
        if not isinstance(given, Mapping) or not set(keys[:2]) <= set(given) <= set(keys):
            raise ValueError(
                "effects takes a (treatment, outcome) pair, a dictionary with those two keys and "
                f"any of {', '.join(keys[2:])}, or a list of them; got {effect!r}."
            )
        questions.append(contrast_question(table, **given))
    return questions


def distribution_question(table: Table, outcome: object, do: object) -> Question:
    """A case for each level of the outcome, all under the levels that `do` gives by column."""
    if not isinstance(do, Mapping):
        raise ValueError(f'do must give levels by column, as in {{"drug": "yes"}}; got {do!r}.')
    treatments, target = _positions(table, list(do), outcome, "do")
    cases = np.full((table.num_levels[target], len(table.columns)), -1)
    for c, level in zip(treatments, do.values(), strict=True):
        cases[:, c] = level_position(table.columns[c], level, "do")
    cases[:, target] = np.arange(len(cases))
    return Question(np.isin(np.arange(len(table.columns)), treatments), target, cases)
