"""Columns that look like a follow-up time or its event, but were not named as one."""

import re
from collections.abc import Collection, Iterator

import numpy as np
from jaxtyping import Bool, Float

from numpyro_dagmix._asking import Ambiguity, Answer
from numpyro_dagmix._queries.roles.cells import cells_of, holds_numbers, numbers_of
from numpyro_dagmix._queries.roles.meanings import plain_censoring
from numpyro_dagmix._table.codes import words_of
from numpyro_dagmix._table.table import Table

PERIOD = r"days?|weeks?|wks?|months?|mos?|years?|yrs?"
_ENDPOINT = r"os|pfs|dfs|rfs|efs|dss|ttp"
# Each is matched against a name's words.
_FOLLOW_UP = re.compile(
    r"(s ?time|aval|tte)|.*\b(follow ?up|fu|fu ?time|surv(ival)? ?time|len ?fol)\b.*"
    rf"|(time|{PERIOD}) (to|until|at risk|followed|surviv\w+)\b.*"
    rf"|(surv(ival)?|{_ENDPOINT}|event|death|obs) ?(time|{PERIOD})( \w+)?"
)
_BARE_TIME = re.compile(rf"(?!year$)({PERIOD}|t|time( ({PERIOD}))?)")
_DURATION = re.compile(
    rf".*(time|duration|tenure|spell|surv|dauer|zeit|durée|tiempo|tempo"
    rf"|\b({PERIOD}|dur|t|tt[a-z]|t2\w+|{_ENDPOINT})\b).*"
)
_EARLIER = re.compile(r".*\b(age|old|educ\w*|school\w*|since|before|prior|baseline)\b.*")
_EVENT = re.compile(
    r".*(event|status|death|dead|died|deceased|cens|cnsr|relapse|recur|progress|fail|arrest|churn"
    rf"|fu ?stat|\b(delta|{_ENDPOINT})\b).*"
)
_START = re.compile(r"(t ?)?(start|entry|enter|begin)( time)?|time ?0|t0")
LEAST_TIMES = 11  # distinct ones; fewer are more likely the visits of a schedule
MOST_ENDINGS = 5  # levels of an event's column
LEAST_ROWS = 10  # on each side of a comparison
SHORTER, LEAST_ERRORS = 0.6, 3.5  # the chance that an event has the shorter time, and its evidence
SHARED_ENDS = 0.2  # of the rows, where a second endpoint ends with the first

Vector = Float[np.ndarray, " row"]


def _possible_times(table: Table) -> dict[str, Vector]:
    """The numbers of each column that could be a time from the start, by name."""
    found = {}
    for column in table.columns:
        words = words_of(column.name)
        least = 3 if _FOLLOW_UP.fullmatch(words) else LEAST_TIMES
        many = column.name in table.numbers or len(column.levels) >= least
        if many and holds_numbers(column) and not _EARLIER.fullmatch(words):
            found[column.name] = numbers_of(table, column.name)
    # A "survival" that never passes 1 is a predicted chance, unless its name says more.
    return {
        name: times
        for name, times in found.items()
        if np.nanmin(times) >= 0 and (np.nanmax(times) > 1 or "time" in name.casefold())
    }


def _possible_events(table: Table) -> list[str]:
    return [c.name for c in table.columns if c.cuts is None and 2 <= len(c.levels) <= MOST_ENDINGS]


def _ends_early(table: Table, times: Vector, event: str) -> bool:
    """Whether rows with the event have clearly shorter times, by the Mann-Whitney statistic."""
    column, codes = cells_of(table, event)
    known = ~np.isnan(times) & (codes >= 0)
    censored = plain_censoring(column, range(len(column.levels)))
    lasted = np.isin(codes, censored or [0])
    first, second = np.sort(times[known & ~lasted]), np.sort(times[known & lasted])
    if min(len(first), len(second)) < LEAST_ROWS:
        return False
    below = sum(np.searchsorted(first, second, side).mean() for side in ("left", "right"))
    excess = below / 2 / len(first) - 0.5
    error = np.sqrt((len(first) + len(second) + 1) / (12 * len(first) * len(second)))
    # Where the levels do not say which is the event, either may be.
    return bool((excess if censored else abs(excess)) > max(SHORTER - 0.5, LEAST_ERRORS * error))


