"""Whether the chains have converged, in numbers and in plain words."""

import html
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from numpyro_dagmix._model.target import TRACES, Draws
from numpyro_dagmix._queries.counting import completed_rows
from numpyro_dagmix._queries.edges import average_edges
from numpyro_dagmix._queries.monte_carlo import (
    STATISTICS,
    comparable,
    is_constant,
    trace_statistics,
)
from numpyro_dagmix._queries.partition import similarity
from numpyro_dagmix._queries.prediction import Predictive
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._run.schedule import Schedule
from numpyro_dagmix._run.search import chain_groups
from numpyro_dagmix._run.settings import Run
from numpyro_dagmix._words import keyword
from numpyro_dagmix._xla.arrays import ramp, starts

MOST_R_HAT, LEAST_ESS = 1.01, 400
# For four chains. At 400 effective draws, a chain's estimate of a probability of one half is
# about 0.043 from the pooled one, so an edge gets 3.5 standard errors. Similarity is averaged
# over pairs, most of which vary far less.
MOST_SIMILARITY_GAP, MOST_EDGE_GAP = 0.05, 0.15
MOST_PREDICTION_GAP = 0.02  # in probability, for the eight halves of four chains
# Agreement is measured on a fixed random sample of rows, and on evenly spaced draws of a chain.
AGREEMENT_ROWS, AGREEMENT_DRAWS = 200, 2000
LEAST_DRAWS = 8
FAR_APART_R_HAT = 1.1
QUESTIONS = ("predictions", "graphs", "subgroups")
GRAPH_TRACES = ("num_edges", "strength")  # the others bear on subgroups
CELLS = 200  # of the table, whose predictions are compared
# The draws that predict them, from each half of a chain. Every draw recounts the table, so a large
# one gets fewer; its draws also differ less.
LEAST_PREDICTIVE_DRAWS, MOST_DRAWS, COUNTED_CELLS = 4, 125, 10**7


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """Convergence checks of a fit.

    Attributes:
        answers: Under ``until="answers"``, a row for each kind of answer: its largest ``mc_error``,
            the ``allowed`` one, and ``nested_r_hat`` where the groups of chains differ most.
            Otherwise None.
        table: Rank-normalised ``r_hat``, ``ess_bulk`` and ``ess_tail`` of each label-invariant
            trace. A trace that is constant has NaN. Under ``until="answers"`` these and the two
            gaps do not enter the verdict, since short chains differ even when their pool is right.
        similarity_gap: The root mean square difference between one chain's similarity matrix and
            the pooled one, for the furthest chain.
        edge_gap: The largest difference between one chain's subject-averaged probability of an
            edge and the pooled one.
        converged: Whether there are two chains or more, and they pass. Under ``until="answers"``,
            every answer must have a small error and the groups of chains must agree on it, and
            the best of `Fit.divisions` must have no close rival.
            Otherwise every trace that varies must have R-hat <= 1.01 and bulk ESS >= 400, and the
            gaps must be at most 0.05 and 0.15. Those two limits are for four chains, and scale
            with ``sqrt((chains - 1) / 3)``.
        verdict: The same in plain words, with what to try.
        settled: Whether each of "predictions", "graphs" and "subgroups" has passed its own
            checks, and "answers" if the run waited for those. All have in a fit that has converged.
            A study's questions are "effects", "subjects" and "subgroups".
        prediction_gap: How far the furthest half of a chain is from the pooled prediction of a
            cell given the rest of its row. It is measured only in a fit that has not converged.
    """

    table: pd.DataFrame
    similarity_gap: float
    edge_gap: float
    converged: bool
    verdict: str
    settled: dict[str, bool] = field(default_factory=dict)
    prediction_gap: float = math.nan
    answers: pd.DataFrame | None = None

    def _notes(self) -> list[str]:
        gaps = {
            "similarity": self.similarity_gap,
            "edge probabilities": self.edge_gap,
            "predictions": self.prediction_gap,
        }
        measured = [f"{gap:.3f} in {what}" for what, gap in gaps.items() if not math.isnan(gap)]
        bears = measured and self.answers is None
        notes = [f"Gap between chains: {', '.join(measured)}."] if bears else []
        for heading, wanted in ("Settled", True), ("Not settled", False):
            if names := [name for name, settled in self.settled.items() if settled == wanted]:
                notes.append(f"{heading}: {', '.join(names)}.")
        return notes

    def _text_table(self) -> pd.DataFrame:
        """The figures that the verdict rests on."""
        if self.answers is not None:
            return self.answers.map("{:.3f}".format).replace("nan", "-").rename_axis(None)
        formats = {"r_hat": "{:.3f}", "ess_bulk": "{:.0f}", "ess_tail": "{:.0f}"}
        columns = {name: self.table[name].map(form.format) for name, form in formats.items()}
        return pd.DataFrame(columns).replace("nan", "-").rename_axis(None)

    def __repr__(self) -> str:
        parts = self.verdict, self._text_table().to_string(), "\n".join(self._notes())
        return "\n\n".join(filter(None, parts))

    def _repr_html_(self) -> str:
        table = self._text_table().to_html(border=0)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        return f"<div><p>{html.escape(self.verdict)}</p>{table}{notes}</div>"


