"""Subgroups in words: how many there are, what marks each, and what is in doubt."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from numpyro_dagmix._queries.merging import Matches
from numpyro_dagmix._queries.subgroups import SubgroupDraws
from numpyro_dagmix._table.table import Column, Table
from numpyro_dagmix._words import counted, listed, quoted
from numpyro_dagmix._xla.arrays import starts

MOST_LISTED, MOST_MARKS = 12, 3
LEAST_LEVEL_GAP, LEAST_LINK_GAP = 0.1, 0.5  # in probability, from the other subgroups
NO_AND_YES = (("no", "yes"), ("n", "y"), ("false", "true"), ("0", "1"), ("0.0", "1.0"))
MOST_NAMED_LEVELS, FEWEST_AT_A_LEVEL = 20, 10
NOTABLE = 0.1  # of the draws or of the subjects, for a doubt to be mentioned


def count(subgroups: SubgroupDraws) -> str:
    """The number of subgroups and their shares, and whether they are only steps, in words."""
    subjects = counted(len(subgroups.row_weights), "subject")
    if subgroups.count == 1:
        return f"No distinct subgroups were found: the {subjects} form one subgroup."
    shares = listed([f"{share:.0%}" for share in subgroups.shares.averages.mean], MOST_LISTED)
    if subgroups.steps:
        order = listed(list(map(str, subgroups.steps)), MOST_LISTED)
        return (
            f"The {subjects} fall into {subgroups.count} subgroups that are only steps of one "
            f"scale, with shares of {shares}. One continuous trait describes the subjects better "
            f"than distinct kinds do, and along it the subgroups run {order}."
        )
    return f"The {subjects} fall into {subgroups.count} subgroups, with shares of {shares}."


def share(subgroups: SubgroupDraws, number: int) -> str:
    """A subgroup's share with its interval, as in "27% (18% to 36%)"."""
    lower, upper = subgroups.shares.interval[:, number]
    return f"{subgroups.shares.averages.mean[number]:.0%} ({lower:.0%} to {upper:.0%})"


def facts(subgroups: SubgroupDraws) -> list[tuple[str, str]]:
    """A name and a line for each of the largest subgroups, unless there is only one."""
    numbers = range(min(subgroups.count, MOST_LISTED) if subgroups.count > 1 else 0)
    return [
        (f"Subgroup {k}", f"{share(subgroups, k)}; {'; '.join(marks(subgroups, k))}")
        for k in numbers
    ]


def marks(subgroups: SubgroupDraws, number: int) -> list[str]:
    """What sets one of several subgroups apart: some levels or means, or else its mechanisms.

    They are picked for differing most, which would bias their intervals, so they have none.
    """
    gaps = sorted(
        [*_level_marks(subgroups, number), *_mean_marks(subgroups, number)],
        key=lambda mark: (subgroups.differences[mark.column] <= 0.5, -mark.gap),
    )
    found = (
        [mark.text for mark in gaps]
        or _link_marks(subgroups, number)
        or _mechanism_marks(subgroups)
    )
    return found[:MOST_MARKS] or ["no single column or link sets it apart"]


class _Mark(NamedTuple):
    """A column on which a subgroup stands out."""

    column: int
    gap: float  # from the other subgroups, as a difference in probability
    text: str


def _in_the_others(subgroups: SubgroupDraws, values: np.ndarray, number: int) -> np.ndarray:
    """The mean of `values`, by subgroup, over all the subgroups but one."""
    shares = np.delete(subgroups.shares.averages.mean, number)
    return np.average(np.delete(values, number, 0), 0, shares + 1e-12)


def _mean_marks(subgroups: SubgroupDraws, number: int) -> Iterator[_Mark]:
    """Each numeric column's mean, where the difference is clear."""
    table = subgroups.posterior.table
    for name in table.scales or ():
        found = subgroups.means[subgroups.means["column"] == name]
        own, others = (
            found.iloc[number],
            _in_the_others(subgroups, found["mean"].to_numpy(), number),
        )
        spread = np.hypot(own["sd"], _in_the_others(subgroups, found["sd"].to_numpy(), number))
        # The total variation distance between two normal laws with these means and one spread.
        gap = math.erf(abs(own["mean"] - others) / max(2 * spread, 1e-300))
        if gap >= LEAST_LEVEL_GAP and not own["lower"] <= others <= own["upper"]:
            digits = max(0, 1 - math.floor(math.log10(abs(own["mean"] - others))))
            means = f"{own['mean']:,.{digits}f}, against {others:,.{digits}f}"
            yield _Mark(table.names.index(name), gap, f"{name}: mean {means} in the others")


