"""A fitted mixture: the draws, and every question that can be asked of them."""

import os
from copy import copy, deepcopy
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from numpyro_dagmix._api.queries import CausalQueries, PredictiveQueries
from numpyro_dagmix._api.sampling import extend, one_group
from numpyro_dagmix._api.structure import StructureQueries
from numpyro_dagmix._api.subgroups import Subgroups
from numpyro_dagmix._api.verdict import diagnose
from numpyro_dagmix._convergence.diagnostics import Diagnostics
from numpyro_dagmix._errors import whole_number
from numpyro_dagmix._files import Json
from numpyro_dagmix._io import files
from numpyro_dagmix._model.graphs import Constraints
from numpyro_dagmix._model.prior import Prior
from numpyro_dagmix._numpyro.slots import own_labels
from numpyro_dagmix._queries import descriptions, subgroups
from numpyro_dagmix._queries.divisions import agreement, divisions
from numpyro_dagmix._queries.partition import read_only
from numpyro_dagmix._run.posterior import Posterior, Result
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._words import counted, facts_as_html, facts_as_text, first_few
from numpyro_dagmix._xla.arrays import labelled

if TYPE_CHECKING:
    import xarray as xr
    from numpyro.infer import MCMC

SHOWN_ITEMS = 12
_TITLE = "Fit of a mixture of DAGs"


