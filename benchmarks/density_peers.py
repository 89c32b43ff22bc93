"""Held-out log probabilities from StepMix and pgmpy. Cells are codes, with -1 for missing."""

from collections.abc import Sequence
from itertools import count

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from pgmpy.causal_discovery import HillClimbSearch
from pgmpy.models import DiscreteBayesianNetwork
from pgmpy.parameter_estimator import DiscreteBayesianEstimator
from scipy.special import logsumexp
from stepmix import StepMix

Codes = Int[np.ndarray, "row column"]
STARTS, PATIENCE, PSEUDO_COUNT = 3, 2, 0.5


def latent_classes(
    train: Codes, test: Codes, levels: Sequence[int], seed: int
) -> tuple[Float[np.ndarray, " row"], int]:
    """The log probabilities, and the number of classes that BIC chose."""
    membership = membership_by_bic(train, levels, seed)
    joint = np.tile(np.log(membership.mean(0)), (len(test), 1))
    for column, size in enumerate(levels):
        # Unsmoothed, one level that a class never showed would decide the comparison.
        counts = (train[:, column] == np.arange(size)[:, None]) @ membership + PSEUDO_COUNT
        known = test[:, column] >= 0
        joint[known] += np.log(counts / counts.sum(0))[test[known, column]]
    return logsumexp(joint, 1), membership.shape[1]


def membership_by_bic(
    train: Codes, levels: Sequence[int], seed: int
) -> Float[np.ndarray, "row class"]:
    patterns, inverse, repeats = np.unique(train, axis=0, return_inverse=True, return_counts=True)
    indicators = np.where(patterns[..., None] < 0, np.nan, np.eye(max(levels))[patterns])
    indicators = indicators.reshape(len(patterns), -1)
    coding = {"integer_codes": False, "max_n_outcomes": max(levels), "total_outcomes": sum(levels)}
    tried = []
    for classes in count(1):
        model = StepMix(
            classes,
            measurement="categorical_nan" if (train < 0).any() else "categorical",
            measurement_params=coding,
            n_init=STARTS,
            abs_tol=1e-5,
            random_state=seed,
            progress_bar=0,
        ).fit(indicators, sample_weight=repeats)
        likelihood = model.score(indicators, sample_weight=repeats) * len(train)
        tried.append((model.n_parameters * np.log(len(train)) - 2 * likelihood, model))
        best = min(tried, key=lambda pair: pair[0])[1]
        if classes >= best.n_components + PATIENCE:
            break
    return best.predict_proba_class(indicators)[inverse]


def single_network(train: Codes, test: Codes, levels: Sequence[int]) -> Float[np.ndarray, " row"]:
    """Hill climbing on the complete rows; each table from the rows where its family is known."""
    states = {f"X{j}": list(range(size)) for j, size in enumerate(levels)}
    frame = pd.DataFrame(
        {
            name: pd.Categorical.from_codes(train[:, j], states[name])
            for j, name in enumerate(states)
        }
    )
    search = HillClimbSearch("bic-d", return_type="dag", show_progress=False).fit(frame.dropna())
    network = DiscreteBayesianNetwork(search.causal_graph_.edges())
    network.add_nodes_from(states)
    network.fit(frame, DiscreteBayesianEstimator(state_names=states))
    factors = [(c.values, [int(name[1:]) for name in c.variables]) for c in network.get_cpds()]
    return np.array([_log_prob(factors, row) for row in test])


def _log_prob(
    factors: list[tuple[np.ndarray, list[int]]], row: Int[np.ndarray, " column"]
) -> float:
    total, open_factors = 0.0, []
    for table, family in factors:
        part = table[tuple(slice(None) if row[j] < 0 else row[j] for j in family)]
        if unknown := [j for j in family if row[j] < 0]:
            open_factors += [part, unknown]
        else:
            total += np.log(part)
    return total + (np.log(np.einsum(*open_factors, [], optimize=True)) if open_factors else 0)
