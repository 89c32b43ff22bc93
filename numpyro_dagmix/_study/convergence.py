"""What a study waits for: its average effects, and its subjects' effects."""

import math
from typing import Any

import pandas as pd

from numpyro_dagmix._convergence import traces
from numpyro_dagmix._convergence.rule import LEAST_DRAWS, Check, Criteria, is_settled
from numpyro_dagmix._queries.monte_carlo import comparable
from numpyro_dagmix._study.effects.checks import product_warnings, run_checks
from numpyro_dagmix._study.effects.regression import AMONG, average_traces, fitted_draws
from numpyro_dagmix._study.posterior import StudyPosterior
from numpyro_dagmix._words import keyword

# How far the chains' means of a subject's effect may spread, in a chain's standard deviations, as a
# root mean square over subjects. Chains that hold different partitions can keep a gap for
# thousands of sweeps, so a run waits for the wider bound only. With four chains, the two bounds add
# 1% and 7% to the error that the pooled intervals show.
SETTLED_GAP, MOST_SUBJECT_GAP = 0.3, 1.0


class Effects(Criteria):
    """The subgroups are judged too, but the run does not wait for them."""

    whole = "effects"
    posterior: StudyPosterior

    @property
    def questions(self) -> tuple[str, ...]:
        return "effects", "subjects", "subgroups"

    @property
    def trace_names(self) -> list[str]:
        return list(AMONG.values())

    @property
    def _table(self) -> pd.DataFrame:
        study = self.posterior
        return study.remember("effect table", lambda: traces.trace_table(average_traces(study)))

    def checks(self, question: str) -> list[Check]:
        if question == "subgroups":
            return [traces.gap_checks(self.posterior)[question]]
        gap = _subject_gap(self.posterior)
        most = SETTLED_GAP if question == "subjects" else MOST_SUBJECT_GAP
        problem = (
            f"the chains differ on single subjects' effects by {gap:.2f} of a standard deviation "
            f"(at most {most} is wanted)"
        )
        return [*traces.bulk_checks(self._table), Check("subjects", (gap / most) ** 2, problem)]

    def figures(self) -> dict[str, Any]:
        return {"table": self._table, **traces.gap_figures(self.posterior)}

    def agreement(self) -> str:
        return traces.agreement_on("the average effects", self._table, self.num_chains)

    def advice(self) -> str:
        return traces.advice_on(self._table, super().advice())

    def postscript(self) -> str:
        if not is_settled(self, "subgroups"):
            return (
                "The subgroups have not settled: the chains have not been shown to agree on who "
                "belongs together, so do not rely on the clusters or their graphs."
            )
        agree = "also agree" if is_settled(self, self.whole) else "agree"
        return f"The chains {agree} on who belongs together, so the subgroups can be read."

    def warnings(self) -> list[str]:
        return study_warnings(self.posterior)


def _subject_gap(study: StudyPosterior) -> float:
    """How far the chains differ on single subjects' effects: see SETTLED_GAP. Cached."""

    def compute() -> float:
        effects = fitted_draws(study).effects.reshape(-1, *study.draws.labels.shape[:2])
        some = effects[:: max(1, len(effects) // 1000)]
        chains = comparable(some.transpose(1, 2, 0).astype(float))
        between, within = chains.mean(1).var(0, ddof=1).sum(), chains.var(1).mean(0).sum()
        return math.sqrt(between / max(within, 1e-300))

    return study.remember("subject gap", compute)


def study_warnings(study: StudyPosterior) -> list[str]:
    """What a study's draws give reason to warn of, beyond its caps and its verdict."""
    found = product_warnings(study.outcome_draws)
    gap = _subject_gap(study) if study.draws.labels.shape[1] >= LEAST_DRAWS else 0
    if SETTLED_GAP < gap <= MOST_SUBJECT_GAP:  # a wider one is in the verdict
        found.append(
            f"The chains differ on single subjects' effects by {gap:.2f} of a standard deviation, "
            "as they do when several partitions or sets of interactions fit about equally well. "
            "The intervals pool the chains, and so include that spread, but another seed would "
            f"move the subjects' estimates a little. More chains ({keyword('num_chains', 8)}) "
            "would steady them."
        )
    return [*found, *run_checks(study).warnings]
