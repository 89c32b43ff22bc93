"""The one verdict on a run: whether what it was asked for has converged, and what to warn of.

A fit is judged by its traces or by its answers, and a study by its effects. A run that chose its
own length has converged only if its stopping rule would have stopped it there.
"""

import math
from dataclasses import replace
from typing import TypeVar

import numpy as np

from numpyro_dagmix._convergence.answers import (
    in_doubt,
    judge_answers,
    length_for_answers,
    rivals_in_words,
)
from numpyro_dagmix._convergence.diagnostics import (
    LEAST_DRAWS,
    LEAST_ESS,
    Diagnostics,
    Verdict,
    check_traces,
    early_stop,
    gap_checks,
    gaps_between_chains,
    in_words,
    judge_traces,
    too_few_draws,
    trace_table,
)
from numpyro_dagmix._errors import ConvergenceWarning, warn
from numpyro_dagmix._mcmc.hyperparameters import TUNED_RANGE
from numpyro_dagmix._model.graphs import MAX_TABLE_CELLS
from numpyro_dagmix._queries.monte_carlo import comparable
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._run.settings import Run
from numpyro_dagmix._study.effects.checks import product_warnings, run_checks
from numpyro_dagmix._study.effects.regression import AMONG, average_traces, fitted_draws
from numpyro_dagmix._study.posterior import StudyPosterior
from numpyro_dagmix._words import keyword

P = TypeVar("P", bound=Posterior)
# How far the chains' means of a subject's effect may spread, in a chain's standard deviations, as a
# root mean square over subjects. Chains that hold different partitions can keep a gap for
# thousands of sweeps, so a run waits for the wider bound only. With four chains, the two bounds add
# 1% and 7% to the error that the pooled intervals show.
SETTLED_GAP, MOST_SUBJECT_GAP = 0.3, 1.0
NOTABLE_CAP_RATE = 1e-3


def judge(posterior: Posterior, predictions: bool = True) -> Verdict:
    """The verdict on what the run was asked for. Predictions are costly, so they can be skipped."""

    def of_draws() -> Verdict:
        if isinstance(posterior, StudyPosterior):
            return _judge_effects(posterior)
        too_early = posterior.draws.labels.shape[1] < LEAST_DRAWS or posterior.run.schedule.pilot
        if posterior.run.short_chains and not too_early:
            return judge_answers(posterior, predictions)
        found, needed = judge_traces(posterior, predictions)
        if not too_early and not found.converged and in_doubt(posterior):
            found = replace(
                found, verdict=f"{found.verdict} Take care: {rivals_in_words(posterior)}"
            )
        return Verdict(found, needed)

    def compute() -> Verdict:
        # A study waits for its effects, so its rule says nothing of its mixture alone.
        has_rule = _chose_its_length(posterior.run) and study == posterior.run.with_term
        return _under_stopping_rule(of_draws(), posterior.run) if has_rule else of_draws()

    study = isinstance(posterior, StudyPosterior)
    return posterior.remember(("verdict", study, study or predictions), compute)


def _chose_its_length(run: Run) -> bool:
    """Whether a stopping rule drove the run, even if it has been extended since."""
    return run.schedule.max_sweeps is not None or run.call.get("max_sweeps") is not None


def _under_stopping_rule(verdict: Verdict, run: Run) -> Verdict:
    """The verdict, less any pass at which the stopping rule would have gone on.

    The rule asks two things more than the checks: a tail ESS, and a check that foresaw the pass.
    """
    (found, needed), until = verdict, run.until
    settled = {name: passed and needed.get(name, 0) <= 1 for name, passed in found.settled.items()}
    converged, words = found.converged and max(needed.values()) <= 1, found.verdict
    if found.settled.get(until, found.converged) and not run.schedule.accepts(needed[until]):
        waited_for = settled.keys() if run.with_term else settled.keys() & {until}
        settled, converged = settled | dict.fromkeys(waited_for, False), False
        words = _why_it_would_go_on(found, needed[until], run)
    elif found.converged and not converged:
        words = (
            f"The {until} have settled, as was asked, but the fit as a whole has not converged: "
            f"{_few_in_tails(found)}."
        )
    return Verdict(replace(found, converged=converged, verdict=words, settled=settled), needed)


def _why_it_would_go_on(found: Diagnostics, needed: float, run: Run) -> str:
    """The verdict on draws that pass the checks, but not the stopping rule."""
    if needed > 1:
        reason = f"Not converged: {_few_in_tails(found)}.{early_stop(run.schedule)}"
    else:
        reason = (
            f"Convergence is not confirmed: the draws pass after {run.schedule.sweeps:,} sweeps, "
            "but no earlier check foresaw that, so it may be luck."
        )
    return (
        f"{reason} Fit again with a larger {keyword('max_sweeps')} or, in Python, draw more with "
        f"{'study' if run.with_term else 'fit'}.extend()."
    )


def _few_in_tails(found: Diagnostics) -> str:
    """The trace with the least tail ESS, as a clause."""
    tails = found.table.ess_tail
    return (
        f"{tails.idxmin()} has {int(tails.min())} effective draws in its tails ({LEAST_ESS} are "
        "wanted), as after a brief visit to another mode"
    )


