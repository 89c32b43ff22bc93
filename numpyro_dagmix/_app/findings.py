"""The results of a fit or of an effect in plain words, for the report and the terminal."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from numpyro_dagmix._api.effect import MOST_ERROR, Effect, draws_of
from numpyro_dagmix._api.fit import Fit
from numpyro_dagmix._api.study import Study
from numpyro_dagmix._convergence.rivals import in_doubt
from numpyro_dagmix._errors import Notice
from numpyro_dagmix._queries import descriptions
from numpyro_dagmix._queries.divisions import close_rivals
from numpyro_dagmix._queries.effects import identification
from numpyro_dagmix._queries.subgroups import subgroup_draws
from numpyro_dagmix._run.posterior import posterior_of
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._words import listed, printable

# Notices of these kinds would change the answer, so they stand beside the headline.
SERIOUS_KINDS = ("answer", "subjects")
MOST_LEADING = 30  # columns that a report shows without folding, if the model ranks them
COMPARED = ("elpd_loo", "se", "entropy", "smallest_share", "converged")


def percent(probability: float) -> str:
    """A probability in words that never claim certainty, which finitely many draws cannot show."""
    if probability > 0.99:
        return "over 99%"
    return "under 1%" if probability < 0.01 else f"{probability:.0%}"


def points(difference: float) -> str:
    """A difference of probabilities in percentage points, with its sign."""
    return f"{100 * difference:+.1f}" if abs(difference) >= 0.0005 else "0.0"


def figure(value: float, size: float) -> str:
    """A number with the decimals that give three figures to one of this `size`, or "-" for NaN."""
    decimals = 2 if 0.1 <= size < 10 or not size else max(2 - math.floor(math.log10(size)), 0)
    return "-" if math.isnan(value) else f"{value:,.{decimals}f}"


def serious(warning: str) -> bool:
    """Whether a warning would change the answer."""
    return isinstance(warning, Notice) and warning.kind in SERIOUS_KINDS


def shorten(text: object, most: int) -> str:
    """One line of at most so many letters. It is cut in the middle, as names differ at the end."""
    line, tail = printable(text), most // 3
    return line if len(line) <= most else f"{line[: most - tail - 1]}…{line[-tail:]}"


class Row(NamedTuple):
    """One line of a table of effects."""

    name: str
    size: int
    summary: pd.Series  # with the estimate first, and `lower`, `upper` and `p_positive`
    heading: str = ""  # of the rows from this one on
    subgroup: int | None = None
    arms: tuple[str, ...] = ()  # the treated and the control arm's rows and events, as text

    @property
    def estimate(self) -> float:
        return self.summary.iloc[0]


class Line(NamedTuple):
    """One column, or one of its levels, in a table with the subgroups across."""

    column: str
    level: object
    cells: list[tuple[str, str]]  # each subgroup's mean and interval
    overall: str
    spreads: list[str]  # each subgroup's standard deviation, or ""


class Findings:
    """What is reported of a fit's subgroups and graphs. The subclasses add an effect."""

    title, template = "Subgroups and their graphs", "fit.html"
    effect: Effect | Study | None = None
    rows: Sequence[Row] = ()  # the table of effects, with everyone's first
    subgroup_rows: Sequence[Row] = ()  # the subgroups' effects, if `rows` leaves them out
    unit, ratio = "percentage points", False
    decimals = 1  # of the effects in that unit
    noun = "subject"  # for a row of the table
    outside: pd.DataFrame | None = None  # from `Subgroups.summarise`
    comparison: pd.DataFrame | None = None  # from `compare_subgroups`

    def __init__(self, fit: Fit, notes: Sequence[str] = (), study: Study | None = None) -> None:
        self.fit, self.notes, self.posterior = fit, notes, posterior_of(fit)
        self.result = fit if study is None else study
        self.diagnostics = self.result.diagnostics()
        self.subgroups = subgroup_draws(self.posterior)
        self.listed = range(min(self.subgroups.count, descriptions.MOST_LISTED))
        # A study's mixture may see units, so its rows and columns can be fewer than the table's.
        self.table, self.mixture_rows = fit.table, np.arange(len(fit.table.codes))

    def add(
        self, summarise: pd.DataFrame | Table | None = None, compare: pd.DataFrame | None = None
    ) -> None:
        """Report outside columns by subgroup too, and a table of fits by number of subgroups."""
        if compare is not None and not set(COMPARED) <= set(getattr(compare, "columns", ())):
            raise ValueError("compare must be the table that dm.compare_subgroups returns.")
        self.outside = None if summarise is None else self.fit.subgroups().summarise(summarise)
        self.comparison = compare

    def answer(self) -> list[str]:
        """The sentences that open the report, with the headline first."""
        return [*self._about_rivals(), *self._about_subgroups()]

    @cached_property
    def differences(self) -> pd.Series | None:
        """Each column's probability of differing, from the highest, if the model learned that."""
        if self.posterior.draws.shared is None or self.subgroups.count == 1:
            return None
        chances = self.fit.subgroups().differences()["probability"]
        # Columns that surely differ keep the table's order.
        return chances.iloc[np.argsort(-chances.to_numpy().round(2), kind="stable")]

    @cached_property
    def leading(self) -> list[str]:
        """The columns that a report shows first. It folds the others away."""
        if self.differences is None:
            return list(self.fit.table.names)
        count = int((self.differences > 0.5).sum()) or MOST_LEADING
        return self.differences.index[: min(count, MOST_LEADING)].tolist()

    def _about_subgroups(self) -> list[str]:
        """Sentences on how many subgroups there are, and on the columns that set them apart."""
        found = [descriptions.count(self.subgroups)]
        if self.differences is None:
            return found
        names = [shorten(name, 40) for name in self.differences.index[self.differences > 0.5]]
        if 0 < len(names) < len(self.differences):
            share = f"{len(names)} of the {len(self.differences)} columns"
            found.append(f"They differ in {share}: {listed(names, 8)}.")
        return found

    def _about_rivals(self) -> list[str]:
        """A sentence if the division of the subjects that is reported may not be the only one."""
        if close_rivals(self.posterior):
            return [
                "The table supports several divisions of its subjects, and the subgroups reported "
                "here are those of the best one found."
            ]
        if in_doubt(self.posterior):
            return [
                "The table may support a better division of its subjects, since only one group of "
                "chains found the one reported here."
            ]
        return []

    def summary(self) -> str:
        """What the terminal shows above the table of effects."""
        facts = [f"{name}: {text}." for name, text in descriptions.facts(self.subgroups)]
        details = [f"  {line}" for line in facts + descriptions.doubts(self.subgroups)]
        caption = [] if self.effect is None else ["", self.effect.description]
        return "\n".join(["", *self.answer(), *details, *self._further_lines(), *caption])

    def _further_lines(self) -> list[str]:
        """The fits by number of subgroups and the outside columns, if they were asked for."""
        lines = []
        if self.comparison is not None:
            lines += ["", "By number of subgroups:"]
            lines += [
                f"  {row.Index}: elpd_loo {row.elpd_loo:.1f} (se of its gap to the best "
                f"{row.se:.1f}); entropy {figure(row.entropy, 1)}; smallest share "
                f"{row.smallest_share:.0%}{'' if row.converged else '; not converged'}"
                for row in self.comparison.itertuples()
            ]
        if self.outside is not None:
            lines += ["", "Outside columns by subgroup, corrected for misclassification:"]
            for line in self.by_column(self.outside):
                name = line.column if line.level is None else f"{line.column} is {line.level}"
                cells = "; ".join(f"{mean} ({interval})" for mean, interval in line.cells)
                lines.append(f"  {shorten(name, 60)}: {cells}")
        return lines

    def by_column(self, summary: pd.DataFrame) -> list[Line]:
        """A summary by subgroup and column, as the lines of a table with the subgroups across."""
        values = summary[["mean", "lower", "upper"]].to_numpy(float)
        values = values.reshape(self.subgroups.count, -1, 3).swapaxes(0, 1)[:, self.listed]
        spreads = summary.reindex(columns=["sd"]).to_numpy(float).reshape(self.subgroups.count, -1)
        rows, lines = summary.head(len(values)).to_dict("records"), []
        for row, own, sds in zip(rows, values, spreads[self.listed].T, strict=True):
            text = partial(figure, size=np.fmax.reduce(np.abs(own), None, initial=0.0))
            cells = [(text(mean), f"{text(lower)} to {text(upper)}") for mean, lower, upper in own]
            shown = ["" if np.isnan(sd) else text(sd) for sd in sds]
            lines.append(Line(row["column"], row.get("level"), cells, text(row["overall"]), shown))
        return lines

    def warnings(self) -> list[str]:
        """Every reason for care but the verdict on the chains."""
        return list(dict.fromkeys([*self.result.warnings, *self.fit.table.notices]))

    def number(self, value: float) -> str:
        """An effect as text, in `unit`."""
        if self.ratio or self.unit == Findings.unit:
            return f"{value:.2f}" if self.ratio else points(value)
        rounded = round(value, self.decimals) + 0  # adding 0 turns -0.0 into 0.0
        return f"{rounded:{'+' if rounded else ''},.{self.decimals}f}"

    def interval(self, row: Row) -> str:
        """A row's 95% interval as text, in `unit`."""
        return f"{self.number(row.summary['lower'])} to {self.number(row.summary['upper'])}"

    def _subgroup_rows(self, effects: pd.DataFrame, heading: str = "") -> list[Row]:
        """A row for each listed subgroup, with its expected number of subjects."""
        sizes = self.subgroups.membership[self.mixture_rows].sum(0).round().astype(int).tolist()
        return [
            Row(f"Subgroup {k}", sizes[k], effects.iloc[k], "" if k else heading, k)
            for k in self.listed
        ]

    def _headline(self, action: str, quantity: str, shrunk: bool = False, among: str = "") -> str:
        """The average effect in a sentence.

        `shrunk` is whether the prior pulls it to none, and `among` names an arm that it is for.
        """
        average = f"average among {among}" if among else "average"
        row, null = self.rows[0], float(self.ratio)
        amount = "a factor of " * self.ratio + self.number(row.estimate)
        amount += f" {self.unit}" if self.unit == Findings.unit else ""
        amount += f" (95% interval {self.interval(row)})"
        if not row.summary["lower"] <= null <= row.summary["upper"]:
            verb = "raises" if row.summary["lower"] > null else "lowers"
            return f"On {average}, {action} {verb} {quantity}: a change of {amount}."
        if shrunk:
            return (
                f"This fit cannot say how much {action} changes {quantity}: its prior on graphs "
                f"shrinks the estimate towards no effect, to {amount}."
            )
        return f"No clear effect on {average}: {action} changes {quantity} by {amount}."


