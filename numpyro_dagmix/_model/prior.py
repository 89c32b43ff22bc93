"""The priors on the tables, the graphs and the concentration."""

import math
from dataclasses import dataclass, replace
from decimal import Decimal, localcontext
from functools import cache
from typing import Literal

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float
from numpy.typing import ArrayLike
from scipy.special import betaln

from numpyro_dagmix._errors import positive_number

LOG_STRENGTH_MEAN, LOG_STRENGTH_SD = 1.0, 1.5
# Beyond this width the paper's graph prior puts its mass on dense graphs.
WIDEST_FOR_PAPER_PRIOR = 12
PAPER_CONCENTRATION = (3.0, 1.0)
# Shared columns make a cluster cheap. Under the paper's prior, some would copy a hub column.
SHARED_CONCENTRATION = 1e-3


@dataclass(frozen=True, kw_only=True)
class Prior:
    """The prior of the mixture.

    Args:
        strength: The BDeu strength ``a``. ``"learned"`` samples it under LogNormal(1, 1.5),
            ``"tuned"`` finds its empirical-Bayes value during warm-up, and a number fixes it.
        edges: ``(a, b)`` of the beta-binomial weight on a graph's edge count, or ``"paper"``
            for Beta(1, 2q) with q columns.
        expected_parents: In place of ``edges``: a sparse prior with this mean number of parents
            a column. With neither, an edge among q columns has a weight of 1 / (q - 1) if columns
            are shared. If not, tables of up to 12 columns get ``edges="paper"`` and wider ones
            ``expected_parents=0.5``.
        concentration: ``(shape, rate)`` of the Gamma prior on alpha, or a number that fixes it. By
            default it is 0.001 if columns are shared, and ``(3, 1)`` if not.
        sharing: If true, the model learns which columns differ between subgroups, fits the others
            once from all rows, and keeps numeric columns as numbers. If false, it is the paper's
            model, in which every column differs and numbers are cut into levels. ``"auto"`` shares
            if the table has a numeric column or more than 12 columns.
    """

    strength: float | Literal["learned", "tuned"] = "learned"
    edges: tuple[float, float] | Literal["paper"] | None = None
    expected_parents: float | None = None
    concentration: tuple[float, float] | float | None = None
    sharing: bool | Literal["auto"] = "auto"

    def __post_init__(self) -> None:
        checked: dict[str, object] = {}
        if not isinstance(self.strength, str):
            checked["strength"] = positive_number(self.strength, "strength")
        elif self.strength not in ("learned", "tuned"):
            raise ValueError(
                f'strength must be "learned", "tuned" or a number; got {self.strength!r}.'
            )
        if self.edges is not None and not (isinstance(self.edges, str) and self.edges == "paper"):
            checked["edges"] = _positive_pair(self.edges, "edges", '(a, b) or "paper"')
        if self.expected_parents is not None:
            if self.edges is not None:
                raise ValueError("edges and expected_parents each set the graph prior: give one.")
            checked["expected_parents"] = positive_number(self.expected_parents, "expected_parents")
        if self.concentration is not None and np.ndim(self.concentration):
            form = "(shape, rate) or a number"
            checked["concentration"] = _positive_pair(self.concentration, "concentration", form)
        elif self.concentration is not None:
            checked["concentration"] = positive_number(self.concentration, "concentration")
        if isinstance(self.sharing, bool | np.bool_):
            checked["sharing"] = bool(self.sharing)
        elif not (isinstance(self.sharing, str) and self.sharing == "auto"):
            raise ValueError(f'sharing must be True, False or "auto"; got {self.sharing!r}.')
        vars(self).update(checked)  # past the frozen __setattr__

    @classmethod
    def paper(cls) -> "Prior":
        """The prior of Castelletti and Ferrini: a = 1, Beta(1, 2q) and Gamma(3, 1)."""
        return cls(strength=1.0, edges="paper", concentration=PAPER_CONCENTRATION, sharing=False)

    def settled(self, sharing: bool) -> "Prior":
        """This prior for one of the two models, with that model's default concentration."""
        usual = SHARED_CONCENTRATION if sharing else PAPER_CONCENTRATION
        return replace(self, concentration=self.concentration or usual, sharing=sharing)


def _positive_pair(value: ArrayLike, argument: str, form: str) -> tuple[float, float]:
    if np.shape(value) != (2,):
        raise ValueError(f"{argument} must be {form}; got {value!r}.")
    first, second = np.array(value, object)
    return positive_number(first, argument), positive_number(second, argument)


def edge_count_weights(prior: Prior, width: int) -> Float[np.ndarray, " count"]:
    """Log prior weight of one DAG with 0, 1, 2, ... edges, relative to the empty one."""
    pairs = width * (width - 1) // 2
    count = np.arange(pairs + 1)
    parents = prior.expected_parents
    if parents is None and prior.edges is None and prior.sharing is True:
        return -count * np.log(max(width - 1, 1))
    if parents is None and prior.edges is None and width > WIDEST_FOR_PAPER_PRIOR:
        parents = 0.5
    if parents is not None:
        return count * _log_edge_odds(width, parents)
    a, b = prior.edges if isinstance(prior.edges, tuple) else (1, 2 * width)
    return betaln(a + count, b + pairs - count) - betaln(a, b + pairs)


@cache
def _log_edge_odds(width: int, parents: float) -> float:
    """The log weight of an edge that gives unconstrained DAGs a mean of `parents` a column."""
    if width == 1:
        return 0.0
    if parents >= (width - 1) / 2:
        raise ValueError(
            f"expected_parents={parents:g} is too many: a complete graph on {width} columns has "
            f"{(width - 1) / 2:g} a column. Choose fewer."
        )
    least, edges = math.log(parents / width) - 2, parents * width
    return scipy.optimize.brentq(lambda x: _mean_edges(width, x) - edges, least, 40, xtol=1e-4)


def _mean_edges(width: int, log_odds: float) -> float:
    """The mean number of edges of DAGs weighted by these odds, by Robinson's recursion."""
    # The terms alternate in sign and cancel to about one digit a node.
    with localcontext(prec=40 + width, Emax=10**9):
        odds = Decimal(math.exp(log_odds))
        totals, moments = [Decimal(1)], [Decimal(0)]
        powers = [Decimal(1)]  # at size m, entry r is (1 + odds) ** (r * (m - r))
        steps = [(1 + odds) ** rest for rest in range(width)]
        for size in range(1, width + 1):
            total = moment = Decimal(0)
            for rest in range(size):
                sources = size - rest
                powers[rest] *= steps[rest]
                term = (-1) ** (sources + 1) * math.comb(size, rest) * powers[rest]
                total += term * totals[rest]
                moment += term * (moments[rest] + totals[rest] * sources * rest * odds / (1 + odds))
            totals.append(total)
            moments.append(moment)
            powers.append(Decimal(1))
        return float(moments[-1] / totals[-1])


def log_strength_prior(strength: Float[Array, ""]) -> Float[Array, ""]:
    """The log prior density of the log of the BDeu strength, up to a constant."""
    return -0.5 * ((jnp.log(strength) - LOG_STRENGTH_MEAN) / LOG_STRENGTH_SD) ** 2
