"""Whether the chains have converged, in numbers and in plain words."""

import html
import math
import warnings
from dataclasses import dataclass
from types import ModuleType

import numpy as np
import pandas as pd
from jaxtyping import Float

from numpyro_dagmix._model.draws import TRACES, Draws
from numpyro_dagmix._posterior.base import Posterior
from numpyro_dagmix._posterior.edges import average_edges
from numpyro_dagmix._posterior.similarity import similarity

MOST_R_HAT, LEAST_ESS = 1.01, 400
# For four chains. At 400 effective draws, a chain's estimate of a probability of one half is
# about 0.043 from the pooled one, so an edge gets 3.5 standard errors. Similarity is averaged
# over pairs, most of which vary far less.
MOST_SIMILARITY_GAP, MOST_EDGE_GAP = 0.05, 0.15
# Agreement is measured on a fixed random sample of rows, and on evenly spaced draws of a chain.
AGREEMENT_ROWS, AGREEMENT_DRAWS = 200, 2000
LEAST_DRAWS = 8
FAR_APART_R_HAT = 1.1


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """Convergence checks of a fit.

    Attributes:
        table: Rank-normalised ``r_hat``, ``ess_bulk`` and ``ess_tail`` of each label-invariant
            trace. A trace that is constant has NaN.
        similarity_gap: The root mean square difference between one chain's similarity matrix and
            the pooled one, for the furthest chain.
        edge_gap: The largest difference between one chain's subject-averaged probability of an
            edge and the pooled one.
        converged: Whether there are two chains or more, every trace that varies has
            R-hat <= 1.01 and bulk ESS >= 400, and the gaps are at most 0.05 and 0.15. Those two
            limits are for four chains, and scale with ``sqrt((chains - 1) / 3)``.
        verdict: The same in plain words, with what to try.
    """

    table: pd.DataFrame
    similarity_gap: float
    edge_gap: float
    converged: bool
    verdict: str
    # No check failed. Unlike `converged`, a single chain can reach this by running longer.
    _settled: bool

    def _agreement(self) -> str:
        if math.isnan(self.edge_gap):
            return "Agreement between chains was not measured."
        return (
            f"Gap between chains: {self.similarity_gap:.3f} in similarity, "
            f"{self.edge_gap:.3f} in edge probabilities."
        )

    def _text_table(self) -> pd.DataFrame:
        formats = {"r_hat": "{:.3f}", "ess_bulk": "{:.0f}", "ess_tail": "{:.0f}"}
        columns = {name: self.table[name].map(form.format) for name, form in formats.items()}
        return pd.DataFrame(columns).replace("nan", "-").rename_axis(None)

    def __repr__(self) -> str:
        return f"{self.verdict}\n\n{self._text_table().to_string()}\n\n{self._agreement()}"

    def _repr_html_(self) -> str:
        table = self._text_table().to_html(border=0)
        return f"<div><p>{html.escape(self.verdict)}</p>{table}<p>{self._agreement()}</p></div>"


