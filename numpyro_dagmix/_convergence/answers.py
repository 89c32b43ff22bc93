"""The default criteria, for many short chains: that the answers which users read are known.

The answers are each subgroup's share, profile and edge probabilities, and any effects that the run
was asked for. Each must have a small Monte Carlo error, and the groups of chains must agree on it.
If the chains hold several divisions of the subjects, the answers are those of the best.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from numpyro_dagmix._convergence.rivals import groups_of, in_doubt, rivals_in_words
from numpyro_dagmix._convergence.rule import Check, Criteria, longest
from numpyro_dagmix._convergence.traces import Traces
from numpyro_dagmix._queries.divisions import divisions
from numpyro_dagmix._queries.effects.interventions import subgroup_effects
from numpyro_dagmix._queries.effects.questions import Question
from numpyro_dagmix._queries.monte_carlo import Averages
from numpyro_dagmix._queries.subgroups import subgroup_draws
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._words import counted, listed

ALLOWED_ERRORS = {"shares": 0.015, "profiles": 0.025, "edge probabilities": 0.05, "effects": 0.01}
MOST_NESTED_R_HAT = 1.05
# One chain's visit to a rare edge raises R-hat however little it moves the answer. So R-hat counts
# only where the standard deviation of the groups' means is over so many allowed errors.
NOTABLE_SPREAD = 1.5
KINDS_OF_QUESTION = {"graphs": ("edge probabilities",), "subgroups": ("shares", "profiles")}


@dataclass(frozen=True)
class AnswerDraws:
    """One kind of answer, by subgroup and then by item."""

    kind: str
    averages: Averages
    groups: Int[np.ndarray, " chain"]
    describe: Callable[..., str]  # an item in words, from its indices after the subgroup's

    @property
    def nested_r_hat(self) -> float:
        """The nested R-hat of the answer on which the groups of chains differ most."""
        worst = np.nan_to_num(self.averages.group_variance(self.groups)).argmax()
        return float(self.averages.nested_r_hat(self.groups).flat[worst])

    @cached_property
    def length_needed(self) -> Float[np.ndarray, "subgroup *item"]:
        """How many times as long the run must be for each answer to pass. Up to 1 is a pass.

        A squared error, and the excess of a squared R-hat over 1, fall in proportion to the length.
        """
        averages, allowed = self.averages, ALLOWED_ERRORS[self.kind]
        by_error = (averages.error / allowed) ** 2
        by_r_hat = (averages.nested_r_hat(self.groups) ** 2 - 1) / (MOST_NESTED_R_HAT**2 - 1)
        by_spread = averages.group_variance(self.groups) / (NOTABLE_SPREAD * allowed) ** 2
        by_groups = np.nan_to_num(np.minimum(by_r_hat, by_spread))
        return np.nan_to_num(np.maximum(by_error, by_groups), nan=math.inf, posinf=math.inf)

    def worst(self) -> str:
        """The answer that is furthest from passing, and how far the chains differ on it."""
        worst = np.unravel_index(self.length_needed.argmax(), self.length_needed.shape)
        by_chain = np.moveaxis(self.averages.chain_means, 0, -1)[worst]
        return (
            f"{self.describe(*worst[1:])} subgroup {worst[0]} (from {np.nanmin(by_chain):.2f} to "
            f"{np.nanmax(by_chain):.2f} by chain, for an error of {self.averages.error[worst]:.3f})"
        )


def answers_of(posterior: Posterior) -> list[AnswerDraws]:
    """Every kind of answer that a run waits for. Cached."""
    best, table = divisions(posterior)[0], posterior.table
    subgroups, groups, names = subgroup_draws(best.posterior), groups_of(best), table.names
    levels = [f"{c.name!r} being {level!r} in" for c in table.columns for level in c.levels]

    def effects(question: Question) -> AnswerDraws:
        words = f"the effect of setting {question.settings(table, 'to')} in"
        return AnswerDraws("effects", subgroup_effects(subgroups, question), groups, lambda: words)

    def compute() -> list[AnswerDraws]:
        return [
            AnswerDraws("shares", subgroups.shares.averages, groups, lambda: "the share of"),
            AnswerDraws("profiles", subgroups.profiles.averages, groups, levels.__getitem__),
            AnswerDraws(
                "edge probabilities",
                subgroups.edges,
                groups,
                lambda parent, child: f"the edge {names[parent]!r} → {names[child]!r} in",
            ),
            *(effects(Question.from_json(asked)) for asked in posterior.run.effects),
        ]

    return posterior.remember("answers", compute)


class Answers(Criteria):
    """R-hat and ESS fail on any short chains, so the traces are only shown."""

    whole = "answers"

    @cached_property
    def _strict(self) -> Traces:
        return Traces(self.posterior)

    @property
    def questions(self) -> tuple[str, ...]:
        return (*self._strict.questions, self.whole)

    @property
    def trace_names(self) -> list[str]:
        return self._strict.trace_names

    def checks(self, question: str) -> list[Check]:
        if question == "sites":
            return self._strict.checks(question)
        if question == "predictions":  # which use every division
            own = self._of_kinds(ALLOWED_ERRORS)
            return own if longest(own) <= 1 else self._strict.checks(question)
        sites = self.checks("sites") if question == self.whole and "sites" in self.questions else []
        return self._of_kinds(KINDS_OF_QUESTION.get(question, ALLOWED_ERRORS)) + sites

    def _of_kinds(self, kinds: Collection[str]) -> list[Check]:
        if in_doubt(self.posterior):  # no length is enough
            return [Check("division", math.inf, rivals_in_words(self.posterior)[0])]
        answers = [each for each in answers_of(self.posterior) if each.kind in kinds]
        worst = max(answers, key=lambda each: each.length_needed.max())
        if (needed := float(worst.length_needed.max())) <= 1:
            return [Check("answers", needed, "")]
        failing = [*dict.fromkeys(each.kind for each in answers if each.length_needed.max() > 1)]
        problem = (
            f"after {self.run.schedule.sweeps:,} sweeps, the chains differ on some "
            f"{listed(failing, len(failing))}, most on {worst.worst()}"
        )
        if failing == ["edge probabilities"]:  # as where an edge's direction sticks
            problem = f"the subgroups and their profiles have settled, but {problem}"
        return [Check("answers", needed, problem)]

    def _table(self) -> pd.DataFrame:
        """`Diagnostics.answers`."""
        rows = [
            (each.kind, each.averages.error.max(), ALLOWED_ERRORS[each.kind], each.nested_r_hat)
            for each in answers_of(self.posterior)
        ]
        table = pd.DataFrame(rows, columns=["answer", "mc_error", "allowed", "nested_r_hat"])
        return table.groupby("answer", sort=False).max()

    def figures(self) -> dict[str, Any]:
        fails = longest(self._of_kinds(ALLOWED_ERRORS)) > 1
        return self._strict.figures(predictions=fails) | {"answers": self._table()}

    def agreement(self) -> str:
        best, largest = divisions(self.posterior)[0], self._table()["mc_error"]
        errors = [f"{max(error, 0.001):.3f} in {kind}" for kind, error in largest.items()]
        groups = counted(len(set(groups_of(best))), "group")
        who = f"the {self.num_chains} chains, in {groups} with different starts,"
        who += " agree on the answers"
        if len(best.chains) < self.num_chains:
            who = f"{len(best.chains)} of {who}, and the others have far less evidence"
        return f"{who}. The Monte Carlo error is at most {listed(errors, len(errors))}."

    def advice(self) -> str:
        return rivals_in_words(self.posterior)[1] if in_doubt(self.posterior) else super().advice()
