"""Signs that a table is not what its question takes it for, or is too small to answer it."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import fdtrc

from numpyro_dagmix._asking import Ambiguity, Answer, as_is
from numpyro_dagmix._errors import Notice
from numpyro_dagmix._queries.roles.follow_up import PERIOD
from numpyro_dagmix._study.design.comparison import COPY, Comparison
from numpyro_dagmix._study.design.covariates import Covariates
from numpyro_dagmix._study.regression.basis import LEVEL
from numpyro_dagmix._table.codes import words_of
from numpyro_dagmix._table.source import MAX_LEVELS
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._words import counted, quoted

MOST_LABELS = 11  # in a copy; more labels with no order are sites or the like
_NAMED_EARLIER = re.compile(r"^(pre|base|bl)\b|\b(base ?line|pre ?(test|treatment)|prior|before)\b")


class Copy(NamedTuple):
    of: str  # the treatment's column, or the outcome's
    share: float  # of its variance


def _explained(
    features: Float[np.ndarray, "row feature"], target: Float[np.ndarray, " row"]
) -> float:
    """The adjusted R squared, or 0 if the rows are too few to tell."""
    design = np.column_stack([np.ones(len(target)), features])
    slopes, _, rank, _ = np.linalg.lstsq(design, target)
    if (free := len(target) - rank) < 10:
        return 0.0
    return 1 - np.sum((target - design @ slopes) ** 2) / free / target.var(ddof=1)


def copies(
    names: tuple[str, ...], comparison: Comparison, covariates: Covariates
) -> dict[str, Copy]:
    """The baseline columns that nearly copy the treatment or the outcome, by name."""
    used, basis, found = comparison.used.any(0), covariates.basis, {}
    features = basis.evaluate(covariates.values[used])
    for column, name in enumerate(names):
        if np.sum((basis.column == column) & (basis.kind == LEVEL)) > MOST_LABELS:
            continue
        own = features[:, basis.column == column]
        if (share := _explained(own, comparison.arm[used])) >= COPY:
            found[name] = Copy(comparison.treatment, share)
        elif (share := _explained(own, comparison.observed[used])) >= comparison.least_copy:
            found[name] = Copy(comparison.outcome, share)
    return {name: copy for name, copy in found.items() if not _NAMED_EARLIER.search(words_of(name))}


def about_timing(columns: Sequence[str], finding: str) -> Ambiguity:
    """Whether some columns came after the treatment, given why they seem to."""
    answers = [
        Answer("After, so it is set aside", {"after": list(columns)}),
        Answer("Before, so it is adjusted for", {"before": list(columns)}),
    ]
    question = (
        f"{finding} Was that measured before the treatment, or after? Adjusting for what came "
        "after hides the effect."
    )
    return Ambiguity(question, answers, columns[0], "timing")


FEW = 10  # subjects or units in an arm, or events in all


def too_little(comparison: Comparison) -> list[Notice]:
    """A sentence on an arm with few subjects or units, and one on few events."""
    found, noun = [], "row" if comparison.units is None else "unit"
    sizes = [len(np.unique(comparison.unit_of_rows[rows])) for rows in comparison.used]
    if min(sizes) < FEW:
        level = comparison.control if sizes[0] < sizes[1] else comparison.treated
        found.append(
            f"The arm {comparison.treatment} = {level!r} has only {counted(min(sizes), noun)}, so "
            "the interval is wide, and single subjects' effects lean on the model's prior."
        )
    if comparison.outcome_level is not None:
        events = int(comparison.event_rows.sum())
        others = int(comparison.used.sum()) - events
        if min(events, others) < FEW:
            found.append(
                f"Only {counted(min(events, others), 'row')} of the two arms "
                f"{'had' if events < others else 'lacked'} the event, {comparison.outcome} = "
                f"{comparison.outcome_level!r}. That is too few to size an effect: ratios lean on "
                "the model's prior, and no E-value is given."
            )
    return [Notice(text, "answer") for text in found]


_OCCASION = re.compile(
    rf"(.+ )?(a?visit|time|time ?point|wave|period|phase|occasion|session|post|{PERIOD})"
    r"( (n|no|num|number|name))?|redcap event name"
)
_BEFORE_TREATMENT = re.compile(
    rf"(.+ )?(base ?line|bl|screening|run in|before|pre( ?(test|treatment|dose|op))?)( .+)?"
    rf"|((visit|time|t|v|{PERIOD}) ?)?0|no|false"
)


def about_early_rows(table: Table, comparison: Comparison) -> Iterator[Ambiguity]:
    """Whether some rows of the treated arm were measured before the treatment began."""
    used = comparison.used.any(0)
    for column, codes in zip(table.columns, table.codes.T, strict=True):
        if column.cuts is not None or column.name in (*table.as_is, *comparison.before):
            continue
        early = [
            level
            for place, level in enumerate(column.levels)
            if _BEFORE_TREATMENT.fullmatch(words_of(str(level)))
            and np.any(comparison.used[1] & (codes == place))
        ]
        later = [level for level in column.levels if level not in early]
        if not (early and later):
            continue
        # Without units, "pre" may be a menopause and 0 the weeks of illness.
        repeated = pd.Series(codes[used]).groupby(comparison.unit_of_rows[used]).nunique() > 1
        named = bool(_OCCASION.fullmatch(words_of(column.name)))
        worded = any(str(level).casefold() not in ("0", "no", "false") for level in early)
        if named + worded + (repeated.mean() > 0.5) < 2:
            continue
        question = (
            f"Were the rows with {column.name} = {quoted(early)} measured before the treatment "
            "began? If so, they would dilute its effect."
        )
        answers = [
            Answer("They were, so keep the others", {"rows": {column.name: later}}, reading=True),
            as_is("Every row is from after it began", column.name),
        ]
        yield Ambiguity(question, answers, column.name)


def about_repeats(column: str, finding: str) -> Ambiguity:
    """Whether the rows that share a value of a column belong together, given why they seem to."""
    answers = [
        Answer("They are one subject's, or one cluster's", {"units": column}),
        as_is("They are independent", column),
    ]
    question = f"{finding} Do such rows belong together? If so, the intervals must allow for it."
    return Ambiguity(question, answers, column, "repeats")


def about_units(
    table: Table, comparison: Comparison, covariates: Covariates
) -> Iterator[Ambiguity]:
    """Whether rows belong together, if those that share a value always share their arm."""
    used, found = comparison.used.any(0), {}
    treated = comparison.arm[used] == 1
    for name, values in zip(table.names, covariates.values[used].T, strict=True):
        if name in table.as_is:
            continue
        known = ~np.isnan(values)
        counts = [len(np.unique(values[known & (treated == arm)])) for arm in (False, True)]
        if min(counts) < 3 or sum(counts) > len(np.unique(values[known])):
            continue
        # Each repeat of a value would be in the same arm with this chance.
        agree = treated.mean() ** 2 + (1 - treated.mean()) ** 2
        repeats = known.sum() - sum(counts)
        if repeats * math.log(agree) < math.log(1e-6) and 3 * repeats > known.sum():
            found[name] = sum(counts)
    if found and comparison.units is None:
        name = max(found, key=found.__getitem__)
        finding = f"Each of the {found[name]:,} values of {name!r} is in one arm only."
        yield about_repeats(name, finding)


def about_codes(
    table: Table, comparison: Comparison, covariates: Covariates
) -> Iterator[Ambiguity]:
    """Whether whole numbers are labels, for each column whose values matter one by one.

    It is an F test of lack of fit: the column's line and steps against a mean for each value.
    """
    used, basis = np.flatnonzero(comparison.used.any(0)), covariates.basis
    used = used[np.unique(comparison.unit_of_rows[used], return_index=True)[1]]  # independent rows
    features, outcome = basis.evaluate(covariates.values[used]), comparison.observed[used]
    for place, column in enumerate(table.columns):
        if column.name in table.as_is or column.has_given_cuts:
            continue
        name, values = column.name, covariates.values[used, place]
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
            labels = Answer("They are codes", {"categorical": [name]}, reading=True)
            if len(distinct) > MAX_LEVELS:
                labels = Answer("They are the codes of clusters", {"units": name})
            question = (
                f"Are the whole numbers of {name!r} codes, or amounts? The outcome jumps from one "
                "to the next, as it does between labels, and the adjustment turns on which."
            )
            yield Ambiguity(question, [labels, as_is("They are amounts", name)], name, "codes")
