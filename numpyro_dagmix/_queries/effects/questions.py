"""A causal question, from the user's names and levels to codes."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import TypeGuard

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from numpyro_dagmix._asking import Ambiguity, Answer, Ask, asking
from numpyro_dagmix._errors import column_position, is_number
from numpyro_dagmix._files import Json
from numpyro_dagmix._nodes.scales import is_numeric, model_cuts, scales_by_place
from numpyro_dagmix._queries.observed import Observed, level_medians, observe
from numpyro_dagmix._queries.roles.follow_up import unnamed_follow_up
from numpyro_dagmix._queries.roles.meanings import about_gaps, choose_arms, choose_level, gap_levels
from numpyro_dagmix._table.choices import as_list
from numpyro_dagmix._table.levels import level_position
from numpyro_dagmix._table.subjects import affirm
from numpyro_dagmix._table.table import Level, Table
from numpyro_dagmix._table.values import as_number, plain
from numpyro_dagmix._words import keyword, quoted

# One level, or one for each of several treatments. None stands for the default.
Levels = Level | Sequence[Level | None] | Mapping[str, Level] | None


@dataclass(frozen=True, eq=False)
class Question:
    """Each case sets the treatments and names a level of the outcome; other columns are -1."""

    treatments: Bool[np.ndarray, " column"]
    outcome: int
    cases: Int[np.ndarray, "case column"]
    # Each case's value of each numeric treatment, by position. `cases` has the levels they lie in.
    values: Mapping[int, Sequence[float]] = field(default_factory=dict)
    of_mean: bool = False  # the outcome's mean is wanted, so the level in `cases` means nothing

    def to_json(self) -> Json:
        """The question as a run's settings keep it."""
        saved: Json = {"outcome": self.outcome, "cases": self.cases.tolist()}
        if self.values or self.of_mean:
            saved["values"] = [[place, list(values)] for place, values in self.values.items()]
            saved["of_mean"] = self.of_mean
        return saved

    @classmethod
    def from_json(cls, saved: Json) -> "Question":
        """The question that `to_json` described."""
        cases, outcome = np.array(saved["cases"]), saved["outcome"]
        treatments = (cases[0] >= 0) & (np.arange(cases.shape[1]) != outcome)
        return cls(
            treatments, outcome, cases, dict(saved.get("values", ())), saved.get("of_mean", False)
        )

    @property
    def contrasted(self) -> Bool[np.ndarray, " column"]:
        """The treatments whose levels or values differ between cases."""
        differ = (self.cases != self.cases[0]).any(0)
        differ[self.within_one_level()] = True
        return self.treatments & differ

    def within_one_level(self) -> list[int]:
        """The numeric treatments whose values differ, but not as a categorical child reads them."""
        return [c for c, x in self.values.items() if np.ptp(x) and not np.ptp(self.cases[:, c])]

    def set_cells(self, table: Table) -> Observed:
        """A row for each case, which knows the treatments alone."""
        numbers = {table.names[place]: np.array(values) for place, values in self.values.items()}
        return observe(table, np.where(self.treatments, self.cases, -1), numbers)

    def unit(self, table: Table) -> float:
        """What is to this outcome as 1 is to a risk, whose standard deviation is up to a half."""
        return 2 * float(np.nanstd(table.numbers[table.names[self.outcome]])) if self.of_mean else 1

    def set_to(self, table: Table, place: int) -> list[Level]:
        """Each case's level or value of one treatment."""
        if place in self.values:
            return [plain(float(f"{value:.6g}")) for value in self.values[place]]
        return [table.columns[place].levels[code] for code in self.cases[:, place]]

    def settings(self, table: Table, verb: str) -> str:
        """The treatments' levels in two cases, as in "drug `verb` yes rather than no"."""
        clauses = []
        for place in np.flatnonzero(self.treatments).tolist():
            treated, control = self.set_to(table, place)
            rather = f" rather than {control}" if self.contrasted[place] else ""
            clauses.append(f"{table.names[place]} {verb} {treated}{rather}")
        return " and ".join(clauses)

    def event(self, table: Table) -> str:
        """The outcome's level in the first case, as in "relapse is yes"."""
        column = table.columns[self.outcome]
        return f"{column.name} is {column.levels[self.cases[0, self.outcome]]}"

    def quantity(self, table: Table) -> str:
        """What is compared, as in "the probability that relapse is yes" or "the mean of cost"."""
        if self.of_mean:
            return f"the mean of {table.names[self.outcome]}"
        return f"the probability that {self.event(table)}"

    def describe(self, table: Table, ratio: bool) -> str:
        """The contrast of two cases, in a sentence or two."""
        sentences = [
            f"The {'factor of change' if ratio else 'change'} in {self.quantity(table)} when "
            f"{self.settings(table, 'is set to')}."
        ]
        for place in () if is_numeric(table)[self.outcome] else self.values:
            column = table.columns[place]
            if column.cuts is not None and self.contrasted[place]:
                treated, control = (column.levels[code] for code in self.cases[:, place])
                sentences.append(
                    f"A categorical column reads {column.name} by its intervals, which here are "
                    f"{treated} and {control}."
                )
        return " ".join(sentences)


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


def _for_each(table: Table, treatments: list[int], value: object, argument: str) -> list[object]:
    """What was given for each treatment, or None."""
    names = [table.names[c] for c in treatments]
    if isinstance(value, Mapping):
        given = {column_position(name, names, argument): level for name, level in value.items()}
        value = [given.get(place) for place in range(len(names))]
    values = list(value) if _is_list(value) else [value] * (len(names) if value is None else 1)
    if len(values) != len(names):
        raise ValueError(f"{argument} needs one level for each of {names!r}; got {value!r}.")
    return values


