"""The subgroups in sentences, for printing a fit and for the report."""

import numpy as np

from numpyro_dagmix._summaries.subgroups import SubgroupDraws
from numpyro_dagmix._words import counted, listed

MOST_LISTED, MOST_MARKS = 12, 3
LEAST_LEVEL_GAP, LEAST_LINK_GAP = 0.1, 0.5  # in probability, from the other subgroups
NOTABLE = 0.1  # of the draws or of the subjects, for a doubt to be mentioned


def count(subgroups: SubgroupDraws) -> str:
    """A sentence with the number of subgroups and their shares."""
    subjects = counted(len(subgroups.row_weights), "subject")
    if subgroups.count == 1:
        return f"No distinct subgroups were found: the {subjects} form one subgroup."
    shares = listed([f"{share:.0%}" for share in subgroups.shares.averages.mean], MOST_LISTED)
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
    """What sets one of several subgroups apart: some levels, or else some links of its graph.

    They are picked for differing most, which would bias their intervals, so they have none.
    """
    found = _level_marks(subgroups, number) or _link_marks(subgroups, number)
    return found[:MOST_MARKS] or ["no single column or link sets it apart"]


def _in_the_others(subgroups: SubgroupDraws, values: np.ndarray, number: int) -> np.ndarray:
    """The mean of `values`, by subgroup, over all the subgroups but one."""
    shares = np.delete(subgroups.shares.averages.mean, number)
    return np.average(np.delete(values, number, 0), 0, shares + 1e-12)


def _level_marks(subgroups: SubgroupDraws, number: int) -> list[str]:
    """Each column's most over-represented level, where the difference is clear."""
    profiles = subgroups.profiles
    own, lower = profiles.averages.mean[number], profiles.interval[0, number]
    others = _in_the_others(subgroups, profiles.averages.mean, number)
    levels = [(c.name, level) for c in subgroups.posterior.table.columns for level in c.levels]
    found: dict[str, str] = {}
    for place in np.argsort(others - own, kind="stable"):
        if own[place] - others[place] >= LEAST_LEVEL_GAP and lower[place] > others[place]:
            name, level = levels[place]
            mark = f"{name} is {level} for {own[place]:.0%} (others {others[place]:.0%})"
            found.setdefault(name, mark)
    return list(found.values())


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


def doubts(subgroups: SubgroupDraws) -> list[str]:
    """Sentences on subgroups that are often absent or split, and on subjects who are in none."""
    found = []
    absent, split = 1 - subgroups.held.mean(0), subgroups.split.mean(0)
    for number in range(min(subgroups.count, MOST_LISTED)):
        if absent[number] >= NOTABLE:
            found.append(f"Subgroup {number} is absent from {absent[number]:.0%} of the draws.")
        if split[number] >= NOTABLE:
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
