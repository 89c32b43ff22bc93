"""A study's posterior: the mixture's draws with those of the outcome regression."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from numpyro_dagmix._errors import Notice
from numpyro_dagmix._files import Json
from numpyro_dagmix._mcmc.plan import CPU_CROSSOVER
from numpyro_dagmix._mcmc.problem import Choices, Problem
from numpyro_dagmix._mcmc.transition import Record, Term
from numpyro_dagmix._model.leaf import Leaf
from numpyro_dagmix._model.prior import WIDEST_FOR_PAPER_PRIOR
from numpyro_dagmix._model.target import Draws
from numpyro_dagmix._run.chains import Chains
from numpyro_dagmix._run.posterior import Posterior, new_posterior
from numpyro_dagmix._run.schedule import Preset, Schedule, make_schedule
from numpyro_dagmix._study.design.baseline import mixture_rows
from numpyro_dagmix._study.design.comparison import Comparison
from numpyro_dagmix._study.design.covariates import Covariates
from numpyro_dagmix._study.design.design import Design
from numpyro_dagmix._study.outcomes.kinds import KINDS
from numpyro_dagmix._study.regression.basis import Basis
from numpyro_dagmix._study.regression.outcome import Parameters, Products
from numpyro_dagmix._study.regression.outcome_prior import Sizes, resize_parameters
from numpyro_dagmix._study.regression.term import make_term
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._xla import devices

# A study's effects have nearly independent draws, so its run is short.
EFFECTS = Preset(4, (600, 20_000), 6e8, (150, 300), (150, 300), 1 / 30, 500, segment_sweeps=50)


class OutcomeDraws(NamedTuple):
    """The draws of a study's regression. The names are part of the file format."""

    coefficients: Float[Leaf, "chain draw 2 feature"]
    # a and d, with the slots numbered as in the mixture's draws. An empty one's are from the prior.
    clusters: Float[Leaf, "chain draw 2 slot"]
    scales: Float[Leaf, "chain draw 4"]  # of beta, gamma, a and d
    factors: Int[Leaf, "chain draw product 3"]
    parts: Int[Leaf, "chain draw product"]
    weights: Float[Leaf, "chain draw product"]
    noise: Float[Leaf, "chain draw 2"]
    thresholds: Float[Leaf, "chain draw threshold"]
    unit_sd: Float[Leaf, "chain draw 2"] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class StudyPosterior(Posterior):
    """The draws of a mixture of the baseline columns, together with an outcome regression."""

    comparison: Comparison
    covariates: Covariates
    notices: tuple[Notice, ...]  # of the table and the question, known before sampling
    outcome_draws: OutcomeDraws
    outcome_state: Parameters  # the last of each chain, with no padding
    all_rows: Table | None = None  # the baseline, where rows belong to units
    feedback: bool = True  # whether the outcome enters the moves of the labels
    products: bool = True  # whether the regression searches for products of columns

    @property
    def preset(self) -> Preset:
        return EFFECTS

    @cached_property
    def mixture(self) -> Posterior:
        """The mixture's part alone."""
        own = {each.name: getattr(self, each.name) for each in fields(Posterior) if each.init}
        return Posterior(**own).with_answers_of(self)

    @property
    def baseline(self) -> Table:
        """Every row and every baseline column. The mixture's `table` may have fewer of either."""
        return self.table if self.all_rows is None else self.all_rows

    @property
    def mixture_rows(self) -> Int[np.ndarray, " row"]:
        """Each baseline row's place in the mixture's table."""
        return mixture_rows(self.table, self.comparison)

    @cached_property
    def _sizes(self) -> Sizes:
        return _sizes(self.comparison, self.covariates)

    def inputs(self) -> dict[str, list[object]]:
        """What a checkpoint must share with this study, beyond its mixture's table and choices."""
        asked = self.comparison
        return {
            "question": [*asked.modelled(), asked.description, asked.before, asked.among],
            "numbers": [self.covariates.values],
            "weights": [self.baseline.weights],
        }

    def to_saved(self) -> Json:
        """All but the mixture, as nested dictionaries of arrays, tables and plain values."""
        covariates, state = self.covariates, self.outcome_state
        return {
            "comparison": self.comparison.to_fields(),
            "covariates": _init_fields(covariates) | {"basis": covariates.basis._asdict()},
            "notices": self.notices,
            "notice_kinds": [notice.kind for notice in self.notices],
            "draws": self.outcome_draws._asdict(),
            "state": state._asdict() | {"products": state.products._asdict()},
            "all_rows": self.all_rows,
            "feedback": self.feedback,
            "products": self.products,
        }

    @classmethod
    def from_saved(cls, mixture: Posterior, saved: Json) -> Self:
        """The inverse of `to_saved`."""
        question: Json = {
            name: tuple(value) if isinstance(value, list) else value
            for name, value in saved["comparison"].items()
        }
        covariates, state = saved["covariates"], saved["state"]
        return cls(
            **_init_fields(mixture),
            comparison=KINDS[question.pop("outcome_type")](**question),
            covariates=Covariates(**covariates | {"basis": Basis(**covariates["basis"])}),
            notices=tuple(map(Notice, saved["notices"], saved["notice_kinds"])),
            outcome_draws=OutcomeDraws(**saved["draws"]),
            outcome_state=Parameters(**state | {"products": Products(**state["products"])}),
            all_rows=saved["all_rows"],
            feedback=saved["feedback"],
            products=saved["products"],
        )

    def term(self, slots: int) -> Term:
        design = Design(
            self.baseline,
            self.table,
            self.constraints,
            self.comparison,
            self.covariates,
            feedback=self.feedback,
            products=self.products,
            notices=self.notices,
        )
        return make_term(design, slots)

    def chains(self) -> Chains:
        parameters = resize_parameters(self.outcome_state, self._sizes, self._sizes.padded())
        return Chains.from_arrays(self.state, parameters)

    def with_chains(self, chains: Chains) -> Self:
        parameters = resize_parameters(chains.state.term, self._sizes.padded(), self._sizes)
        return replace(super().with_chains(chains), outcome_state=parameters)

    def with_records(self, records: Record) -> Self:
        found = super().with_records(records)
        return replace(found, outcome_draws=_to_outcome_draws(records, found.draws, self._sizes))

    def joined(self, later: Sequence[Self]) -> Self:
        parts = [part.outcome_draws for part in (self, *later)]
        # As in the mixture's draws, added slots repeat a draw's last, which is empty.
        slots = np.arange(max(part.clusters.shape[-1] for part in parts))
        parts = [
            part._replace(clusters=part.clusters.take(slots, -1, mode="clip")) for part in parts
        ]
        draws = jax.tree.map(lambda *arrays: np.concatenate(arrays, 1), *parts)
        return replace(super().joined(later), outcome_draws=draws)

    def select(self, kept: slice) -> Self:
        draws = jax.tree.map(lambda array: array[:, kept], self.outcome_draws)
        return replace(super().select(kept), outcome_draws=draws)

    def of_chains(self, chains: Int[np.ndarray, " chosen"]) -> Self:
        draws = jax.tree.map(lambda array: array[chains], self.outcome_draws)
        return replace(super().of_chains(chains), outcome_draws=draws)


