"""The strict criteria, for long chains: R-hat, effective draws, and the gaps between chains."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from numpyro_dagmix._convergence.diagnostics import QUESTIONS, SITE_TRACE
from numpyro_dagmix._convergence.rivals import in_doubt, rivals_in_words
from numpyro_dagmix._convergence.rule import Check, Criteria, longest
from numpyro_dagmix._model.target import TRACES, Draws
from numpyro_dagmix._queries.counting import completed_rows
from numpyro_dagmix._queries.edges import average_edges
from numpyro_dagmix._queries.monte_carlo import (
    STATISTICS,
    comparable,
    is_constant,
    trace_statistics,
)
from numpyro_dagmix._queries.observed import observe
from numpyro_dagmix._queries.partition import similarity
from numpyro_dagmix._queries.prediction import Predictive
from numpyro_dagmix._run.posterior import Posterior
from numpyro_dagmix._run.search import chain_groups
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
FAR_APART_R_HAT = 1.1
GRAPH_TRACES = ("num_edges", "strength")  # the others bear on subgroups
CELLS = 200  # of the table, whose predictions are compared
# The draws that predict them, from each half of a chain. Every draw recounts the table, so a large
# one gets fewer; its draws also differ less.
LEAST_PREDICTIVE_DRAWS, MOST_DRAWS, COUNTED_CELLS = 4, 125, 10**7


class Traces(Criteria):
    """A mixture's label-invariant traces, and those of any sites of a model around it."""

    @property
    def chose_length(self) -> bool:
        return super().chose_length and not self.run.with_term  # which has its own criteria

    @cached_property
    def _sites(self) -> dict[str, np.ndarray]:
        stats = self.posterior.draws.stats.items()
        return {name: trace for name, trace in stats if name.startswith(SITE_TRACE)}

    @property
    def questions(self) -> tuple[str, ...]:
        return (*QUESTIONS, "sites") if self._sites else QUESTIONS

    @cached_property
    def _traces(self) -> dict[str, np.ndarray]:
        stats = self.posterior.draws.stats
        found = {name: stats[name] for name in TRACES if name in stats} | self._sites
        if self.run.known_groups:
            # It stays where each chain started, and has no bearing on a partition that is given.
            found.pop("concentration", None)
        if self.run.schedule.pilot and self.posterior.prior.strength == "tuned":
            found.pop("strength", None)  # it moves during warm-up, and is fixed after that
        return {name: np.asarray(trace, float) for name, trace in found.items()}

    @property
    def trace_names(self) -> list[str]:
        return list(map(_shown, self._traces))

    @property
    def _table(self) -> pd.DataFrame:
        key = "trace table", *self._traces
        return self.posterior.remember(key, lambda: trace_table(self._traces))

    def _bears_on(self, name: str) -> str:
        if name in self._sites:
            return "sites"
        return "graphs" if name in GRAPH_TRACES or self.run.known_groups else "subgroups"

    def _moving(self, question: str) -> pd.DataFrame:
        """The rows of the traces that vary and bear on a question."""
        names = [
            name
            for name, trace in self._traces.items()
            if not is_constant(trace) and question in ("all", self._bears_on(name))
        ]
        return self._table.loc[names].rename(_shown)

    @property
    def _enough_draws(self) -> Check:
        count = self.num_chains * self.num_draws
        return Check("draws", LEAST_ESS / count, f"there are {count} draws of {LEAST_ESS} needed")

    def _of_bulk(self, question: str) -> list[Check]:
        found = bulk_checks(self._moving(question))
        if question != "sites":
            gaps = gap_checks(self.posterior).items()
            found += [check for name, check in gaps if question in ("all", name)]
        # Too few draws are the same fault as too few effective ones, so one of them is named.
        return [*found, self._enough_draws._replace(kind="effective draws")]

    def checks(self, question: str) -> list[Check]:
        if question != "predictions":
            tails = tail_checks(self._moving(question)) if self.chose_length else []
            return self._of_bulk(question) + tails
        # Predictions have settled if all else has, or if the chains agree on them directly.
        if math.isnan(gap := self.prediction_gap()):
            return self._of_bulk("all")
        most = MOST_PREDICTION_GAP * math.sqrt((2 * len(compared_chains(self.posterior)) - 1) / 7)
        direct = [_gap_check("predictions", gap, most, self.num_chains), self._enough_draws]
        return min(self._of_bulk("all"), direct, key=longest)

    def prediction_gap(self) -> float:
        """It is costly, so it is NaN where the other checks pass."""
        if longest(self._of_bulk("all")) <= 1:
            return math.nan
        return self.posterior.remember("prediction gap", lambda: prediction_gap(self.posterior))

    def figures(self, predictions: bool = True) -> dict[str, Any]:
        gap = self.prediction_gap() if predictions else math.nan
        table = self._table.rename(_shown)
        return {"table": table, "prediction_gap": gap, **gap_figures(self.posterior)}

    def agreement(self) -> str:
        subject = "subgroups, graphs and sites" if self._sites else "subgroups and graphs"
        return agreement_on(subject, self._moving("all"), self.num_chains)

    def advice(self) -> str:
        return advice_on(self._moving("all"), super().advice())

    def postscript(self) -> str:
        passes = self.run.schedule.pilot or longest(self._of_bulk("all")) <= 1
        if passes or not in_doubt(self.posterior):
            return ""
        return "Take care: {}. {}".format(*rivals_in_words(self.posterior))


