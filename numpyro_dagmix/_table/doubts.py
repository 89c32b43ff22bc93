"""Levels that are kept as given, but may be slips."""

from collections import Counter
from collections.abc import Iterator, Sequence

from numpyro_dagmix._table.table import Level
from numpyro_dagmix._table.values import MISSING, is_number, listed, tidy

# These are sometimes an answer and sometimes a gap, and only the user knows which.
_DOUBTFUL = frozenset(
    {"n/a", "na", "n.a.", "nan", "nat", "null", "missing", ".", "-", "--", "–", "—", "??", "\\n"}
    | {"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}
    | {marker.casefold() for marker in MISSING}
)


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
