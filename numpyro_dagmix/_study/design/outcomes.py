"""How a study's outcome is read: as two levels, ordered levels, numbers or counts."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float

from numpyro_dagmix._asking import Ambiguity, Answer, Ask
from numpyro_dagmix._files import Json
from numpyro_dagmix._queries.roles.cells import cells_of, holds_numbers, numbers_of, values_of
from numpyro_dagmix._queries.roles.meanings import choose_level
from numpyro_dagmix._study.design.comparison import StudyQuestion
from numpyro_dagmix._table.levels import level_position
from numpyro_dagmix._table.table import Column, Level, Table
from numpyro_dagmix._words import brief, counted, first_few, keyword, quoted

OUTCOME_TYPES = ("auto", "binary", "ordinal", "numeric", "count")
MOST_AUTO_LEVELS = 11  # a scale from 0 to 10 is ordinal; more numbers are numeric
MOST_ORDINAL_LEVELS = 30
MOST_CUTS = 16  # of counts and of times


def some_rows(table: Table, chosen: Bool[np.ndarray, " row"]) -> str:
    """How many rows are chosen, and the first ten labels. It is for errors, never for notices."""
    labels = table.index[chosen]
    more = f" and {len(labels) - 10:,} more" if len(labels) > 10 else ""
    return f"{counted(len(labels), 'row')} ({first_few(map(str, labels[:10]), 10)}{more})"


def _outcome_type(
    table: Table, column: Column, asked: str, has_level: bool, distinct: int, ask: Ask
) -> str:
    numeric = holds_numbers(column)
    name, shown = column.name, quoted(column.levels)
    if asked == "auto":
        uncut = column.cuts is not None and not column.has_given_cuts
        many = uncut or (numeric and distinct > MOST_AUTO_LEVELS)
        asked = "binary" if has_level or distinct == 2 else "numeric" if many else "ordinal"
    if asked in ("numeric", "count") and has_level:
        raise ValueError(
            f"A {asked} outcome's effect is on its mean, so leave {keyword('outcome_level')} out."
        )
    if asked in ("numeric", "count") and not numeric:
        raise ValueError(
            f"{keyword('outcome_type')}: {name!r} holds {shown}, which are not numbers. Leave "
            f"{keyword('outcome_type')} out."
        )
    if asked == "binary" and not has_level and distinct > 2:
        raise ValueError(
            f"{keyword('outcome_type')}: {name!r} has {distinct:,} values. Name the one whose "
            f"probability is compared with {keyword('outcome_level')}."
        )
    if asked == "ordinal" and name not in table.ordered and not numeric and distinct > 2:
        question = f"The outcome {name!r} has levels in no known order. What is to be compared?"
        answers = [Answer(f"The chance of {brief(k)}", {"outcome_level": k}) for k in column.levels]
        order = {"categorical": {name: list(column.levels)}}
        answers.append(Answer("The mean level, with these put lowest first", order, reading=True))
        ask(Ambiguity(question, answers, name, "event"))
    if asked == "ordinal" and distinct > MOST_ORDINAL_LEVELS:
        raise ValueError(
            f"{keyword('outcome_type')}: {name!r} has {distinct:,} values, and an ordinal outcome "
            f'has at most {MOST_ORDINAL_LEVELS}. Use "numeric", or merge levels.'
        )
    return asked


def read_outcome(
    table: Table, asked: StudyQuestion, in_arms: Bool[np.ndarray, " row"], ask: Ask
) -> Json:
    """The fields of a `Comparison` for an outcome with no follow-up."""
    name, outcome_level = asked.outcome, asked.outcome_level
    column, codes = cells_of(table, name)
    codes = np.where(in_arms, codes, -1)
    numbers = np.where(codes < 0, np.nan, values_of(column, codes, table.numbers.get(name)))
    by_level = column.cuts is None or column.has_given_cuts or outcome_level is not None
    uncut = asked.outcome_type in ("numeric", "count")
    seen = np.unique((codes if by_level and not uncut else numbers)[codes >= 0])
    kind = _outcome_type(
        table, column, asked.outcome_type, outcome_level is not None, len(seen), ask
    )
    level = (
        None if outcome_level is None else level_position(column, outcome_level, "outcome_level")
    )
    if len(seen) < 2 or not (level is None or level in seen):
        what = "has one value only" if len(seen) < 2 else f"is never {outcome_level!r}"
        raise ValueError(
            f"The outcome {name!r} {what} in the two arms, so no effect on it can be estimated. "
            "Choose an outcome that varies."
        )
    levels: list[Level] = []
    scores: Iterable[float]
    cuts = np.zeros(0)
    if kind == "numeric":
        response = np.where(codes < 0, np.nan, numbers_of(table, name))
        scores = np.nanmean(response) + np.array([0, np.nanstd(response)])
    elif kind == "count":
        response = np.where(codes < 0, np.nan, numbers_of(table, name))
        cuts, scores = _count_levels(table, name, response)
    elif kind == "binary":
        if level is None:
            level = choose_level(table, name, np.unique(codes[codes >= 0]).tolist(), ask)
        response, scores = np.where(codes < 0, np.nan, codes == level), [0, 1]
    else:
        source = codes if by_level else numbers
        response = np.where(codes < 0, np.nan, np.searchsorted(seen, source))
        levels = [column.levels[k] for k in seen] if by_level else seen.tolist()
        values = values_of(column, seen, None) if by_level else seen
        scores = values if level is None else seen == level
    return {
        "outcome_type": kind,
        "outcome_level": None if level is None else column.levels[level],
        "levels": tuple(levels),
        "scores": tuple(map(float, scores)),
        "response": response,
        "cuts": tuple(cuts.tolist()),
    }


def group_ends(
    values: Float[np.ndarray, " value"],
    masses: Float[np.ndarray, " value"],
    scale: Float[np.ndarray, " value"],
) -> Float[np.ndarray, " cut"]:
    """The upper ends of up to MOST_CUTS groups of rising values. No group is empty.

    They are even on the mean of two scales, the cumulated mass and `scale`. So a group has neither
    most of the rows, nor values that differ widely.
    """
    if len(values) <= MOST_CUTS:
        return values
    place = (np.cumsum(masses) / masses.sum() + scale / scale[-1]) / 2
    group = np.minimum(np.ceil(MOST_CUTS * place), MOST_CUTS)
    return values[np.diff(group, append=np.inf) > 0]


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
