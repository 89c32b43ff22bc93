"""Which level is the control, the event or censoring: as named, as is plain, or else as asked.

Every question about an effect shares these rules. No meaning is taken from the alphabet.
"""

import re
from collections.abc import Collection, Sequence

import numpy as np
from jaxtyping import Float

from numpyro_dagmix._asking import Ambiguity, Answer, Ask
from numpyro_dagmix._queries.roles.cells import cells_of
from numpyro_dagmix._table.choices import as_list
from numpyro_dagmix._table.doubts import gap_codes, may_mark_gap
from numpyro_dagmix._table.levels import level_position
from numpyro_dagmix._table.subjects import numbers_by_row
from numpyro_dagmix._table.table import Column, Level, Table
from numpyro_dagmix._table.values import as_number, plain, spells_number
from numpyro_dagmix._words import brief, keyword, quoted

MOST_ARMS = 8  # that are each set against the control without being named
LEAST_SCALE, LEAST_SPIKE = 6, 3  # distinct numbers, and rows at one of them, to tell a gap's code
_ROUND_CODE = re.compile(r"0|-1|-?(9+[789]?|88+|77+)")

# Each pattern is matched against `_words`.
_NO = re.compile(
    r"0([.,]0+)?( ?(mg|g|ml|mcg|iu)\b.*)?|false|n|no|nein|non|nej|nee|não|none|never|absent"
    r"|negative|neg|unchecked|unticked|unselected|not selected|off"
)
_CONTROL = re.compile(
    r"(\d )?(placebo|pbo|controls?|ctrl|ctl|sham|vehicle|saline|obs|observation|usual care|tau|soc"
    r"|standard care|standard of care|treatment as usual|wait(ing)? ?list|untreated|unexposed"
    r"|not (treated|exposed)|no (treatment|therapy|drug|intervention|exposure))"
    r"( (arm|group|control))?"
)
# These only put an answer first.
_LIKELY_CONTROL = re.compile(r"c|p|cont?|plac?|std|old|(standard|usual|conventional|ref|comp).*")
_NO_ARM = re.compile(r".*\b(not|non|un) ?(randomi[sz]ed|assigned|allocated|enrolled|eligible)\b.*"
                     r"|excluded|ineligible|screen fail\w*|withdr[ae]wn?")  # fmt: skip
_LOST = re.compile(r"lost( to (follow ?up|fu))?|ltfu|withdr[ae]wn?( consent)?|drop(ped)? ?out")
_NO_EVENT = re.compile(
    r"(\d )?(no event|event free|(right )?censor(ed|ing)?|alive|living|survived)"
)
_EVENT = re.compile(
    r".*\b(deaths?|dead|died|deceased|relapsed?|recurrence|progress(ion|ed)|transplant(ed)?)\b.*"
)
# In a column of such a name, yes means that no event was seen.
_SAYS_NO_EVENT = re.compile(r"(.+ )?(cnsr|censored|alive|survived)( (flag|yn))?")
# Such a name is used both ways.
_SAYS_EITHER = re.compile(r".*(cens|cnsr|alive|surviv|\bfree\b).*")


def _words(name: object) -> str:
    """A name in lower case, with a space for each run of separators. Numbers keep their sign."""
    text = str(name).casefold()
    return text if spells_number(text) else " ".join(re.findall(r"[^\s_:=()-]+", text))


def _denies(level: Level, others: Collection[object]) -> bool:
    """Whether a level is a plain no, or negates another name, as "Not cured" does "Cured"."""
    denied = re.fullmatch(r"(?:no |not |non ?|un|without )(.+)", _words(level))
    named = denied is not None and denied[1] in map(_words, others)
    return named or bool(_NO.fullmatch(_words(level)))


def _seen(table: Table, name: str) -> tuple[Column, list[int]]:
    """A column, and the positions of the levels that some row has."""
    column, codes = cells_of(table, name)
    return column, np.unique(codes[codes >= 0]).tolist()


def _has_stated_order(table: Table, column: Column) -> bool:
    """Whether the user ordered the levels. Codes such as 1 and 2 rise, but say nothing."""
    return column.has_given_cuts or (column.has_declared_levels and column.name in table.ordered)


def _level_answers(column: Column, places: Sequence[int], argument: str) -> list[Answer]:
    return [Answer(brief(column.levels[k]), {argument: column.levels[k]}) for k in places]


