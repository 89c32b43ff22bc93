"""The results in plain sentences, for the report and the terminal."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from numpyro_dagmix._app.graph_plots import links
from numpyro_dagmix._app.style import BySubgroup
from numpyro_dagmix._posterior.effects.effect import Effect
from numpyro_dagmix._posterior.effects.identification import (
    descendant_probabilities,
    shrinkage_warnings,
)
from numpyro_dagmix._posterior.fit import Fit
from numpyro_dagmix._posterior.summaries import subgroups
from numpyro_dagmix._words import counted, first_few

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
        self.listed = range(min(self.count, subgroups.MOST_LISTED))
        self.drawn = range(min(self.count, MOST_DRAWN))

    @cached_property
    def summary(self) -> pd.DataFrame:
        return self.fit.subgroups().summary()

    @property
    def sizes(self) -> list[int]:
        """The expected number of subjects in each subgroup."""
        return self.draws.membership.sum(0).round().astype(int).tolist()

    def sentence(self) -> str:
        return subgroups.count(self.draws)

    def marks(self, number: int) -> list[str]:
        return subgroups.marks(self.draws, number)

    def descriptions(self) -> list[str]:
        """A line for each listed subgroup, unless there is only one."""
        return [f"{name}: {text}." for name, text in subgroups.facts(self.draws)]

    def doubts(self) -> list[str]:
        return subgroups.doubts(self.draws)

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


LIKELY_DESCENDANT = 0.3


def percent(probability: float) -> str:
    """Finitely many draws never show certainty."""
    if probability > 0.99:
        return "over 99%"
    return "under 1%" if probability < 0.01 else f"{probability:.0%}"


def points(difference: float) -> str:
    return f"{100 * difference:+.1f}" if abs(difference) >= 0.0005 else "0.0"


@dataclass(frozen=True)
class Findings:
    fit: Fit
    effect: Effect | None = None
    one_group: Effect | None = None
    notes: list[str] = field(default_factory=list)

    @cached_property
    def subgroups(self) -> SubgroupFindings:
        return SubgroupFindings(self.fit)

    @property
    def ratio(self) -> bool:
        return self.effect is not None and self.effect._ratio

    @property
    def unit(self) -> str:
        return "ratio of probabilities" if self.ratio else "percentage points"

    def number(self, value: float) -> str:
        return f"{value:.2f}" if self.ratio else points(value)

    def interval(self, row: pd.Series) -> str:
        return f"{self.number(row['lower'])} to {self.number(row['upper'])}"

    def estimates(self) -> list[tuple[str, int, pd.Series]]:
        """A name, a number of subjects and a summary, whose first entry is the estimate."""
        if self.effect is None:
            return []
        effects, total = self.effect.by_subgroup(), len(self.fit.table.codes)
        rows = [("Everyone", total, self.effect.average().iloc[0])]
        if self.subgroups.count > 1:
            sizes = self.subgroups.sizes
            rows += [(f"Subgroup {k}", sizes[k], effects.iloc[k]) for k in self.subgroups.listed]
        if self.one_group is not None:
            rows.append(("One-group model", total, self.one_group.average().iloc[0]))
        return rows

    def answer(self) -> list[str]:
        """The first sentence is the headline."""
        if self.effect is None:
            return [self.subgroups.sentence()]
        return [
            self._average(self.effect),
            self.subgroups.sentence(),
            *self._differences(self.effect),
        ]

    def _average(self, effect: Effect) -> str:
        if effect.direction == "excluded":
            return (
                "The constraints allow no path from the treatment to the outcome, so there is no "
                "effect by assumption: the data were not asked."
            )
        row, null = effect.average().iloc[0], float(self.ratio)
        size = f"a factor of {row.iloc[0]:.2f}" if self.ratio else points(row.iloc[0])
        amount = f"{size}{'' if self.ratio else ' percentage points'}"
        amount += f" (95% interval {self.interval(row)})"
        subject = f"the probability that {effect._outcome_words}"
        action = f"setting {effect._question.settings(self.fit.table, 'to')}"
        asked = effect._question.contrasted, effect._question.outcome, effect.p_no_path
        if row["lower"] <= null <= row["upper"] and shrinkage_warnings(effect._posterior, *asked):
            return (
                f"This fit cannot say how much {action} changes {subject}: its prior on graphs "
                f"shrinks the estimate towards no effect, to {amount}."
            )
        if row["lower"] <= null <= row["upper"]:
            return f"No clear effect on average: {action} changes {subject} by {amount}."
        verb = "raises" if row["lower"] > null else "lowers"
        return f"On average, {action} {verb} {subject}: a change of {amount}."

    def _differences(self, effect: Effect) -> list[str]:
        if self.subgroups.count < 2 or effect.direction == "excluded":
            return []
        centres = effect.by_subgroup().iloc[self.subgroups.listed, 0].to_numpy()
        low, high = np.argsort(centres, kind="stable")[[0, -1]].tolist()
        gaps = effect._subgroup_gaps(high, low)
        ends = (
            f"from {self.number(centres[low])} in subgroup {low} to "
            f"{self.number(centres[high])} in subgroup {high}"
        )
        # The two are the extremes of many pairs, which a Bonferroni correction allows for.
        pairs = math.comb(len(centres), 2)
        if len(gaps) and np.quantile(gaps, 0.025 / pairs) > 0:
            return [
                f"The effect differs between subgroups, {ends}; the probability that it is higher "
                f"in subgroup {high} is {percent((gaps > 0).mean())}."
            ]
        return [
            f"The subgroups' effects range {ends}, but the data do not clearly tell them apart."
        ]

    def warnings(self) -> list[str]:
        """Every reason for care but the verdict on the main fit."""
        found = [*self.fit.warnings, *self.fit.table.notices]
        if self.effect is not None:
            found += [*self.effect.warnings, *self._open_order(self.effect)]
        if self.one_group and not Fit(self.one_group._posterior).diagnostics().converged:
            found.append("The one-group model did not converge, so that comparison is rough.")
        return list(dict.fromkeys(found))

    def _open_order(self, effect: Effect) -> list[str]:
        """A confounder that a graph takes for a consequence is not adjusted for."""
        posterior, question = effect._posterior, effect._question
        chances = descendant_probabilities(posterior, question.treatments)
        free = np.array(posterior.rules.allowed[:, question.treatments].any(1))
        free[question.outcome] = False
        doubtful = np.flatnonzero(free & (chances >= LIKELY_DESCENDANT))
        if not len(doubtful):
            return []
        listed = first_few(
            (f"{posterior.table.names[c]!r} ({chances[c]:.0%})" for c in doubtful), 8
        )
        return [
            f"The graphs often take these columns for consequences of the treatment, and then do "
            f"not adjust for them: {listed}. If they came before it, say so with "
            "Constraints(tiers=...) and fit again."
        ]

    def constraints(self) -> list[str]:
        given, sentences = self.fit.constraints, []
        if given.responses:
            sentences.append(f"Responses, which cause nothing else: {', '.join(given.responses)}.")
        if given.exogenous:
            sentences.append(
                f"Caused by no column outside this list: {', '.join(given.exogenous)}."
            )
        if given.tiers:
            sentences.append(f"Order in time: {'; then '.join(map(', '.join, given.tiers))}.")
        for word, edges in (("Ruled out", given.forbidden), ("Always present", given.required)):
            if edges:
                sentences.append(f"{word}: {'; '.join(map(' → '.join, edges))}.")
        if given.max_parents is not None:
            sentences.append(f"A column has at most {counted(given.max_parents, 'direct cause')}.")
        return sentences or ["No constraint was given, so any column may cause any other."]
