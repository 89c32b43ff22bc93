"""Whether a study's effects have converged. Its subgroups may need far longer."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from numpyro_dagmix._effects.study.posterior import StudyPosterior
from numpyro_dagmix._effects.study.subjects import fitted_draws, group_draws
from numpyro_dagmix._summaries.diagnostics import (
    FAR_APART_R_HAT,
    LEAST_DRAWS,
    MOST_SIMILARITY_GAP,
    Diagnostics,
    diagnose,
    early_stop,
    trace_problems,
    trace_shortfall,
)
from numpyro_dagmix._summaries.traces import STATISTICS, comparable, trace_statistics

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
        _verdict(problems, table, num_chains) + early_stop(study.mixture.settings),
        not problems,
        {"effects": converged, "subjects": converged and gap <= SETTLED_GAP},
        _shortfalls={"all": short},
    )


def _verdict(problems: list[str], table: pd.DataFrame, num_chains: int) -> str:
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
