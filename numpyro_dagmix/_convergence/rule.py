"""The one rule by which every run stops and is judged.

A run's `Criteria` name some quantities, and hold each to the error that it is allowed. Each such
`Check` gives one number: how many times as long the draws must be to pass. A question is settled
when all its checks pass, in two chains or more and after warm-up. A run that chose its own length
must also have foreseen the pass, as `Schedule.accepts` asks.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from numpyro_dagmix._convergence.diagnostics import Diagnostics
from numpyro_dagmix._queries.monte_carlo import STATISTICS
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._words import keyword

LEAST_DRAWS = 8  # in a chain, below which nothing is checked


class Check(NamedTuple):
    """One quantity, held to its allowed error."""

    kind: str  # of the failures of one kind, a verdict names only the worst
    length_needed: float  # up to 1 is a pass
    problem: str  # a clause that says how it fails


def longest(checks: Iterable[Check]) -> float:
    """How many times as long the draws must be for all these checks to pass."""
    return max((check.length_needed for check in checks), default=0.0)


class Criteria(ABC):
    """What one kind of run is held to. It is cheap to make, and computes only what it is asked."""

    whole = "all"  # the question that, once settled, makes the run converged

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, self.run = posterior, posterior.run
        self.num_chains, self.num_draws, _ = posterior.draws.labels.shape

    @property
    @abstractmethod
    def questions(self) -> tuple[str, ...]:
        """Those that `Diagnostics.settled` reports."""

    @property
    @abstractmethod
    def trace_names(self) -> list[str]:
        """The rows of `Diagnostics.table`."""

    @abstractmethod
    def checks(self, question: str) -> list[Check]:
        """Those that bear on `whole`, or on one of the `questions`."""

    @abstractmethod
    def figures(self) -> dict[str, Any]:
        """The fields of `Diagnostics` that are measured."""

    @abstractmethod
    def agreement(self) -> str:
        """What a pass has shown, to follow "Converged:"."""

    def advice(self) -> str:
        """What to try after a failure."""
        return self.more_draws() + self.early_stop()

    def postscript(self) -> str:
        """Any sentences that follow the verdict."""
        return ""

    def warnings(self) -> list[str]:
        """What else the draws give reason to warn of."""
        return []

    @property
    def awaited(self) -> str:
        """The question that the run was asked for."""
        return self.run.until if self.run.until in self.questions else self.whole

    @property
    def chose_length(self) -> bool:
        """Whether these criteria set the run's length, even if it has been extended since."""
        run = self.run
        return run.schedule.max_sweeps is not None or run.call.get("max_sweeps") is not None

    def more_draws(self) -> str:
        """A sentence on how to get them."""
        if self.run.composed:
            return "Run the MCMC for longer."
        argument = keyword("max_sweeps" if self.chose_length else "num_samples")
        result = "study" if self.run.with_term else "fit"
        return (
            f"Fit again with a larger {argument} or, in Python, draw more with {result}.extend()."
        )

    def early_stop(self) -> str:
        """A sentence, after a space, if the run gave up before its cap."""
        if not (schedule := self.run.schedule).stopped_early:
            return ""
        return (
            f" The run stopped early, as it was far from passing by {schedule.max_sweeps:,} sweeps."
        )


def length_needed(criteria: Criteria, question: str) -> float:
    """How many times as long the draws must be for a question to pass. Up to 1 is a pass."""
    return math.inf if criteria.num_draws < LEAST_DRAWS else longest(criteria.checks(question))


def _is_unforeseen(criteria: Criteria) -> bool:
    """Whether the awaited question passes, but the run would have gone on but for its cap."""
    if not criteria.chose_length:
        return False
    needed = length_needed(criteria, criteria.awaited)
    return needed <= 1 and not criteria.run.schedule.accepts(needed)


def is_settled(criteria: Criteria, question: str) -> bool:
    """Whether the draws can be relied on for a question."""
    if criteria.num_chains == 1 or criteria.run.schedule.pilot:
        return False
    return length_needed(criteria, question) <= 1 and not _is_unforeseen(criteria)


def _problems(criteria: Criteria) -> list[str]:
    """The worst failure of each kind."""
    checks = criteria.checks(criteria.whole)
    kinds = dict.fromkeys(check.kind for check in checks if check.length_needed > 1)
    worst = {check.kind: check for check in sorted(checks, key=lambda each: each.length_needed)}
    found = [worst[kind].problem for kind in kinds]
    if criteria.run.schedule.pilot:
        found.insert(0, "the run was stopped during its warm-up")
    return found


def _finding(criteria: Criteria) -> str:
    more_chains = f"Fit again with {keyword('num_chains', 4)} or more."
    if problems := "; ".join(_problems(criteria)):
        if is_settled(criteria, criteria.awaited):
            return (
                f"The {criteria.awaited} have settled, as was asked, but the fit as a whole has "
                f"not converged: {problems}."
            )
        found = f"Not converged: {problems}. {criteria.advice()}"
        if criteria.num_chains == 1:
            found += f" One chain cannot be compared with another. {more_chains}"
        return found
    if criteria.num_chains == 1:
        return (
            "Convergence is not confirmed: the one chain looks steady, but it cannot show that "
            f"another start gives the same answer. {more_chains}"
        )
    if _is_unforeseen(criteria):
        return (
            f"Convergence is not confirmed: the draws pass after {criteria.run.schedule.sweeps:,} "
            f"sweeps, but no earlier check foresaw that, so it may be luck. {criteria.more_draws()}"
        )
    return f"Converged: {criteria.agreement()}"


def in_words(criteria: Criteria) -> str:
    """The verdict, with what to try."""
    if (count := criteria.num_draws) < LEAST_DRAWS:
        return f"Not converged: {count} draws a chain are too few to check. {criteria.more_draws()}"
    return f"{_finding(criteria)} {criteria.postscript()}".strip()


def diagnostics(criteria: Criteria) -> Diagnostics:
    """The verdict on every question, with the figures that it rests on."""
    figures: dict[str, Any] = {"similarity_gap": math.nan, "edge_gap": math.nan}
    if criteria.num_draws < LEAST_DRAWS:
        names = pd.Index(criteria.trace_names, name="trace")
        figures["table"] = pd.DataFrame(np.nan, names, STATISTICS)
    else:
        figures |= criteria.figures()
    return Diagnostics(
        converged=is_settled(criteria, criteria.whole),
        verdict=in_words(criteria),
        settled={question: is_settled(criteria, question) for question in criteria.questions},
        **figures,
    )
