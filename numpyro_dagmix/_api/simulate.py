"""Simulated tables whose groups, graphs and effects are known."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, SupportsIndex

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from numpyro_dagmix._errors import column_position, whole_number
from numpyro_dagmix._model.graphs import Constraints, descendants
from numpyro_dagmix._queries.networks.network import Network, as_network, effect_levels

if TYPE_CHECKING:
    import xarray as xr

FRAIL_SHARE = 0.4
CONDITIONS = ("diabetes", "hypertension", "smoker", "kidney_disease", "exercise")
LEVELS = {
    "age_group": ("18-49", "50-69", "70+"),
    **dict.fromkeys((*CONDITIONS, "treated", "recovered"), ("no", "yes")),
}
COHORT_CONSTRAINTS = Constraints(
    responses=["recovered"],
    exogenous=["age_group"],
    tiers=[["age_group", *CONDITIONS], ["treated"], ["recovered"]],
)


def _network(ages: list[float], **families: tuple[list[str], ArrayLike]) -> Network:
    """A network of the cohort. Each family is a column's parents and its chances of "yes"."""
    chances = {name: np.asarray(yes) for name, (_, yes) in families.items()}
    tables = {name: np.stack([1 - yes, yes], -1) for name, yes in chances.items()}
    parents = {name: given for name, (given, _) in families.items()}
    return Network(LEVELS, parents, {"age_group": ages, **tables})


