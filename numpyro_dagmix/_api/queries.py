"""The methods of a fit that concern interventions, missing cells and new rows."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
import pandas as pd

from numpyro_dagmix._api.effect import Effect
from numpyro_dagmix._api.required_edge import effect_posterior, is_optional
from numpyro_dagmix._errors import column_position, warn, whole_number
from numpyro_dagmix._nodes.scales import is_numeric
from numpyro_dagmix._numpyro.slots import SLOT_NUMBERS, ComposedPosterior, slot_probabilities
from numpyro_dagmix._queries.counting import network_blocks, occupied, term_names
from numpyro_dagmix._queries.effects import identification, questions, summaries
from numpyro_dagmix._queries.effects.questions import Levels
from numpyro_dagmix._queries.effects.risks import (
    interventional_risks,
    relevant_columns,
    simulation_warning,
)
from numpyro_dagmix._queries.effects.summaries import on_grid, pool, table_shares
from numpyro_dagmix._queries.imputation import imputations
from numpyro_dagmix._queries.networks.batches import Networks, draw_log_tables
from numpyro_dagmix._queries.observed import new_rows, to_frame
from numpyro_dagmix._queries.pair_check import check_pairs
from numpyro_dagmix._queries.partition import cluster_overlap, point_partition
from numpyro_dagmix._queries.prediction import Predictive
from numpyro_dagmix._queries.subgroups import plausible_draws
from numpyro_dagmix._run.posterior import Result
from numpyro_dagmix._table.table import Level, Table
from numpyro_dagmix._xla.arrays import (
    flat,
    labelled,
    require_memory,
)

if TYPE_CHECKING:
    import xarray as xr
    from jax import Array


class CausalQueries(Result):
    """The methods of `Fit` that ask what setting some columns would do."""

    if TYPE_CHECKING:

        def one_group(self) -> Self: ...

    def causal_effect(
        self,
        treatment: str | Sequence[str],
        outcome: str,
        *,
        treated: Levels = None,
        control: Levels = None,
        outcome_level: Level | None = None,
        as_is: str | Sequence[str] = (),
        scale: Literal["difference", "ratio"] = "difference",
        optional_edge: bool | None = None,
        seed: int = 0,
        progress_bar: bool = True,
    ) -> Effect:
        """How setting `treatment` changes the mean of `outcome`, or the probability of a level.

        Every graph gets an edge from the treatment to the outcome, if the constraints allow it.
        Unless the fit's graphs have it already, the first call for a pair samples the table again,
        which takes about as long as the fit did. ``dm.fit(effects=...)`` saves that time.

        Args:
            treatment: A column, or a list of columns that are set together.
            outcome: A column.
            treated: The treatment's level of interest, which is needed if it has several besides
                the control. With several treatments, a list with a level for each, or a
                dictionary by column. A numeric treatment takes a value here and in `control`.
            control: The level to compare with, in the same form. It is needed unless one level is
                plainly the control: 0, "no", "placebo", or the first of a declared order.
            outcome_level: The level whose probability is compared. It is needed unless one is
                plainly the event: 1, "yes", or the highest of ordered levels. Without it, the
                effect on a numeric outcome is on its mean.
            as_is: Columns that are just what they were read as, though they look like a follow-up
                time or hold what looks like a code for a gap.
            scale: ``"difference"`` or ``"ratio"`` of the two probabilities or means.
            optional_edge: Average over graphs with and without that edge, as the paper does. This
                shrinks a weak effect towards 0. By default it is true under `Prior.paper` only.
            seed: For the draws of the tables, which give the intervals.
            progress_bar: Whether to show one if the table is sampled again.

        Raises:
            AmbiguityError: If the table cannot tell what is meant. It lists the choices.
        """
        if scale not in ("difference", "ratio"):
            raise ValueError(f'scale must be "difference" or "ratio"; got {scale!r}.')
        question = questions.contrast_question(
            self._posterior.table, treatment, outcome, treated, control, outcome_level, as_is
        )
        ratio, seed = scale == "ratio", whole_number(seed, "seed", 0)
        if ratio and question.of_mean:
            name = self._posterior.table.names[question.outcome]
            if np.nanmin(self._posterior.table.numbers[name]) < 0:
                raise ValueError(
                    f"{name!r} has negative values, so a ratio of its means says nothing. Leave "
                    "scale out, for their difference."
                )
        optional = is_optional(self._posterior.prior, optional_edge)
        return Effect(self, self.one_group, question, ratio, seed, optional, progress_bar)

    def interventional_distribution(
        self,
        outcome: str,
        do: Mapping[str, Level],
        *,
        by_cluster: bool = False,
        optional_edge: bool | None = None,
        seed: int = 0,
        progress_bar: bool = True,
    ) -> pd.DataFrame:
        """The probability of each level of `outcome` if everyone's columns were set as in `do`.

        Args:
            outcome: A column. The levels of a numeric one are the intervals of ``fit.table``.
            do: The level or value to set in each of one or more columns.
            by_cluster: Average within each cluster of `partition()`, not over all subjects.
            optional_edge: As for `causal_effect`, of the edges from those columns to `outcome`.
            seed: For the draws of the tables, which give the intervals.
            progress_bar: Whether to show one if the table is sampled again.

        Returns:
            ``mean``, ``sd``, ``lower`` and ``upper`` (95%) by level, or by cluster and level.
        """
        own, rng = self._posterior, np.random.default_rng(whole_number(seed, "seed", 0))
        question = questions.distribution_question(own.table, outcome, do)
        optional = is_optional(own.prior, optional_edge)
        posterior = effect_posterior(own, question, optional, progress_bar)
        clusters = occupied(posterior)
        risks = interventional_risks(posterior, clusters, question, rng)
        prior_share = identification.prior_shares(posterior, question, risks)
        path = relevant_columns(posterior, clusters, question) @ question.treatments
        no_path = summaries.subjects_mean(posterior, on_grid(posterior, clusters, ~path))
        sentences = simulation_warning(risks, risks.variance)
        sentences += identification.causal_warnings(posterior, question, prior_share, no_path)
        for sentence in sentences:
            warn(sentence)
        shares = (
            summaries.group_shares(posterior, point_partition(own))
            if by_cluster
            else table_shares(posterior)
        )
        draws = plausible_draws(posterior)
        shares = shares[draws]

        def pooled(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
            by_group = pool(weights, on_grid(posterior, clusters, values)[draws])
            return by_group.swapaxes(1, 2).reshape(-1, len(shares))

        drawn, column = pooled(shares, risks.drawn), posterior.table.columns[question.outcome]
        summary = {"mean": pooled(shares, risks.mean).mean(1), "sd": drawn.std(1)}
        summary |= {k: v for k, v in summaries.interval(drawn).items() if k != "median"}
        if risks.simulated.any():
            summary["mc_error"] = np.sqrt(pooled(shares**2, risks.variance).sum(1)) / len(shares)
        axes = [range(shares.shape[2]), column.levels]
        index = pd.MultiIndex.from_product(axes, names=["cluster", column.name])
        return pd.DataFrame(summary, index if by_cluster else index.droplevel(0))


class PredictiveQueries(Result):
    """The methods of `Fit` that predict new rows and missing cells."""

    def _predictive(self, max_draws: int | None, seed: int) -> Predictive:
        return Predictive(self._posterior, max_draws, seed, plausible_draws(self._posterior))

    def log_prob(self, rows: object, *, max_draws: int | None = None, seed: int = 0) -> pd.Series:
        """The posterior predictive log probability of each new row.

        A numeric cell has a density, in its own units.

        Args:
            rows: New rows. Columns match by name. Missing cells and absent columns are summed out.
            max_draws: Use at most this many draws, evenly spaced, to save time.
            seed: Matters only where a sum must be simulated, which gives a warning.
        """
        observed, index = new_rows(self._posterior.table, rows)
        values = self._predictive(max_draws, seed).log_prob(observed)
        return pd.Series(values, index, name="log_prob")

    def membership(
        self, rows: object, *, max_draws: int | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """Each new row's probabilities of the clusters of `partition()`, and of a ``"new"`` one.

        Args:
            rows: New rows. Columns match by name. Missing cells and absent columns are summed out.
            max_draws: Use at most this many draws, evenly spaced, to save time.
            seed: Matters only where a sum must be simulated, which gives a warning.
        """
        observed, index = new_rows(self._posterior.table, rows)
        predictive = self._predictive(max_draws, seed)
        values = predictive.membership(observed, cluster_overlap(self._posterior))
        clusters = pd.Index([*range(values.shape[1] - 1), "new"], name="cluster")
        return pd.DataFrame(values, index, clusters)

    def slot_probabilities(self, rows: object, *, seed: int = 0) -> "xr.DataArray":
        """For a composed model: each new row's probability of each slot, in each draw.

        Slots are numbered as in the MCMC's labels, so they index that draw's parameters. The
        empty ones share the probability of a new cluster.

        Args:
            rows: New rows. Columns match by name. Missing cells and absent columns are summed out.
            seed: Matters only where a sum must be simulated, which gives a warning.

        Returns:
            An array with the dimensions (chain, draw, row, slot).
        """
        observed, index = new_rows(self._posterior.table, rows)
        values = slot_probabilities(self._posterior, observed, seed)
        chains, draws, _, slots = map(range, values.shape)
        return labelled(values, "probability", chain=chains, draw=draws, row=index, slot=slots)

    def predictive(
        self, rows: object = None, *, redraw: str | Sequence[str] | None = None, seed: int = 0
    ) -> "Callable[..., dict[str, Array]]":
        """For a composed model: NumPyro's ``Predictive``, with labels drawn from the rows' cells.

        Each row is predicted alone, and the posterior draws are not reweighted by its cells.

        Args:
            rows: New rows. Columns match by name. Missing cells and absent columns are summed out.
                By default, the fitted rows, which keep each draw's labels.
            redraw: The latent sites to draw anew from the model, such as each row's own random
                effect. By default, those with an axis that follows the number of rows.
            seed: Matters only where a sum must be simulated, which gives a warning.

        Returns:
            A function of a random key and then the model's arguments for these rows, with None for
            the observations to predict. It returns a dict with the labels and every site that is
            deterministic or newly drawn. The first axis is that of ``mcmc.get_samples()``.
        """
        # NumPyro is slow to import.
        from numpyro_dagmix._numpyro.predictive import ComposedPredictive, NewRows

        posterior = self._posterior
        if not posterior.run.composed:
            raise ValueError(
                "predictive runs the model of a fit from dm.ComposedGibbs, and this fit has none. "
                "For the table's own columns, use fit.predict(rows, column) or fit.simulate()."
            )
        if not isinstance(posterior, ComposedPosterior) or posterior.model is None:
            raise ValueError(
                "This fit has not kept its model's sites, as a saved fit never does. Call "
                "dm.Fit.from_mcmc on a run that collected every site, or draw the labels from "
                "fit.slot_probabilities(rows)."
            )
        if not (redraw is None or isinstance(redraw, Sequence)):
            raise ValueError(f"redraw must be a list of the names of sites; got {redraw!r}.")
        given = None
        if rows is not None:
            distinct, pattern_of = new_rows(posterior.table, rows)[0].distinct()
            probabilities = flat(slot_probabilities(posterior, distinct, seed))
            given = NewRows(probabilities.astype(np.float32), pattern_of)
        names = [redraw] if isinstance(redraw, str) else redraw
        return ComposedPredictive(posterior.model, given, names)

    def predict(
        self, rows: object, column: str, *, max_draws: int | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """The distribution of `column`, given each new row's other known cells.

        This conditions on what was observed. For the result of setting a column, see
        `causal_effect`.

        Args:
            rows: New rows. Columns match by name. Missing cells and absent columns are summed out.
            column: The column to predict. A value that a row has there is not used.
            max_draws: Use at most this many draws, evenly spaced, to save time.
            seed: Matters only where a sum must be simulated, which gives a warning.

        Returns:
            The probability of each level. For a numeric column, a new value's ``mean`` and ``sd``,
            with ``lower`` and ``upper`` (95%). Those are simulated, and ``mc_error`` is the mean's.
        """
        table, predictive = self._posterior.table, self._predictive(max_draws, seed)
        position = column_position(column, table.names, "column")
        observed, index = new_rows(table, rows)
        if is_numeric(table)[position]:
            summary = predictive.number(observed, position)._asdict()
            del summary["chances"]
            return pd.DataFrame(summary, index).rename_axis(columns=table.names[position])
        values = predictive.conditional(observed, position)
        levels = pd.Index(table.columns[position].levels, name=table.names[position])
        return pd.DataFrame(values, index, levels)

    def simulate(self, num_rows: int | None = None, *, seed: int = 0) -> pd.DataFrame:
        """Independent rows from the posterior predictive distribution.

        Args:
            num_rows: How many. By default, as many as in the fitted table.
            seed: The same seed gives the same rows.
        """
        table = self._posterior.table
        count = len(table.codes) if num_rows is None else whole_number(num_rows, "num_rows", 1)
        require_memory(
            count * ((18 if table.scales else 2) * len(table.columns) + 40),
            f"{count:,} simulated rows",
            "Simulate fewer at a time, each batch with its own seed.",
        )
        return to_frame(table, self._predictive(None, seed).simulate(count))

    def check_pairs(self, *, max_draws: int = 200, seed: int = 0) -> pd.DataFrame:
        """A posterior predictive check of each pair of columns, with the worst first.

        A numeric column counts by its cut levels.

        Args:
            max_draws: About so many evenly spaced draws each give a replicate of the table.
            seed: The same seed gives the same replicates.

        Returns:
            A row for each ``column`` and ``other``, with the table's Cramér's V as ``observed``,
            and the replicates' ``mean``, ``lower`` and ``upper``. ``p_value`` is the share of
            replicates whose cross-table is as far from the model's as the table's own is.
        """
        return check_pairs(self._posterior, max_draws, seed)

    def impute(self) -> pd.DataFrame:
        """The posterior of each missing cell of the fitted table.

        Returns:
            One row for each level of each missing cell, with the columns ``subject``, ``column``,
            ``level`` and ``probability``: the share of draws in which the cell had that level. If
            the fit has numeric columns, such a cell has one row, with None for a level, and its
            ``mean``, ``sd``, ``lower`` and ``upper`` (95%).
        """
        return imputations(self._posterior)

    def draw_tables(
        self, chain: int = 0, draw: int = 0, *, seed: int = 0
    ) -> list[dict[str, "xr.DataArray"]]:
        """Conditional probability tables and regressions from their posteriors, for one draw.

        Args:
            chain: The chain's number, from 0.
            draw: The draw's number in that chain, from 0.
            seed: The same seed gives the same tables.

        Returns:
            For each cluster of that draw, numbered as in `assignments`, each column's table. Its
            dimensions are the column's parents in that cluster's graph, and then the column. For a
            numeric column, they are its categorical parents and then the parameters of a
            `Network`'s regressions. The empty slots of a composed fit have no tables.
        """
        posterior, shape = self._posterior, self._posterior.draws.labels.shape
        for name, value, count in [("chain", chain, shape[0]), ("draw", draw, shape[1])]:
            if whole_number(value, name, 0) >= count:
                raise ValueError(f"{name} must be from 0 to {count - 1}; got {value}.")
        number, clusters = chain * shape[1] + draw, occupied(posterior)
        result: list[dict[str, xr.DataArray]] = []
        rng = np.random.default_rng([whole_number(seed, "seed", 0), number])
        for _, networks in network_blocks(posterior, clusters.take(clusters.draw == number)):
            result += _labelled_tables(posterior.table, rng, networks)
        if SLOT_NUMBERS not in posterior.state:
            return result
        by_slot = dict(zip(posterior.state[SLOT_NUMBERS][chain, draw], result, strict=False))
        return [by_slot.get(slot, {}) for slot in range(posterior.state["parents"].shape[1])]


def _labelled_tables(
    table: Table, rng: np.random.Generator, networks: Networks
) -> list[dict[str, "xr.DataArray"]]:
    """One draw of each network's parameters, by column."""
    import xarray as xr

    chances = np.exp(draw_log_tables(rng, networks), dtype=float)
    coefficients, sd = networks.regressions.draw(rng)
    result: list[dict[str, xr.DataArray]] = [{} for _ in range(len(networks))]
    for family, (which, child) in enumerate(np.ndindex(networks.sizes.shape)):
        strides, terms = networks.strides[[family]].toarray()[0], networks.terms[family]
        axes = [table.columns[c] for c in np.argsort(-strides)[: np.count_nonzero(strides)]]
        coords = [(axis.name, pd.Index(axis.levels)) for axis in axes]
        cells = networks.offsets[which, child] + np.arange(networks.sizes.item(family))
        values = chances[cells]
        if networks.numeric[child]:
            coords.append((table.names[child], pd.Index(term_names(table, terms))))
            own = networks.regression_of[cells]
            values = np.c_[coefficients[: (terms >= 0).sum(), own].T, sd[own]]
        shaped = values.reshape([len(labels) for _, labels in coords])
        result[which][table.names[child]] = xr.DataArray(shaped, coords)
    return result
