"""Whether the answers that users read are known: the check behind `until="answers"`.

The answers are each subgroup's share, profile and edge probabilities, and any effects that the run
was asked for. Each must have a small Monte Carlo error, and the groups of chains must agree on it.
If the chains hold several divisions of the subjects, the answers are those of the best.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from numpyro_dagmix._convergence.diagnostics import (
    LEAST_DRAWS,
    Verdict,
    early_stop,
    judge_traces,
)
from numpyro_dagmix._queries.divisions import Division, close_rivals, divisions
from numpyro_dagmix._queries.effects.interventions import subgroup_effects
from numpyro_dagmix._queries.effects.questions import Question
from numpyro_dagmix._queries.monte_carlo import Averages
from numpyro_dagmix._queries.subgroups import subgroup_draws
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._run.search import chain_groups
from numpyro_dagmix._words import counted, keyword, listed

ALLOWED_ERRORS = {"shares": 0.015, "profiles": 0.025, "edge probabilities": 0.05, "effects": 0.01}
MOST_NESTED_R_HAT = 1.05
# One chain's visit to a rare edge raises R-hat however little it moves the answer. So R-hat counts
# only where the standard deviation of the groups' means is over so many allowed errors.
NOTABLE_SPREAD = 1.5


@dataclass(frozen=True)
class Answers:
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


def answers_of(posterior: Posterior) -> list[Answers]:
    """Every kind of answer that a run waits for. Cached."""
    best, table = divisions(posterior)[0], posterior.table
    subgroups, groups, names = subgroup_draws(best.posterior), _groups(best), table.names
    levels = [f"{c.name!r} being {level!r} in" for c in table.columns for level in c.levels]

    def effects(question: Question) -> Answers:
        words = f"the effect of setting {question.settings(table, 'to')} in"
        return Answers("effects", subgroup_effects(subgroups, question), groups, lambda: words)

    def compute() -> list[Answers]:
        return [
            Answers("shares", subgroups.shares.averages, groups, lambda: "the share of"),
            Answers("profiles", subgroups.profiles.averages, groups, levels.__getitem__),
            Answers(
                "edge probabilities",
                subgroups.edges,
                groups,
                lambda parent, child: f"the edge {names[parent]!r} → {names[child]!r} in",
            ),
            *(effects(Question.from_json(asked)) for asked in posterior.run.effects),
        ]

    return posterior.remember("answers", compute)


def _groups(division: Division) -> Int[np.ndarray, " chosen"]:
    return chain_groups(len(division.whole.draws.labels))[division.chains]


def in_doubt(posterior: Posterior) -> bool:
    """Whether the best of several divisions has a close rival, or was found only once."""
    best, *others = divisions(posterior)
    return bool(others) and (bool(close_rivals(posterior)) or len(set(_groups(best))) == 1)


def length_for_answers(posterior: Posterior) -> float:
    """How many times as long the draws must be for every answer to pass. Up to 1 is a pass.

    No length is enough while the division is in doubt.
    """
    if posterior.draws.labels.shape[1] < LEAST_DRAWS or in_doubt(posterior):
        return math.inf
    return max(float(answers.length_needed.max()) for answers in answers_of(posterior))


def judge_answers(posterior: Posterior, predictions: bool) -> Verdict:
    """The verdict on the answers. Without `predictions`, those settle only with all the rest."""
    answers, several = answers_of(posterior), len(posterior.draws.labels) > 1
    failed = {each.kind for each in answers if in_doubt(posterior) or each.length_needed.max() > 1}
    traces = judge_traces(posterior, predictions and bool(failed)).diagnostics
    settled = {
        "predictions": several and (not failed or traces.settled["predictions"]),
        "graphs": several and "edge probabilities" not in failed,
        "subgroups": several and not failed & {"shares", "profiles"},
        "answers": several and not failed,
    }
    rows = [
        (each.kind, each.averages.error.max(), ALLOWED_ERRORS[each.kind], each.nested_r_hat)
        for each in answers
    ]
    table = pd.DataFrame(rows, columns=["answer", "mc_error", "allowed", "nested_r_hat"])
    table = table.groupby("answer", sort=False).max()
    found = replace(
        traces,
        converged=settled["answers"],
        verdict=_verdict(posterior, answers, table),
        settled=settled,
        answers=table,
    )
    return Verdict(found, {"answers": length_for_answers(posterior)})


def _verdict(posterior: Posterior, answers: list[Answers], table: pd.DataFrame) -> str:
    """The verdict in two sentences. `table` has the largest `mc_error` of each kind of answer."""
    best, num_chains = divisions(posterior)[0], len(posterior.draws.labels)
    if num_chains == 1:
        return (
            "Convergence is not confirmed: one chain cannot show that another start gives the "
            f"same answers. Fit again with more chains, or leave {keyword('num_chains')} out."
        )
    if in_doubt(posterior):
        return f"Not converged: {rivals_in_words(posterior)}"
    if failing := [each for each in answers if each.length_needed.max() > 1]:
        kinds = listed(list(dict.fromkeys(each.kind for each in failing)), len(failing))
        worst = max(failing, key=lambda each: each.length_needed.max()).worst()
        return (
            f"Not converged after {posterior.run.schedule.sweeps:,} sweeps: the chains differ on "
            f"some {kinds}, most on {worst}.{early_stop(posterior.run.schedule)} Fit again with a "
            f"larger {keyword('max_sweeps')} or {keyword('num_chains')} or, in Python, draw more "
            "with fit.extend()."
        )
    errors = [f"{max(error, 0.001):.3f} in {kind}" for kind, error in table["mc_error"].items()]
    groups = counted(len(set(_groups(best))), "group")
    who = f"the {num_chains} chains, in {groups} with different starts, agree on the answers"
    if len(best.chains) < num_chains:
        who = (
            f"{len(best.chains)} of the {num_chains} chains, in {groups} with different starts, "
            "agree on the answers, and the others have far less evidence"
        )
    return f"Converged: {who}. The Monte Carlo error is at most {listed(errors, len(errors))}."


def rivals_in_words(posterior: Posterior) -> str:
    """Two sentences, to follow a colon, on a fit whose best division is in doubt."""

    def described(division: Division) -> str:
        count = subgroup_draws(division.posterior).count
        return "one network with no subgroups" if count == 1 else f"{count} subgroups"

    best, rivals = divisions(posterior)[0], close_rivals(posterior)
    held = f"{len(best.chains)} of the {len(posterior.draws.labels)} chains"
    if not rivals:
        return (
            "the table may support a better division of its subjects, since only one group of "
            f"chains found the best so far ({described(best)}, in {held}). The results by "
            f"subgroup are for that one, and a larger {keyword('num_chains')} would search "
            "further."
        )
    gap = best.evidence.cautious - rivals[0].evidence.cautious
    return (
        "the table supports several divisions of its subjects, and the evidence "
        f"cannot tell {counted(len(rivals), 'rival')} from the best. The results by subgroup are "
        f"for the best ({described(best)}, in {held}), while the closest rival "
        f"({described(rivals[0])}) is behind by {gap:.0f} in log evidence."
    )
