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
from jaxtyping import Bool, Float

from numpyro_dagmix._mcmc.hyperparameters import TUNED_RANGE
from numpyro_dagmix._model.graphs import MAX_TABLE_CELLS
from numpyro_dagmix._model.prior import Prior
from numpyro_dagmix._model.target import Draws
from numpyro_dagmix._posterior.effects.interventions import subgroup_effects
from numpyro_dagmix._posterior.effects.questions import Question
from numpyro_dagmix._posterior.effects.regression import fitted_draws, group_draws
from numpyro_dagmix._posterior.summaries.diagnostics import (
    FAR_APART_R_HAT,
    LEAST_DRAWS,
    MOST_SIMILARITY_GAP,
    Diagnostics,
    diagnose,
    early_stop,
    trace_problems,
    trace_shortfall,
)
from numpyro_dagmix._posterior.summaries.monte_carlo import (
    STATISTICS,
    Averages,
    chain_groups,
    comparable,
    trace_statistics,
)
from numpyro_dagmix._posterior.summaries.subgroups import SubgroupDraws, subgroup_draws
from numpyro_dagmix._run.posterior import Posterior, StudyPosterior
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
            *(
                effects(Question.from_json(asked))
                for asked in posterior.settings.get("effects", ())
            ),
        ]

    return posterior.remember("answers", compute)


def length_needed(posterior: Posterior) -> float:
    """How many times as long the kept draws must be for the run to stop. Up to 1 is a pass."""
    until = posterior.settings.get("until", "all")
    if until != "answers":
        return diagnose(posterior, until == "predictions")._shortfalls[until]
    if posterior.draws.labels.shape[1] < LEAST_DRAWS:
        return math.inf
    return max(float(answers.length_needed.max()) for answers in answers_of(posterior))


