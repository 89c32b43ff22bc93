"""A study's question, settled against its table."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int, Int8
from scipy.special import ndtr

from numpyro_dagmix._asking import Ambiguity
from numpyro_dagmix._errors import Notice
from numpyro_dagmix._files import Json
from numpyro_dagmix._study.design import nuisance
from numpyro_dagmix._study.design.asked import StudyQuestion
from numpyro_dagmix._study.outcomes.reading import OutcomeColumn
from numpyro_dagmix._study.regression.likelihoods import LIKELIHOODS
from numpyro_dagmix._study.regression.outcome import Response
from numpyro_dagmix._study.regression.thresholds import threshold_response
from numpyro_dagmix._table.table import Level, Table
from numpyro_dagmix._xla.arrays import Variables

POPULATIONS = {"all": "Everyone", "treated": "The treated", "control": "The controls"}
RATIOS = ("ratio", "odds_ratio")
# The share of a column's variance that a copy explains. A binary copy with a tenth of its cells
# wrong explains 0.64. A number's own earlier measurement can explain as much, and is welcome.
COPY, COPY_OF_AN_AMOUNT = 0.6, 0.85

Vector = Float[np.ndarray, " row"]
Mask = Bool[np.ndarray, " row"]
Positions = Int[np.ndarray, " taken"]
ByDraw = Float[np.ndarray, "draw taken"]


class Handling(NamedTuple):
    """How far the sampler may trust the outcome's likelihood."""

    feedback: bool = True  # whether the outcome enters the moves of the labels
    products: bool = True  # whether the regression searches for products of columns
    notices: tuple[str, ...] = ()


