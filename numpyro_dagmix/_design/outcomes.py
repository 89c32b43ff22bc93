"""How a study's outcome is read: as two levels, ordered levels, numbers, counts or times."""

import re
from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float

from numpyro_dagmix._design.censoring import kaplan_meier
from numpyro_dagmix._design.comparison import Contrast, cells_of, values_of
from numpyro_dagmix._errors import Notice, positive_number
from numpyro_dagmix._files import Json
from numpyro_dagmix._table.levels import level_position
from numpyro_dagmix._table.table import Column, Level, Table
from numpyro_dagmix._table.values import spells_number
from numpyro_dagmix._words import counted, first_few, quoted

OUTCOME_TYPES = ("auto", "binary", "ordinal", "numeric", "count")
MOST_AUTO_LEVELS = 11  # a scale from 0 to 10 is ordinal; more numbers are numeric
MOST_ORDINAL_LEVELS = 30
MOST_CUTS = 16  # of counts and of times
STILL_FOLLOWED = 0.2  # of each arm, at the default horizon

_NO = re.compile(r"(?i)0(\.0)?|false|n|no")
_NO_EVENT = re.compile(rf"{_NO.pattern}|none|no event|event.?free|censored|alive|living")
# A column of such a name says the opposite of whether the event was seen.
_OPPOSITE = re.compile(r"(?i)censor|cnsr|alive|survived")


def some_rows(table: Table, chosen: Bool[np.ndarray, " row"]) -> str:
    """How many rows are chosen, and the labels of the first ten."""
    labels = table.index[chosen]
    more = f" and {len(labels) - 10:,} more" if len(labels) > 10 else ""
    return f"{counted(len(labels), 'row')} ({first_few(map(str, labels[:10]), 10)}{more})"


def numbers_of(table: Table, name: str) -> Float[np.ndarray, " row"]:
    """The numbers of a column that was cut, or whose levels are numbers, if only as text."""
    column, codes = cells_of(table, name)
    if column.cuts is not None:
        return table.numbers[name]
    return np.append(np.array(column.levels, float), np.nan)[codes]


def holds_numbers(column: Column) -> bool:
    return column.cuts is not None or all(map(spells_number, column.levels))


def means_no(level: Level) -> bool:
    """Whether a level is 0, false or "no", so that the other of two plainly is the one meant."""
    return bool(_NO.fullmatch(str(level)))


def _outcome_type(table: Table, column: Column, asked: str, has_level: bool, distinct: int) -> str:
    numeric = holds_numbers(column)
    name, shown = column.name, quoted(column.levels)
    if asked == "auto":
        uncut = column.cuts is not None and not column.has_given_cuts
        many = uncut or (numeric and distinct > MOST_AUTO_LEVELS)
        asked = "binary" if has_level or distinct == 2 else "numeric" if many else "ordinal"
    if asked in ("numeric", "count") and has_level:
        raise ValueError(f"A {asked} outcome's effect is on its mean, so leave outcome_level out.")
    if asked in ("numeric", "count") and not numeric:
        raise ValueError(
            f"outcome_type: {name!r} holds {shown}, which are not numbers. Leave outcome_type out."
        )
    if asked == "binary" and not has_level and distinct > 2:
        raise ValueError(
            f"outcome_type: {name!r} has {distinct:,} values. Name the one whose probability is "
            "compared with outcome_level= (--outcome-level)."
        )
    if asked == "ordinal" and name not in table.ordered and not numeric and distinct > 2:
        raise ValueError(
            f"The outcome {name!r} has levels in no known order: {shown}. Name the one whose "
            "probability is compared with outcome_level= (--outcome-level), or give their order "
            "with read_table(..., categorical=...) (--levels)."
        )
    if asked == "ordinal" and distinct > MOST_ORDINAL_LEVELS:
        raise ValueError(
            f"outcome_type: {name!r} has {distinct:,} values, and an ordinal outcome has at most "
            f'{MOST_ORDINAL_LEVELS}. Use "numeric", or merge levels.'
        )
    return asked


def read_outcome(
    table: Table, asked: Contrast, in_arms: Bool[np.ndarray, " row"]
) -> tuple[Json, list[Notice]]:
    """The fields of a `Comparison` for an outcome with no follow-up, and notices of any guess."""
    name, outcome_level = asked.outcome, asked.outcome_level
    column, codes = cells_of(table, name)
    codes = np.where(in_arms, codes, -1)
    numbers = np.where(codes < 0, np.nan, values_of(column, codes, table.numbers.get(name)))
    by_level = column.cuts is None or column.has_given_cuts or outcome_level is not None
    uncut = asked.outcome_type in ("numeric", "count")
    seen = np.unique((codes if by_level and not uncut else numbers)[codes >= 0])
    kind = _outcome_type(table, column, asked.outcome_type, outcome_level is not None, len(seen))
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
    cuts, notices = np.zeros(0), []
    if kind == "numeric":
        response = np.where(codes < 0, np.nan, numbers_of(table, name))
        scores = np.nanmean(response) + np.array([0, np.nanstd(response)])
    elif kind == "count":
        response = np.where(codes < 0, np.nan, numbers_of(table, name))
        cuts, scores = _count_levels(table, name, response)
    elif kind == "binary":
        if level is None:
            level, other = int(codes.max()), column.levels[codes[codes >= 0].min()]
            if not (means_no(other) or column.has_given_cuts):
                notices.append(_guessed_level(name, column.levels[level], other))
        response, scores = np.where(codes < 0, np.nan, codes == level), [0, 1]
    else:
        source = codes if by_level else numbers
        response = np.where(codes < 0, np.nan, np.searchsorted(seen, source))
        levels = [column.levels[k] for k in seen] if by_level else seen.tolist()
        values = values_of(column, seen, None) if by_level else seen
        scores = values if level is None else seen == level
    fields = {
        "outcome_type": kind,
        "outcome_level": None if level is None else column.levels[level],
        "levels": tuple(levels),
        "scores": tuple(map(float, scores)),
        "response": response,
        "cuts": tuple(cuts.tolist()),
    }
    return fields, notices


