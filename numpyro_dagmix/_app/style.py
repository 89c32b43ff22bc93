"""What the plots share: colours, figures, and the treatment of users' text."""

import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from numpyro_dagmix._errors import whole_number
from numpyro_dagmix._posterior.fit import Fit
from numpyro_dagmix._posterior.subgroups import Subgroups
from numpyro_dagmix._posterior.summaries.partition import check_cluster
from numpyro_dagmix._posterior.summaries.subgroups import subgroup_draws
from numpyro_dagmix._words import printable

# Okabe and Ito's palette, with a darker yellow. Markers and dashes repeat what the colours say.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#B8A900")
MARKERS = ("o", "s", "^", "D", "v", "P", "<", ">")
INK, GREY, FAINT = "#1f2933", "#6b7280", "#e5e7eb"
# Keeps matplotlib from reading dollar signs or TeX in a name.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}

_detached = ContextVar("detached", default=False)


@contextmanager
def detached_figures() -> Iterator[None]:
    """New figures stay out of pyplot, so that they need no display and never show themselves."""
    token = _detached.set(True)
    try:
        yield
    finally:
        _detached.reset(token)


def new_figure(width: float, height: float) -> Figure:
    if _detached.get():
        return Figure((width, height), layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def canvas(ax: Axes | None, width: float, height: float, projection: str | None = None) -> Any:
    if ax is None:
        return new_figure(width, height).add_subplot(projection=projection)
    if not isinstance(ax, Axes):
        raise ValueError(f"ax must be one matplotlib Axes; got {type(ax).__name__}.")
    return ax


def tidy_axes(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(color=GREY, labelsize=9)
    ax.set_axisbelow(True)


def legend_above(ax: Axes) -> None:
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize=9)


def shorten(text: object, most: int) -> str:
    """Cut from the middle, since long names often differ only at their ends."""
    line, tail = printable(text), most // 3
    return line if len(line) <= most else f"{line[: most - tail - 1]}…{line[-tail:]}"


def short_names(names: Sequence[str], most: int) -> list[str]:
    """Names that shortening makes equal get their column's number."""
    cut = [shorten(name, most) for name in names]
    return [text if cut.count(text) == 1 else f"{text} [{i + 1}]" for i, text in enumerate(cut)]


def wrap(text: object, width: int) -> str:
    return textwrap.fill(printable(text), width)


def colour(cluster: int) -> str:
    return COLOURS[cluster] if cluster < len(COLOURS) else GREY


def marker(cluster: int) -> str:
    return MARKERS[cluster] if cluster < len(MARKERS) else "X"


def sample_rows(num_rows: int, most: int) -> tuple[Int[np.ndarray, " shown"], str]:
    """A fixed random sample of the rows, and words that say how many it holds."""
    if num_rows <= whole_number(most, "max_subjects", 1):
        return np.arange(num_rows), "Subjects"
    rows = np.sort(np.random.default_rng(0).choice(num_rows, most, replace=False))
    return rows, f"A random {most:,} of {num_rows:,} subjects"


def subgroup_ticks(subgroups: Int[np.ndarray, " shown"]) -> tuple[list[float], list[str]]:
    """Labels for the blocks of sorted subjects that are wide enough to hold one."""
    counts = np.bincount(subgroups)
    middles, shares = np.cumsum(counts) - (counts + 1) / 2, counts / len(subgroups)
    wide = np.flatnonzero(shares >= 0.03)
    return middles[wide].tolist(), [f"Subgroup {k}" if shares[k] > 0.17 else str(k) for k in wide]


class Grouping(Protocol):
    """Groups that are numbered from 0, the largest."""

    fit: Fit
    noun: str
    shares: Float[np.ndarray, " group"]

    def check(self, number: int) -> int:
        """A group's number as a user gave it."""

    def label(self, number: int) -> str:
        """A group's name and size, for a title or a legend."""

    def assignment(self) -> Int[np.ndarray, " row"]:
        """One group for each subject."""

    def profiles(self) -> pd.DataFrame:
        """The columns of `Subgroups.profiles`, in its order. An interval can be NaN."""

    def edges(self) -> Float[np.ndarray, "group parent child"]:
        """The probability of each edge in each group."""


class BySubgroup:
    """The `Grouping` of `Fit.subgroups`."""

    noun = "subgroup"

    def __init__(self, fit: Fit) -> None:
        self.fit, self.draws = fit, subgroup_draws(fit._posterior)
        self.shares = self.draws.shares.averages.mean

    def check(self, number: int) -> int:
        return self.draws.check_number(number)

    def label(self, number: int) -> str:
        return f"Subgroup {number} ({self.shares[number]:.0%})"

    def assignment(self) -> Int[np.ndarray, " row"]:
        return self.draws.membership.argmax(1)

    def profiles(self) -> pd.DataFrame:
        return self.fit.subgroups().profiles()

    def edges(self) -> Float[np.ndarray, "group parent child"]:
        return self.fit.subgroups().edge_probabilities().to_numpy()


class ByCluster:
    """The `Grouping` of `Fit.partition`."""

    noun = "cluster"

    def __init__(self, fit: Fit) -> None:
        self.fit, self.sizes = fit, np.bincount(fit.partition())
        self.shares = self.sizes / self.sizes.sum()

    def check(self, number: int) -> int:
        try:
            return check_cluster(number, len(self.sizes))
        except ValueError as error:
            raise ValueError(f"{error} To draw a subgroup, pass fit.subgroups().") from None

    def label(self, number: int) -> str:
        return f"Cluster {number} (n = {self.sizes[number]:,})"

    def assignment(self) -> Int[np.ndarray, " row"]:
        return self.fit.partition().to_numpy()

    def profiles(self) -> pd.DataFrame:
        frame = self.fit.profiles().rename(columns={"share": "mean", "pooled": "overall"})
        return frame.assign(lower=np.nan, upper=np.nan)

    def edges(self) -> Float[np.ndarray, "group parent child"]:
        return self.fit.edge_probabilities("cluster").to_numpy()


def grouping(result: Fit | Subgroups, clusters: object = None) -> Grouping:
    """The subgroups, unless a fit comes with numbers, which refer to its partition."""
    fit = fit_of(result)
    return ByCluster(fit) if isinstance(result, Fit) and clusters is not None else BySubgroup(fit)


def fit_of(result: Fit | Subgroups) -> Fit:
    """The fit behind a plot's first argument."""
    if not isinstance(result, Fit | Subgroups):
        raise ValueError(
            f"fit must come from dm.fit, dm.load or fit.subgroups(); got {type(result).__name__}."
        )
    return result if isinstance(result, Fit) else Fit(result._posterior)
