"""Signs that a column is not what it seems: slips, identifiers, free text and dates.

What is said of one column comes without its name, as the predicate of a sentence.
"""

import datetime
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Real

from numpyro_dagmix._table.source import MAX_LEVELS, MAX_NUMERIC_LEVELS
from numpyro_dagmix._table.table import Level, Table
from numpyro_dagmix._table.values import MISSING, plain, spelling_key, spells_number, tidy
from numpyro_dagmix._words import brief, first_few, keyword, quoted

# These are sometimes an answer and sometimes a gap, and only the user knows which.
_DOUBTFUL = frozenset(
    {"n/a", "na", "n.a.", "nan", "nat", "null", "missing", ".", "-", "--", "–", "—", "??", "\\n"}
    | {"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}
    | {marker.casefold() for marker in MISSING}
)
NO_ANSWER = re.compile(
    r"(?i)\W*(?:refus(?:ed|al)|declined|no answer|not (?:answered|applicable|asked|ascertained)"
    r"|inapplicable|do(?:n.?t| not) know)\b.*"
)
_UNKNOWN = re.compile(r"(?i)unk(?:nown)?|not (?:known|available|recorded|assessed|done|evaluable)")
# Survey files code their gaps so: 7 to 9, 77 to 99, 997 to 999, and the same below 0.
_HIGH_CODES = frozenset(
    {7, 8, 9, 99.9, 999.9, 99.99, 999.99}
    | {int(digit * length) for digit in "678" for length in range(2, 8)}
    | {10**length - step for step in range(1, 6) for length in range(2, 8)}
)
_LOW_CODES = frozenset({-code for code in (*range(1, 10), *_HIGH_CODES)})
_TOTAL = re.compile(r"(?:sub-?|grand )?total")
_LETTERED = re.compile(r"\.[A-Za-z]")
_MOSTLY_MISSING = 0.9
_ID_NAME = re.compile(
    r"(?i:(?:^|[\W_])(?:id|uid|uuid|identifier|mrn|seqn|ssn)(?:$|[\W_]))|[a-z](?:Id|ID)$"
    r"|(?i:^(?:patient|subject|subj|participant|respondent|record|case|person|row)"
    r"[\W_]?(?:id|no|nr|num|number|code)?\.?$|^(?:name|index|unnamed: \d+)$)"
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m|z|utc|[-+]\d\d:?\d\d)?"
_DATE = re.compile(
    r"(?:[a-z]{3,9},? )?(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d"
    r"|\d\d[-.]\d\d[-.]\d\d"
    rf"|\d\d?(?:st|nd|rd|th)?[-. ]*{_MONTH}[-, ]*\d{{2,4}}"
    rf"|{_MONTH} \d\d?(?:st|nd|rd|th)?,? \d{{4}})"
    rf"(?:,?[ T]{_CLOCK})?",
    re.IGNORECASE,
)
_WITH_UNIT = re.compile(r"[$€£¥] ?-?[\d.,]+[kKmMB]?|-?[\d.,]+(?: ?[%$€£¥]| [A-Za-z/]{1,6})")
_TIMES = (datetime.date, datetime.time, datetime.timedelta, pd.Period)


class NotAVariable(ValueError):
    """A column cannot be modelled as it is. The message says what it looks like."""


def as_gaps(name: str, markers: Iterable[Level]) -> str:
    """The argument that makes these values gaps in one column and in no other."""
    return keyword("missing", {name: list(markers)})


def if_gaps(name: str, markers: Iterable[Level]) -> str:
    return f"If that marks a gap, give {as_gaps(name, markers)}."


def may_mark_gap(level: Level) -> bool:
    """Whether a label is one that people write where they have no value."""
    text = str(level)
    patterns = _LETTERED, NO_ANSWER, _UNKNOWN
    return text.casefold() in _DOUBTFUL or any(pattern.fullmatch(text) for pattern in patterns)


def about_levels(name: str, levels: Sequence[Level], case_matters: bool = False) -> Iterator[str]:
    """Notices of levels that may be gaps, typing slips or totals."""
    words = [str(level) for level in levels if not spells_number(level)]
    gaps = [word for word in words if word.casefold() in _DOUBTFUL or _LETTERED.fullmatch(word)]
    # A minus beside a plus is a test result.
    if gaps and not (gaps == ["-"] and "+" in levels):
        yield f"has {quoted(gaps)} as a level. {if_gaps(name, gaps)}"
    elif 0 < 2 * len(words) < len(levels) and not all(map(str.isdigit, words)):
        yield (
            f"holds numbers, but also {quoted(words)}, so its levels are text. Correct such "
            f"cells, or give {as_gaps(name, words[:10])}. If they are meant, name the column in "
            f"{keyword('categorical')}."
        )
    keys = {
        word: tidy(word).rstrip(".,;") if case_matters else spelling_key(tidy(word))
        for word in words
    }
    counts = Counter(keys.values())
    if alike := quoted(word for word in words if counts[keys[word]] > 1):
        yield (
            f"has levels that may spell one label, and they are kept apart: {alike}. Merge them if "
            "they mean the same."
        )
    totals = quoted(word for word in words if _TOTAL.fullmatch(keys[word]))
    # A gastrectomy is total, subtotal or partial.
    if totals and "partial" not in counts:
        yield (
            f"has {totals} as a level. If those rows sum up others, delete them. If not, name the "
            f"column in {keyword('categorical')}."
        )


def gap_codes(values: Real[np.ndarray, " value"]) -> list[Level]:
    """The codes that surveys use for gaps, where they stand apart from a column's other numbers."""
    values = np.unique(values)
    low = list(itertools.takewhile(_LOW_CODES.__contains__, map(plain, values[:20])))
    high = list(itertools.takewhile(_HIGH_CODES.__contains__, map(plain, values[::-1][:20])))[::-1]
    # The lowest of the high codes may be answers, as 7 is on a scale of 1 to 7.
    while high and not _stand_above(np.array(high), values[len(low) : -len(high)]):
        high = high[1:]
    rest = values[len(low) : len(values) - len(high)]
    codes = [*(low if low and _stand_below(np.array(low), rest, bool(high)) else []), *high]
    # Alone, 96 is an outlier, and so is anything but a run of nines among measurements.
    if len(codes) == 1 and (digits := str(codes[0]).lstrip("-")).strip("9."):
        return [] if np.any(rest % 1) or (len(digits) > 1 and digits[-1] in "56") else codes
    return codes


def _stand_above(codes: Real[np.ndarray, " code"], rest: Real[np.ndarray, " value"]) -> bool:
    if not len(rest) or len(rest) + len(codes) < 3:
        return False
    if codes[0] > 9:
        return bool(codes[0] > rest[-1] * (3 if len(codes) == 1 else 1.25))
    # A scale runs on from 0 or 1. One from 0 may be a count, whose tail has holes.
    scale = len(rest) > 1 and rest[0] in (0, 1) and np.all(np.diff(rest) == 1)
    gap = 2 if rest[0] == 1 and 9 in codes else 4 if len(codes) == 1 and codes[0] < 9 else 3
    return bool(scale and codes[0] - rest[-1] >= gap)


def _stand_below(
    codes: Real[np.ndarray, " code"], rest: Real[np.ndarray, " value"], beside_others: bool
) -> bool:
    if len(rest) + beside_others < 2 or not len(rest):
        return False
    if codes[-1] < -9:
        return bool(rest[0] > codes[-1] / 3)
    # -2 to 2 is a scale, with or without its 0.
    return bool(rest[0] >= 0 and (codes[0] < -6 or rest[0] > 0) and -codes[0] != rest[-1]) or (
        codes.tolist() == [-9] and rest[0] >= 0
    )


def about_spellings(texts: Sequence[Level], numbers: Sequence[float]) -> Iterator[str]:
    """A notice of texts that spell one number, as the different diagnoses 250.0 and 250.00 do."""
    first: dict[float, Level] = {}
    pairs = [
        f"{brief(first[value])} and {brief(text)}"
        for text, value in zip(texts, numbers, strict=True)
        if isinstance(text, str) and first.setdefault(value, text) != text
    ]
    if pairs:
        yield (
            f"spells one number in several ways, which were merged: {first_few(pairs, 3)}. If "
            f"they are different codes, name the column in {keyword('categorical')}."
        )


def about_markers(unused: Iterable[tuple[str, str]]) -> Iterator[str]:
    """Notices of markers that no cell holds, each given after where it was looked for."""
    for place, pairs in itertools.groupby(unused, lambda pair: pair[0]):
        yield (
            f"{keyword('missing')} names {quoted(marker for _, marker in pairs)}, but no cell of "
            f"{place} holds that. Check its spelling."
        )


def about_gaps(table: Table) -> Iterator[str]:
    """One notice for all the columns whose cells are nearly all missing."""
    gaps, size = np.count_nonzero(table.codes < 0, axis=0), len(table.codes)
    # A column with no value at all gets here only if its levels were declared on purpose.
    if sparse := list(
        itertools.compress(table.names, (gaps > _MOSTLY_MISSING * size) & (gaps < size))
    ):
        yield (
            f"Over {_MOSTLY_MISSING:.0%} of the cells are missing in {quoted(sparse)}. Leave out "
            f"any that holds only notes with {keyword('exclude')}. If an empty cell means no, "
            "fill it in."
        )


def about_constants(table: Table) -> Iterator[str]:
    """One notice for all the columns that have a single level."""
    if len(table.codes) == 1:
        yield "The table has a single row, so a fit says little more than the prior."
    elif constant := [column.name for column in table.columns if len(column.levels) == 1]:
        yield (
            f"Constant columns are kept, but get no edges: {quoted(constant, 30)}. Leave them out "
            f"with {keyword('exclude')}."
        )


def is_date(value: object) -> bool:
    return isinstance(value, _TIMES) or bool(_DATE.fullmatch(str(plain(value))))


def refuse_dates(values: Sequence[object] | np.ndarray) -> None:
    sample = values[:200]
    dates = list(filter(is_date, sample))
    if 2 * len(dates) > len(sample):
        raise NotAVariable(f"holds dates or times, such as {brief(plain(dates[0]))}")


def refuse_text(name: str, labels: Sequence[object] | np.ndarray, num_cells: int) -> None:
    """Refuse text with too many labels to be categories."""
    count, sample = len(labels), [str(plain(label)) for label in labels[:200]]
    prose = sum(label.count(" ") >= 3 for label in sample) > len(sample) / 2
    scattered = count > MAX_NUMERIC_LEVELS and 2 * count > num_cells
    all_differ = count == num_cells > 4 and (prose or _ID_NAME.search(name))
    if count <= MAX_LEVELS and not scattered and not all_differ:
        return
    grouping = ""
    if all(map(_WITH_UNIT.fullmatch, sample)):
        kind = "holds numbers in several units, which must be made one"
    elif prose:
        kind = "looks like free text"
    elif 2 * count > num_cells:
        kind, grouping = "looks like an identifier", _if_groups(name, count, num_cells)
    else:
        kind = f"has more than the limit of {MAX_LEVELS} levels"
        grouping = _if_groups(name, count, num_cells)
    raise NotAVariable(f"{kind} ({count:,} different values, such as {brief(sample[0])}){grouping}")


def _if_groups(name: str, num_labels: int, num_cells: int) -> str:
    """A further sentence, without its full stop, for a refused column whose labels repeat."""
    if num_labels == num_cells:
        return ""
    return f". If it says which rows belong together, give a study {keyword('units', name)}"


def refuse_serial_numbers(name: str, values: np.ndarray, num_cells: int) -> None:
    """Refuse whole numbers, given in order of appearance, that count rows and measure nothing."""
    rising = np.all(values[1:] > values[:-1])
    dense = float(values.max()) - float(values.min()) < 1.5 * len(values)
    if _ID_NAME.search(name) or (len(values) == num_cells and (rising or dense)):
        raise NotAVariable(
            f"looks like an identifier ({len(values):,} different whole numbers; if it is a "
            f"measurement, give its {keyword('cuts')})"
            f"{_if_groups(name, len(values), num_cells)}"
        )


def may_be_identifier(name: str, labels: Sequence[object], num_cells: int) -> bool:
    """Whether every row has a label of its own, in a table too short to be sure."""
    text = any(isinstance(label, str) for label in labels)
    return len(labels) == num_cells > 4 and (text or bool(_ID_NAME.search(name)))


def refusal(reasons: dict[str, str]) -> str:
    names = list(reasons)
    lines = [f"Column {name!r} {reason}." for name, reason in reasons.items()]
    return "\n".join(lines) + (
        f"\nLeave {'it' if len(names) == 1 else 'them'} out with "
        f"{keyword('exclude', names, of='dm.read_table')}, or label the rows by a column with "
        f"{keyword('index')}. To keep a column's values as its levels, {MAX_LEVELS} at most, name "
        f"it in {keyword('categorical')}."
    )