def _guessed_level(name: str, level: Level, other: Level) -> Notice:
    return Notice(
        f"The effect is on the probability that {name!r} is {level!r}, which is a guess. For "
        f"{other!r} its sign is the opposite. Choose with outcome_level= (--outcome-level).",
        "answer",
    )


def _cuts(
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
            f"outcome_type: a count is a whole number, 0 or more, but {name!r} holds "
            f"{counts[bad][0]:g} and the like in {some_rows(table, bad)}. Correct them, or use "
            '"numeric".'
        )
    known = counts[~np.isnan(counts)]
    values, sizes = np.unique(known, return_counts=True)
    above = _cuts(values[1:], sizes[1:], np.sqrt(values[1:] - values[0]))
    cuts = np.append(values[0], above[:-1])
    level = np.searchsorted(cuts, known)
    return cuts, np.bincount(level, known) / np.bincount(level)


def read_survival(
    table: Table, asked: Contrast, time: str, arms: dict[Level, Bool[np.ndarray, " row"]]
) -> tuple[Json, list[Notice]]:
    """The fields of a `Comparison` for a time to an event. `arms` has each arm's complete rows."""
    if asked.outcome_type not in ("auto", "binary"):
        raise ValueError(
            "With time= (--time), the outcome says whether the event was seen, so leave "
            "outcome_type out."
        )
    if not holds_numbers(column := cells_of(table, time)[0]):
        raise ValueError(
            f"time= (--time): {time!r} holds {quoted(column.levels, 5)}, which are not all "
            "numbers. Give each subject's time from the start to the event or to censoring."
        )
    used = np.any(list(arms.values()), 0)
    follow_up = np.where(used, numbers_of(table, time), np.nan)
    if (negative := follow_up < 0).any():
        raise ValueError(
            f"time= (--time): {time!r} is negative in {some_rows(table, negative)}. A time counts "
            "from the start of follow-up. Correct them, or name their code in missing= (--missing)."
        )
    column, codes = cells_of(table, asked.outcome)
    level, notices = _event_level(column, np.unique(codes[used]), asked.outcome_level)
    horizon = _horizon(asked, {arm: follow_up[rows] for arm, rows in arms.items()})
    when, masses = kaplan_meier(follow_up[used], codes[used] == level).drops(horizon)
    if not len(when):
        raise ValueError(
            f"No event was seen by {time} = {horizon:,g}, so no effect can be estimated. Give a "
            "later horizon= (--horizon), or check outcome_level= (--outcome-level)."
        )
    if asked.horizon is None:
        notices.append(
            Notice(
                f"No horizon was given, so risks are compared at {time} = {horizon:,g}, when "
                f"{STILL_FOLLOWED:.0%} or more of each arm were still followed. Choose one with "
                "horizon= (--horizon)."
            )
        )
    cuts = (*_cuts(when, masses, when)[:-1].tolist(), horizon)
    fields = {
        "outcome_type": "survival",
        "outcome_level": column.levels[level],
        "levels": (),
        "scores": (*[1.0] * len(cuts), 0.0),
        "response": np.where(used, codes == level, np.nan),
        "cuts": cuts,
        "time": time,
        "follow_up": follow_up,
    }
    return fields, notices


def _event_level(column: Column, seen: np.ndarray, asked: Level | None) -> tuple[int, list[Notice]]:
    """The level that marks an event. It is never taken from the alphabet."""
    name, levels = column.name, [column.levels[code] for code in seen]
    if column.cuts is not None:
        raise ValueError(
            f"With time= (--time), the outcome says whether the event was seen, but {name!r} holds "
            "many numbers. Name the column of events as the outcome, and the times in time=."
        )
    if asked is not None:
        competing = (
            f"{name!r} has the levels {quoted(levels)}, and all but {asked!r} count as censoring. "
            "If one is a competing event, the risks are those that would hold without it, and are "
            "higher than the shares who have the event."
        )
        notices = [Notice(competing, "answer")] if len(seen) > 2 else []
        return level_position(column, asked, "outcome_level"), notices
    events = [int(code) for code in seen if not _NO_EVENT.fullmatch(str(column.levels[code]))]
    if len(events) != 1 or _OPPOSITE.search(name):
        raise ValueError(
            f"The event code is ambiguous: {name!r} holds {quoted(levels)}, and it is not plain "
            "which marks an event and which censoring. Name the event's with outcome_level= "
            "(--outcome-level)."
        )
    doubt = (
        f"{name} = {column.levels[events[0]]} is taken to mark an event, which is a guess. If it "
        "marks censoring, name the other level with outcome_level= (--outcome-level)."
    )
    return events[0], [Notice(doubt, "answer")] if "cens" in name.casefold() else []


def _horizon(asked: Contrast, arms: dict[Level, Float[np.ndarray, " row"]]) -> float:
    if asked.horizon is None:
        share = 1 - STILL_FOLLOWED
        return float(min(np.quantile(times, share, method="lower") for times in arms.values()))
    horizon = positive_number(asked.horizon, "horizon")
    shortest = min(arms, key=lambda arm: arms[arm].max())
    if horizon > (last := arms[shortest].max()):
        raise ValueError(
            f"horizon= (--horizon): {horizon:,g} is past the follow-up of the arm "
            f"{asked.treatment} = {shortest!r}, which ends at {asked.time} = {last:,g}. The data "
            "say nothing of later risks, so give a horizon no later than that."
        )
    return horizon