class Check(NamedTuple):
    """One test of the draws."""

    problems: list[str]  # none if it passes
    length_needed: float  # how many times as long the draws must be to pass; up to 1 is a pass


class Verdict(NamedTuple):
    """What users read about convergence, and what the stopping rule needs."""

    diagnostics: Diagnostics
    length_needed: dict[str, float]  # for each question that a run can wait for


def judge_traces(posterior: Posterior, predictions: bool = True) -> Verdict:
    """The verdict on a mixture's label-invariant traces, and on the gaps between its chains.

    Predictions cost the most to check. Without `predictions`, they count as not settled.
    """
    draws, run = posterior.draws, posterior.run
    num_chains, num_draws, _ = draws.labels.shape
    traces = {name: np.asarray(draws.stats[name], float) for name in TRACES if name in draws.stats}
    if run.known_groups:
        # It stays where each chain started, and has no bearing on a partition that is given.
        traces.pop("concentration", None)
    if run.schedule.pilot and posterior.prior.strength == "tuned":
        traces.pop("strength", None)  # it moves during warm-up, and is fixed after that
    if num_draws < LEAST_DRAWS:
        return too_few_draws(posterior, list(traces), QUESTIONS)
    table = trace_table(traces)
    moving, gaps = (
        table[[not is_constant(trace) for trace in traces.values()]],
        gaps_between_chains(draws),
    )
    together, edges = gap_checks(*gaps, num_chains)
    problems = check_traces(moving).problems + together.problems + edges.problems
    if not problems and num_chains * num_draws < LEAST_ESS:
        problems.append(f"there are {num_chains * num_draws} draws, and {LEAST_ESS} are needed")

    of_graphs = moving.index.isin(GRAPH_TRACES) | run.known_groups
    parts = {"graphs": (moving[of_graphs], edges), "subgroups": (moving[~of_graphs], together)}
    least, to_pass, to_stop = LEAST_ESS / (num_chains * num_draws), {}, {}
    for question, (own, agreement) in parts.items():
        to_pass[question] = max(check_traces(own).length_needed, agreement.length_needed, least)
        to_stop[question] = max(to_pass[question], length_for_tails(own))
    to_stop["all"] = max(to_stop.values())
    gap = prediction_gap(posterior) if predictions and problems else math.nan
    most = MOST_PREDICTION_GAP * math.sqrt((2 * len(compared_chains(posterior)) - 1) / 7)
    by_gap = math.inf if math.isnan(gap) else max((gap / most) ** 2, least)
    to_pass["predictions"] = to_stop["predictions"] = min(max(to_pass.values()), by_gap)

    judged = num_chains > 1 and not run.schedule.pilot
    settled = {question: to_pass[question] <= 1 and judged for question in QUESTIONS}
    verdict = in_words(posterior, problems, moving, "subgroups and graphs")
    if problems and settled.get(run.until):
        verdict = (
            f"The {run.until} have settled, as was asked, but the fit as a whole has not "
            f"converged: {'; '.join(problems)}.{early_stop(run.schedule)}"
        )
    converged = judged and not problems
    return Verdict(Diagnostics(table, *gaps, converged, verdict, settled, gap), to_stop)


