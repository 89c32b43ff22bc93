"""What a plot needs of a set of groups: a fit's subgroups, or the clusters of its partition."""

from typing import Protocol

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from numpyro_dagmix._fit.result import Fit
from numpyro_dagmix._fit.subgroups import Subgroups
from numpyro_dagmix._summaries.partition import check_cluster
from numpyro_dagmix._summaries.subgroups import subgroup_draws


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
