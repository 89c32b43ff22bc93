"""How a time to an event is read: its event, its censoring, any competing events, its horizon."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from numpyro_dagmix._asking import Ask
from numpyro_dagmix._errors import Notice, positive_number
from numpyro_dagmix._files import Json
from numpyro_dagmix._queries.roles.cells import cells_of, holds_numbers, numbers_of
from numpyro_dagmix._queries.roles.meanings import choose_endings
from numpyro_dagmix._study.design.censoring import Times, aalen_johansen
from numpyro_dagmix._study.design.comparison import StudyQuestion
from numpyro_dagmix._study.design.outcomes import group_ends, some_rows
from numpyro_dagmix._table.table import Level, Table
from numpyro_dagmix._table.values import days_of, is_duration
from numpyro_dagmix._words import counted, keyword, quoted

STILL_FOLLOWED = 0.2  # of each arm, at the default horizon
# Times may be missing in so much greater a share of the events, or of the other rows.
MOST_UNEVEN_GAPS = 0.2
LEAST_EVENTS = 10  # from which their pattern within units is no chance

Rows = Bool[np.ndarray, " row"]


def read_survival(
    table: Table,
    asked: StudyQuestion,
    arms: dict[Level, Rows],
    unit: Int[np.ndarray, " row"] | None,
    ask: Ask,
) -> tuple[Json, list[Notice]]:
    """The fields of a `Comparison` for a time to an event, and a notice of any chosen horizon.

    `arms` has each arm's rows whose outcome is known, the treated first.
    """
    time, (column, codes) = str(asked.time), cells_of(table, asked.outcome)
    if asked.outcome_type not in ("auto", "binary"):
        raise ValueError(
            f"With {keyword('time')}, the outcome says whether the event was seen, so leave "
            f"{keyword('outcome_type')} out."
        )
    if column.cuts is not None:
        raise ValueError(
            f"With {keyword('time')}, the outcome says whether the event was seen, but "
            f"{column.name!r} holds many numbers. Name the column of events as the outcome, and "
            f"the times in {keyword('time')}."
        )
    treated, control = arms.values()
    known = treated | control
    follow_up = np.where(known, _times(table, time, known), np.nan)
    seen = np.unique(codes[known]).tolist()
    level, rivals = choose_endings(column, seen, asked.outcome_level, asked.censored, ask)
    event, competing = codes == level, np.isin(codes, rivals)
    _require_even_gaps(time, follow_up[known], (event | competing)[known])
    used = ~np.isnan(follow_up)
    if unit is not None:
        _refuse_intervals(asked, follow_up[used], event[used], unit[used])
    horizon = _horizon(asked, {arm: follow_up[rows & used] for arm, rows in arms.items()})
    times = Times(follow_up[used], event[used], treated[used], competing[used])
    when, masses = aalen_johansen(times).drops(horizon)
    if not len(when):
        raise ValueError(
            f"No event was seen by {time} = {horizon:,g}, so no effect can be estimated. Give a "
            f"later {keyword('horizon')}, or check {keyword('outcome_level')}."
        )
    cuts = (*group_ends(when, masses, when)[:-1].tolist(), horizon)
    fields = {
        "outcome_type": "survival",
        "outcome_level": column.levels[level],
        "levels": (),
        "scores": (*[1.0] * len(cuts), 0.0),
        "response": np.where(used, event, np.nan),
        "cuts": cuts,
        "time": time,
        "follow_up": follow_up,
        "competing_levels": tuple(column.levels[place] for place in rivals),
        "competing": competing & used if rivals else None,
    }
    chosen = Notice(
        f"No horizon was given, so risks are compared at {time} = {horizon:,g}, when "
        f"{STILL_FOLLOWED:.0%} or more of each arm were still followed. Choose one with "
        f"{keyword('horizon')}."
    )
    return fields, [chosen] if asked.horizon is None else []


def _times(table: Table, time: str, wanted: Rows) -> Float[np.ndarray, " row"]:
    """The column of times, which in the `wanted` rows must be numbers from 0."""
    if not holds_numbers(column := cells_of(table, time)[0]):
        raise ValueError(
            f"{keyword('time')}: {time!r} holds {quoted(column.levels, 5)}, which are not all "
            "numbers. Give each subject's time from the start to the event or to censoring."
        )
    times = numbers_of(table, time)
    if (negative := wanted & (times < 0)).any():
        raise ValueError(
            f"{keyword('time')}: {time!r} is negative in {some_rows(table, negative)}. A time "
            "counts from the start of follow-up. Correct them, or name their code in "
            f"{keyword('missing')}."
        )
    return times


def _require_even_gaps(time: str, follow_up: Float[np.ndarray, " row"], ended: Rows) -> None:
    """Refuse times that are lacking according to the outcome, as "days to death" is."""
    if ended.all() or not ended.any():
        return
    # Survivors are given a 0 as often as a blank, while an event may well come on day 0.
    lacking = np.isnan(follow_up) | (~ended & (follow_up == 0))
    excess = lacking[~ended].mean() - lacking[ended].mean()
    rows = ~ended if excess > 0 else ended
    if abs(excess) > MOST_UNEVEN_GAPS and np.nanmax(follow_up, initial=0) > 0:
        raise ValueError(
            f"{keyword('time')}: {time!r} is lacking in {lacking[rows].sum():,} of the "
            f"{counted(int(rows.sum()), 'row')} {'without' if excess > 0 else 'with'} an event, "
            "so the risks cannot be estimated. Every subject's follow-up is needed, the "
            "survivors' too: give the time to the event, or else to the last contact."
        )


def _refuse_intervals(
    asked: StudyQuestion,
    follow_up: Float[np.ndarray, " row"],
    event: Rows,
    unit: Int[np.ndarray, " row"],
) -> None:
    """Refuse units whose rows are the stretches of one follow-up, so that only the last can end."""
    times = pd.Series(follow_up).groupby(unit)
    several = (times.transform("nunique") > 1).to_numpy()
    earlier = follow_up < times.transform("max").to_numpy()
    if np.sum(event & several) >= LEAST_EVENTS and not np.any(event & earlier):
        raise ValueError(
            f"The rows of each {asked.units!r} are intervals of one follow-up: an event is only "
            f"ever in the row with the latest {asked.time!r}. Give one row for each subject, with "
            "its baseline values, its last time and whether the event came then."
        )


def _horizon(asked: StudyQuestion, arms: dict[Level, Float[np.ndarray, " row"]]) -> float:
    """The time by which risks are compared, from each arm's times of follow-up."""
    followed = {
        arm: float(np.quantile(times, 1 - STILL_FOLLOWED, method="lower")) if len(times) else 0.0
        for arm, times in arms.items()
    }
    if not followed[shortest := min(followed, key=followed.__getitem__)]:
        raise ValueError(
            f"{keyword('time')}: {asked.time!r} is 0 or missing in most rows of the arm "
            f"{asked.treatment} = {shortest!r}, so there is no follow-up. Give each subject's "
            "time from the start to the event or to censoring."
        )
    if (horizon := asked.horizon) is None:
        return followed[shortest]
    horizon = positive_number(days_of([horizon])[0] if is_duration(horizon) else horizon, "horizon")
    shortest = min(arms, key=lambda arm: arms[arm].max())
    if horizon > (last := arms[shortest].max()):
        raise ValueError(
            f"{keyword('horizon')}: {horizon:,g} is past the follow-up of the arm "
            f"{asked.treatment} = {shortest!r}, which ends at {asked.time} = {last:,g}. The data "
            "say nothing of later risks, so give a horizon no later than that."
        )
    return horizon