class EffectFindings(Findings):
    """What is reported of an effect through a fit's graphs, beside that of `one_group` if given."""

    effect: Effect

    def __init__(self, effect: Effect, one_group: Effect | None, notes: Sequence[str] = ()) -> None:
        super().__init__(Fit(posterior_of(effect)), notes)
        self.effect, self.one_group, self.draws = effect, one_group, draws_of(effect)
        table, question = self.fit.table, self.draws.question
        causes = " and ".join(table.names[c] for c in np.flatnonzero(question.treatments))
        outcome = table.names[question.outcome]
        self.title = f"The effect of {causes} on {outcome}"
        if self.draws.ratio:
            self.ratio = True
            self.unit = f"ratio of {'means' if question.of_mean else 'probabilities'}"
        elif question.of_mean:
            self.unit = f"units of {outcome}"
            self.decimals = max(2 - math.floor(math.log10(question.unit(table))), 0)
        self.by_subgroup = effect.by_subgroup()
        self.rows = [Row("Everyone", len(table.codes), effect.average().iloc[0])]
        if self.subgroups.count > 1:
            self.rows += self._subgroup_rows(self.by_subgroup)
        if one_group is not None:
            self.rows += [Row("One-group model", len(table.codes), one_group.average().iloc[0])]

    def answer(self) -> list[str]:
        if self.effect.direction == "excluded":
            return [
                *self._about_rivals(),
                "The constraints allow no path from the treatment to the outcome, so there is no "
                "effect by assumption: the data were not asked.",
                *self._about_subgroups(),
            ]
        table, question = self.fit.table, self.draws.question
        shrunk = identification.shrinkage_warnings(
            self.draws.posterior, question.contrasted, question.outcome, self.effect.p_no_path
        )
        action = f"setting {question.settings(table, 'to')}"
        headline = self._headline(action, question.quantity(table), bool(shrunk))
        contrast = [self._about_variation()] if self.subgroups.count > 1 else []
        return [" ".join([*self._about_rivals(), headline]), *self._about_subgroups(), *contrast]

    def _about_variation(self) -> str:
        """A sentence on whether the subgroups with the least and the greatest effect differ."""
        centres = self.by_subgroup.iloc[self.listed, 0].to_numpy()
        low, high = pair = np.argsort(centres, kind="stable")[[0, -1]]
        least, greatest = self.draws.pooled(self.draws.parts[..., pair]).value
        gaps = (greatest - least)[self.draws.held[:, pair].all(1)]
        ends = (
            f"from {self.number(centres[low])} in subgroup {low} to "
            f"{self.number(centres[high])} in subgroup {high}"
        )
        # The two are the extremes of many pairs, which a Bonferroni correction allows for.
        if len(gaps) and np.quantile(gaps, 0.025 / math.comb(len(centres), 2)) > 0:
            return (
                f"The effect differs between subgroups, {ends}; the probability that it is higher "
                f"in subgroup {high} is {percent((gaps > 0).mean())}."
            )
        return f"The subgroups' effects range {ends}, but the data do not clearly tell them apart."

    def warnings(self) -> list[str]:
        found = [*super().warnings(), *self.effect.warnings]
        # Only that model's effect is shown, so it is no matter if its chains differ on an edge.
        pooled = self.one_group and draws_of(self.one_group)
        most = MOST_ERROR * self.draws.question.unit(self.fit.table)
        if pooled and not pooled.averages(pooled.parts).error.max() <= most:
            found.append("The one-group model did not converge, so that comparison is rough.")
        return list(dict.fromkeys(found))
