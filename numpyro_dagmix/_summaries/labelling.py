"""The user's row labels on the way in and out."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Int


def labelled(values: np.ndarray, name: str, **axes: Any) -> xr.DataArray:
    """An array with one keyword for each axis, which gives its labels."""
    coords = {dim: _coordinate(labels).rename(dim) for dim, labels in axes.items()}
    return xr.DataArray(values, coords, list(axes), name=name)


def _coordinate(labels: Any) -> pd.Index:
    # The levels of a MultiIndex would become coordinates, and clash on a second subject axis.
    return labels.to_flat_index() if isinstance(labels, pd.Index) else pd.Index(list(labels))


def subject_rows(index: pd.Index, subjects: Any) -> Int[np.ndarray, " subject"]:
    """Positions of the rows chosen by label or by a mask. None chooses all."""
    if subjects is None:
        return np.arange(len(index))
    if isinstance(subjects, slice):
        raise ValueError("subjects takes row labels, not a slice. Pass fit.table.index[a:b].")
    if isinstance(subjects, xr.DataArray):
        subjects = subjects.to_numpy().tolist()
    one_tuple = isinstance(subjects, tuple) and subjects in index.tolist()
    if one_tuple or not pd.api.types.is_list_like(subjects):
        subjects = [subjects]
    wanted = pd.Index(subjects if isinstance(subjects, pd.Index) else list(subjects))
    if not len(wanted):
        raise ValueError("subjects is empty. Give row labels, or leave it out for all rows.")
    if wanted.dtype == bool and (index.dtype != bool or len(wanted) == len(index)):
        if len(wanted) != len(index) or not wanted.any():
            raise ValueError(
                f"subjects: a mask needs one value for each of the {len(index):,} rows, and at "
                f"least one True; got {len(wanted):,} values."
            )
        return np.flatnonzero(wanted)
    flat, wanted = index.to_flat_index(), wanted.to_flat_index()
    rows = flat.get_indexer_for(wanted)
    if (rows < 0).any():
        unknown = wanted[~wanted.isin(flat)].tolist() or wanted.tolist()
        raise ValueError(
            f"subjects: there is no row labelled {unknown[0]!r}. Use labels from "
            f"fit.table.index, such as {flat[:1].tolist()[0]!r}."
        )
    return rows
