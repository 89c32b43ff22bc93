"""What every question about a fit starts from."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from numpyro_dagmix._model.constraints import Constraints, EdgeRules, edge_rules
from numpyro_dagmix._model.draws import Draws
from numpyro_dagmix._model.prior import Prior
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
