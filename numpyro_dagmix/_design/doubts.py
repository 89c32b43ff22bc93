"""Signs that a table is not what its question takes it for, or is too small to answer it."""

import math
import re
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import fdtrc

from numpyro_dagmix._design.comparison import Comparison, cells_of
from numpyro_dagmix._design.covariates import Covariates
from numpyro_dagmix._design.outcomes import holds_numbers, numbers_of
from numpyro_dagmix._errors import Notice
from numpyro_dagmix._model.basis import LEVEL
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._words import counted

# Shares of the variance that one column explains. A binary copy with a tenth of its cells wrong
# explains 0.64. A number's own earlier measurement can explain as much, and is welcome.
COPY, NUMERIC_COPY = 0.6, 0.85
MOST_LABELS = 11  # in a copy; more labels with no order are sites or the like


def _explained(
    features: Float[np.ndarray, "row feature"], target: Float[np.ndarray, " row"]
) -> float:
    """The adjusted R squared, or 0 if the rows are too few to tell."""
    design = np.column_stack([np.ones(len(target)), features])
    slopes, _, rank, _ = np.linalg.lstsq(design, target)
    if (free := len(target) - rank) < 10:
        return 0.0
    return 1 - np.sum((target - design @ slopes) ** 2) / free / target.var(ddof=1)


def copy_warnings(
    names: tuple[str, ...], comparison: Comparison, covariates: Covariates
) -> list[Notice]:
    """A sentence for each column that nearly copies the treatment or the outcome."""
    used, basis = comparison.used.any(0), covariates.basis
    features = basis.evaluate(covariates.values[used])
    copy = NUMERIC_COPY if comparison.outcome_type in ("numeric", "count") else COPY
    targets = [
        ("treatment", comparison.treatment, comparison.arm[used], COPY),
        ("outcome", comparison.outcome, comparison.observed[used], copy),
    ]
    return [
        Notice(
            f"Column {name!r} nearly copies the {role} {copied!r}: it explains {share:.0%} of its "
            "variance. It was probably measured afterwards, and adjusting for it then hides the "
            f"effect. If so, set it aside with after=[{name!r}] (--after).",
            "answer",
        )
        for column, name in enumerate(names)
        if np.sum((basis.column == column) & (basis.kind == LEVEL)) <= MOST_LABELS
        for role, copied, target, least in targets
        if (share := _explained(features[:, basis.column == column], target)) >= least
    ]


FEW = 10  # subjects or units in an arm, or events in all


def too_little(comparison: Comparison) -> list[Notice]:
    """A sentence on an arm with few subjects or units, and one on few events."""
    found, noun = [], "row" if comparison.units is None else "unit"
    sizes = [len(np.unique(comparison.unit_of_rows[rows])) for rows in comparison.used]
    if min(sizes) < FEW:
        level = comparison.control if sizes[0] < sizes[1] else comparison.treated
        found.append(
            f"The arm {comparison.treatment} = {level!r} has only {counted(min(sizes), noun)}, so "
            "the estimate leans on the model's prior. Read the wider interval of the doubly robust "
            "check, and do not rely on single subjects' effects."
        )
    if comparison.outcome_level is not None:
        events = int(event_rows(comparison).sum())
        others = int(comparison.used.sum()) - events
        if min(events, others) < FEW:
            found.append(
                f"Only {counted(min(events, others), 'row')} of the two arms "
                f"{'had' if events < others else 'lacked'} the event, {comparison.outcome} = "
                f"{comparison.outcome_level!r}. That is too few to size an effect: ratios lean on "
                "the model's prior, and no E-value is given."
            )
    return [Notice(text, "answer") for text in found]


def event_rows(comparison: Comparison) -> Bool[np.ndarray, " row"]:
    """The rows in which the level that is compared was seen, by any horizon."""
    if comparison.follow_up is None:
        return comparison.observed == 1
    return (comparison.response == 1) & (comparison.follow_up <= comparison.horizon)


_PERIOD = r"days?|weeks?|wks?|months?|mos?|years?|yrs?"
# Each is matched against a name's words, in lower case.
_FOLLOW_UP = re.compile(
    rf"({_PERIOD}|t|time|s ?time|aval|tte)"
    r"|.*\b(follow ?up|fu|fu ?time|surv(ival)? ?time|len ?fol)\b.*"
    rf"|(time|{_PERIOD}) (to|until|at risk|followed|surviv\w+)\b.*"
    rf"|(surv(ival)?|os|pfs|dfs|rfs|efs|event|death|obs) ?(time|{_PERIOD})( \w+)?"
)
_DURATION = re.compile(rf".*(time|duration|tenure|spell|surv|\b({_PERIOD}|dur|os|pfs|dfs)\b).*")
_AGE = re.compile(r".*\b(age|old|educ\w*|school\w*|since|before|prior|baseline)\b.*")
_EVENT = re.compile(
    r".*(event|status|death|dead|died|deceased|cens|cnsr|relapse|recur|progress|fail|arrest|churn"
    r"|fu ?stat|\bdelta\b).*"
)
LEAST_TIMES = 11  # distinct ones; fewer are more likely the visits of a schedule
EARLIER = 0.75  # the chance that a row with the event has the shorter time