def _level_marks(subgroups: SubgroupDraws, number: int) -> Iterator[_Mark]:
    """Each categorical column's most over-represented level, where the difference is clear."""
    profiles, table = subgroups.profiles, subgroups.posterior.table
    own, lower = profiles.averages.mean[number], profiles.interval[0, number]
    others = _in_the_others(subgroups, profiles.averages.mean, number)
    clear = np.where((own - others >= LEAST_LEVEL_GAP) & (lower > others), own - others, 0)
    for position, first in enumerate(starts(np.array(table.num_levels))):
        column = table.columns[position]
        gaps = clear[first : first + len(column.levels)]
        if (
            gaps.any()
            and column.name not in (table.scales or ())
            and not may_name_subjects(table, column)
        ):
            answers = tuple(str(level).casefold() for level in column.levels)
            place = 1 if answers in NO_AND_YES else gaps.argmax()
            name = column.name + f" is {column.levels[place]}" * (answers not in NO_AND_YES)
            shares = f"{own[first + place]:.0%}, against {others[first + place]:.0%}"
            yield _Mark(position, gaps.max(), f"{name}: {shares} in the others")


def may_name_subjects(table: Table, column: Column) -> bool:
    """Whether a column has so many rare labels that a list of them could name people."""
    if column.cuts is not None or len(column.levels) <= MOST_NAMED_LEVELS:
        return False
    codes = table.codes[:, table.names.index(column.name)]
    return bool(np.median(np.bincount(codes[codes >= 0], minlength=1)) < FEWEST_AT_A_LEVEL)


def _link_marks(subgroups: SubgroupDraws, number: int) -> list[str]:
    """The pairs of columns whose link is much more or much less probable than in the others."""
    names, links = subgroups.posterior.table.names, subgroups.links.mean
    gaps = np.triu(links[number] - _in_the_others(subgroups, links, number))
    pairs = sorted(np.argwhere(np.abs(gaps) >= LEAST_LINK_GAP).tolist(), key=lambda p: -gaps[*p])
    return [
        f"{names[a]} and {names[b]} are {'linked' if gaps[a, b] > 0 else 'not linked'}, unlike in "
        "the others"
        for a, b in pairs
    ]


def _mechanism_marks(subgroups: SubgroupDraws) -> list[str]:
    """The columns that the model finds to differ, where it does not assume that all do."""
    if subgroups.posterior.draws.shared is None:
        return []
    names, likeliest = (
        subgroups.posterior.table.names,
        np.argsort(-subgroups.differences, kind="stable"),
    )
    return [
        f"{names[column]} has a mechanism of its own"
        for column in likeliest
        if subgroups.differences[column] > 0.5
    ]


def _merges(matches: Matches) -> list[str]:
    """Sentences on the clusters that were found, but are not counted as subgroups."""
    found = []
    if matches.piled:
        found.append(
            f"Clusters that only follow a pile at one value of {quoted(matches.piled)} count as "
            "one subgroup."
        )
    if matches.shaped:
        found.append(
            f"Clusters that only follow the shape of {quoted(matches.shaped)} count as one "
            "subgroup, since a curved relation, skewed noise or a continuous trait predicts those "
            "numbers better. Leave out any column that is computed from others, as it can hide "
            "subgroups."
        )
    return found


def doubts(subgroups: SubgroupDraws) -> list[str]:
    """Sentences on subgroups that are often absent or split, and on subjects who are in none."""
    found = _merges(subgroups.matches)
    absent, split = 1 - subgroups.held.mean(0), subgroups.split.mean(0)
    for number in range(min(subgroups.count, MOST_LISTED)):
        if absent[number] >= NOTABLE:
            found.append(f"Subgroup {number} is absent from {absent[number]:.0%} of the draws.")
        if split[number] >= NOTABLE and not subgroups.matches.merged:
            name = f"Subgroup {number}" if subgroups.count > 1 else "It"
            found.append(
                f"{name} is split into several clusters in {split[number]:.0%} of the draws."
            )
    if (further := subgroups.unmatched_shares > 0).mean() >= NOTABLE:
        size = subgroups.unmatched_shares[further].mean()
        found.append(
            f"In {further.mean():.0%} of the draws, about {size:.0%} of the subjects form further "
            "clusters."
        )
    if (outside := 1 - subgroups.shares.averages.mean.sum()) >= NOTABLE:
        found.append(f"On average, {outside:.0%} of the subjects are in no subgroup.")
    return found