class Fit(StructureQueries, CausalQueries, PredictiveQueries, Result):
    """The posterior of a mixture of DAGs. Get one from `fit`, `load` or `Fit.from_mcmc`."""

    def __init__(self, posterior: Posterior) -> None:
        if not isinstance(posterior, Posterior):
            raise ValueError("A Fit comes from dm.fit(table), dm.load or dm.Fit.from_mcmc.")
        self._posterior = posterior

    @classmethod
    def from_mcmc(cls, mcmc: "MCMC") -> "Fit":
        """The fit of a finished NumPyro run.

        Args:
            mcmc: One whose kernel is a `DAGMixtureGibbs`, a `ComposedGibbs`, or a `Gibbs` with a
                `DAGMixtureBlock`.
        """
        from numpyro_dagmix._api.from_mcmc import fit_posterior  # NumPyro is slow to import

        return cls(fit_posterior(mcmc))

    def extend(self, num_samples: int | None = None, *, progress_bar: bool = True) -> "Fit":
        """A new fit with this one's draws and more, sampled from where each chain stopped.

        Args:
            num_samples: The sweeps to add to each chain, thinned as before. By default the
                number of draws doubles.
            progress_bar: Whether to show progress.
        """
        if self._posterior.run.with_term:
            raise ValueError("This fit is a study's mixture. Draw more with study.extend().")
        if self._posterior.run.composed:
            raise ValueError(
                "This fit is one part of a larger model. Extend its MCMC through "
                "post_warmup_state, then call Fit.from_mcmc again."
            )
        return type(self)(extend(self._posterior, num_samples, progress_bar))

    def subgroups(self, division: int = 0) -> Subgroups:
        """The subgroups that recur in the draws: their shares, profiles, graphs and effects.

        Args:
            division: A row of `divisions`. The default is the best, and 1 is the runner-up.
        """
        found = divisions(self._posterior)
        if whole_number(division, "division", 0) >= len(found):
            raise ValueError(
                f"division: there is no division {division}. fit.divisions() lists "
                f"{len(found)}, numbered from 0, so give at most {len(found) - 1}."
            )
        return Subgroups(found[division].posterior, self.causal_effect)

    def divisions(self) -> pd.DataFrame:
        """A row for each rival division of the subjects that the chains hold, the best first.

        Returns:
            The division's ``num_subgroups``; how many ``chains`` hold it; a cautious estimate of
            its ``log_evidence``, up to a constant that the rows share; and its ``agreement`` with
            the best, as an adjusted Rand index. A gap in evidence under about 20 tells little. A
            study's mixture and a composed fit have one division, with no evidence.
        """
        found, run = divisions(self._posterior), self._posterior.run
        rows = [
            {
                "num_subgroups": subgroups.subgroup_draws(each.posterior).count,
                "chains": len(each.chains),
                "log_evidence": np.nan if run.with_term or run.composed else each.evidence.cautious,
                "agreement": agreement(each.memberships, found[0].memberships),
            }
            for each in found
        ]
        return pd.DataFrame(rows).rename_axis("division")

    def one_group(self) -> "Fit":
        """The same table fitted as a single cluster, for comparison. It is sampled once."""
        posterior = self._posterior
        return posterior.remember("one_group_fit", lambda: type(self)(one_group(posterior)))

    @property
    def table(self) -> Table:
        """The table as it was read."""
        return self._posterior.table

    @property
    def prior(self) -> Prior:
        """The prior that was used.

        A composed fit's concentration is the model's: a number, a Gamma's ``(shape, rate)``, or
        the word ``"model"`` for any other prior.
        """
        prior = self._posterior.prior
        if self._posterior.run.concentration_from_model:
            prior = copy(prior)
            object.__setattr__(prior, "concentration", "model")  # which no fit takes as an input
        return prior

    @property
    def constraints(self) -> Constraints:
        """The constraints that every graph obeys."""
        return self._posterior.constraints

    @property
    def settings(self) -> Json:
        """A copy of the settings of the run."""
        return self._posterior.run.to_json()

    @property
    def warnings(self) -> tuple[str, ...]:
        """What sampling warned of."""
        return self._posterior.warnings

    @property
    def assignments(self) -> "xr.DataArray":
        """Read-only labels by (chain, draw, subject). In each draw, 0 is the largest cluster.

        A composed fit keeps the MCMC's own labels, which index the parameters of the slots.
        """
        labels = read_only(own_labels(self._posterior))
        chains, draws = map(range, labels.shape[:2])
        return labelled(labels, "cluster", chain=chains, draw=draws, subject=self.table.index)

    def diagnostics(self) -> Diagnostics:
        """The verdict on what the run was asked for, with Monte Carlo errors, R-hat and ESS."""
        return deepcopy(diagnose(self._posterior))

    def to_arviz(
        self,
        *,
        effects: object = None,
        log_likelihood: bool | None = None,
        posterior_predictive: bool = False,
        seed: int = 0,
    ) -> Any:
        """The draws as ArviZ's InferenceData, or as a DataTree under ArviZ 1.

        A composed fit has its model's sites too, with a dot for each slash in their names.

        Args:
            effects: An `Effect` or a ``(treatment, outcome)`` pair, a list of them, or a dict
                that names them. Their draws, on average and by cluster, join the posterior.
            log_likelihood: Whether to include each row's log likelihood, for ``az.loo``. By
                default it is included unless it is too large, which gives a warning. A composed
                fit has one for each observed site instead, with the row's label summed out.
            posterior_predictive: Whether to replicate the table, and a composed model's observed
                sites, once for each draw, for ``az.plot_ppc``.
            seed: For the replicates.
        """
        from numpyro_dagmix._api.exporting import to_arviz  # xarray is slow to import

        return to_arviz(
            self._posterior, effects, log_likelihood, self.causal_effect, posterior_predictive, seed
        )

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the whole fit to one netCDF file, for `load`.

        Args:
            path: The file to write. It holds the table's rows.
            overwrite: Whether to replace a file that exists.
        """
        files.save(self._posterior, path, overwrite=overwrite)

    def __repr__(self) -> str:
        return facts_as_text(_TITLE, self._facts())

    def _repr_html_(self) -> str:
        return facts_as_html(_TITLE, self._facts())

    def _facts(self) -> list[tuple[str, str]]:
        num_chains, num_draws, num_rows = self._posterior.draws.labels.shape
        shape = f"{counted(num_rows, 'row')}, {counted(len(self.table.names), 'column')}"
        if missing := int((self.table.codes < 0).sum()):
            shape += f", {counted(missing, 'missing cell')}"
        facts = [
            ("Table", shape),
            ("Columns", first_few(self.table.names, SHOWN_ITEMS)),
            ("Draws", f"{counted(num_chains, 'chain')} of {num_draws:,}"),
        ]
        if num_draws:
            found = subgroups.subgroup_draws(self._posterior)
            summary = [descriptions.count(found), *descriptions.doubts(found)]
            facts += [("Subgroups", " ".join(summary)), *descriptions.facts(found)]
        if num_draws and self.prior.strength == "tuned":
            frozen = np.unique(self._posterior.draws.stats["strength"])
            listed = first_few(map("{:.3g}".format, frozen), SHOWN_ITEMS)
            facts.append(("Strength", f"tuned to {listed}"))
        verdict = self.diagnostics().verdict
        others = [("Warning", text) for text in self.warnings if text != verdict]
        return [*facts, ("Convergence", verdict), *others]
