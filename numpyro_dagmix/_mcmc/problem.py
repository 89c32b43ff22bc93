"""A table and the user's choices, checked and turned into what a chain runs on."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import Int

from numpyro_dagmix._errors import suggestion, whole_number
from numpyro_dagmix._mcmc.counts import MAX_FAMILIES
from numpyro_dagmix._mcmc.plan import (
    SUBSAMPLE,
    ParallelPlan,
    Plan,
    automatic_sampler,
    make_plan,
    parallel_plan,
)
from numpyro_dagmix._model.graphs import Constraints, EdgeRules, edge_rules
from numpyro_dagmix._model.prior import Prior
from numpyro_dagmix._model.target import Position, Target, make_target
from numpyro_dagmix._table.table import Table

LEAST_SIZE = 256
T = TypeVar("T", bound=Any)


def padded_size(count: int) -> int:
    return max(1 << (count - 1).bit_length(), LEAST_SIZE)


def _pad(array: Any, size: int, value: int = 0) -> np.ndarray:
    widths = [(0, 0)] * (array.ndim - 1) + [(0, size - array.shape[-1])]
    return np.pad(np.asarray(array), widths, constant_values=value)


def pad_target(target: Target) -> Target:
    size, missing_cells = padded_size(len(target.pattern_of)), len(target.missing_cells)
    arrays: dict[str, Any] = {
        name: _pad(getattr(target, name), size) for name in ("codes", "pattern_of", "examples")
    }
    arrays["missing_cells"] = np.resize(
        target.missing_cells, (missing_cells and padded_size(missing_cells), 2)
    )
    arrays["log_gamma"] = jax.tree.map(lambda table: _pad(table, size + 1), target.log_gamma)
    return replace(target, **arrays)


def pad_position(position: Position, target: Target) -> Position:
    """To the sizes of `target`, whose holes repeat as the position's cells then do."""
    arrays: dict[str, Any] = {
        "labels": _pad(position.labels, len(target.pattern_of), -1),
        "imputed": np.resize(position.imputed, len(target.missing_cells)),
    }
    return position._replace(**arrays)


def unpadded(found: T, rows: int, missing_cells: int) -> T:
    """A position or some draws, on the host."""
    return found._replace(
        labels=found.labels[..., :rows], imputed=found.imputed[..., :missing_cells]
    )


SAMPLERS = ("auto", "paper", "collapsed", "parallel")
DEFAULT_SLOTS, MOST_SLOTS = 32, 1024


@dataclass(frozen=True, eq=False)
class Choices:
    """The arguments that `dm.fit` and the kernels share."""

    prior: Prior
    constraints: Constraints
    sampler: str
    groups: Any
    num_slots: int | None
    dag_proposals: int | None


def choose(
    prior: Prior | None,
    constraints: Constraints | None,
    sampler: str = "auto",
    groups: Any = None,
    num_slots: int | None = None,
    dag_proposals: int | None = None,
) -> Choices:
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
    return Choices(
        prior or Prior(),
        constraints or Constraints(),
        sampler,
        groups,
        None if num_slots is None else whole_number(num_slots, "num_slots", 1),
        None if dag_proposals is None else whole_number(dag_proposals, "dag_proposals", 1),
    )


@dataclass(frozen=True, eq=False)
class Problem:
    table: Table
    choices: Choices
    sampler: str = field(init=False)

    def __post_init__(self) -> None:
        # "auto" goes by the chosen device, which other threads do not see.
        asked = self.choices.sampler
        sampler = automatic_sampler(len(self.table.codes)) if asked == "auto" else asked
        object.__setattr__(self, "sampler", sampler)

    @cached_property
    def rules(self) -> EdgeRules:
        return edge_rules(self.choices.constraints, self.table.names, self.table.num_levels)

    @cached_property
    def groups(self) -> Int[np.ndarray, " row"] | None:
        return _known_labels(self.choices.groups, self.table)

    @property
    def grows(self) -> bool:
        """Whether chains start on a subsample, and take in the other rows during warm-up."""
        long = len(self.table.codes) > SUBSAMPLE
        return long and self.sampler == "parallel" and self.groups is None

    @cached_property
    def target(self) -> Target:
        codes, levels = self.table.codes, self.table.num_levels
        return make_target(codes, levels, self.choices.prior, self.rules, self.groups is None)

    @cached_property
    def padded_target(self) -> Target:
        """The parallel sampler's cost follows the arrays' length, so its table stays as it is."""
        return self.target if self.sampler == "parallel" else pad_target(self.target)

    @property
    def most_slots(self) -> int:
        return min(MOST_SLOTS, MAX_FAMILIES // len(self.table.columns))

    @cached_property
    def num_slots(self) -> int:
        """How many a chain starts with."""
        known = 0 if self.groups is None else int(self.groups.max()) + 1
        slots = max(self.choices.num_slots or DEFAULT_SLOTS, known)
        if slots > self.most_slots:
            argument = "groups" if slots == known else "num_slots"
            raise ValueError(
                f"{argument} asks for {slots:,} clusters, but a table of this width can have "
                f"{self.most_slots:,} at most. Use fewer."
            )
        return slots

    def plan(self, warmup: int) -> Plan | ParallelPlan:
        tunes = self.choices.prior.strength == "tuned"
        if tunes and warmup == 0:
            raise ValueError('strength="tuned" is found during warm-up: set num_warmup above 0.')
        rows, patterns = len(self.table.codes), int(self.target.num_patterns)
        proposals = self.choices.dag_proposals
        plan = make_plan(self.sampler, self.rules, proposals, warmup, tunes, rows, patterns)
        if self.sampler != "parallel":
            return plan
        return parallel_plan(plan, rows, self.table.num_levels, proposals, self.grows)


def _known_labels(groups: Any, table: Table) -> Int[np.ndarray, " row"] | None:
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