def _shown(name: str) -> str:
    return name.removeprefix(SITE_TRACE)


def trace_table(traces: Mapping[str, Float[np.ndarray, "chain draw"]]) -> pd.DataFrame:
    """The R-hat and effective sample sizes of each named quantity; NaN for a constant one."""
    table = pd.DataFrame(np.nan, pd.Index(list(traces), name="trace"), STATISTICS)
    for name, trace in traces.items():
        if not is_constant(trace):
            table.loc[name] = trace_statistics(trace)
    return table


def bulk_checks(table: pd.DataFrame) -> list[Check]:
    """That every row of a `trace_table` has a low R-hat and enough effective draws.

    ESS grows in proportion to a run's length, and R-hat's excess over 1 falls in proportion.
    """
    found = []
    for name, r_hat, bulk, _ in table.itertuples():
        if math.isnan(r_hat):
            found.append(Check("finite", math.inf, f"{name} is not always finite"))
        elif math.isinf(r_hat):
            problem = f"the chains are stuck at different values of {name}"
            found.append(Check("stuck", math.inf, problem))
        else:
            high = f"R-hat is {r_hat:.3f} for {name} (at most {MOST_R_HAT} is wanted)"
            few = f"{name} has {int(bulk)} effective draws ({LEAST_ESS} are wanted)"
            found.append(Check("R-hat", (r_hat - 1) / (MOST_R_HAT - 1), high))
            found.append(Check("effective draws", LEAST_ESS / bulk, few))
    return found


def tail_checks(table: pd.DataFrame) -> list[Check]:
    """That every row has enough effective draws in its tails, which a run that may stop needs.

    A brief visit to a far mode hardly moves R-hat or the bulk ESS, but cuts the tail ESS.
    """
    return [
        Check(
            "effective draws",
            LEAST_ESS / tail,
            f"{name} has {int(tail)} effective draws in its tails ({LEAST_ESS} are wanted)",
        )
        for name, tail in table.ess_tail.dropna().items()
    ]


def agreement_on(subject: str, table: pd.DataFrame, num_chains: int) -> str:
    """`Criteria.agreement`, from the `trace_table` of some subject."""
    if table.empty:
        return f"the {num_chains} chains agree, and none of the traces varies."
    return (
        f"the {num_chains} chains agree on {subject}, with R-hat at most "
        f"{table.r_hat.max():.3f} and at least {int(table.ess_bulk.min()):,} effective draws."
    )


def advice_on(table: pd.DataFrame, usual: str) -> str:
    """The usual advice, with more if a `trace_table` shows chains that are far apart."""
    if not (table.r_hat > FAR_APART_R_HAT).any():
        return usual
    return (
        "The chains may have settled on different answers, so do not rely on the results yet. "
        f"{usual} A larger {keyword('num_warmup')}, constraints, fewer columns or fewer levels "
        "also help."
    )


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


def gap_figures(posterior: Posterior) -> dict[str, float]:
    """`gaps_between_chains`, under their names in `Diagnostics`. Cached."""
    gaps = posterior.remember("gaps", lambda: gaps_between_chains(posterior.draws))
    return dict(zip(("similarity_gap", "edge_gap"), gaps, strict=True))


def _gap_check(what: str, gap: float, most: float, num_chains: int) -> Check:
    who = "the chains" if num_chains > 1 else "the halves of the chain"
    problem = f"{who} differ on {what} by {gap:.3f} (at most {most:.3f} is wanted)"
    return Check(what, (gap / most) ** 2, problem)


def gap_checks(posterior: Posterior) -> dict[str, Check]:
    """That the chains agree on who belongs together and on the edges, by question."""
    (together, edges), count = gap_figures(posterior).values(), len(posterior.draws.labels)
    # At a given total ESS, this is how a chain's distance from the pooled mean grows.
    scale = math.sqrt((max(count, 2) - 1) / 3)
    return {
        "subgroups": _gap_check(
            "which subjects belong together", together, MOST_SIMILARITY_GAP * scale, count
        ),
        "graphs": _gap_check("the probability of an edge", edges, MOST_EDGE_GAP * scale, count),
    }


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
    observed = observe(table, codes)
    most = int(np.clip(COUNTED_CELLS // table.codes.size, LEAST_PREDICTIVE_DRAWS, MOST_DRAWS))

    def predict(chains: np.ndarray, half: np.ndarray) -> Float[np.ndarray, " level"]:
        kept = slice(half[0], half[-1] + 1, math.ceil(len(chains) * len(half) / most))
        joint = Predictive(posterior.of_chains(chains).select(kept), None, 0).log_prob(observed)
        return np.exp(joint - np.repeat(np.logaddexp.reduceat(joint, starts(levels)), levels))

    halves = np.array_split(np.arange(num_draws), 2)
    found = np.array([predict(own, half) for own in compared_chains(posterior) for half in halves])
    distances = np.add.reduceat(np.abs(found - found.mean(0)), starts(levels), axis=1) / 2
    return float(np.sqrt((distances**2).mean(1).max()))
