"""The posterior of a mixture: what a run produces, and what every question starts from."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from jaxtyping import Int

from numpyro_dagmix._mcmc.problem import Problem, choose
from numpyro_dagmix._mcmc.transition import Record, Term
from numpyro_dagmix._model.graphs import Constraints, EdgeRules, edge_rules
from numpyro_dagmix._model.prior import Prior
from numpyro_dagmix._model.target import RATES, TRACES, Draws, SharedDraws, join, select
from numpyro_dagmix._nodes.scales import model_cuts
from numpyro_dagmix._run.chains import Chains
from numpyro_dagmix._run.schedule import Preset, Schedule, preset_for
from numpyro_dagmix._run.settings import Run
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

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves out the cached answers, some of which hold functions."""
        return vars(self) | {"answers": {}}

    @cached_property
    def rules(self) -> EdgeRules:
        """The edges that the constraints allow and require."""
        return edge_rules(self.constraints, self.table.names, self.table.num_levels)

    @property
    def preset(self) -> Preset:
        """The default lengths of this kind of run."""
        return preset_for(self.run.until, self.prior.sharing is True)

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


class Result:
    """A public result, such as a `Fit`, which keeps its posterior out of the user's sight."""

    _posterior: Posterior


def posterior_of(result: Result) -> Posterior:
    """The posterior behind a result, for the package's own plots and pages."""
    return result._posterior


def new_posterior(problem: Problem, chains: Chains, schedule: Schedule) -> Posterior:
    """A posterior with no draws yet."""
    table, choices, count = problem.table, problem.choices, len(chains.streams)
    run = Run(
        sampler=problem.sampler,
        known_groups=problem.groups is not None,
        num_subgroups=choices.num_subgroups,
        dag_proposals=choices.dag_proposals,
        num_chains=count,
        schedule=schedule,
    )
    draws = no_draws(table, count, problem.shares)
    return Posterior(table, draws, choices.prior, choices.constraints, run).with_chains(chains)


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
    _, columns = np.nonzero(table.codes < 0)
    imputed, shared = np.asarray(records.imputed)[..., : len(columns)], None
    if records.sharing is not None:
        graph, differs, *entropies = map(np.asarray, records.sharing)
        shared = SharedDraws(graph, differs, imputed, *entropies)
        imputed = (model_cuts(table)[columns] < imputed[..., None]).sum(-1, dtype=np.int8)
    return Draws(
        labels,
        np.take_along_axis(parents, order[..., None, None], 2),
        imputed,
        {name: np.asarray(records.stats[name]) for name in (*TRACES, *RATES)},
        shared,
    )


def no_draws(table: Table, num_chains: int, shares: bool = False) -> Draws:
    """The draws of chains that have kept none."""
    (rows, width), missing = table.codes.shape, int(np.count_nonzero(table.codes < 0))

    def none(dtype: type, *shape: int) -> np.ndarray:
        return np.zeros((num_chains, 0, *shape), dtype)

    graph = none(np.uint32, width, -(-width // 32))
    values, entropy = none(np.float32, missing), none(np.float32)
    shared = SharedDraws(graph, none(bool, width), values, entropy, entropy)
    names = *TRACES, *RATES
    return Draws(
        none(np.int8, rows),
        graph[:, :, None],
        none(np.int8, missing),
        {name: none(np.int32 if name == "num_clusters" else np.float32) for name in names},
        shared if shares else None,
    )