def cohort_networks() -> list[Network]:
    """The networks of the cohort's active and frail groups.

    Five columns each hint at the group, so one DAG would have to join them all. In each group the
    links among smoker, treated and recovered have signs whose product is negative. Otherwise two
    smaller groups with no edges could mimic them, and hide the effect.
    """
    active = _network(
        [0.62, 0.33, 0.05],
        diabetes=([], 0.06),
        hypertension=(["smoker"], [0.04, 0.28]),
        smoker=([], 0.35),
        kidney_disease=([], 0.04),
        exercise=([], 0.87),
        treated=(["smoker"], [0.32, 0.62]),
        recovered=(["smoker", "treated"], [[0.47, 0.92], [0.15, 0.6]]),
    )
    frail = _network(
        [0.05, 0.3, 0.65],
        diabetes=([], 0.8),
        hypertension=([], 0.9),
        smoker=([], 0.45),
        kidney_disease=(["diabetes"], [0.5, 0.85]),
        exercise=([], 0.1),
        treated=(["smoker"], [0.72, 0.4]),
        recovered=(["smoker", "treated"], [[0.8, 0.45], [0.43, 0.08]]),
    )
    return [active, frail]


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A simulated table, with the truth behind it.

    Attributes:
        table: The rows, in random order.
        groups: Each row's group, from 0.
        graphs: Whether each edge is present, by (group, parent, child).
        constraints: What an analyst would know beforehand. The true graphs obey them.
    """

    table: pd.DataFrame
    groups: Int[np.ndarray, " row"]
    graphs: xr.DataArray
    constraints: Constraints
    _models: Sequence[Network | _ThresholdedGaussian]

    def __repr__(self) -> str:
        rows, columns = self.table.shape
        sizes = np.bincount(self.groups, minlength=len(self._models)).tolist()
        return f"<Simulation: {rows:,} rows, {columns} columns, groups of {sizes}>"

    def effect(
        self,
        treatment: str,
        outcome: str,
        *,
        treated: Hashable = None,
        control: Hashable = None,
        outcome_level: Hashable = None,
    ) -> pd.Series:
        """In each group, the true change in an outcome level's probability when treatment is set.

        Args:
            treatment: The column that is set.
            outcome: The column that responds.
            treated: The treatment's level of interest; by default its last.
            control: The level to compare with; by default its first.
            outcome_level: The level whose probability is compared; by default the last.
        """
        levels = {"treated": treated, "control": control, "outcome_level": outcome_level}
        effects = [model.effect(treatment, outcome, **levels) for model in self._models]
        return pd.Series(effects, pd.RangeIndex(len(effects), name="group"), name="effect")


def simulate_networks(
    networks: Sequence[object] | Network,
    sizes: SupportsIndex | Iterable[SupportsIndex],
    *,
    seed: int = 0,
    constraints: Constraints | None = None,
) -> Simulation:
    """Draw one group of rows from each network.

    Args:
        networks: `Network`s or pgmpy networks, all with the same columns and levels.
        sizes: The rows of each group, or one number for all.
        seed: The same seed gives the same table.
        constraints: Passed on as the result's ``constraints``.
    """
    listed = networks if isinstance(networks, list | tuple) else [networks]
    models = [as_network(network, f"networks[{i}]") for i, network in enumerate(listed)]
    _check_alike(models)
    given = np.array(sizes, object)
    counts = [whole_number(n, "sizes", 0) for n in (given if given.ndim else [sizes] * len(models))]
    if len(counts) != len(models) or not sum(counts):
        raise ValueError(
            f"sizes must give the rows of each of the {len(models)} networks, and at least one "
            f"row in all; got {sizes!r}."
        )
    rng = _generator(seed)
    drawn = [_sample(model, count, rng) for model, count in zip(models, counts, strict=True)]
    order = rng.permutation(sum(counts))
    columns = {
        name: pd.Categorical.from_codes(np.concatenate([d[name] for d in drawn])[order], levels)
        for name, levels in models[0].levels.items()
    }
    names = list(columns)
    graphs = [[[p in model.parents[c] for c in names] for p in names] for model in models]
    groups = np.repeat(np.arange(len(models)), counts)[order]
    known = Constraints() if constraints is None else constraints
    return Simulation(pd.DataFrame(columns), groups, _labelled(graphs, names), known, models)


def simulate_cohort(num_rows: int, seed: int = 0) -> Simulation:
    """A simulated patient cohort, in which treatment helps one subgroup and harms the other.

    Group 0 (60% of the rows) is younger and active, and ``treated`` raises its probability of
    ``recovered`` by 0.45. Group 1 is older, with more diabetes, hypertension and kidney disease,
    and ``treated`` lowers it by 0.35. Smoking confounds both effects: smokers recover less
    often, and are treated more often in group 0 and less often in group 1.

    Args:
        num_rows: The number of patients.
        seed: The same seed gives the same table.
    """
    frail = round(whole_number(num_rows, "num_rows", 1) * FRAIL_SHARE)
    sizes = [num_rows - frail, frail]
    return simulate_networks(cohort_networks(), sizes, seed=seed, constraints=COHORT_CONSTRAINTS)


def simulate_paper(
    rows_per_cluster: int,
    quantile: float,
    *,
    num_columns: int = 10,
    num_clusters: int = 2,
    edge_probability: float = 0.2,
    seed: int = 0,
) -> Simulation:
    """The generator of Castelletti and Ferrini: Gaussian DAGs, cut into columns of 0 and 1.

    Args:
        rows_per_cluster: The paper uses 100, 200 and 500.
        quantile: Each cut is uniform between this quantile of its column and one minus it. The
            paper uses 0.1 and 0.4; near 0.5 the clusters differ only in their dependence.
        num_columns: They are named X1, X2, ...
        num_clusters: Each has its own graph, weights and cuts.
        edge_probability: Of an edge from each column to each later one.
        seed: The same seed gives the same table.
    """
    rows = whole_number(rows_per_cluster, "rows_per_cluster", 1)
    names = [f"X{j + 1}" for j in range(whole_number(num_columns, "num_columns", 1))]
    _check_range(quantile, "quantile", 0.5)
    _check_range(edge_probability, "edge_probability", 1)
    rng, shape = _generator(seed), (len(names), len(names))
    models, cells = [], []
    for _ in range(whole_number(num_clusters, "num_clusters", 1)):
        edges = np.triu(rng.random(shape) < edge_probability, 1)
        weights = edges * rng.uniform(1, 2, shape) * rng.choice([-1, 1], shape)
        latent = rng.standard_normal((rows, len(names))) @ _total_effects(weights)
        low, high = np.quantile(latent, [quantile, 1 - quantile], axis=0)
        cuts = low + (high - low) * rng.random(len(names))
        models.append(_ThresholdedGaussian(names, weights, cuts))
        cells.append(latent >= cuts)
    order = rng.permutation(rows * len(models))
    table = pd.DataFrame(np.concatenate(cells)[order].astype(int), columns=names)
    graphs = _labelled([model.weights != 0 for model in models], names)
    return Simulation(table, order // rows, graphs, Constraints(), models)


@dataclass(frozen=True, eq=False)
class _ThresholdedGaussian:
    """A linear Gaussian DAG with unit noise, whose columns are cut into 0 and 1."""

    names: list[str]
    weights: Float[np.ndarray, "parent child"]
    cuts: Float[np.ndarray, " column"]

    def effect(
        self,
        treatment: str,
        outcome: str,
        *,
        treated: Hashable,
        control: Hashable,
        outcome_level: Hashable,
    ) -> float:
        """The exact effect, if setting a column draws it from its margin on one side of the cut."""
        cause = column_position(treatment, self.names, "treatment")
        target = column_position(outcome, self.names, "outcome")
        levels = dict.fromkeys(self.names, (0, 1))
        high, low, level = effect_levels(
            levels, str(treatment), str(outcome), treated, control, outcome_level
        )
        spread = np.linalg.norm(_total_effects(self.weights)[:, cause])
        paths = _total_effects(self.weights * (np.arange(len(self.names)) != cause))[:, target]
        noise = np.linalg.norm(np.delete(paths, cause))
        if not descendants(self.weights != 0, np.arange(len(self.names)) == cause)[target]:
            return 0.0

        def response(rank: float) -> float:
            return ndtr((paths[cause] * spread * ndtri(rank) - self.cuts[target]) / noise)

        below, quad = ndtr(self.cuts[cause] / spread), scipy.integrate.quad
        means = quad(response, 0, below)[0] / below, quad(response, below, 1)[0] / (1 - below)
        return float(means[high] - means[low]) * (1 if level else -1)


def _total_effects(weights: Float[np.ndarray, "parent child"]) -> Float[np.ndarray, "noise column"]:
    """The effect of each column's noise on each column, summed over all directed paths."""
    return np.linalg.inv(np.eye(len(weights)) - weights)