def _words(name: str) -> str:
    return " ".join(re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)).casefold()


def _ends_early(times: Float[np.ndarray, " row"], event: Bool[np.ndarray, " row"]) -> bool:
    """Whether one of the two levels has much the shorter times, by the Mann-Whitney statistic."""
    first, second = (np.sort(times[rows & ~np.isnan(times)]) for rows in (event, ~event))
    if min(len(first), len(second)) < FEW:
        return False
    below = sum(np.searchsorted(second, first, side).mean() for side in ("left", "right"))
    return abs(below / 2 / len(second) - 0.5) > EARLIER - 0.5


def about_follow_up(table: Table, comparison: Comparison) -> Iterator[Notice]:
    """A notice if the outcome is one of a pair of columns: a follow-up time, and its event."""
    if comparison.time is not None:
        return
    times = {
        column.name: numbers_of(table, column.name)
        for column in table.columns
        if holds_numbers(column) and (column.cuts or len(column.levels) >= LEAST_TIMES)
    }
    events = [c.name for c in table.columns if len(c.levels) in (2, 3) and c.cuts is None]
    outcome, left_out = comparison.outcome, list(table.left_out)
    pairs = [(outcome, event) for event in events + left_out if outcome in times]
    pairs += [(time, outcome) for time in [*times, *left_out] if outcome in events]
    for time, event in pairs:
        words, both_read = _words(time), time in times and event in events
        if comparison.treatment in (time, event) or _AGE.fullmatch(words):
            continue
        if time in times and np.nanmin(times[time]) < 0:
            continue
        timed, named = bool(_FOLLOW_UP.fullmatch(words)), bool(_EVENT.fullmatch(_words(event)))
        # A baseline column may well go with an outcome in days, so its name has to say more.
        suspect = named or (timed and event == outcome)
        early = both_read and _ends_early(times[time], cells_of(table, event)[1] == 0)
        if (timed and named) or (early and suspect and (timed or _DURATION.fullmatch(words))):
            yield Notice(
                f"{time!r} looks like the follow-up time of the event {event!r}. This analysis "
                "ignores censoring, and so answers the wrong question. For a time to an event, "
                f"make {event!r} the outcome, and give time={time!r} (--time).",
                "answer",
            )
            return


def about_units(table: Table, comparison: Comparison, covariates: Covariates) -> Iterator[Notice]:
    """A notice if rows that share a column's value always share their arm, beyond chance."""
    used, found = comparison.used.any(0), {}
    treated = comparison.arm[used] == 1
    for name, values in zip(table.names, covariates.values[used].T, strict=True):
        known = ~np.isnan(values)
        counts = [len(np.unique(values[known & (treated == arm)])) for arm in (False, True)]
        if min(counts) < 3 or sum(counts) > len(np.unique(values[known])):
            continue
        # Each repeat of a value would be in the same arm with this chance.
        agree = treated.mean() ** 2 + (1 - treated.mean()) ** 2
        repeats = known.sum() - sum(counts)
        if repeats * math.log(agree) < math.log(1e-6) and 3 * repeats > known.sum():
            found[name] = sum(counts)
    said = any(notice.kind == "subjects" for notice in table.notices)  # by the column's name
    if found and comparison.units is None and not said:
        name = max(found, key=found.__getitem__)
        yield Notice(
            f"Rows seem to belong together: each of the {found[name]:,} values of {name!r} is in "
            "one arm only. Rows are taken as independent, so the intervals are too narrow. If "
            f"they are one subject's or one cluster's, give units={name!r} (--units).",
            "answer",
        )


def about_codes(table: Table, comparison: Comparison, covariates: Covariates) -> Iterator[Notice]:
    """A notice for each column of whole numbers whose values matter one by one, as labels do.

    It is an F test of lack of fit: the column's line and steps against a mean for each value.
    """
    used, basis = np.flatnonzero(comparison.used.any(0)), covariates.basis
    used = used[np.unique(comparison.unit_of_rows[used], return_index=True)[1]]  # independent rows
    features, outcome = basis.evaluate(covariates.values[used]), comparison.observed[used]
    for place, name in enumerate(table.names):
        values = covariates.values[used, place]
        distinct, label = np.unique(values, return_inverse=True)
        curve = np.column_stack([features[:, basis.column == place], comparison.arm[used]])
        more, free = len(distinct) - curve.shape[1], len(values) - len(distinct) - 1
        if (distinct % 1 > 0).any() or more < 3 or free < 2 * len(distinct):
            continue
        centred = curve - curve.mean(0)
        rest = outcome - outcome.mean() - centred @ np.linalg.lstsq(centred, outcome)[0]
        between = np.sum(np.bincount(label, rest) ** 2 / np.bincount(label))
        ratio = between / more / max((rest @ rest - between) / free, 1e-300)
        explained = between * (1 - 1 / max(ratio, 1)) / (len(rest) * outcome.var())
        if fdtrc(more, free, ratio) < 1e-6 and explained > 0.02:
            yield Notice(
                f"Column {name!r} is read as a measurement, but the outcome jumps from one of its "
                "values to the next, as it does between labels. If they are codes, name it in "
                "categorical= (--categorical), or the adjustment for it is incomplete.",
                "answer",
            )