def named_controls(levels: Sequence[Level], name: str) -> list[int]:
    """The positions of the levels of the treatment `name` that are called as controls are."""
    # Arms may be numbered from 0, but a scale that passes through 0 has no natural control.
    if any((as_number(level) or 0) < 0 for level in levels):
        return []
    return [
        place
        for place, level in enumerate(levels)
        if _CONTROL.fullmatch(_words(level)) or _denies(level, [*levels, name])
    ]


def _plain_control(table: Table, column: Column, places: list[int]) -> int | None:
    """The one of these levels that is the control by its name, or by a stated order."""
    if named := [k for k in named_controls(column.levels, column.name) if k in places]:
        return named[0] if len(named) == 1 else None
    return 0 if 0 in places and _has_stated_order(table, column) else None


def choose_arms(
    table: Table, name: str, treated: object, control: object, ask: Ask, each_arm: bool = False
) -> tuple[list[int], int]:
    """The positions of a treatment's levels of interest, and of its control.

    Args:
        table: The table that holds the treatment.
        name: The treatment's column.
        treated: The level of interest, if the user named it.
        control: The control's level, if the user named it.
        ask: Takes whichever of the two is neither named nor plain.
        each_arm: Whether several levels of interest may be returned, in place of asking for one.
    """
    column, seen = _seen(table, name)
    first, second = (
        None if level is None else level_position(column, level, argument)
        for level, argument in ((treated, "treated"), (control, "control"))
    )
    free = [place for place in seen if place not in (first, second)]
    if len(free) < (first is None) + (second is None):
        raise ValueError(
            f"The treatment {name!r} has one value only, so one arm is empty. An effect needs both "
            "treated rows and controls."
        )
    if second is None:
        second = free[0] if len(free) == 1 else _plain_control(table, column, free)
    if second is None:
        free.sort(key=lambda k: not _LIKELY_CONTROL.fullmatch(_words(column.levels[k])))
        question = f"Which level of {name!r} is the control? The effect's sign turns on it."
        ask(Ambiguity(question, _level_answers(column, free, "control"), name, "control"))
        second = free[0]
    if first is not None:
        return [first], second
    arms = [place for place in free if place != second]
    doubted = [k for k in arms if _is_no_arm(column.levels[k])]
    if len(arms) == 1 or (each_arm and len(arms) <= MOST_ARMS and not doubted):
        return arms, second
    arms.sort(key=doubted.__contains__)
    levels = quoted([column.levels[place] for place in seen], MOST_ARMS + 1)
    question = f"The treatment {name!r} has the levels {levels}. Which is set against the control?"
    ask(Ambiguity(question, _level_answers(column, arms, "treated"), name, "treated"))
    return arms[:1], second


def _is_no_arm(level: Level) -> bool:
    return may_mark_gap(level) or bool(_NO_ARM.fullmatch(_words(level)))


def choose_level(table: Table, name: str, places: Sequence[int], ask: Ask) -> int:
    """The one of an outcome's levels, at these `places`, whose probability is compared."""
    column = cells_of(table, name)[0]
    levels = [column.levels[place] for place in places]
    if len(places) == 2:
        kept = [k for k in places if not _is_absence(column.levels[k], [*levels, name])]
        if len(kept) == 1:
            return kept[0]
    # The highest of many ordered levels is an event of its own, but 1 and 2 may be yes and no.
    rises = column.cuts is not None or (len(places) > 2 and name in table.ordered)
    if not (rises or _has_stated_order(table, column)):
        question = f"Which level of the outcome {name!r} is the event whose chance is compared?"
        ask(Ambiguity(question, _level_answers(column, places, "outcome_level"), name, "event"))
    return places[-1]


def _is_absence(level: Level, others: Collection[object]) -> bool:
    return _denies(level, others) or bool(_NO_EVENT.fullmatch(_words(level)))