def _init_fields(instance: Posterior | Covariates) -> Json:
    return {each.name: getattr(instance, each.name) for each in fields(instance) if each.init}


def study_problem(design: Design, choices: Choices) -> Problem:
    """The mixture of a study's baseline columns.

    "auto" is the collapsed sampler, which mixes better, unless an accelerator has a long table.
    It shares the columns of a wide table, since unrelated ones would hide the clusters.
    """
    sampler, long = choices.sampler, len(design.mixture.codes) >= CPU_CROSSOVER
    if sampler == "auto":
        sampler = "parallel" if long and devices.on_accelerator() else "collapsed"
    prior = choices.prior
    if prior.sharing == "auto":
        wide = len(design.mixture.columns) > WIDEST_FOR_PAPER_PRIOR
        prior = replace(prior, sharing=wide and sampler == "collapsed")
    # The regression reads numbers uncut, so the mixture takes their levels. On IHDP, numeric nodes
    # gave no better effects, and the runs took over twice as long to converge.
    table = replace(design.mixture, scales={})
    settled = replace(choices, prior=prior, constraints=design.constraints, sampler=sampler)
    return Problem(table, settled)


def study_schedule(
    shape: tuple[int, ...],
    num_warmup: int | None,
    num_samples: int | None,
    thinning: int | None,
    max_sweeps: int | None,
) -> Schedule:
    """The schedule of a study, from the arguments of `dm.estimate_effect`, which it checks."""
    return make_schedule(shape, num_warmup, num_samples, thinning, max_sweeps, EFFECTS)


def new_study(
    design: Design, problem: Problem, chains: Chains, schedule: Schedule
) -> StudyPosterior:
    """A study with no draws yet."""
    mixture = new_posterior(problem, chains, schedule)
    draws = mixture.draws
    parameters = jax.tree.map(lambda leaf: leaf[:, None][:, :0], chains.state.term)
    none = Record(draws.labels, draws.parents, draws.imputed, {}, parameters)
    return StudyPosterior(
        mixture.table,
        draws,
        mixture.prior,
        mixture.constraints,
        replace(mixture.run, with_term=True),
        comparison=design.comparison,
        covariates=design.covariates,
        notices=design.notices,
        outcome_draws=_to_outcome_draws(none, draws, _sizes(design.comparison, design.covariates)),
        outcome_state=chains.state.term,
        all_rows=None if design.comparison.unit is None else design.baseline,
        feedback=design.feedback,
        products=design.products,
    ).with_chains(chains)


def _sizes(comparison: Comparison, covariates: Covariates) -> Sizes:
    units = 0 if comparison.unit is None else int(comparison.unit.max()) + 1
    thresholds = len(comparison.latent.first_thresholds)
    return Sizes.of(covariates.basis, thresholds, units, covariates.num_unit_features)


def _to_outcome_draws(records: Record, draws: Draws, sizes: Sizes) -> OutcomeDraws:
    """The regression's part of the records, with its slots numbered as in `draws`."""
    parameters = resize_parameters(records.term, sizes.padded(), sizes)
    shared, own = np.split(parameters.coefficients, [sizes.features], -1)
    slots, num_kept = np.asarray(records.labels), draws.parents.shape[2]
    clusters = np.empty((*slots.shape[:2], 2, num_kept), np.float32)
    for index in np.ndindex(slots.shape[:2]):
        source = np.full(num_kept, np.bincount(slots[index], minlength=own.shape[-1]).argmin())
        source[draws.labels[index]] = slots[index]
        clusters[index] = own[index][:, source]
    return OutcomeDraws(
        coefficients=shared,
        clusters=clusters,
        scales=parameters.scales[..., 0, :4],
        factors=parameters.products.factors.astype(np.int16),
        parts=parameters.products.part.astype(np.int16),
        weights=parameters.products.weight,
        noise=parameters.noise,
        thresholds=parameters.thresholds,
        unit_sd=parameters.unit_sd,
    )
