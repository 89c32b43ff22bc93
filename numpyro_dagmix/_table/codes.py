"""Whole numbers that are labels and not quantities, as the codes of sites and of patients are."""

import re
from typing import Literal

import numpy as np
from jaxtyping import Integer, Real

from numpyro_dagmix._table.source import MAX_LEVELS, MAX_NUMERIC_LEVELS
from numpyro_dagmix._words import keyword

# These patterns are matched against a name's words, in lower case and with spaces between them.
_NUMBERED = r" ?(?:id|no|nr|num|number|code)"
_PLACES = (
    r"site|hospital|hosp|cent(?:re|er)|clinic|facility|institution|ward|region|county"
    r"|country|province|district|municipality|city|town|village|tract|birth ?place|zip5?"
    r"|post(?:al)? ?code|fips|plz|batch|interviewer|surgeon|therapist|rater"
    r"|race|ethnicity|religion|nationality|occupation|industry|diagnosis|icd ?(?:9|10)?|drg"
    r"|zentrum|klinik|centro|región|pays|país"
)
# Each of these also names a quantity or a scale, such as years of school.
_PERHAPS_PLACES = (
    r"school|state|cluster|stratum|location|department|doctor|physician|provider|team|practice"
    r"|branch|store|plate"
)
_LABELS = re.compile(
    rf"(?:.+ )?(?:{_PLACES})(?:{_NUMBERED}| of \w+)?|(?:.+ )?(?:{_PERHAPS_PLACES}){_NUMBERED}"
    r"|.+ (?:id|code)|(?:place|state) of (?:birth|residence)"
)
_PERHAPS_LABELS = re.compile(rf"(?:.+ )?(?:{_PERHAPS_PLACES})|code")
_QUANTITY = re.compile(
    r"^(?:n|no|nr|num|number)\b|\b(?:count|total|size|age|score|(?:day|week|month|year|hour|night"
    r"|minute|time|visit|mile|line)s?|km|dist|distance|to|from|in|at|per|pct|percent|mean|rate"
    r"|price|cost|income|salary|amount|dose|weight|pop|population|beds|los|stay|length)\b"
)
_WHO = (
    r"record|patient|pat|pt|subject|subj|participant|respondent|person|study|child|student|case"
    r"|individual|infant|mother|pupil|volunteer|user|customer|client|employee|animal|mouse|rat"
    r"|household|hh|family|fam|litter|couple|pair|twin"
)
_SUBJECT = re.compile(
    rf"(?:{_WHO}){_NUMBERED}|id|usubjid|mrn|seqn|record|patient|subject|participant|respondent"
    r"|person"
)
# These may also be a count, a size or an answer: "pid" is a party, in surveys of voters.
_PERHAPS_SUBJECT = re.compile(rf"(?!study|case)(?:{_WHO})|[psu] ?id|dog|cow|pig|bird|fish")
_LEAST_SCATTERED = 10

Reading = Literal["labels", "doubtful", "quantity"]


def words_of(name: str) -> str:
    """A name such as "studySite_ID" as "study site id"."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).casefold()


def names_labels(name: str) -> bool:
    """Whether a column's name says that its values are labels, as "site" and "ward_id" do."""
    words = words_of(name)
    is_code = words.endswith((" id", " code"))
    return bool(_LABELS.fullmatch(words)) and (is_code or not _QUANTITY.search(words))


def may_name_subjects(name: str) -> bool:
    """Whether a column has a name that identifiers of people, animals or families have."""
    return any(pattern.fullmatch(words_of(name)) for pattern in (_SUBJECT, _PERHAPS_SUBJECT))


def names_subjects(name: str, labels: np.ndarray, counts: Integer[np.ndarray, " value"]) -> bool:
    """Whether a column identifies people, animals or families, by its name and its labels' rows."""
    words, sample = words_of(name), [str(label).removesuffix(".0") for label in labels[:50]]
    # A school's subjects are words, and "patient" may be yes or no.
    if len(labels) < 3 or not all(re.search(r"\d", label) for label in sample):
        return False
    if _SUBJECT.fullmatch(words):
        return True
    if not _PERHAPS_SUBJECT.fullmatch(words):
        return False
    if all(re.fullmatch(r"[^\W\d]+[-_ ]?\d+\w*", label) for label in sample):
        return True
    if not all(map(str.isdecimal, sample)) or all(label.endswith("0") for label in sample):
        return False
    # A count has few values and unequal shares, and the ties of a measurement are rare.
    if len(labels) > MAX_NUMERIC_LEVELS:
        return bool(counts.mean() >= 1.5 and counts.max() <= 10 * np.median(counts))
    return bool(len(labels) > 3 and np.ptp(counts) <= 1 and counts.max() <= 4 * len(labels))


