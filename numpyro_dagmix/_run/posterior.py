"""What every question about a fit starts from."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from numpyro_dagmix._design.comparison import Comparison
from numpyro_dagmix._design.covariates import Covariates
from numpyro_dagmix._mcmc.transition import Record
from numpyro_dagmix._model.graphs import Constraints, EdgeRules, edge_rules
from numpyro_dagmix._model.outcome import Parameters
from numpyro_dagmix._model.prior import Prior
from numpyro_dagmix._model.target import JUMP_RATE, RATES, TRACES, Draws, select
from numpyro_dagmix._run.settings import Run
from numpyro_dagmix._table.table import Table

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Posterior:
    table: Table
    draws: Draws
    prior: Prior
    constraints: Constraints
    # JSON values. "known_groups" is true where the partition was given: no cluster is ever new.
    settings: dict[str, Any] = field(default_factory=dict)
    # The chains' last states, chain first, from which sampling goes on.
    state: dict[str, np.ndarray] = field(default_factory=dict)
    # What sampling warned of, such as a cap that bound.
    warnings: tuple[str, ...] = ()
    _answers: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def run(self) -> Run:
        return Run.from_json(self.settings)

    @cached_property
    def rules(self) -> EdgeRules:
        return edge_rules(self.constraints, self.table.names, self.table.num_levels)

    def remember(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute an answer once. Callers copy what they hand to users."""
        if key not in self._answers:
            self._answers[key] = compute()
        return self._answers[key]

    def with_answers_of(self, other: "Posterior") -> "Posterior":
        """This posterior, after it has taken the cached answers of one with the same draws."""
        self._answers.update(other._answers)
        return self


class Result:
    """A `Fit` or an `Effect`, which keeps its posterior out of the user's sight."""

    _posterior: Posterior


def posterior_of(result: Result) -> Posterior:
    """The posterior behind a result, for the package's own plots and pages."""
    return result._posterior


class OutcomeDraws(NamedTuple):
    """Slots are numbered as in the mixture's draws. The names are part of the file format."""

    coefficients: Float[np.ndarray, "chain draw 2 feature"]
    clusters: Float[np.ndarray, "chain draw 2 slot"]  # a and d; an empty slot's are from the prior
    scales: Float[np.ndarray, "chain draw 4"]  # of beta, gamma, a and d
    factors: Int[np.ndarray, "chain draw product 3"]
    parts: Int[np.ndarray, "chain draw product"]
    weights: Float[np.ndarray, "chain draw product"]
    noise: Float[np.ndarray, "chain draw 2"]
    thresholds: Float[np.ndarray, "chain draw threshold"]


@dataclass(frozen=True, eq=False)
class StudyPosterior:
    mixture: Posterior  # it also holds the run's settings and the mixture's last state
    comparison: Comparison
    covariates: Covariates
    draws: OutcomeDraws
    state: Parameters  # the regression's last, chain first
    notices: tuple[str, ...]  # of the table and the question, known before sampling

    def select(self, kept: slice) -> "StudyPosterior":
        mixture = replace(self.mixture, draws=select(self.mixture.draws, kept))
        draws = OutcomeDraws._make(array[:, kept] for array in self.draws)
        return replace(self, mixture=mixture, draws=draws)


def to_outcome_draws(
    parameters: Parameters,
    slots: Int[np.ndarray, "chain draw row"],
    labels: Int[np.ndarray, "chain draw row"],
    num_features: int,
    num_kept: int,
) -> OutcomeDraws:
    """`slots` are the labels as the sampler numbers them, and `labels` as the draws do."""
    shared, own = np.split(np.asarray(parameters.coefficients), [num_features], -1)
    clusters = np.empty((*labels.shape[:2], 2, num_kept))
    for index in np.ndindex(labels.shape[:2]):
        source = np.full(num_kept, np.bincount(slots[index], minlength=own.shape[-1]).argmin())
        source[labels[index]] = slots[index]
        clusters[index] = own[index][:, source]
    factors, parts, weights = parameters.products
    arrays = shared, clusters, parameters.scales[..., 0, :4], factors, parts, weights
    return OutcomeDraws._make(
        np.asarray(array, np.float32 if array.dtype.kind == "f" else np.int16)
        for array in (*arrays, parameters.noise, parameters.thresholds)
    )


def join_outcomes(parts: Sequence[OutcomeDraws]) -> OutcomeDraws:
    """As `draws.join`."""
    slots = np.arange(max(part.clusters.shape[-1] for part in parts))
    wide = [part._replace(clusters=part.clusters.take(slots, -1, mode="clip")) for part in parts]
    return OutcomeDraws._make(np.concatenate(arrays, 1) for arrays in zip(*wide, strict=True))


def to_draws(records: Record, table: Table) -> Draws:
    """Number each draw's clusters by size, and keep one empty slot past the most in use."""
    labels, parents = np.array(records.labels), np.asarray(records.parents)
    slots = parents.shape[2]
    kept = min(int(np.max(records.stats["num_clusters"], initial=0)) + 1, slots)
    order = np.empty((*labels.shape[:2], kept), np.intp)
    for index in np.ndindex(labels.shape[:2]):
        # Ties rotate by the draw's own digits, so that the kept empty slots vary.
        turn = (np.arange(slots) + int(1000 * records.stats["log_joint"][index]) % slots) % slots
        ranked = np.lexsort((turn, -np.bincount(labels[index], minlength=slots)))
        order[index] = ranked[:kept]
        labels[index] = np.argsort(ranked).astype(labels.dtype)[labels[index]]
    names = [*TRACES, *RATES, *{JUMP_RATE} & records.stats.keys()]
    return Draws(
        labels,
        np.take_along_axis(parents, order[..., None, None], 2),
        np.asarray(records.imputed)[..., : np.count_nonzero(table.codes < 0)],
        {name: np.asarray(records.stats[name]) for name in names},
    )


def no_draws(table: Table, num_chains: int) -> Draws:
    rows, width = table.codes.shape
    return Draws(
        np.zeros((num_chains, 0, rows), np.int8),
        np.zeros((num_chains, 0, 1, width, -(-width // 32)), np.uint32),
        np.zeros((num_chains, 0, np.count_nonzero(table.codes < 0)), np.int8),
        {
            name: np.zeros((num_chains, 0), np.int32 if name == "num_clusters" else np.float32)
            for name in (*TRACES, *RATES)
        },
    )
