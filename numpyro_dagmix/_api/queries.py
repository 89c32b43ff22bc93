"""The methods of a fit that concern interventions, missing cells and new rows."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
import pandas as pd

from numpyro_dagmix._api.effect import Effect
from numpyro_dagmix._api.required_edge import effect_posterior, is_optional
from numpyro_dagmix._errors import column_position, warn, whole_number
from numpyro_dagmix._queries.counting import network_blocks, occupied
from numpyro_dagmix._queries.effects import identification, interventions, questions, summaries
from numpyro_dagmix._queries.effects.questions import Levels
from numpyro_dagmix._queries.effects.summaries import on_grid, pool, table_shares
from numpyro_dagmix._queries.networks.batches import draw_log_tables
from numpyro_dagmix._queries.partition import cluster_overlap, pooled_labels
from numpyro_dagmix._queries.prediction import (
    SLOT_NUMBERS,
    ComposedPosterior,
    Predictive,
    slot_probabilities,
)
from numpyro_dagmix._run.posterior import Result
from numpyro_dagmix._table.encode import encode_rows
from numpyro_dagmix._table.table import Level
from numpyro_dagmix._xla.arrays import (
    blocks,
    distinct_rows,
    flat,
    labelled,
    ramp,
    require_memory,
    starts,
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
        """How setting `treatment` changes the probability of a level of `outcome`.

        Every graph gets an edge from the treatment to the outcome, if the constraints allow it.
        Unless the fit's graphs have it already, the first call for a pair samples the table again,
        which takes about as long as the fit did. ``dm.fit(effects=...)`` saves that time.

        Args:
            treatment: A column, or a list of columns that are set together.
            outcome: A column.
            treated: The treatment's level of interest, which is needed if it has several besides
                the control. With several treatments, a list with a level for each, or a
                dictionary by column.
            control: The level to compare with, in the same form. It is needed unless one level is
                plainly the control: 0, "no", "placebo", or the first of a declared order.
            outcome_level: The level whose probability is compared. It is needed unless one is
                plainly the event: 1, "yes", or the highest of ordered levels.
            as_is: Columns that are just what they were read as, though they look like a follow-up
                time or hold what looks like a code for a gap.
            scale: ``"difference"`` or ``"ratio"`` of the two probabilities.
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
            outcome: A column.
            do: The level to set in each of one or more columns.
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
        risks = interventions.interventional_risks(posterior, clusters, question, rng)
        prior_share = identification.prior_shares(posterior, question, risks)
        path = interventions.relevant_columns(posterior, clusters, question) @ question.treatments
        no_path = float(pool(table_shares(posterior), on_grid(posterior, clusters, ~path)).mean())
        sentences = interventions.simulation_warning(risks, risks.variance)
        sentences += identification.causal_warnings(posterior, question, prior_share, no_path)
        for sentence in sentences:
            warn(sentence)
        shares = summaries.cluster_shares(posterior, own) if by_cluster else table_shares(posterior)

        def pooled(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
            by_group = pool(weights, on_grid(posterior, clusters, values))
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

    def log_prob(self, rows: object, *, max_draws: int | None = None, seed: int = 0) -> pd.Series:
        """The posterior predictive log probability of each new row.

        Args:
            rows: New rows. Columns match by name. Missing cells and absent columns are summed out.
            max_draws: Use at most this many draws, evenly spaced, to save time.
            seed: Matters only where a sum is too large to be exact, which gives a warning.
        """
        codes, index = encode_rows(self._posterior.table, rows)
        values = Predictive(self._posterior, max_draws, seed).log_prob(codes)
        return pd.Series(values, index, name="log_prob")

    def membership(
        self, rows: object, *, max_draws: int | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """Each new row's probabilities of the clusters of `partition()`, and of a ``"new"`` one.

        Args:
            rows: New rows. Columns match by name. Missing cells and absent columns are summed out.
            max_draws: Use at most this many draws, evenly spaced, to save time.
            seed: Matters only where a sum is too large to be exact, which gives a warning.
        """
        codes, index = encode_rows(self._posterior.table, rows)
        predictive = Predictive(self._posterior, max_draws, seed)
        values = predictive.membership(codes, flat(cluster_overlap(self._posterior)))
        clusters = pd.Index([*range(values.shape[1] - 1), "new"], name="cluster")
        return pd.DataFrame(values, index, clusters)

    def slot_probabilities(self, rows: object, *, seed: int = 0) -> "xr.DataArray":
        """For a composed model: each new row's probability of each slot, in each draw.

        Slots are numbered as in the MCMC's labels, so they index that draw's parameters. The
        empty ones share the probability of a new cluster.

        Args:
            rows: New rows. Columns match by name. Missing cells and absent columns are summed out.
            seed: Matters only where a sum is too large to be exact, which gives a warning.

        Returns:
            An array with the dimensions (chain, draw, row, slot).
        """
        codes, index = encode_rows(self._posterior.table, rows)
        values = slot_probabilities(self._posterior, codes, seed)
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
            seed: Matters only where a sum is too large to be exact, which gives a warning.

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
        new_rows = None
        if rows is not None:
            codes, _ = encode_rows(posterior.table, rows)
            examples, pattern_of = distinct_rows(codes)
            probabilities = flat(slot_probabilities(posterior, codes[examples], seed))
            new_rows = NewRows(probabilities.astype(np.float32), pattern_of)
        names = [redraw] if isinstance(redraw, str) else redraw
        return ComposedPredictive(posterior.model, new_rows, names)

    def predict(
        self, rows: object, column: str, *, max_draws: int | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """The probability of each level of `column`, given each new row's other known cells.

        This conditions on what was observed. For the result of setting a column, see
        `causal_effect`.

        Args:
            rows: New rows. Columns match by name. Missing cells and absent columns are summed out.
            column: The column to predict. A value that a row has there is not used.
            max_draws: Use at most this many draws, evenly spaced, to save time.
            seed: Matters only where a sum is too large to be exact, which gives a warning.
        """
        table = self._posterior.table
        position = column_position(column, table.names, "column")
        codes, index = encode_rows(table, rows)
        values = Predictive(self._posterior, max_draws, seed).conditional(codes, position)
        levels = pd.Index(table.columns[position].levels, name=table.names[position])
        return pd.DataFrame(values, index, levels)

    def simulate(self, num_rows: int | None = None, *, seed: int = 0) -> pd.DataFrame:
        """Independent rows from the posterior predictive distribution, as categorical columns.

        Args:
            num_rows: How many. By default, as many as in the fitted table.
            seed: The same seed gives the same rows.
        """
        table = self._posterior.table
        count = len(table.codes) if num_rows is None else whole_number(num_rows, "num_rows", 1)
        require_memory(
            count * (2 * len(table.columns) + 40),
            f"{count:,} simulated rows",
            "Simulate fewer at a time, each batch with its own seed.",
        )
        codes = Predictive(self._posterior, None, seed).simulate(count)
        return pd.DataFrame(
            {
                column.name: pd.Categorical.from_codes(values, pd.Index(column.levels))
                for column, values in zip(table.columns, codes.T, strict=True)
            }
        )

    def impute(self) -> pd.DataFrame:
        """The posterior probabilities of each missing cell of the fitted table.

        Returns:
            One row for each level of each missing cell, with the columns ``subject``, ``column``,
            ``level`` and ``probability``: the share of draws in which the cell had that level.
        """
        pooled_labels(self._posterior)  # refuses a fit with no draws
        table, imputed = self._posterior.table, flat(self._posterior.draws.imputed)
        row, column = np.nonzero(table.codes < 0)
        num_levels = np.array(table.num_levels)
        widths = num_levels[column]
        require_memory(
            40 * int(widths.sum()),
            "the probabilities of all missing cells",
            "Use fit.predict(rows, column) for the rows and the column that you need.",
        )
        first, counts = starts(widths), np.zeros(widths.sum())
        for span in blocks(len(imputed), len(row)):
            counts += np.bincount((imputed[span] + first).ravel(), minlength=len(counts))
        levels = np.array([level for each in table.columns for level in each.levels], object)
        row, column = np.repeat(row, widths), np.repeat(column, widths)
        return pd.DataFrame(
            {
                "subject": table.index.to_flat_index()[row],
                "column": np.array(table.names, object)[column],
                "level": levels[starts(num_levels)[column] + ramp(widths)],
                "probability": counts / len(imputed),
            }
        )

    def draw_tables(
        self, chain: int = 0, draw: int = 0, *, seed: int = 0
    ) -> list[dict[str, "xr.DataArray"]]:
        """Conditional probability tables from their Dirichlet posteriors, for one draw.

        Args:
            chain: The chain's number, from 0.
            draw: The draw's number in that chain, from 0.
            seed: The same seed gives the same tables.

        Returns:
            For each cluster of that draw, numbered as in `assignments`, each column's table. Its
            dimensions are the column's parents in that cluster's graph, and then the column. The
            empty slots of a composed fit have no tables.
        """
        import xarray as xr

        posterior = self._posterior
        columns, shape = posterior.table.columns, posterior.draws.labels.shape
        for name, value, count in [("chain", chain, shape[0]), ("draw", draw, shape[1])]:
            if whole_number(value, name, 0) >= count:
                raise ValueError(f"{name} must be from 0 to {count - 1}; got {value}.")
        number, clusters = chain * shape[1] + draw, occupied(posterior)
        result: list[dict[str, xr.DataArray]] = []
        rng = np.random.default_rng([whole_number(seed, "seed", 0), number])
        for _, networks in network_blocks(posterior, clusters.take(clusters.draw == number)):
            drawn = draw_log_tables(rng, networks)
            tables = iter(np.split(np.exp(drawn, dtype=float), networks.offsets.ravel()[1:]))
            for strides in map(networks.strides_of, range(len(networks))):
                result.append({})
                for child, own in zip(columns, strides, strict=True):
                    axes = [columns[c] for c in np.argsort(-own)[: np.count_nonzero(own)]]
                    values = next(tables).reshape([len(axis.levels) for axis in axes])
                    coords = [(axis.name, pd.Index(axis.levels)) for axis in axes]
                    result[-1][child.name] = xr.DataArray(values, coords)
        if SLOT_NUMBERS not in posterior.state:
            return result
        by_slot = dict(zip(posterior.state[SLOT_NUMBERS][chain, draw], result, strict=False))
        return [by_slot.get(slot, {}) for slot in range(posterior.state["parents"].shape[1])]