class FurtherMeasure(NamedTuple):
    """A difference in units of its own, which checks and reports give beside the leading one."""

    name: Literal["restricted_mean"]
    noun: str
    meaning: str  # the subject of a sentence that follows the headline
    unit: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Comparison:
    """A study's question, settled against its table: two arms, and each row's outcome.

    Each kind of outcome is a subclass in `_study/outcomes/`. The methods here serve an outcome
    that lies at one of some ordered levels. The fields' names are part of the file format.
    """

    outcome_type: ClassVar[str]
    likelihood: ClassVar[str] = "thresholds"  # one of `likelihoods.LIKELIHOODS`
    least_copy: ClassVar[float] = COPY  # of its variance, explained by a column that copies it

    treatment: str
    treated: Level
    control: Level
    outcome: str
    outcome_level: Level | None = None  # whose probability is compared; None compares means
    scores: tuple[float, ...]  # the levels' values
    own_scores: Float[np.ndarray, "2 level"] | None = (
        None  # where one set would not serve both arms
    )
    arm: Int8[np.ndarray, " row"]  # 1 treated, 0 control, -1 neither
    response: Vector  # a position in `scores`, unless a subclass says otherwise; NaN is not used
    units: str | None = None
    unit: Int[np.ndarray, " row"] | None = None  # numbered from 0, in order of appearance
    after: tuple[str, ...] = ()
    before: tuple[str, ...] = ()  # columns that the user affirmed to be baseline
    among: str = "all"  # whose average leads

    # The arms and their rows.

    def to_fields(self) -> dict[str, object]:
        """The kind of outcome and the fields by name, without what is computed from them."""
        own = {each.name: getattr(self, each.name) for each in fields(self)}
        return own | {"outcome_type": self.outcome_type}

    @property
    def unit_of_rows(self) -> Int[np.ndarray, " row"]:
        """Each row's unit. Where no units were named, each row is one."""
        return np.arange(len(self.arm)) if self.unit is None else self.unit

    @property
    def used(self) -> Bool[np.ndarray, "2 row"]:
        """Each arm's rows that have an outcome, control first."""
        return (self.arm == np.arange(2)[:, None]) & ~np.isnan(self.response)

    def rows_among(self, among: str) -> Mask:
        """The rows of one of POPULATIONS."""
        return np.ones(len(self.arm), bool) if among == "all" else self.arm == (among == "treated")

    # Before sampling.

    @classmethod
    def read(cls, source: OutcomeColumn) -> Json:
        """The fields that describe the outcome. A column that cannot be this kind is refused."""
        raise NotImplementedError

    @property
    def outcome_columns(self) -> tuple[str, ...]:
        """The table's columns that make up the outcome."""
        return (self.outcome,)

    def notices(self, asked: StudyQuestion) -> list[Notice]:
        """What reading the outcome chose on the user's behalf."""
        return []

    def doubts(self, baseline: Table) -> Iterator[Ambiguity]:
        """What the baseline columns leave open about the outcome."""
        return iter(())

    def other_endpoints(self, baseline: Table) -> list[str]:
        """The baseline columns that look like a second outcome of this kind."""
        return []

    def prepared(self, rows: nuisance.Rows) -> Self:
        """This comparison, with all that is learned of its outcome before sampling."""
        return self

    def handling(self, means: Float[np.ndarray, "2 used"]) -> Handling:
        """How to sample, given the cross-fitted outcomes in each arm."""
        return Handling()

    # For the model.

    def modelled(self) -> list[object]:
        """All that the user's table gives the sampler, by which two questions are told apart."""
        return [self.arm, self.response, self.scores, self.outcome_type, self.unit_of_rows]

    def latent_response(self) -> Response:
        """What each row's outcome says of its latent one."""
        return self._between(self.response, self.response)

    def _between(
        self,
        lowest: Vector,
        highest: Vector,
        shares: Float[np.ndarray, " level"] | None = None,
        by_arm: bool = False,
    ) -> Response:
        """The response of rows that lie between two levels. One that is not used may be at any.

        The levels' `shares` are by default those of `lowest`. With `by_arm`, each arm has its own
        thresholds.
        """
        used, any_level = self.used.any(0), [[0], [len(self.scores) - 1]]
        levels = np.where(used, [lowest, highest], any_level).astype(int)
        if shares is None:
            shares = np.bincount(levels[0, used]) / used.sum()
        return threshold_response(levels, shares, self.arm == 1 if by_arm else None)

    @cached_property
    def latent(self) -> Response:
        """`latent_response`, marked with its likelihood."""
        return self.latent_response()._replace(
            likelihood=np.array(list(LIKELIHOODS).index(self.likelihood))
        )

    def log_likelihood(
        self, rows: Positions, means: ByDraw, noise: np.ndarray, thresholds: np.ndarray
    ) -> ByDraw:
        """The log probability of some used rows' outcomes, given their latent means.

        Args:
            rows: Their positions.
            means: In each row's own arm.
            noise: By draw, each arm's standard deviation.
            thresholds: By draw, as the regression lists them.
        """
        below, above = self.latent.bounds[:, rows]
        low = np.insert(thresholds, thresholds.shape[1], -np.inf, 1)[:, below] - means
        high = np.insert(thresholds, thresholds.shape[1], np.inf, 1)[:, above] - means
        # The lower tail keeps its digits, so an interval above 0 is reflected into it.
        masses = ndtr(np.where(low > 0, -low, high)) - ndtr(np.where(low > 0, -high, low))
        return np.log(np.maximum(masses, np.finfo(float).tiny))

    @property
    def arm_scores(self) -> Float[np.ndarray, "2 level"]:
        """Each arm's scores, control first."""
        return np.tile(self.scores, (2, 1)) if self.own_scores is None else self.own_scores

    def within_range(self, means: Float[np.ndarray, "draw 2"]) -> Float[np.ndarray, "draw 2"]:
        """The arms' means, reflected into the range that the outcome can have."""
        low, high = np.sort(self.arm_scores)[:, [0, -1]].T
        return (high - np.abs(high - low - np.abs(means - low))).clip(low, high)

    # The measures of the effect.

    @property
    def measures(self) -> tuple[str, ...]:
        """Those that mean something for this outcome."""
        if self.outcome_level is not None:
            return ("difference", *RATIOS)
        return ("difference", "ratio") if np.nanmin(self.observed) >= 0 else ("difference",)

    @property
    def further_measure(self) -> FurtherMeasure | None:
        return None

    def scores_of(self, measure: str) -> Float[np.ndarray, " level"]:
        """The value of each level, in the quantity whose means the measure compares."""
        return np.array(self.scores)

    @cached_property
    def observed(self) -> Vector:
        """Each row's outcome, in the units of the effect."""
        return np.interp(self.response, np.arange(len(self.scores)), self.scores)

    @property
    def spread(self) -> float:
        return float(np.nanstd(self.observed))

    def plain_outcomes(self, measure: str) -> Float[np.ndarray, " used"]:
        """The used rows' values of what a measure compares, for an unadjusted estimate."""
        return self.observed[self.used.any(0)]

    def adjusted_outcomes(self, measure: str) -> Float[np.ndarray, " used"]:
        """The same for a doubly robust estimate, which may draw on the baseline columns."""
        return self.plain_outcomes(measure)

    def raw_mean(self, rows: Mask, weights: Float[np.ndarray, " taken"], measure: str) -> float:
        """What a measure compares, in some rows of one arm and without the model."""
        return float(np.average(self.observed[rows], weights=weights))

    @property
    def event_rows(self) -> Mask:
        """The rows in which `outcome_level` was seen."""
        return self.observed == 1

    @property
    def rows_behind_ratio(self) -> int | None:
        """How many rows a ratio of risks or rates rests on; None if the outcome has no such."""
        if self.outcome_level is None:
            return None
        events = int(self.event_rows.sum())
        return min(events, int(self.used.sum()) - events)

    def check_warnings(self) -> list[Notice]:
        """Reasons for care about `adjusted_outcomes`."""
        return []

    # For ArviZ.

    @property
    def latent_unit(self) -> float:
        """What 1 on the latent scale is worth where spreads are reported."""
        return 1.0

    def posterior_variables(self, noise: Float[np.ndarray, "chain draw 2"]) -> Variables:
        """The outcome's own parameters."""
        return {}

    def observed_variables(self) -> dict[str, np.ndarray]:
        """The outcome, by row."""
        return {"outcome": self.observed}

    # In words.

    @property
    def quantity(self) -> str:
        """What is compared between the arms."""
        if self.outcome_level is not None:
            return f"the probability that {self.outcome} is {self.outcome_level}"
        return f"the mean of {self.outcome}"

    @property
    def noun(self) -> str:
        """That quantity in a word."""
        return "mean" if self.outcome_level is None else "probability"

    @property
    def raw_noun(self) -> str:
        """The same of `raw_mean`, to stand between "The raw" and "was"."""
        return "mean" if self.outcome_level is None else "rate"

    @property
    def how_read(self) -> str:
        """A sentence on the kind of outcome."""
        return f"The outcome, {self.outcome}, is taken as {self.outcome_type}."

    @property
    def about_measures(self) -> str:
        """Any sentences that a table of the measures needs."""
        return ""

    @property
    def assumptions(self) -> dict[str, str]:
        """Those that this kind of outcome adds, by their names."""
        return {}

    def remarks(self, weights: Vector, as_text: Callable[[float], str]) -> list[str]:
        """Sentences to follow the headline. `as_text` writes a value of `quantity`."""
        return []

    @property
    def setting(self) -> str:
        return f"setting {self.treatment} to {self.treated} rather than {self.control}"

    @property
    def label(self) -> str:
        """The two arms in a few words, to head a frame."""
        return f"{self.treatment}: {self.treated} against {self.control}"

    @property
    def description(self) -> str:
        return f"The change in {self.quantity} from {self.setting}."
