"""The posterior of a fit or a study: what a run produces, and what every question starts from."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from numpyro_dagmix._errors import Notice
from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._mcmc.transition import Record, Term
from numpyro_dagmix._model.graphs import Constraints, EdgeRules, edge_rules
from numpyro_dagmix._model.prior import Prior
from numpyro_dagmix._model.target import RATES, TRACES, Draws, join, select
from numpyro_dagmix._run.chains import Chains
from numpyro_dagmix._run.schedule import Schedule
from numpyro_dagmix._run.settings import Run
from numpyro_dagmix._study.design.baseline import mixture_rows
from numpyro_dagmix._study.design.comparison import Comparison
from numpyro_dagmix._study.design.covariates import Covariates
from numpyro_dagmix._study.design.design import Design
from numpyro_dagmix._study.regression.outcome import Leaf, Parameters
from numpyro_dagmix._study.regression.outcome_prior import Sizes, resize_parameters
from numpyro_dagmix._study.regression.term import make_term, outcome_response
from numpyro_dagmix._table.table import Table

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Posterior:
    """The draws of a mixture, with all that it takes to draw more."""

    table: Table
    draws: Draws
    prior: Prior
    constraints: Constraints
    run: Run = field(default_factory=Run)
    state: dict[str, np.ndarray] = field(default_factory=dict)  # `Chains.to_arrays` of the last
    warnings: tuple[str, ...] = ()  # of sampling, such as a cap that bound
    answers: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def rules(self) -> EdgeRules:
        """The edges that the constraints allow and require."""
        return edge_rules(self.constraints, self.table.names, self.table.num_levels)

    def remember(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute an answer once. Callers copy what they hand to users."""
        if key not in self.answers:
            self.answers[key] = compute()
        return self.answers[key]

    def with_answers_of(self, other: "Posterior") -> Self:
        """This posterior, which from now on shares its answers with one of the same draws."""
        object.__setattr__(self, "answers", other.answers)
        return self

    def with_schedule(self, schedule: Schedule) -> Self:
        """This posterior at another point of its run, or with another goal."""
        return replace(self, run=replace(self.run, schedule=schedule))

    def problem(self) -> Problem:
        """The table and the choices from which sampling goes on."""
        run = self.run
        groups = self.state["labels"][0] if run.known_groups else None
        given = run.sampler, groups, None, run.dag_proposals, run.num_subgroups
        choices = choose(self.prior, self.constraints, *given)
        return Problem(self.table, choices)

    def term(self, slots: int) -> Term | None:
        """What is sampled together with the mixture, if anything."""
        return None

    def chains(self) -> Chains:
        """The chains where they stopped."""
        return Chains.from_arrays(self.state)

    def with_chains(self, chains: Chains) -> Self:
        """This posterior with the chains stopped somewhere else."""
        return replace(self, state=self.state | chains.to_arrays())

    def with_records(self, records: Record) -> Self:
        """This posterior with other draws, from the sampler's (chain, draw, ...) records."""
        return replace(self, draws=to_draws(records, self.table))

    def joined(self, later: Sequence[Self]) -> Self:
        """This posterior with the draws of some later ones after its own."""
        return replace(self, draws=join([part.draws for part in (self, *later)]))

    def select(self, kept: slice) -> Self:
        """This posterior with only some draws of each chain."""
        return replace(self, draws=select(self.draws, kept))

    def of_chains(self, chains: Int[np.ndarray, " chosen"]) -> Self:
        """This posterior with only the draws of these chains, in this order."""
        return replace(self, draws=select(self.draws, slice(None), chains))


