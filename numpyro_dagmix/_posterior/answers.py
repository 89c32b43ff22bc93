"""Whether the answers that users read are known: the check behind `until="answers"`.

The answers are each subgroup's share, profile and edge probabilities, and any effects that the run
was asked for. Each must have a small Monte Carlo error, and the groups of chains must agree on it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float

from numpyro_dagmix._posterior.effects.interventions import subgroup_effects
from numpyro_dagmix._posterior.effects.questions import Question
from numpyro_dagmix._posterior.summaries.diagnostics import (
    LEAST_DRAWS,
    Verdict,
    early_stop,
    judge_traces,
)
from numpyro_dagmix._posterior.summaries.monte_carlo import (
    Averages,
    chain_groups,
)
from numpyro_dagmix._posterior.summaries.subgroups import SubgroupDraws, subgroup_draws
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._words import counted, listed

ALLOWED_ERRORS = {"shares": 0.015, "profiles": 0.025, "edge probabilities": 0.05, "effects": 0.01}
MOST_NESTED_R_HAT = 1.05
# One chain's visit to a rare edge raises R-hat however little it moves the answer. So R-hat counts
# only where the standard deviation of the groups' means is over so many allowed errors.
NOTABLE_SPREAD = 1.5
NAMED_SUBGROUPS = 12


@dataclass(frozen=True)
class Answers:
    """One kind of answer, by subgroup and then by item."""

    kind: str
    averages: Averages
    describe: Callable[..., str]  # an item in words, from its indices after the subgroup's

    @property
    def nested_r_hat(self) -> float:
        """The nested R-hat of the answer on which the groups of chains differ most."""
        worst = np.nan_to_num(self.averages.group_variance).argmax()
        return float(self.averages.nested_r_hat.flat[worst])

    @cached_property
    def length_needed(self) -> Float[np.ndarray, "subgroup *item"]:
        """How many times as long the run must be for each answer to pass. Up to 1 is a pass.

        A squared error, and the excess of a squared R-hat over 1, fall in proportion to the length.
        """
        averages, allowed = self.averages, ALLOWED_ERRORS[self.kind]
        by_error = (averages.error / allowed) ** 2
        by_r_hat = (averages.nested_r_hat**2 - 1) / (MOST_NESTED_R_HAT**2 - 1)
        by_spread = averages.group_variance / (NOTABLE_SPREAD * allowed) ** 2
        by_groups = np.nan_to_num(np.minimum(by_r_hat, by_spread))
        return np.nan_to_num(np.maximum(by_error, by_groups), nan=math.inf, posinf=math.inf)

    def disagreement(self) -> str:
        """How many of these answers fail, and how far the chains differ on the worst."""
        worst = np.unravel_index(self.length_needed.argmax(), self.length_needed.shape)
        by_chain = np.moveaxis(self.averages.chain_means, 0, -1)[worst]
        return (
            f"{(self.length_needed > 1).sum():,} of the {self.kind}, most on "
            f"{self.describe(*worst[1:])} subgroup {worst[0]} (from {np.nanmin(by_chain):.2f} to "
            f"{np.nanmax(by_chain):.2f} by chain, for an error of {self.averages.error[worst]:.3f})"
        )


def answers_of(posterior: Posterior) -> list[Answers]:
    """Every kind of answer that a run waits for. Cached."""
    subgroups, table = subgroup_draws(posterior), posterior.table
    names = table.names
    levels = [f"{c.name!r} being {level!r} in" for c in table.columns for level in c.levels]

    def effects(question: Question) -> Answers:
        words = f"the effect of setting {question.settings(table, 'to')} in"
        return Answers("effects", subgroup_effects(subgroups, question), lambda: words)

    def compute() -> list[Answers]:
        return [
            Answers("shares", subgroups.shares.averages, lambda: "that of"),
            Answers("profiles", subgroups.profiles.averages, levels.__getitem__),
            Answers(
                "edge probabilities",
                subgroups.edges,
                lambda parent, child: f"{names[parent]!r} → {names[child]!r} in",
            ),
            *(effects(Question.from_json(asked)) for asked in posterior.run.effects),
        ]

    return posterior.remember("answers", compute)


def length_for_answers(posterior: Posterior) -> float:
    """How many times as long the draws must be for every answer to pass. Up to 1 is a pass."""
    if posterior.draws.labels.shape[1] < LEAST_DRAWS:
        return math.inf
    return max(float(answers.length_needed.max()) for answers in answers_of(posterior))


def judge_answers(posterior: Posterior, predictions: bool) -> Verdict:
    """The verdict on the answers. Without `predictions`, those settle only with all the rest."""
    num_chains = len(posterior.draws.labels)
    answers = answers_of(posterior)
    failed = {each.kind for each in answers if each.length_needed.max() > 1}
    traces, several = (
        judge_traces(posterior, predictions and bool(failed)).diagnostics,
        num_chains > 1,
    )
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
    """The verdict in sentences. `table` has the largest `mc_error` of each kind of answer."""
    subgroups = subgroup_draws(posterior)
    failing = [each for each in answers if each.length_needed.max() > 1]
    passing = table["mc_error"].drop([each.kind for each in failing]).clip(lower=0.001)
    errors = listed([f"{error:.3f} in {kind}" for kind, error in passing.items()], len(passing))
    if subgroups.num_chains == 1:
        return (
            "Convergence is not confirmed: one chain cannot show that another start gives the same "
            "answers. Fit again with more chains, or leave num_chains out."
        )
    if not failing:
        groups = counted(len(set(chain_groups(subgroups.num_chains))), "group")
        return (
            f"Converged: the {subgroups.num_chains} chains, in {groups} with different starts, "
            f"agree on the answers. The Monte Carlo error is at most {errors}."
        )
    stop = early_stop(posterior.run.schedule)
    sentences = [
        f"Not converged after {posterior.run.schedule.sweeps:,} sweeps.{stop}",
        _who_holds_what(subgroups),
        f"The chains agree, with a Monte Carlo error of at most {errors}." if errors else "",
        f"They differ on {'; and on '.join(each.disagreement() for each in failing)}.",
        "The results weigh all chains alike, whatever the probability of each one's mode.",
        "Fit again with a larger max_sweeps or num_chains or, in Python, draw more with "
        "fit.extend().",
    ]
    return " ".join(filter(None, sentences))


def _who_holds_what(subgroups: SubgroupDraws) -> str:
    """Which subgroups all the chains hold in most of their draws, and which only some."""

    def chains_with(found: np.ndarray) -> np.ndarray:
        return (subgroups.by_chain(found).mean(1) > 0.5).sum(0)

    total, holders = subgroups.num_chains, chains_with(subgroups.held)
    shared = [str(number) for number in np.flatnonzero(holders == total)]
    noun = "subgroup" if len(shared) == 1 else "subgroups"
    parts = [f"All {total} chains hold {noun} {listed(shared, NAMED_SUBGROUPS)}"]
    if not shared:
        parts = [f"No subgroup is held by all {total} chains"]
    for number in np.flatnonzero(holders < total)[:NAMED_SUBGROUPS]:
        parts.append(f"subgroup {number} is held by {holders[number]}")
    splitters = chains_with(subgroups.split)
    for number in np.flatnonzero(splitters)[:NAMED_SUBGROUPS]:
        parts.append(f"subgroup {number} is split in {splitters[number]}")
    if further := chains_with(subgroups.unmatched_shares > 0):
        parts.append(f"further clusters are held by {further}")
    return f"{'; '.join(parts)}."