def choose_endings(
    column: Column, places: Sequence[int], event: object, censored: object, ask: Ask
) -> tuple[int, list[int]]:
    """How follow-up ends: the position of the event's level, and those of competing events.

    Args:
        column: The outcome of a time to an event.
        places: The positions of its levels that the arms show.
        event: The event's level, if the user named it.
        censored: The level or levels that mark censoring, if the user named them.
        ask: Takes whichever of the two is neither named nor plain.
    """
    name, levels = column.name, column.levels
    if censored is None:
        lost = plain_censoring(column, places)
    else:
        lost = [level_position(column, level, "censored") for level in as_list(censored)]
    events = [place for place in places if place not in lost]
    if event is not None:
        chosen = level_position(column, event, "outcome_level")
    elif len(events) == 1 and (
        lost or censored is not None or not _SAYS_EITHER.match(_words(name))
    ):
        chosen = events[0]
    else:
        answers = [
            Answer(f"{brief(levels[k])} marks the event", {"outcome_level": levels[k]})
            for k in (events or places)[::-1]
        ]
        question = f"Which level of {name!r} marks the event, and not censoring or another event?"
        ask(Ambiguity(question, answers, name, "event"))
        chosen = (events or places)[-1]
    if censored is not None and chosen in lost:
        raise ValueError(
            f"{levels[chosen]!r} is both the event and {keyword('censored')}. Name it as one."
        )
    others = [place for place in events if place != chosen]
    competing = [place for place in others if _EVENT.fullmatch(_words(levels[place]))]
    if censored is not None or competing == others:
        return chosen, others
    if len(places) > 2:
        ask(_about_competing(column, [k for k in lost if k != chosen], others))
    return chosen, competing


def plain_censoring(column: Column, places: Sequence[int]) -> list[int]:
    """The levels that say by their names, and by the column's, that no event was seen."""
    name, levels = _words(column.name), column.levels
    worded = [
        k for k in places if _NO_EVENT.fullmatch(w := _words(levels[k])) or _LOST.fullmatch(w)
    ]
    denied = [k for k in places if _denies(levels[k], [*levels, column.name])]
    if worded or not _SAYS_EITHER.fullmatch(name):
        return sorted({*worded, *denied})
    # CDISC's CNSR is 0 for an event, and any other number for a kind of censoring.
    if denied and _SAYS_NO_EVENT.fullmatch(name):
        return [place for place in places if place not in denied]
    return []


def _about_competing(column: Column, lost: list[int], others: list[int]) -> Ambiguity:
    """Which of the `others` mark censoring, beside the `lost`, which plainly do."""
    choices = [lost, [*lost, *others]] if lost else [*([k] for k in others), others, []]
    answers = []
    for choice in choices:
        competing = quoted(column.levels[k] for k in others if k not in choice)
        meaning = f"Competing with the event is {competing}" if competing else "Nothing competes"
        answers.append(Answer(meaning, {"censored": [column.levels[k] for k in choice]}))
    question = (
        f"Which levels of {column.name!r} mark censoring, after which the event may still come "
        "unseen? Any other is a competing event, after which it cannot."
    )
    return Ambiguity(question, answers, column.name, "censoring")


def gap_levels(table: Table, name: str, lost_is_gap: bool = True) -> list[Level]:
    """The values of a column that may stand for a missing cell, such as 99 or "unknown"."""
    column, seen = _seen(table, name)
    if name in table.as_is or (column.has_declared_levels and name in table.ordered):
        return []
    if column.cuts is not None:
        return _numeric_gaps(table.numbers.get(name, np.zeros(0)))
    levels = [column.levels[place] for place in seen]
    # A minus beside a plus is a test result.
    words = [level for level in levels if may_mark_gap(level) and "+" not in levels]
    words += [level for level in levels if lost_is_gap and _LOST.fullmatch(_words(level))]
    return words + _numeric_gaps(numbers_by_row(table, column)) if len(levels) > 2 else []


def _numeric_gaps(numbers: Float[np.ndarray, " row"]) -> list[Level]:
    """The reader's codes for gaps, or else a round value at either end that recurs far out."""
    values, counts = np.unique(numbers[~np.isnan(numbers)], return_counts=True)
    if (codes := gap_codes(values)) or len(values) < LEAST_SCALE:
        return codes
    ends = (0, values[1:], values[1]), (-1, values[:-1], values[-2])
    return [
        plain(values[end])
        for end, others, nearest in ends
        if counts[end] >= LEAST_SPIKE
        and _ROUND_CODE.fullmatch(str(plain(values[end])))
        and (abs(values[end] - nearest) > np.ptp(others) / 2 or (values[end], nearest) == (-1, 0))
    ]


def about_gaps(name: str, gaps: list[Level], real: Answer) -> Ambiguity:
    """Whether these values of an outcome are gaps. `real` is the answer that they are not."""
    answers = [Answer("It marks a gap", {"missing": {name: gaps}}, reading=True), real]
    question = f"Column {name!r} holds {quoted(gaps)}. Is that a real value, or a code for a gap?"
    return Ambiguity(question, answers, name, "missing")
