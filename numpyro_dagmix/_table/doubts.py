"""Levels, numbers and rows that are kept as given, but may be slips."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int8, Real

from numpyro_dagmix._table.table import Level
from numpyro_dagmix._table.values import MISSING, is_number, listed, plain, tidy

# These are sometimes an answer and sometimes a gap, and only the user knows which.
_DOUBTFUL = frozenset(
    {"n/a", "na", "n.a.", "nan", "nat", "null", "missing", ".", "-", "--", "–", "—", "??", "\\n"}
    | {"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}
    | {marker.casefold() for marker in MISSING}
)
_SYNONYMS = ({"y", "yes"}, {"n", "no"}, {"m", "male"}, {"f", "female"})
# Survey files code their gaps so.
_LOW_CODES, _HIGH_CODES = (-9, -99, -999, -9999), (99, 999, 9999)
MOSTLY_MISSING = 0.9


def about_levels(name: str, levels: Sequence[Level]) -> Iterator[str]:
    words = [level for level in levels if not is_number(level)]
    gaps = [word for word in words if str(word).casefold() in _DOUBTFUL]
    # A minus beside a plus is a test result.
    if gaps and not (gaps == ["-"] and "+" in levels):
        yield (
            f"Column {name!r} has {listed(gaps)} as a level. If that marks a gap, give "
            f"missing={gaps!r} (--missing)."
        )
    elif 0 < 2 * len(words) < len(levels) and not all(str(word).isdigit() for word in words):
        yield (
            f"Column {name!r} holds numbers, but also {listed(words)}, so its levels are text. "
            "Correct such cells, or name them in missing= (--missing). If they are meant, name "
            "the column in categorical= (--categorical)."
        )
    keys = [tidy(str(word)).casefold().rstrip(".,;") for word in words]
    counts = Counter(keys)
    if alike := [word for word, key in zip(words, keys, strict=True) if counts[key] > 1]:
        yield (
            f"Column {name!r} has levels that differ only in case, spacing or a final stop, and "
            f"they are kept apart: {listed(alike)}. Merge them if they mean the same."
        )
    for pair in _SYNONYMS:
        if pair <= set(keys):
            both = [word for word, key in zip(words, keys, strict=True) if key in pair]
            yield (
                f"Column {name!r} has {listed(both)} as separate levels. Merge them if they mean "
                "the same."
            )


def about_numbers(name: str, values: Real[np.ndarray, " value"]) -> Iterator[str]:
    """A run of nines that stands far from a column's other numbers."""
    low, high = values.min(), values.max()
    inner = values[(low < values) & (values < high)]
    if not len(inner):
        return
    codes = [low] if float(low) in _LOW_CODES and inner.min() >= 0 else []
    codes += [high] if float(high) in _HIGH_CODES and inner.max() < high / 3 else []
    if marks := [plain(code) for code in codes]:
        yield (
            f"Column {name!r} has {listed(marks)}, far from its other numbers. If that marks a "
            f"gap, give missing={marks!r} (--missing)."
        )


def about_gaps(names: Sequence[str], codes: Int8[np.ndarray, "row column"]) -> Iterator[str]:
    gaps = np.count_nonzero(codes < 0, axis=0)
    # A column with no value at all gets here only if its levels were declared on purpose.
    mostly = (gaps > MOSTLY_MISSING * len(codes)) & (gaps < len(codes))
    if sparse := [names[c] for c in np.flatnonzero(mostly).tolist()]:
        yield (
            f"Over {MOSTLY_MISSING:.0%} of the cells are missing in {listed(sparse)}. Leave out "
            "any that holds only notes with exclude= (--exclude). If an empty cell means no, "
            "fill it in."
        )


def about_labels(index: pd.Index) -> Iterator[str]:
    if not index.is_unique:
        yield (
            f"Some rows share a label in index= (--index): "
            f"{listed(index[index.duplicated()].unique().tolist(), 5)}. Each row is modelled as "
            "a separate subject, so remove any that was entered twice."
        )
