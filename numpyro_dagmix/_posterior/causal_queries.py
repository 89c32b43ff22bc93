"""The methods of a fit that concern interventions."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from numpyro_dagmix._errors import column_position, warn, whole_number
from numpyro_dagmix._posterior import honesty
from numpyro_dagmix._posterior.base import Posterior
from numpyro_dagmix._posterior.effect import Effect
from numpyro_dagmix._posterior.interventions import (
    Question,
    interventional_risks,
    simulation_warning,
)
from numpyro_dagmix._posterior.networks import occupied
from numpyro_dagmix._posterior.summaries import (
    cluster_shares,
    interval,
    on_grid,
    pool,
    table_shares,
)
from numpyro_dagmix._table.encode import level_position
from numpyro_dagmix._table.table import Table


class CausalQueries:
    """Part of `Fit`."""

    _posterior: Posterior

    if TYPE_CHECKING:

        def one_group(self) -> Any: ...

    def causal_effect(
        self,
        treatment: str | Sequence[str],
        outcome: str,
        *,
        treated: Any = None,
        control: Any = None,
        outcome_level: Any = None,
        scale: Literal["difference", "ratio"] = "difference",
        seed: int = 0,
    ) -> Effect:
        """How setting `treatment` changes the probability of a level of `outcome`.

        For two binary columns, this is the treatment's second level against its first, on the
        probability of the outcome's second level.

        Args:
            treatment: A column, or a list of columns that are set together.
            outcome: A column.
            treated: The treatment's level of interest; by default its last. With several
                treatments, a list with a level for each, or a dictionary by column.
            control: The level to compare with, in the same form; by default the first.
            outcome_level: The level whose probability is compared; by default the last.
            scale: ``"difference"`` or ``"ratio"`` of the two probabilities.
            seed: For the draws of the tables, which give the intervals.
        """
        if scale not in ("difference", "ratio"):
            raise ValueError(f'scale must be "difference" or "ratio"; got {scale!r}.')
        question = _contrast(
            self._posterior.table, treatment, outcome, treated, control, outcome_level
        )
        seed = whole_number(seed, "seed", 0)
        return Effect(self._posterior, question, scale == "ratio", seed, self.one_group)

    def interventional_distribution(
        self,
        outcome: str,
        do: Mapping[str, Any],
        *,
        by_cluster: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The probability of each level of `outcome` if everyone's columns were set as in `do`.

        Args:
            outcome: A column.
            do: The level to set in each of one or more columns.
            by_cluster: Average within each cluster of `partition()`, not over all subjects.
            seed: For the draws of the tables, which give the intervals.

        Returns:
            ``mean``, ``sd``, ``lower`` and ``upper`` (95%) by level, or by cluster and level.
        """
        posterior = self._posterior
        question = _distribution(posterior.table, outcome, do)
        clusters, rng = occupied(posterior), np.random.default_rng(whole_number(seed, "seed", 0))
        risks = interventional_risks(posterior, clusters, question, rng)
        prior_share = honesty.prior_shares(posterior, question, risks)
        sentences = simulation_warning(risks, risks.variance)
        if honesty.direction(posterior, question.treatments, question.outcome) != "excluded":
            sentences += honesty.direction_warnings(
                posterior, question.treatments, question.outcome
            )
            sentences += honesty.overall_prior_warning(posterior, prior_share)
        for sentence in sentences:
            warn(sentence)
        shares = cluster_shares(posterior) if by_cluster else table_shares(posterior)

        def pooled(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
            by_group = pool(weights, on_grid(posterior, clusters, values))
            return by_group.swapaxes(1, 2).reshape(-1, len(shares))

        drawn, column = pooled(shares, risks.drawn), posterior.table.columns[question.outcome]
        summary = {"mean": pooled(shares, risks.mean).mean(1), "sd": drawn.std(1)}
        summary |= {k: v for k, v in interval(drawn).items() if k != "median"}
        if risks.simulated.any():
            summary["mc_error"] = np.sqrt(pooled(shares**2, risks.variance).sum(1)) / len(shares)
        axes = [range(shares.shape[2]), column.levels]
        index = pd.MultiIndex.from_product(axes, names=["cluster", column.name])
        return pd.DataFrame(summary, index if by_cluster else index.droplevel(0))


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple | np.ndarray | pd.Index | pd.Series)


def _positions(table: Table, names: list[Any], outcome: Any, argument: str) -> tuple[list, int]:
    treatments = [column_position(name, table.names, argument) for name in names]
    target = column_position(outcome, table.names, "outcome")
    if not treatments or len(set(treatments)) < len(treatments):
        raise ValueError(f"{argument} must name one or more columns, each once; got {names!r}.")
    if target in treatments:
        raise ValueError(f"{outcome!r} is both in {argument} and the outcome. Name another column.")
    return treatments, target


def _levels(table: Table, treatments: list[int], value: Any, argument: str) -> list[int | None]:
    """The level given for each treatment, if any."""
    names = [table.names[c] for c in treatments]
    if isinstance(value, Mapping):
        given = {column_position(name, names, argument): level for name, level in value.items()}
        value = [given.get(place) for place in range(len(names))]
    values = list(value) if _is_list(value) else [None] * len(names) if value is None else [value]
    if len(values) != len(names):
        raise ValueError(f"{argument} needs one level for each of {names!r}; got {value!r}.")
    return [
        None if level is None else level_position(table.columns[c], level, argument)
        for c, level in zip(treatments, values, strict=True)
    ]


def _contrast(
    table: Table, treatment: Any, outcome: Any, treated: Any, control: Any, outcome_level: Any
) -> Question:
    names = list(treatment) if _is_list(treatment) else [treatment]
    treatments, target = _positions(table, names, outcome, "treatment")
    for column in (table.columns[c] for c in [*treatments, target]):
        if len(column.levels) < 2:
            raise ValueError(
                f"{column.name!r} has one level only, so it can have no part in an effect. "
                "Choose a column that varies."
            )
    cases = np.full((2, len(table.columns)), -1)
    given = (
        _levels(table, treatments, *pair) for pair in [(treated, "treated"), (control, "control")]
    )
    for c, first, second in zip(treatments, *given, strict=True):
        last = table.num_levels[c] - 1
        # A default steps aside when the other arm was given its level.
        cases[0, c] = first if first is not None else 0 if second == last else last
        cases[1, c] = second if second is not None else last if first == 0 else 0
    if (cases[0] == cases[1]).all():
        raise ValueError("treated and control are the same. Give two different levels to compare.")
    (level,) = _levels(table, [target], outcome_level, "outcome_level")
    cases[:, target] = table.num_levels[target] - 1 if level is None else level
    return Question(np.isin(np.arange(len(table.columns)), treatments), target, cases)


def _distribution(table: Table, outcome: Any, do: Any) -> Question:
    if not isinstance(do, Mapping):
        raise ValueError(f'do must give levels by column, as in {{"drug": "yes"}}; got {do!r}.')
    treatments, target = _positions(table, list(do), outcome, "do")
    cases = np.full((table.num_levels[target], len(table.columns)), -1)
    for c, level in zip(treatments, do.values(), strict=True):
        cases[:, c] = level_position(table.columns[c], level, "do")
    cases[:, target] = np.arange(len(cases))
    return Question(np.isin(np.arange(len(table.columns)), treatments), target, cases)