def too_few_draws(posterior: Posterior, traces: Sequence[str], questions: Sequence[str]) -> Verdict:
    """The verdict on chains that are too short for these traces and questions to be checked."""
    table = pd.DataFrame(np.nan, pd.Index(traces, name="trace"), STATISTICS)
    advice = _more_draws(
        posterior.run, f"Leave {keyword('num_samples')} out, to run until the chains agree,"
    )
    num_draws = posterior.draws.labels.shape[1]
    verdict = f"Not converged: {num_draws} draws a chain are too few to check. {advice}"
    found = Diagnostics(table, math.nan, math.nan, False, verdict, dict.fromkeys(questions, False))
    return Verdict(found, dict.fromkeys(("all", *questions), math.inf))


def trace_table(traces: Mapping[str, Float[np.ndarray, "chain draw"]]) -> pd.DataFrame:
    """The R-hat and effective sample sizes of each named quantity; NaN for a constant one."""
    table = pd.DataFrame(np.nan, pd.Index(list(traces), name="trace"), STATISTICS)
    for name, trace in traces.items():
        if not is_constant(trace):
            table.loc[name] = trace_statistics(trace)
    return table


def check_traces(table: pd.DataFrame) -> Check:
    """Whether every row of a `trace_table` has a low R-hat and enough effective draws."""
    problems = [f"{name} is not always finite" for name in table.index[table.r_hat.isna()]]
    stuck = np.isinf(table.r_hat)
    if stuck.any():
        problems.append(f"the chains are stuck at different values of {table.index[stuck][0]}")
    moving = table[~stuck]
    if (moving.r_hat > MOST_R_HAT).any():
        problems.append(
            f"R-hat is {moving.r_hat.max():.3f} for {moving.r_hat.idxmax()} "
            f"(at most {MOST_R_HAT} is wanted)"
        )
    if (moving.ess_bulk < LEAST_ESS).any():
        problems.append(
            f"{moving.ess_bulk.idxmin()} has {int(moving.ess_bulk.min())} effective draws "
            f"({LEAST_ESS} are wanted)"
        )
    # ESS grows in proportion to a run's length, and R-hat's excess over 1 falls in proportion.
    ratios = np.r_[(table.r_hat - 1) / (MOST_R_HAT - 1), LEAST_ESS / table.ess_bulk]
    return Check(problems, math.inf if np.isnan(ratios).any() else float(ratios.max(initial=0)))


def length_for_tails(table: pd.DataFrame) -> float:
    """How many times as long the traces must be for their tail ESS to pass.

    A brief visit to a far mode hardly moves R-hat or the bulk ESS, but cuts the tail ESS.
    """
    return float(np.nanmax(LEAST_ESS / table.ess_tail.to_numpy(), initial=0))


def gaps_between_chains(draws: Draws) -> tuple[float, float]:
    """How far the furthest chain is from the pool, in similarity and in an edge's probability."""
    _, num_draws, num_rows = draws.labels.shape
    rows = np.random.default_rng(0).choice(num_rows, min(num_rows, AGREEMENT_ROWS), replace=False)
    step = math.ceil(num_draws / AGREEMENT_DRAWS)
    labels = comparable(draws.labels[:, ::step][:, :, np.sort(rows)])
    parents = comparable(draws.parents[:, ::step])
    pairs = np.stack([similarity(chain) for chain in labels])
    edges = np.stack([average_edges(*chain) for chain in zip(labels, parents, strict=True)])
    squares = ((pairs - pairs.mean(0)) ** 2).sum((1, 2)) / max(1, len(rows) * (len(rows) - 1))
    return math.sqrt(squares.max()), float(np.abs(edges - edges.mean(0)).max())


def gap_checks(similarity_gap: float, edge_gap: float, num_chains: int) -> list[Check]:
    """The checks that the chains agree on who belongs together, and on the edges."""
    # At a given total ESS, this is how a chain's distance from the pooled mean grows.
    scale = math.sqrt((max(num_chains, 2) - 1) / 3)
    checks = [
        ("which subjects belong together", similarity_gap, MOST_SIMILARITY_GAP * scale),
        ("the probability of an edge", edge_gap, MOST_EDGE_GAP * scale),
    ]
    who = "the chains" if num_chains > 1 else "the halves of the chain"
    return [
        Check(
            [f"{who} differ on {what} by {gap:.3f} (at most {most:.3f} is wanted)"] * (gap > most),
            (gap / most) ** 2,
        )
        for what, gap, most in checks
    ]