def import_arviz() -> ModuleType:
    """ArviZ is slow to import, and 0.23 then announces its next release."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz
    return arviz


def diagnose(posterior: Posterior) -> Diagnostics:
    draws = posterior.draws
    num_chains, num_draws, _ = draws.labels.shape
    traces = {name: np.asarray(draws.stats[name], float) for name in TRACES if name in draws.stats}
    if posterior.settings.get("known_groups"):
        # It stays where each chain started, and has no bearing on a partition that is given.
        traces.pop("concentration", None)
    table = pd.DataFrame(
        np.nan, pd.Index(list(traces), name="trace"), ["r_hat", "ess_bulk", "ess_tail"]
    )
    if num_draws < LEAST_DRAWS:
        verdict = (
            f"Not converged: {num_draws} draws a chain are too few to check. Draw more with "
            "fit.extend(), or leave num_samples out so that dm.fit runs until the chains agree."
        )
        return Diagnostics(table, math.nan, math.nan, False, verdict, False)
    varying = [name for name, trace in traces.items() if not _constant(trace)]
    for name in varying:
        table.loc[name] = _trace_statistics(traces[name])
    gaps = _gaps(draws)
    problems = _trace_problems(table.loc[varying]) + _gap_problems(*gaps, num_chains)
    if not problems and num_chains * num_draws < LEAST_ESS:
        problems.append(f"there are {num_chains * num_draws} draws, and {LEAST_ESS} are needed")
    verdict = _verdict(problems, table.loc[varying], num_chains)
    return Diagnostics(table, *gaps, not problems and num_chains > 1, verdict, not problems)


def _constant(trace: Float[np.ndarray, "*shape"]) -> bool:
    """Equal but for the rounding of float32."""
    return bool(np.isfinite(trace).all() and np.ptp(trace) <= 2e-7 * np.abs(trace).max())


def _comparable(array: np.ndarray) -> np.ndarray:
    """The chains, or the two halves of a single one."""
    if len(array) > 1:
        return array
    half = array.shape[1] // 2
    return array[0, : 2 * half].reshape(2, half, *array.shape[2:])


def _trace_statistics(trace: Float[np.ndarray, "chain draw"]) -> list[float]:
    if not np.isfinite(trace).all():
        return [math.nan] * 3
    az, chains = import_arviz(), _comparable(trace)
    if all(map(_constant, chains)):
        return [math.inf, len(trace), len(trace)]
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat = float(az.rhat(chains))
        if math.isnan(r_hat):  # a trace with two values can fold to a constant
            r_hat = float(az.rhat(chains, method="z_scale"))
        bulk, tail = az.ess(trace, method="bulk"), az.ess(trace, method="tail", prob=(0.05, 0.95))
    return [r_hat, float(bulk), float(tail)]


def _gaps(draws: Draws) -> tuple[float, float]:
    _, num_draws, num_rows = draws.labels.shape
    rows = np.random.default_rng(0).choice(num_rows, min(num_rows, AGREEMENT_ROWS), replace=False)
    step = math.ceil(num_draws / AGREEMENT_DRAWS)
    labels = _comparable(draws.labels[:, ::step][:, :, np.sort(rows)])
    parents = _comparable(draws.parents[:, ::step])
    pairs = np.stack([similarity(chain) for chain in labels])
    edges = np.stack([average_edges(*chain) for chain in zip(labels, parents, strict=True)])
    squares = ((pairs - pairs.mean(0)) ** 2).sum((1, 2)) / max(1, len(rows) * (len(rows) - 1))
    return math.sqrt(squares.max()), float(np.abs(edges - edges.mean(0)).max())


def _trace_problems(table: pd.DataFrame) -> list[str]:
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
    return problems


def _gap_problems(similarity_gap: float, edge_gap: float, num_chains: int) -> list[str]:
    # At a given total ESS, this is how a chain's distance from the pooled mean grows.
    scale = math.sqrt((max(num_chains, 2) - 1) / 3)
    checks = [
        ("which subjects belong together", similarity_gap, MOST_SIMILARITY_GAP * scale),
        ("the probability of an edge", edge_gap, MOST_EDGE_GAP * scale),
    ]
    who = "the chains" if num_chains > 1 else "the halves of the chain"
    return [
        f"{who} differ on {what} by {gap:.3f} (at most {most:.3f} is wanted)"
        for what, gap, most in checks
        if gap > most
    ]


def _verdict(problems: list[str], table: pd.DataFrame, num_chains: int) -> str:
    if problems:
        advice = "Draw more with fit.extend(), or fit again with a larger num_samples."
        if (table.r_hat > FAR_APART_R_HAT).any():
            advice = (
                "The chains may have settled on different answers, so do not rely on the results "
                "yet. Fit again with a larger num_warmup and num_samples; constraints, fewer "
                "columns or fewer levels also help."
            )
        if num_chains == 1:
            advice += " Use num_chains=4, so that chains can be compared."
        return f"Not converged: {'; '.join(problems)}. {advice}"
    if num_chains == 1:
        return (
            "Convergence is not confirmed: the one chain looks steady, but it cannot show that "
            "another start gives the same answer. Fit again with num_chains=4."
        )
    if table.empty:
        return f"Converged: the {num_chains} chains agree, and none of the traces varies."
    return (
        f"Converged: the {num_chains} chains agree on subgroups and graphs, with R-hat at most "
        f"{table.r_hat.max():.3f} and at least {int(table.ess_bulk.min()):,} effective draws."
    )
