"""`dm.compare_subgroups`: the table of fits by their number of subgroups."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import entr, logsumexp

from numpyro_dagmix._api.fit import Fit
from numpyro_dagmix._api.fitting import fit
from numpyro_dagmix._errors import whole_number
from numpyro_dagmix._queries.prediction import pointwise_log_likelihood
from numpyro_dagmix._queries.subgroups import plausible_chains
from numpyro_dagmix._run.posterior import Posterior, posterior_of
from numpyro_dagmix._table.read import TableLike, read_subjects
from numpyro_dagmix._xla.arrays import evenly_spaced, flat

MOST_DRAWS, MOST_VALUES = 400, 2 * 10**7  # that are scored, over all chains; and times the rows


def compare_subgroups(
    table: TableLike, num_subgroups: Iterable[int] = (1, 2, 3, 4), **options: Any
) -> pd.DataFrame:
    """Fit the table with each of several numbers of subgroups, and compare the fits.

    Args:
        table: Anything that `dm.fit` takes.
        num_subgroups: The numbers to try.
        **options: Other arguments of `dm.fit`, such as ``constraints`` and ``seed``. With the same
            ones, ``dm.fit(table, num_subgroups=k)`` gives the fit behind a row.

    Returns:
        A row for each ``num_subgroups``. ``elpd_loo`` is the sum of each row's log probability
        given the others, so higher is better, and ``se`` is the standard error of its gap to the
        best. ``entropy`` runs from 0, where membership is a toss-up, to 1, where it is certain, and
        is NaN for one subgroup. ``smallest_share`` is near 0 if a subgroup is not needed.
        ``converged`` is the fit's verdict.
    """
    if isinstance(num_subgroups, str) or not isinstance(num_subgroups, Iterable):
        raise ValueError(f"num_subgroups must be a list such as [1, 2, 3]; got {num_subgroups!r}.")
    counts = sorted({whole_number(count, "num_subgroups", 1) for count in num_subgroups})
    if not counts:
        raise ValueError("num_subgroups is empty. Give a list such as [1, 2, 3].")
    if options.get("checkpoint") is not None:
        raise ValueError("A checkpoint holds one fit, so leave checkpoint out.")
    read, rows, by_row = read_subjects(table), {}, {}
    for count in reversed(counts):  # so that too large a number is refused before any sampling
        found = fit(read, num_subgroups=count, **options)
        rows[count], by_row[count] = _described(found), _left_out(posterior_of(found))
    scores = pd.DataFrame(by_row)
    gaps = scores.sub(scores[scores.sum().idxmax()], axis=0)
    accuracy = pd.DataFrame({"elpd_loo": scores.sum(), "se": gaps.std() * math.sqrt(len(gaps))})
    joined = accuracy.join(pd.DataFrame.from_dict(rows, orient="index"))
    return joined.sort_index().rename_axis("num_subgroups")


def _described(found: Fit) -> dict[str, float | bool]:
    """The relative entropy of Ramaswamy et al. (1993), the smallest share and the verdict."""
    subgroups = found.subgroups()
    doubt = entr(subgroups.membership().to_numpy()).sum(1).mean()
    return {
        "entropy": 1 - doubt / math.log(len(subgroups)) if len(subgroups) > 1 else math.nan,
        "smallest_share": subgroups.summary()["share"].min(),
        "converged": found.diagnostics().converged,
    }


def _left_out(posterior: Posterior) -> Float[np.ndarray, " row"]:
    """Each row's log probability given the others: truncated importance sampling (Ionides 2008)."""
    posterior = posterior.of_chains(plausible_chains(posterior))
    num_chains, num_draws, num_rows = posterior.draws.labels.shape
    each = max(min(MOST_DRAWS, MOST_VALUES // num_rows) // num_chains, 1)
    scores = flat(pointwise_log_likelihood(posterior.select(evenly_spaced(num_draws, each))))
    log_weights = np.minimum(-scores, logsumexp(-scores, 0) - math.log(len(scores)) / 2)
    return logsumexp(log_weights + scores, 0) - logsumexp(log_weights, 0)
