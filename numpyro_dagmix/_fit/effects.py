"""The methods of a fit that concern interventions."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from numpyro_dagmix._effects.graphs import identification
from numpyro_dagmix._effects.graphs.effect import Effect
from numpyro_dagmix._effects.graphs.interventions import (
    interventional_risks,
    relevant_columns,
    simulation_warning,
)
from numpyro_dagmix._effects.graphs.questions import contrast_question, distribution_question
from numpyro_dagmix._effects.graphs.summaries import (
    cluster_shares,
    interval,
    on_grid,
    pool,
    table_shares,
)
from numpyro_dagmix._errors import warn, whole_number
from numpyro_dagmix._summaries.networks import occupied
from numpyro_dagmix._summaries.posterior import Posterior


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
        question = contrast_question(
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
        question = distribution_question(posterior.table, outcome, do)
        clusters, rng = occupied(posterior), np.random.default_rng(whole_number(seed, "seed", 0))
        risks = interventional_risks(posterior, clusters, question, rng)
        prior_share = identification.prior_shares(posterior, question, risks)
        sentences = simulation_warning(risks, risks.variance)
        sentences += identification.tier_warnings(posterior, question)
        if identification.direction(posterior, question.treatments, question.outcome) != "excluded":
            sentences += identification.direction_warnings(
                posterior, question.treatments, question.outcome
            )
            sentences += identification.overall_prior_warning(posterior, prior_share)
            path = relevant_columns(posterior, clusters, question) @ question.treatments
            no_path = pool(table_shares(posterior), on_grid(posterior, clusters, ~path)).mean()
            sentences += identification.shrinkage_warnings(
                posterior, question.treatments, question.outcome, float(no_path)
            )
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
