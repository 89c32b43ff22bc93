"""The subgroups of a study, which also have the study's effect."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from numpyro_dagmix._effects.graphs.effect import Effect
from numpyro_dagmix._effects.study.posterior import StudyPosterior
from numpyro_dagmix._effects.study.subgroups import effect_draws
from numpyro_dagmix._effects.study.summary import summarise
from numpyro_dagmix._fit.subgroups import Subgroups
from numpyro_dagmix._summaries.monte_carlo import Averages


class StudySubgroups(Subgroups):
    """The subgroups of a study's baseline columns."""

    def __init__(self, study: StudyPosterior, causal_effect: Callable[..., Effect]) -> None:
        super().__init__(study.mixture, causal_effect)
        self._study = study

    def summary(self) -> pd.DataFrame:
        """As for a fit, with each subgroup's ``effect``, ``effect_lower`` and ``effect_upper``."""
        names = {"mean": "effect", "lower": "effect_lower", "upper": "effect_upper"}
        return super().summary().join(self.effect()[list(names)].rename(columns=names))

    def effect(
        self,
        treatment: str | Sequence[str] | None = None,
        outcome: str | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """The study's effect in each subgroup, or the effect of one baseline column on another."""
        asked = self._study.comparison
        if treatment not in (None, asked.treatment) or outcome not in (None, asked.outcome):
            return super().effect(treatment, outcome, **options)
        if options:
            raise ValueError(
                f"A study's question is set when it is fitted, so leave {', '.join(options)} out."
            )
        draws, effects = self._draws, effect_draws(self._study)
        rows = [
            summarise(values[None, held], pd.Index([number], name="subgroup"))
            for number, (values, held) in enumerate(zip(effects.T, draws.held.T, strict=True))
        ]
        averages = Averages.of_draws(draws.by_chain(effects), held=draws.by_chain(draws.held))
        return pd.concat(rows).assign(mc_error=np.asarray(averages.error))
