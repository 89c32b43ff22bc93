"""A table and the user's choices, checked and turned into what a chain runs on."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Int
from numpy.typing import ArrayLike

from numpyro_dagmix._errors import suggestion, whole_number
from numpyro_dagmix._mcmc import plan as plans
from numpyro_dagmix._mcmc.counts import MAX_FAMILIES
from numpyro_dagmix._mcmc.shared.choice import settle_model
from numpyro_dagmix._mcmc.shared.plan import SharedPlan, shared_plan
from numpyro_dagmix._model.graphs import Constraints, EdgeRules, edge_rules
from numpyro_dagmix._model.prior import Prior
from numpyro_dagmix._model.target import Target, make_target
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._words import keyword

SAMPLERS = ("auto", "paper", "collapsed", "parallel")
DEFAULT_SLOTS, SHARED_SLOTS, MOST_SLOTS = 32, 16, 1024
Groups = ArrayLike | None  # "one", or a label for each row


@dataclass(frozen=True, eq=False)
class Choices:
    """The arguments that `dm.fit` and the kernels share."""

    prior: Prior
    constraints: Constraints
    sampler: str
    groups: Groups
    num_slots: int | None
    dag_proposals: int | None
    num_subgroups: int | None = None


def choose(
    prior: Prior | None,
    constraints: Constraints | None,
    sampler: str = "auto",
    groups: Groups = None,
    num_slots: int | None = None,
    dag_proposals: int | None = None,
    num_subgroups: int | None = None,
) -> Choices:
    """The user's arguments, checked, with defaults in place of None."""
    for name, value, kind in (("prior", prior, Prior), ("constraints", constraints, Constraints)):
        if value is not None and not isinstance(value, kind):
            raise ValueError(f"{name} must be a dm.{kind.__name__}(...); got {value!r}.")
    if prior is not None and isinstance(prior.concentration, str):
        raise ValueError(
            "prior is a composed fit's, whose concentration lies in its model. Make a new "
            "dm.Prior(...)."
        )
    if not isinstance(sampler, str) or sampler not in SAMPLERS:
        raise ValueError(f"sampler={sampler!r} is unknown. {suggestion(sampler, SAMPLERS)}")
    if num_subgroups is not None:
        num_subgroups = whole_number(num_subgroups, "num_subgroups", 1)
        if groups is not None:
            raise ValueError(
                f"groups fixes the partition itself, so leave {keyword('num_subgroups')} out."
            )
        if sampler == "parallel":
            raise ValueError(
                "The parallel sampler cannot hold the number of subgroups fixed. With "
                f"{keyword('num_subgroups')}, leave sampler out."
            )
        sampler = "collapsed" if sampler == "auto" else sampler
    return Choices(
        prior or Prior(),
        constraints or Constraints(),
        sampler,
        groups,
        None if num_slots is None else whole_number(num_slots, "num_slots", 1),
        None if dag_proposals is None else whole_number(dag_proposals, "dag_proposals", 1),
        num_subgroups,
    )


@dataclass(frozen=True, eq=False)
class Problem:
    """A table with the choices for fitting it, and the target and plan that follow from them.

    Making one settles the model: its prior then says whether columns are shared, and its table
    which columns are numbers.
    """

    table: Table
    choices: Choices
    sampler: str = field(init=False)

    def __post_init__(self) -> None:
        # "auto" goes by the chosen device, which other threads do not see.
        asked = self.choices.sampler
        sampler = plans.automatic_sampler(len(self.table.codes)) if asked == "auto" else asked
        table, prior = settle_model(self.table, self.choices.prior, self.choices.constraints, asked)
        settled = {
            "sampler": sampler,
            "table": table,
            "choices": replace(self.choices, prior=prior),
        }
        vars(self).update(settled)  # past the frozen __setattr__
        most = min(len(self.table.codes), self.most_slots // 2)
        if (self.choices.num_subgroups or 0) > most:
            raise ValueError(
                f"num_subgroups={self.choices.num_subgroups:,} is too many: this table can have "
                f"{most:,} at most."
            )

    @property
    def shares(self) -> bool:
        """Whether the model has shared columns, and so the sampler of `_mcmc/shared/`."""
        return self.choices.prior.sharing is True

    @cached_property
    def rules(self) -> EdgeRules:
        return edge_rules(self.choices.constraints, self.table.names, self.table.num_levels)

    @cached_property
    def groups(self) -> Int[np.ndarray, " row"] | None:
        return _known_labels(self.choices.groups, self.table)

    @property
    def grows(self) -> bool:
        """Whether chains start on a subsample, and take in the other rows during warm-up."""
        long = len(self.table.codes) > plans.SUBSAMPLE
        return long and self.sampler == "parallel" and self.groups is None and not self.shares

    @cached_property
    def target(self) -> Target:
        codes, levels = self.table.codes, self.table.num_levels
        of_labels = self.groups is None, self.choices.num_subgroups is not None
        return make_target(codes, levels, self.choices.prior, self.rules, *of_labels)

    @property
    def most_slots(self) -> int:
        return min(MOST_SLOTS, MAX_FAMILIES // len(self.table.columns))

    @cached_property
    def num_slots(self) -> int:
        """How many slots a chain starts with."""
        known = 0 if self.groups is None else int(self.groups.max()) + 1
        usual = SHARED_SLOTS if self.shares else DEFAULT_SLOTS
        slots = max(self.choices.num_slots or usual, known)
        slots = max(slots, 2 * (self.choices.num_subgroups or 0))  # a start fills half at most
        if slots > self.most_slots:
            argument = "groups" if slots == known else "num_slots"
            raise ValueError(
                f"{argument} asks for {slots:,} clusters, but a table of this width can have "
                f"{self.most_slots:,} at most. Use fewer."
            )
        return slots

    def plan(self, warmup: int) -> plans.Plan | plans.ParallelPlan | SharedPlan:
        tunes = self.choices.prior.strength == "tuned"
        if tunes and warmup == 0:
            raise ValueError(
                f'strength="tuned" is found during warm-up: set {keyword("num_warmup")} above 0.'
            )
        if self.shares:
            return shared_plan(self.table, self.rules, self.choices.dag_proposals, warmup, tunes)
        rows, patterns = len(self.table.codes), int(self.target.num_patterns)
        proposals = self.choices.dag_proposals
        plan = plans.make_plan(self.sampler, self.rules, proposals, warmup, tunes, rows, patterns)
        if self.sampler != "parallel":
            return plan
        return plans.parallel_plan(plan, rows, self.table.num_levels, proposals, self.grows)


def _known_labels(groups: Groups, table: Table) -> Int[np.ndarray, " row"] | None:
    num_rows = len(table.codes)
    if groups is None:
        return None
    if isinstance(groups, str) and groups == "one":
        return np.zeros(num_rows, np.int32)
    if np.shape(groups) != (num_rows,):
        raise ValueError(
            f'groups must be "one", or a label for each of the {num_rows:,} rows; got '
            f"{groups if np.ndim(groups) == 0 else f'shape {np.shape(groups)}'}."
        )
    if isinstance(groups, pd.Series) and not groups.index.equals(table.index):
        if not (groups.index.is_unique and table.index.isin(groups.index).all()):
            raise ValueError(
                "groups has another index than the table. Give it the table's, or pass "
                "groups.to_numpy() to match rows by position."
            )
        groups = groups.reindex(table.index)
    labels = pd.factorize(np.asarray(groups, dtype=object))[0]
    if (labels < 0).any():
        row = table.index[int(labels.argmin())]
        raise ValueError(f"groups has no label for row {row!r}. Give every row one.")
    return labels.astype(np.int32)