def compared_chains(posterior: Posterior) -> list[Int[np.ndarray, " chain"]]:
    """The sets of chains whose predictions are compared: single long ones, or groups of short."""
    chains = np.arange(len(posterior.draws.labels))
    sets = chain_groups(len(chains)) if posterior.run.short_chains else chains
    return [chains[sets == number] for number in np.unique(sets)]


def prediction_gap(posterior: Posterior) -> float:
    """How far from the pooled predictions the furthest half of a chain, or of a group, is.

    Fixed random cells of the table are each predicted from the rest of their row. The gap is the
    root mean square of the total variation distances.
    """
    table, num_draws = posterior.table, posterior.draws.labels.shape[1]
    rng, (num_rows, width) = np.random.default_rng(0), table.codes.shape
    rows, columns = rng.integers(num_rows, size=CELLS), rng.permutation(max(CELLS, width))[:CELLS]
    columns %= width
    levels = np.array(table.num_levels)[columns]
    # One draw's imputations stand for missing cells, so that no sum is needed.
    codes = completed_rows(posterior, np.zeros_like(rows), rows, np.arange(width))
    codes = np.repeat(codes, levels, axis=0)
    codes[np.arange(len(codes)), np.repeat(columns, levels)] = ramp(levels)
    most = int(np.clip(COUNTED_CELLS // table.codes.size, LEAST_PREDICTIVE_DRAWS, MOST_DRAWS))

    def predict(chains: np.ndarray, half: np.ndarray) -> Float[np.ndarray, " level"]:
        chosen = np.ix_(chains, half[:: math.ceil(len(chains) * len(half) / most)])
        draws = posterior.draws
        stats = {name: values[chosen] for name, values in draws.stats.items()}
        part = Draws(draws.labels[chosen], draws.parents[chosen], draws.imputed[chosen], stats)
        joint = Predictive(replace(posterior, draws=part), None, 0).log_prob(codes)
        return np.exp(joint - np.repeat(np.logaddexp.reduceat(joint, starts(levels)), levels))

    halves = np.array_split(np.arange(num_draws), 2)
    found = np.array([predict(own, half) for own in compared_chains(posterior) for half in halves])
    distances = np.add.reduceat(np.abs(found - found.mean(0)), starts(levels), axis=1) / 2
    return float(np.sqrt((distances**2).mean(1).max()))


def early_stop(schedule: Schedule) -> str:
    """A sentence, after a space, if the run gave up before its cap."""
    if not schedule.stopped_early:
        return ""
    return f" The run stopped early, as it was far from passing by {schedule.max_sweeps:,} sweeps."


def _more_draws(run: Run, otherwise: str) -> str:
    if run.composed:
        return "Run the MCMC for longer."
    return (
        f"{otherwise} or, in Python, draw more with {'study' if run.with_term else 'fit'}.extend()."
    )


def in_words(posterior: Posterior, problems: list[str], table: pd.DataFrame, subject: str) -> str:
    """The verdict on the traces of `table`, which concern `subject`, with what to try."""
    run, num_chains = posterior.run, len(posterior.draws.labels)
    problems = ["the run was stopped during its warm-up"] * run.schedule.pilot + problems
    if problems:
        advice = _more_draws(run, f"Fit again with a larger {keyword('num_samples')}")
        if (table.r_hat > FAR_APART_R_HAT).any():
            advice = (
                "The chains may have settled on different answers, so do not rely on the results "
                f"yet. {advice} A larger {keyword('num_warmup')}, constraints, fewer columns or "
                "fewer levels also help."
            )
        if num_chains == 1:
            advice += f" Use {keyword('num_chains', 4)}, so that chains can be compared."
        return f"Not converged: {'; '.join(problems)}. {advice}{early_stop(run.schedule)}"
    if num_chains == 1:
        return (
            "Convergence is not confirmed: the one chain looks steady, but it cannot show that "
            f"another start gives the same answer. Fit again with {keyword('num_chains', 4)}."
        )
    if table.empty:
        return f"Converged: the {num_chains} chains agree, and none of the traces varies."
    return (
        f"Converged: the {num_chains} chains agree on {subject}, with R-hat at most "
        f"{table.r_hat.max():.3f} and at least {int(table.ess_bulk.min()):,} effective draws."
    )
