"""The tables of the report's sections on subgroups and their graphs."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from numpyro_dagmix._fit.result import Fit
from numpyro_dagmix._report.graph_plots import links
from numpyro_dagmix._report.groupings import BySubgroup
from numpyro_dagmix._summaries import subgroup_words

MOST_DRAWN = 8  # subgroups that get a graph, and a place in the plot of profiles
SURE = 0.8  # a subject's probability of its likeliest subgroup


class LevelRow(NamedTuple):
    """One level of one column, with a `mean`, `lower` and `upper` for each listed subgroup."""

    column: str
    level: object
    overall: float
    cells: list[tuple[float, float, float]]


class LinkRow(NamedTuple):
    """One link of a subgroup's graph, with its least and greatest probability in any chain."""

    parent: str
    sign: str
    child: str
    probability: float
    least: float
    greatest: float


class SubgroupFindings:
    """What the report says of a fit's subgroups."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.grouping = fit, BySubgroup(fit)
        self.draws, self.count = self.grouping.draws, self.grouping.draws.count
        self.listed = range(min(self.count, subgroup_words.MOST_LISTED))
        self.drawn = range(min(self.count, MOST_DRAWN))

    @cached_property
    def summary(self) -> pd.DataFrame:
        return self.fit.subgroups().summary()

    @property
    def sizes(self) -> list[int]:
        """The expected number of subjects in each subgroup."""
        return self.draws.membership.sum(0).round().astype(int).tolist()

    def sentence(self) -> str:
        return subgroup_words.count(self.draws)

    def marks(self, number: int) -> list[str]:
        return subgroup_words.marks(self.draws, number)

    def descriptions(self) -> list[str]:
        """A line for each listed subgroup, unless there is only one."""
        return [f"{name}: {text}." for name, text in subgroup_words.facts(self.draws)]

    def doubts(self) -> list[str]:
        return subgroup_words.doubts(self.draws)

    def level_rows(self) -> list[LevelRow]:
        profiles = self.grouping.profiles()
        cells = profiles[["mean", "lower", "upper"]].to_numpy().reshape(self.count, -1, 3)
        levels = profiles[profiles["subgroup"] == 0].itertuples()
        return [
            LevelRow(row.column, row.level, row.overall, cells[self.listed, place].tolist())
            for place, row in enumerate(levels)
        ]

    def separation(self) -> str:
        """How sure the subjects' likeliest subgroups are."""
        likeliest = self.draws.membership.max(1)
        return (
            f"A subject's likeliest subgroup has a probability of {likeliest.mean():.0%} on "
            f"average, and of {SURE:.0%} or more for {(likeliest >= SURE).mean():.0%} of them."
        )

    def classification(self) -> list[tuple[int, int, Float[np.ndarray, " subgroup+1"]]]:
        """Each subgroup, the number whose likeliest it is, and their mean probabilities.

        The last probability is that of no listed subgroup.
        """
        membership, likeliest = self.draws.membership[:, self.listed], self.grouping.assignment()
        members = {number: membership[likeliest == number] for number in self.listed}
        return [
            (number, len(rows), np.append(rows.mean(0), max(1 - rows.mean(0).sum(), 0)))
            for number, rows in members.items()
            if len(rows)
        ]

    def link_rows(self, number: int) -> list[LinkRow]:
        """The links of a subgroup's graph, the most probable first."""
        names, by_chain = self.fit.table.names, self.draws.links.chain_means[:, number]
        rows = [
            LinkRow(
                names[parent],
                "→" if link.directed else "–",
                names[child],
                link.probability,
                np.nanmin(by_chain[:, parent, child]),
                np.nanmax(by_chain[:, parent, child]),
            )
            for (parent, child), link in links(self.grouping, number).items()
        ]
        return sorted(rows, key=lambda row: -row.probability)