def _sample(network: Network, num_rows: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Each column's codes, by ancestral sampling. A seed's table depends on networkx's order."""
    import networkx as nx

    codes: dict[str, np.ndarray] = {}
    for name in nx.topological_sort(network.to_networkx()):
        table, noise = network.tables[name], rng.random(num_rows)
        given = tuple(codes[parent] for parent in network.parents[name])
        setting = np.ravel_multi_index(given, table.shape[:-1]) if given else 0
        codes[name] = np.zeros(num_rows, np.min_scalar_type(-table.shape[-1]))
        for bound in table.reshape(-1, table.shape[-1]).cumsum(1).T[:-1]:
            codes[name] += noise >= bound[setting]
    return codes


def _labelled(graphs: Sequence[ArrayLike], names: list[str]) -> xr.DataArray:
    import xarray as xr

    coords = {"group": np.arange(len(graphs)), "parent": names, "child": names}
    return xr.DataArray(np.array(graphs), coords, list(coords), name="graph")


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(whole_number(seed, "seed", 0))


def _check_range(value: object, argument: str, most: float) -> None:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) <= most:
        raise ValueError(f"{argument} must be between 0 and {most}; got {value!r}.")


def _check_alike(models: list[Network]) -> None:
    """Refuse networks that differ in their columns or levels."""
    if not models:
        raise ValueError("networks is empty. Give one network for each group.")
    for i, model in enumerate(models):
        for name in {**models[0].levels, **model.levels}:
            first, other = models[0].levels.get(name), model.levels.get(name)
            if first != other:
                raise ValueError(
                    f"networks[0] and networks[{i}] differ in the levels of {name!r}: {first} and "
                    f"{other}. Give all networks the same columns, with levels in the same order."
                )