def _number(table: Table, place: int, given: object, argument: str) -> float:
    """A numeric treatment's value. The label of an interval stands for its median."""
    number = as_number(given) if isinstance(given, str) else given
    if is_number(number) and np.isfinite(number):
        return float(number)
    return float(level_medians(table, place)[level_position(table.columns[place], given, argument)])


def _codes_of(table: Table, place: int, values: Sequence[float]) -> Int[np.ndarray, " case"]:
    """The levels by which a categorical child reads these values of a numeric column."""
    column = table.columns[place]
    if column.cuts is not None:
        return np.searchsorted(column.cuts, values)
    scores = scales_by_place(table)[place].to_score(np.array(values))
    return np.searchsorted(model_cuts(table)[place], scores)


def _choose_values(
    table: Table, place: int, treated: object, control: object, ask: Ask
) -> list[float]:
    """The two values of a numeric treatment. No pair is plain, so what is not given is asked."""
    name, given = table.names[place], {"treated": treated, "control": control}
    named = {key: _number(table, place, x, key) for key, x in given.items() if x is not None}
    answers = []
    for meaning, share in ("The quartiles", 0.25), ("The 90th and 10th percentiles", 0.1):
        pair = np.nanquantile(table.numbers[name], [1 - share, share], method="nearest")
        if len(named) == 1:  # the end that is further from the given value
            pair[:] = pair[np.abs(pair - sum(named.values())).argmax()]
            meaning = f"The {'quartile' if share == 0.25 else 'outer decile'} that is furthest away"
        lacking = {
            key: plain(x) for key, x in zip(given, pair.tolist(), strict=True) if key not in named
        }
        answers.append(Answer(meaning, lacking))
    if len(named) < len(given):
        question = f"The treatment {name!r} is a number. Which two values of it are compared?"
        ask(Ambiguity(question, answers, name, "treated"))
    chosen = {key: _number(table, place, x, key) for key, x in answers[0].arguments.items()} | named
    return [chosen[key] for key in given]


def contrast_question(
    table: Table,
    treatment: object,
    outcome: object,
    treated: object = None,
    control: object = None,
    outcome_level: object = None,
    as_is: object = (),
    ask: Ask | None = None,
) -> Question:
    """The two cases that the arguments of `Fit.causal_effect` compare, the treated one first.

    An `ask` collects the open questions, which are otherwise raised.
    """
    names = list(treatment) if _is_list(treatment) else [treatment]
    treatments, target = _positions(table, names, outcome, "treatment")
    for column in (table.columns[c] for c in [*treatments, target]):
        if len(column.levels) < 2:
            raise ValueError(
                f"{column.name!r} has one level only, so it can have no part in an effect. "
                "Choose a column that varies."
            )
    cases, name = np.full((2, len(table.columns)), -1), table.names[target]
    firsts = _for_each(table, treatments, treated, "treated")
    seconds = _for_each(table, treatments, control, "control")
    (event,) = _for_each(table, [target], outcome_level, "outcome_level")
    level = None if event is None else level_position(table.columns[target], event, "outcome_level")
    table, numeric, values = affirm(table, as_list(as_is)), is_numeric(table), {}
    of_mean = bool(numeric[target]) and level is None
    with nullcontext(ask) if ask else asking() as ask:
        own = _by_column(ask) if len(treatments) > 1 else ask
        for c, first, second in zip(treatments, firsts, seconds, strict=True):
            if numeric[c]:
                values[c] = _choose_values(table, c, first, second, own)
                cases[:, c] = _codes_of(table, c, values[c])
            else:
                (cases[0, c],), cases[1, c] = choose_arms(table, table.names[c], first, second, own)
        for ambiguity in _about_outcome(table, name, [table.names[c] for c in treatments], level):
            ask(ambiguity)
        if level is None:
            level = (
                0 if of_mean else choose_level(table, name, range(table.num_levels[target]), ask)
            )
        cases[:, target] = level
    question = Question(
        np.isin(np.arange(len(numeric)), treatments), target, cases, values, of_mean
    )
    if not question.contrasted.any():
        raise ValueError("treated and control are the same. Give two different levels to compare.")
    if not numeric[target]:
        _refuse_values_in_one_level(table, question)
    return question


def _refuse_values_in_one_level(table: Table, question: Question) -> None:
    """Refuse values between which a categorical outcome would show no effect, whatever the data."""
    for place in question.within_one_level():
        column, (treated, control) = table.columns[place], question.set_to(table, place)
        raise ValueError(
            f"The categorical outcome {table.names[question.outcome]!r} reads {column.name!r} by "
            f"its levels, {quoted(column.levels)}, and {treated} and {control} lie in the same "
            "one. Choose values in different levels, or fit again with a cut between them, "
            f"by {keyword('cuts')}."
        )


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
    numeric, values = is_numeric(table), {}
    for c, given in zip(treatments, do.values(), strict=True):
        if numeric[c]:
            values[c] = [_number(table, c, given, "do")] * len(cases)
            cases[:, c] = _codes_of(table, c, values[c])
        else:
            cases[:, c] = level_position(table.columns[c], given, "do")
    cases[:, target] = np.arange(len(cases))
    return Question(np.isin(np.arange(len(numeric)), treatments), target, cases, values)