class OutcomeDraws(NamedTuple):
    """The draws of a study's regression. The names are part of the file format."""

    coefficients: Float[Leaf, "chain draw 2 feature"]
    # a and d, with the slots numbered as in the mixture's draws. An empty one's are from the prior.
    clusters: Float[Leaf, "chain draw 2 slot"]
    scales: Float[Leaf, "chain draw 4"]  # of beta, gamma, a and d
    factors: Int[Leaf, "chain draw product 3"]
    parts: Int[Leaf, "chain draw product"]
    weights: Float[Leaf, "chain draw product"]
    noise: Float[Leaf, "chain draw 2"]
    thresholds: Float[Leaf, "chain draw threshold"]
    unit_sd: Float[Leaf, "chain draw 2"] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class StudyPosterior(Posterior):
    """The draws of a mixture of the baseline columns, together with an outcome regression."""

    comparison: Comparison
    covariates: Covariates
    notices: tuple[Notice, ...]  # of the table and the question, known before sampling
    outcome_draws: OutcomeDraws
    outcome_state: Parameters  # the last of each chain, with no padding
    all_rows: Table | None = None  # the baseline, where rows belong to units

    @cached_property
    def mixture(self) -> Posterior:
        """The mixture's part alone."""
        own = self.table, self.draws, self.prior, self.constraints, self.run, self.state
        return Posterior(*own, self.warnings).with_answers_of(self)

    @property
    def baseline(self) -> Table:
        """Every row and every baseline column. The mixture's `table` may have fewer of either."""
        return self.table if self.all_rows is None else self.all_rows

    @property
    def mixture_rows(self) -> Int[np.ndarray, " row"]:
        """Each baseline row's place in the mixture's table."""
        return mixture_rows(self.table, self.comparison)

    @cached_property
    def _sizes(self) -> Sizes:
        return _sizes(self.comparison, self.covariates)

    def term(self, slots: int) -> Term:
        design = Design(
            self.baseline,
            self.table,
            self.constraints,
            self.comparison,
            self.covariates,
            feedback=bool(self.run.feedback),
            products=bool(self.run.products),
            notices=self.notices,
        )
        return make_term(design, slots)

    def chains(self) -> Chains:
        parameters = resize_parameters(self.outcome_state, self._sizes, self._sizes.padded())
        return Chains.from_arrays(self.state, parameters)

    def with_chains(self, chains: Chains) -> Self:
        parameters = resize_parameters(chains.state.term, self._sizes.padded(), self._sizes)
        return replace(super().with_chains(chains), outcome_state=parameters)

    def with_records(self, records: Record) -> Self:
        found = super().with_records(records)
        return replace(found, outcome_draws=_to_outcome_draws(records, found.draws, self._sizes))

    def joined(self, later: Sequence[Self]) -> Self:
        parts = [part.outcome_draws for part in (self, *later)]
        # As in the mixture's draws, added slots repeat a draw's last, which is empty.
        slots = np.arange(max(part.clusters.shape[-1] for part in parts))
        parts = [
            part._replace(clusters=part.clusters.take(slots, -1, mode="clip")) for part in parts
        ]
        draws = jax.tree.map(lambda *arrays: np.concatenate(arrays, 1), *parts)
        return replace(super().joined(later), outcome_draws=draws)

    def select(self, kept: slice) -> Self:
        draws = jax.tree.map(lambda array: array[:, kept], self.outcome_draws)
        return replace(super().select(kept), outcome_draws=draws)

    def of_chains(self, chains: Int[np.ndarray, " chosen"]) -> Self:
        draws = jax.tree.map(lambda array: array[chains], self.outcome_draws)
        return replace(super().of_chains(chains), outcome_draws=draws)


class Result:
    """A `Fit`, a `Study` or an `Effect`, which keeps its posterior out of the user's sight."""

    _posterior: Posterior


def posterior_of(result: Result) -> Posterior:
    """The posterior behind a result, for the package's own plots and pages."""
    return result._posterior


def new_posterior(
    problem: Problem, chains: Chains, schedule: Schedule, design: Design | None = None
) -> Posterior:
    """A posterior with no draws yet. With a `design`, it is a study's."""
    table, choices, count = problem.table, problem.choices, len(chains.streams)
    run = Run(
        sampler=problem.sampler,
        known_groups=problem.groups is not None,
        num_subgroups=choices.num_subgroups,
        dag_proposals=choices.dag_proposals,
        num_chains=count,
        schedule=schedule,
    )
    draws, prior, constraints = no_draws(table, count), choices.prior, choices.constraints
    if design is None:
        return Posterior(table, draws, prior, constraints, run).with_chains(chains)
    parameters = jax.tree.map(lambda leaf: leaf[:, None][:, :0], chains.state.term)
    none = Record(draws.labels, draws.parents, draws.imputed, {}, parameters)
    sizes = _sizes(design.comparison, design.covariates)
    return StudyPosterior(
        table,
        draws,
        prior,
        constraints,
        replace(run, study=True, feedback=design.feedback, products=design.products),
        comparison=design.comparison,
        covariates=design.covariates,
        notices=design.notices,
        outcome_draws=_to_outcome_draws(none, draws, sizes),
        outcome_state=chains.state.term,
        all_rows=None if design.comparison.unit is None else design.baseline,
    ).with_chains(chains)


def _sizes(comparison: Comparison, covariates: Covariates) -> Sizes:
    units = 0 if comparison.unit is None else int(comparison.unit.max()) + 1
    thresholds = len(outcome_response(comparison).first_thresholds)
    return Sizes.of(covariates.basis, thresholds, units, covariates.num_unit_features)


def _to_outcome_draws(records: Record, draws: Draws, sizes: Sizes) -> OutcomeDraws:
    """The regression's part of the records, with its slots numbered as in `draws`."""
    parameters = resize_parameters(records.term, sizes.padded(), sizes)
    shared, own = np.split(parameters.coefficients, [sizes.features], -1)
    slots, num_kept = np.asarray(records.labels), draws.parents.shape[2]
    clusters = np.empty((*slots.shape[:2], 2, num_kept), np.float32)
    for index in np.ndindex(slots.shape[:2]):
        source = np.full(num_kept, np.bincount(slots[index], minlength=own.shape[-1]).argmin())
        source[draws.labels[index]] = slots[index]
        clusters[index] = own[index][:, source]
    return OutcomeDraws(
        coefficients=shared,
        clusters=clusters,
        scales=parameters.scales[..., 0, :4],
        factors=parameters.products.factors.astype(np.int16),
        parts=parameters.products.part.astype(np.int16),
        weights=parameters.products.weight,
        noise=parameters.noise,
        thresholds=parameters.thresholds,
        unit_sd=parameters.unit_sd,
    )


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
    return Draws(
        labels,
        np.take_along_axis(parents, order[..., None, None], 2),
        np.asarray(records.imputed)[..., : np.count_nonzero(table.codes < 0)],
        {name: np.asarray(records.stats[name]) for name in (*TRACES, *RATES)},
    )


def no_draws(table: Table, num_chains: int) -> Draws:
    """The draws of chains that have kept none."""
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