def verdict_on(posterior: Posterior, predictions: bool = True) -> Diagnostics:
    """The diagnostics of a fit, with the verdict on what its run was asked for.

    Predictions cost the most to check. Without `predictions`, they count as settled only in a fit
    that has converged.
    """
    num_chains, num_draws, _ = posterior.draws.labels.shape
    too_early = num_draws < LEAST_DRAWS or posterior.settings.get("pilot")
    if posterior.settings.get("until") != "answers" or too_early:
        return diagnose(posterior, predictions)
    answers = answers_of(posterior)
    failed = {each.kind for each in answers if each.length_needed.max() > 1}
    traces, several = diagnose(posterior, predictions and bool(failed)), num_chains > 1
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
    return replace(
        traces,
        converged=settled["answers"],
        verdict=_verdict(posterior, answers, table),
        _settled=not failed,
        settled=settled,
        answers=table,
    )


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
    stop = early_stop(posterior.settings)
    sentences = [
        f"Not converged after {posterior.settings['sweeps']:,} sweeps.{stop}",
        _who_holds_what(subgroups),
        f"The chains agree, with a Monte Carlo error of at most {errors}." if errors else "",
        f"They differ on {'; and on '.join(each.disagreement() for each in failing)}.",
        "The results weigh all chains alike, whatever the probability of each one's mode.",
        "Draw more with fit.extend(), or fit again with a larger max_sweeps or num_chains.",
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


AMONG = {"all": "average", "treated": "average_treated", "control": "average_control"}
# How far the chains' means of a subject's effect may spread, in a chain's standard deviations, as a
# root mean square over subjects. Chains that hold different partitions can keep a gap for
# thousands of sweeps, so a run waits for the wider bound only. With four chains, the two bounds add
# 1% and 7% to the error that the pooled intervals show.
SETTLED_GAP, MOST_SUBJECT_GAP = 0.3, 1.0


def populations(study: StudyPosterior) -> Bool[np.ndarray, "3 row"]:
    """The rows of each of AMONG."""
    arm = study.comparison.arm
    return np.array([np.ones(len(arm), bool), arm == 1, arm == 0])


def average_traces(study: StudyPosterior) -> dict[str, Float[np.ndarray, "chain draw"]]:
    draws = group_draws(study, populations(study)).reshape(3, *study.draws.noise.shape[:2])
    return dict(zip(AMONG.values(), draws, strict=True))


def subject_gap(study: StudyPosterior) -> float:
    effects = fitted_draws(study).effects.reshape(-1, *study.draws.noise.shape[:2])
    chains = comparable(effects[:: max(1, len(effects) // 1000)].transpose(1, 2, 0).astype(float))
    return math.sqrt(chains.mean(1).var(0, ddof=1).sum() / max(chains.var(1).mean(0).sum(), 1e-300))


def diagnose_effects(study: StudyPosterior) -> Diagnostics:
    num_chains, num_draws = study.draws.noise.shape[:2]
    names = pd.Index(list(AMONG.values()), name="trace")
    table = pd.DataFrame(np.nan, names, STATISTICS)
    problems, short = [f"{num_draws} draws a chain are too few to check"], math.inf
    gap = math.inf
    if num_draws >= LEAST_DRAWS:
        for name, trace in average_traces(study).items():
            table.loc[name] = trace_statistics(trace)
        gap = subject_gap(study)
        problems, short = trace_problems(table), trace_shortfall(table)
        if gap > MOST_SUBJECT_GAP:
            problems.append(
                f"the chains differ on single subjects' effects by {gap:.2f} of a standard "
                f"deviation (at most {MOST_SUBJECT_GAP} is wanted)"
            )
        short = max(short, (gap / MOST_SUBJECT_GAP) ** 2)
    if study.mixture.settings.get("pilot"):
        problems.insert(0, "the run was stopped during its warm-up")
    converged = not problems and num_chains > 1
    return Diagnostics(
        table,
        math.nan,
        math.nan,
        converged,
        _effects_verdict(problems, table, num_chains) + early_stop(study.mixture.settings),
        not problems,
        {"effects": converged, "subjects": converged and gap <= SETTLED_GAP},
        _shortfalls={"all": short},
    )


def _effects_verdict(problems: list[str], table: pd.DataFrame, num_chains: int) -> str:
    if problems:
        apart = "Do not rely on the effects yet. " * bool((table.r_hat > FAR_APART_R_HAT).any())
        return (
            f"Not converged: {'; '.join(problems)}. {apart}Draw more with study.extend(), or fit "
            "again with a larger num_samples."
        )
    if num_chains == 1:
        return (
            "Convergence is not confirmed: one chain cannot show that another start gives the "
            "same effects. Fit again with num_chains=4."
        )
    return (
        f"Converged: the {num_chains} chains agree on the average effects, with R-hat at most "
        f"{table.r_hat.max():.3f} and at least {int(table.ess_bulk.min()):,} effective draws."
    )


def subject_warnings(study: StudyPosterior) -> list[str]:
    """Of a gap that a run does not wait for. A wider one is in the verdict."""
    if study.draws.noise.shape[1] < LEAST_DRAWS:
        return []
    gap = subject_gap(study)
    return [
        f"The chains differ on single subjects' effects by {gap:.2f} of a standard deviation, as "
        "they do when several partitions or sets of interactions fit about equally well. The "
        "intervals pool the chains, and so include that spread, but another seed would move the "
        "subjects' estimates a little. More chains (num_chains=8) would steady them."
    ] * (SETTLED_GAP < gap <= MOST_SUBJECT_GAP)


def diagnose_study(study: StudyPosterior) -> Diagnostics:
    """The effects' diagnostics, and whether the chains agree on who belongs together."""
    found, mixture = diagnose_effects(study), diagnose(study.mixture, predictions=False)
    num_chains = len(study.draws.noise)
    most = MOST_SIMILARITY_GAP * math.sqrt((max(num_chains, 2) - 1) / 3)
    readable = num_chains > 1 and mixture.similarity_gap <= most
    sentence = "The chains also agree on who belongs together, so the subgroups can be read."
    if not readable:
        sentence = (
            "The subgroups have not settled: the chains have not been shown to agree on who "
            "belongs together, so do not rely on the clusters or their graphs."
        )
    return replace(
        found,
        similarity_gap=mixture.similarity_gap,
        edge_gap=mixture.edge_gap,
        verdict=f"{found.verdict} {sentence if found.converged else sentence.replace(' also', '')}",
        settled=found.settled | {"subgroups": readable},
    )


NOTABLE_CAP_RATE = 1e-3


def cap_warnings(draws: Draws, prior: Prior) -> list[str]:
    found = []
    rate = draws.stats["table_cap_rate"]
    rate = rate[~np.isnan(rate)]
    if rate.size and rate.mean() > NOTABLE_CAP_RATE:
        found.append(
            f"{rate.mean():.1%} of the proposed changes to graphs were refused because a column's "
            f"table would pass {MAX_TABLE_CELLS:,} cells, so the model leaves such graphs out. If "
            "they could matter, merge rare levels; if not, set max_parents."
        )
    tuned = draws.stats["strength"] if prior.strength == "tuned" else np.zeros(0)
    if ((tuned < 1.05 * TUNED_RANGE[0]) | (tuned > 0.95 * TUNED_RANGE[1])).any():
        found.append(
            f"The tuned strength stopped at {tuned.mean():.3g}, the edge of its range: the table "
            'does not determine it. Use Prior(strength="learned").'
        )
    return found


def bound_caps(posterior: Posterior) -> list[str]:
    found = cap_warnings(posterior.draws, posterior.prior)
    if posterior.settings.get("slots_full"):
        found.append(
            f"The clusters filled all {posterior.state['parents'].shape[1]} slots, so partitions "
            "with more clusters were left out. Raise num_slots if it can be, or choose a prior "
            "with a lower concentration."
        )
    return found
