"""A table and the user's choices, checked and turned into what a chain runs on."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Int
from numpy.typing import ArrayLike

from numpyro_dagmix._errors import suggestion, whole_number
from numpyro_dagmix._mcmc import plan as plans
from numpyro_dagmix._mcmc.counts import MAX_FAMILIES
from numpyro_dagmix._model.graphs import Constraints, EdgeRules, edge_rules
from numpyro_dagmix._model.prior import Prior
from numpyro_dagmix._model.target import REGIONS, Position, Target, make_target, on_host
from numpyro_dagmix._table.table import Table

SAMPLERS = ("auto", "paper", "collapsed", "parallel")
DEFAULT_SLOTS, MOST_SLOTS = 32, 1024
LEAST_SIZE = 256  # of a padded array of rows or missing cells
COLUMN_STEP = 16  # a padded width is a multiple of this
Groups = ArrayLike | None  # "one", or a label for each row
T = TypeVar("T", bound=Any)  # a named tuple with a position's labels, parents and imputed


def padded_size(count: int) -> int:
    """The length to which so many rows, or missing cells, are padded."""
    return max(1 << (count - 1).bit_length(), LEAST_SIZE)


def _pad(array: Array, *shape: int, value: int = 0) -> Array:
    """The array with its last axes lengthened to `shape`."""
    full = (*array.shape[: array.ndim - len(shape)], *shape)
    widths = [(0, new - old) for new, old in zip(full, array.shape, strict=True)]
    return on_host(np.pad(np.asarray(array), widths, constant_values=value), array.dtype)


def pad_target(target: Target, columns: bool = False) -> Target:
    """The same posterior in arrays of standard sizes, so that like tables share a compiled sweep.

    Rows and missing cells are always padded. With `columns`, the table also shares its sweep with
    those that lack a few of its columns, at some cost in speed. For the collapsed sampler only.
    """
    (width, rows), graphs, region = target.codes.shape, target.graphs, target.region
    rows, missing = padded_size(rows), len(target.missing_cells)
    if columns:
        width += -width % COLUMN_STEP
        graphs = graphs._replace(
            levels=_pad(graphs.levels, width, value=1),
            allowed=_pad(graphs.allowed, width, -(-width // 32)),
            required=_pad(graphs.required, width, -(-width // 32)),
            edge_weights=_pad(graphs.edge_weights, width * (width - 1) // 2 + 1),
            real_columns=on_host(target.num_columns),
        )
        # One column can hold the most levels, or most of the missing cells.
        region, missing = max(region, REGIONS[1]), max(missing, rows)
    codes, cells = _pad(target.codes, width, rows), np.asarray(target.missing_cells)
    if not len(cells):  # a cell that holds 0 stands in: it is never redrawn, and is filled with 0
        cells = np.argwhere(codes.T == 0)[:1]
    room = missing and padded_size(missing) * bool(len(cells))
    return replace(
        target,
        codes=codes,
        missing_cells=on_host(np.resize(cells, (room, 2))),
        pattern_of=_pad(target.pattern_of, rows),
        examples=_pad(target.examples, rows),
        graphs=graphs,
        log_gamma=jax.tree.map(lambda table: _pad(table, rows + 1), target.log_gamma),
        region=region,
    )


def pad_position(position: Position, target: Target) -> Position:
    """The position in the sizes of `target`. Imputed values repeat as its missing cells do."""
    return position._replace(
        labels=_pad(position.labels, len(target.pattern_of), value=-1),
        parents=_pad(position.parents, *target.graphs.required.shape),
        imputed=on_host(np.resize(position.imputed, len(target.missing_cells))),
    )


def unpadded(found: T, rows: int, missing_cells: int, columns: int) -> T:
    """A position or some draws, cut back to a table of these sizes."""
    return found._replace(
        labels=found.labels[..., :rows],
        parents=found.parents[..., :columns, : -(-columns // 32)],
        imputed=found.imputed[..., :missing_cells],
    )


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
            raise ValueError("groups fixes the partition itself, so leave num_subgroups out.")
        if sampler == "parallel":
            raise ValueError(
                "The parallel sampler cannot hold the number of subgroups fixed. With "
                "num_subgroups, leave sampler out."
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
    """A table with the choices for fitting it, and the target and plan that follow from them."""

    table: Table
    choices: Choices
    sampler: str = field(init=False)

    def __post_init__(self) -> None:
        # "auto" goes by the chosen device, which other threads do not see.
        asked = self.choices.sampler
        sampler = plans.automatic_sampler(len(self.table.codes)) if asked == "auto" else asked
        object.__setattr__(self, "sampler", sampler)
        most = min(len(self.table.codes), self.most_slots // 2)
        if (self.choices.num_subgroups or 0) > most:
            raise ValueError(
                f"num_subgroups={self.choices.num_subgroups:,} is too many: this table can have "
                f"{most:,} at most."
            )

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
        return long and self.sampler == "parallel" and self.groups is None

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
        slots = max(self.choices.num_slots or DEFAULT_SLOTS, known)
        slots = max(slots, 2 * (self.choices.num_subgroups or 0))  # a start fills half at most
        if slots > self.most_slots:
            argument = "groups" if slots == known else "num_slots"
            raise ValueError(
                f"{argument} asks for {slots:,} clusters, but a table of this width can have "
                f"{self.most_slots:,} at most. Use fewer."
            )
        return slots

    def plan(self, warmup: int) -> plans.Plan | plans.ParallelPlan:
        tunes = self.choices.prior.strength == "tuned"
        if tunes and warmup == 0:
            raise ValueError('strength="tuned" is found during warm-up: set num_warmup above 0.')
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