def length_needed(posterior: Posterior) -> float:
    """How many times as long the draws must be for what the run waits for. Up to 1 is a pass."""
    if posterior.run.short_chains:  # R-hat and ESS fail on any short chains, so they tell nothing
        return length_for_answers(posterior)
    until = posterior.run.until
    return judge(posterior, until == "predictions").length_needed[until]


def _subject_gap(study: StudyPosterior) -> float:
    """How far the chains differ on single subjects' effects: see SETTLED_GAP."""
    effects = fitted_draws(study).effects.reshape(-1, *study.draws.labels.shape[:2])
    chains = comparable(effects[:: max(1, len(effects) // 1000)].transpose(1, 2, 0).astype(float))
    return math.sqrt(chains.mean(1).var(0, ddof=1).sum() / max(chains.var(1).mean(0).sum(), 1e-300))


def _judge_effects(study: StudyPosterior) -> Verdict:
    """The verdict on a study's average effects, and on its subjects' effects."""
    num_chains, num_draws, _ = study.draws.labels.shape
    if num_draws < LEAST_DRAWS:
        return too_few_draws(study, list(AMONG.values()), ("effects", "subjects"))
    table, gap = trace_table(average_traces(study)), _subject_gap(study)
    problems, needed = check_traces(table)
    if gap > MOST_SUBJECT_GAP:
        problems.append(
            f"the chains differ on single subjects' effects by {gap:.2f} of a standard "
            f"deviation (at most {MOST_SUBJECT_GAP} is wanted)"
        )
    converged = not problems and num_chains > 1 and not study.run.schedule.pilot
    settled = {"effects": converged, "subjects": converged and gap <= SETTLED_GAP}
    verdict = in_words(study, problems, table, "the average effects")
    found = Diagnostics(table, math.nan, math.nan, converged, verdict, settled)
    return Verdict(found, {"all": max(needed, (gap / MOST_SUBJECT_GAP) ** 2)})


def study_diagnostics(study: StudyPosterior) -> Diagnostics:
    """The verdict on a study's effects, and on whether its subgroups can be read too."""
    found, (num_chains, num_draws, _) = judge(study).diagnostics, study.draws.labels.shape
    similarity_gap, edge_gap = math.nan, math.nan
    if num_draws >= LEAST_DRAWS:
        similarity_gap, edge_gap = study.remember("gaps", lambda: gaps_between_chains(study.draws))
    together, _ = gap_checks(similarity_gap, edge_gap, num_chains)
    readable = num_chains > 1 and together.length_needed <= 1
    also = "also " * found.converged
    sentence = f"The chains {also}agree on who belongs together, so the subgroups can be read."
    if not readable:
        sentence = (
            "The subgroups have not settled: the chains have not been shown to agree on who "
            "belongs together, so do not rely on the clusters or their graphs."
        )
    return replace(
        found,
        table=found.table.copy(),
        similarity_gap=similarity_gap,
        edge_gap=edge_gap,
        verdict=f"{found.verdict} {sentence}",
        settled=found.settled | {"subgroups": readable},
    )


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


def with_caps(posterior: P) -> P:
    """The posterior with a warning recorded for each cap that bound in its run."""
    found, stats = [], posterior.draws.stats
    rate = stats["table_cap_rate"][~np.isnan(stats["table_cap_rate"])]
    if rate.size and rate.mean() > NOTABLE_CAP_RATE:
        found.append(
            f"{rate.mean():.1%} of the proposed changes to graphs were refused because a column's "
            f"table would pass {MAX_TABLE_CELLS:,} cells, so the model leaves such graphs out. If "
            f"they could matter, merge rare levels; if not, set {keyword('max_parents')}."
        )
    tuned = stats["strength"] if posterior.prior.strength == "tuned" else np.zeros(0)
    if ((tuned < 1.05 * TUNED_RANGE[0]) | (tuned > 0.95 * TUNED_RANGE[1])).any():
        found.append(
            f"The tuned strength stopped at {tuned.mean():.3g}, the edge of its range: the table "
            f"does not determine it. Use {keyword('strength', 'learned', of='Prior')}."
        )
    if posterior.run.slots_full:
        found.append(
            f"The clusters filled all {posterior.state['parents'].shape[1]} slots, so partitions "
            "with more clusters were left out. Raise num_slots if it can be, or choose a prior "
            "with a lower concentration."
        )
    return replace(posterior, warnings=tuple(found)).with_answers_of(posterior)


def warn_of(posterior: Posterior) -> None:
    """Warn of the caps that bound, of a study's checks, and of chains that have not converged."""
    until, further = posterior.run.until, []
    if isinstance(posterior, StudyPosterior):
        further, diagnostics = study_warnings(posterior), study_diagnostics(posterior)
    else:
        diagnostics = judge(posterior, until == "predictions").diagnostics
    for message in *posterior.warnings, *further:
        warn(message)
    if not diagnostics.settled.get(until, diagnostics.converged):
        warn(diagnostics.verdict, ConvergenceWarning)