def judge_whole_numbers(
    name: str, values: Real[np.ndarray, " value"], counts: Integer[np.ndarray, " value"]
) -> Reading:
    """What whole numbers are, from their column's name and the number of rows that have each."""
    order = np.argsort(values)
    values, counts, words = values[order].astype(float), counts[order], words_of(name)
    if len(values) < 3:  # two values are the same model either way
        return "quantity"
    if names_subjects(name, values, counts):
        # A few identifiers get the notice that subjects have several rows.
        return "doubtful" if len(values) > MAX_NUMERIC_LEVELS else "quantity"
    recur = 2 * len(values) <= counts.sum()
    fits = len(values) <= MAX_NUMERIC_LEVELS or (recur and len(values) <= MAX_LEVELS)
    if names_labels(name) and re.search(f"{_NUMBERED}$", words):
        return "labels" if fits else "doubtful"
    if _QUANTITY.search(words) or _is_tally(values, counts):
        return "quantity"
    if names_labels(name):
        return "labels" if fits and not _is_peaked_run(values, counts) else "doubtful"
    scattered = _are_scattered(values, counts)
    if not _PERHAPS_LABELS.fullmatch(words):
        return "doubtful" if scattered else "quantity"
    if scattered and fits:
        return "labels"
    # Years of school, and scales of states, are short and have unequal shares.
    even = len(values) > 4 and counts.max() <= 3 * counts.min()
    return "doubtful" if recur and (values[-1] > 25 or even) else "quantity"


def _is_peaked_run(
    values: Real[np.ndarray, " value"], counts: Integer[np.ndarray, " value"]
) -> bool:
    """Whether sorted numbers fill a range that starts past 1, and are rare at both its ends."""
    filled = len(values) > 10 and values[0] > 1 and np.ptp(values) < 2 * len(values)
    return bool(filled and 4 * max(counts[0], counts[-1]) < counts.max())


def _is_tally(values: Real[np.ndarray, " value"], counts: Integer[np.ndarray, " value"]) -> bool:
    """Whether sorted numbers start at 0 and grow rare, as stays in hospital do."""
    half = len(values) // 2
    return bool(values[0] == 0 and counts[:half].mean() > 3 * counts[half:].mean())


def _are_scattered(
    values: Real[np.ndarray, " value"], counts: Integer[np.ndarray, " value"]
) -> bool:
    """Whether a few sorted numbers of one length each recur, with uneven gaps between them.

    A measurement that repeats so often fills its range, or else it is rounded to even steps.
    """
    if len(values) < _LEAST_SCATTERED or values[0] < 100 or np.median(counts) < 4:
        return False
    gaps = np.diff(values)
    one_length = len(f"{values[0]:.0f}") == len(f"{values[-1]:.0f}")
    years, rounded = values[0] >= 1800 and values[-1] <= 2100, np.mean(values % 5 == 0) > 0.6
    uneven = gaps.mean() > 4 and gaps.std() > 0.6 * gaps.mean()
    return bool(one_length and uneven and np.mean(counts == 1) < 0.1 and not (years or rounded))


def about_labels(name: str, count: int) -> str:
    """That whole numbers were read as labels, as the predicate of a sentence on their column."""
    return (
        f"holds {count} whole numbers that look like codes, so they were read as labels with no "
        f"order. To confirm that, give {keyword('categorical', [name])}. If they are quantities, "
        f"give {keyword('cuts')}."
    )


def about_doubtful(name: str, count: int) -> str:
    """That a quantity may be labels, as the predicate of a sentence on its column."""
    advice = f"give {keyword('categorical', [name])}"
    if count > MAX_LEVELS:
        advice = (
            f"merge them into {MAX_LEVELS} or fewer and {advice}, or for a study name the column "
            f"in {keyword('units')}"
        )
    return (
        f"was read as a quantity, but its {count:,} whole numbers may be codes. If they are, "
        f"{advice}. If not, give {keyword('cuts')}."
    )