def unnamed_follow_up(
    table: Table, outcome: str, settled: Collection[str]
) -> tuple[str, str] | None:
    """A follow-up time and its event, one of which is the outcome, or None if none seem so.

    Columns that were left out count too, but not those whose part is `settled`.
    """
    times, events = _possible_times(table), _possible_events(table)
    left_out = [name for name in table.left_out if not _EARLIER.fullmatch(words_of(name))]
    pairs = [(outcome, event) for event in events + left_out if outcome in times]
    pairs += [(time, outcome) for time in [*times, *left_out] if outcome in events]
    found = []
    for time, event in pairs:
        if (event if time == outcome else time) in settled:
            continue
        words, named = words_of(time), bool(_EVENT.fullmatch(words_of(event)))
        timed = bool(_FOLLOW_UP.fullmatch(words) or _BARE_TIME.fullmatch(words))
        both_read = time in times and event in events
        # A baseline column may well go with an outcome in days, so its name has to say more.
        suspect = both_read and (named or event == outcome)
        plain = _FOLLOW_UP.fullmatch(words) or words == "time"
        early = suspect and _DURATION.fullmatch(words) and _ends_early(table, times[time], event)
        if (timed and named) or (suspect and plain) or early:
            found.append((time, event))
    # Of OS_DAYS and PFS_DAYS, the first goes with OS_STATUS.
    return max(found, key=lambda pair: _shared_words(*pair), default=None)


def _shared_words(first: str, second: str) -> int:
    return len(set(words_of(first).split()) & set(words_of(second).split()))


def about_follow_up(table: Table, outcome: str, time: str, event: str) -> Ambiguity:
    """Whether the outcome, which is `time` or `event`, is half of a time to an event."""
    other = event if time == outcome else time
    censored = {"time": time} if event == outcome else {"outcome": event, "time": time}
    kept = "" if other in table.names else f", so {other!r} must not be left out"
    answers = [
        Answer(f"It is a time to an event{kept}", censored),
        Answer(f"Nothing is censored, and {other!r} came after treatment", {"after": [other]}),
        Answer(f"{other!r} was known before treatment", {"before": [other]}),
    ]
    question = (
        f"Is {time!r} the follow-up time of the event {event!r}? If it is, an analysis without it "
        "would ignore censoring."
    )
    return Ambiguity(question, answers, other)


def other_endpoints(
    baseline: Table, follow_up: Vector, had_event: Bool[np.ndarray, " row"]
) -> list[str]:
    """The baseline columns that look like another time to an event of the same follow-up."""
    used = ~np.isnan(follow_up)
    times = [
        name
        for name, values in _possible_times(baseline).items()
        if _FOLLOW_UP.fullmatch(words_of(name))
        or np.mean((values == follow_up)[used]) > SHARED_ENDS
    ]
    found = []
    for name in _possible_events(baseline):
        if not _EVENT.fullmatch(words_of(name)):
            continue
        # A death is an event of progression-free survival too.
        codes = cells_of(baseline, name)[1][had_event]
        implied = len(codes) >= LEAST_ROWS and len(set(codes)) == 1
        if (times and implied) or any(_shared_words(name, time) for time in times):
            found.append(name)
    return [*times, *found]


def about_entry(baseline: Table, follow_up: Vector, before: Collection[str]) -> Iterator[Ambiguity]:
    """Whether a column says when each row's follow-up began, as with delayed entry."""
    used = ~np.isnan(follow_up)
    for column in baseline.columns:
        named = _START.fullmatch(words_of(column.name)) and column.name not in before
        if not (named and holds_numbers(column)):
            continue
        starts = numbers_of(baseline, column.name)[used]
        if np.nanmax(starts) > 0 and not np.any(starts > follow_up[used]):
            question = (
                f"Does {column.name!r} say when a row's follow-up began? Delayed entry and "
                "intervals are not supported: give one row for each subject, with its time from "
                "the start of treatment."
            )
            answer = Answer("Every follow-up starts at 0", {"before": [column.name]})
            yield Ambiguity(question, [answer], column.name)
