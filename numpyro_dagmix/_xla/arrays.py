"""Arrays on the host: index arithmetic, slices of bounded memory, and labels for users."""

from collections.abc import Hashable, Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Int, Shaped

if TYPE_CHECKING:
    import xarray as xr

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]  # by name: the dimensions and the values

MEMORY_BUDGET = 2 * 10**9  # bytes, for one array of an answer
BLOCK_CELLS = 2**21  # temporary arrays are worked through in blocks of about so many elements


def flat(by_chain: np.ndarray) -> np.ndarray:
    """Join the chain and draw axes."""
    return by_chain.reshape(by_chain.shape[0] * by_chain.shape[1], *by_chain.shape[2:])


def starts(lengths: Int[np.ndarray, " run"]) -> Int[np.ndarray, " run"]:
    """Where each run begins, if runs of these lengths are laid end to end."""
    return np.cumsum(lengths) - lengths


def ramp(lengths: Int[np.ndarray, " run"]) -> Int[np.ndarray, " item"]:
    """Each item's place within its run: lengths [2, 3] give [0, 1, 0, 1, 2]."""
    return np.arange(lengths.sum()) - np.repeat(starts(lengths), lengths)


def chunks(length: int, size: float) -> Iterator[slice]:
    """Slices that cover `length` items, with `size` in each, but at least one."""
    step = max(1, int(size))
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def evenly_spaced(length: int, most: int) -> slice:
    """Up to `most` evenly spaced items of so many, ending with the last."""
    step = -(-length // most)
    return slice((length - 1) % step, None, step)


def blocks(count: int, cells_each: int) -> Iterator[slice]:
    """Slices that cover `count` items, with about BLOCK_CELLS elements in each."""
    return chunks(count, BLOCK_CELLS // max(1, cells_each))


def batches(costs: Shaped[np.ndarray, " item"], budget: float) -> Iterator[slice]:
    """Slices of items whose costs fit the budget. An item that exceeds it stands alone."""
    spent, start = np.cumsum(costs), 0
    while start < len(costs):
        stop = int(np.searchsorted(spent, spent[start] - costs[start] + budget, "right"))
        yield slice(start, max(stop, start + 1))
        start = max(stop, start + 1)


def distinct_rows(
    codes: Shaped[np.ndarray, "row column"],
) -> tuple[Int[np.ndarray, " pattern"], Int[np.ndarray, " row"]]:
    """One row's position for each distinct pattern, and each row's pattern. Codes are >= -1."""
    key, span = np.zeros(len(codes), np.int64), 1
    for column in codes.T:
        radix = int(column.max(initial=0)) + 2
        if span * radix >= 2**62:
            key, span = pd.factorize(key)[0], len(codes)
        key, span = key * radix + column + 1, span * radix
    pattern, keys = pd.factorize(key)
    example = np.empty(len(keys), np.intp)
    example[pattern] = np.arange(len(codes))
    return example, pattern


def count_keys(
    keys: Int[np.ndarray, " item"], end: int
) -> tuple[Int[np.ndarray, " distinct"], Int[np.ndarray, " distinct"]]:
    """The distinct keys under `end`, in order, and how often each occurs."""
    if end > 8 * len(keys):
        return np.unique(keys[keys < end], return_counts=True)
    counts = np.bincount(keys)[:end]
    found = np.flatnonzero(counts > 0)
    return found, counts[found]


def require_memory(num_bytes: float, what: str, alternative: str) -> None:
    """Refuse an array over the budget. `what` is a noun phrase, `alternative` a full sentence."""
    if num_bytes > MEMORY_BUDGET:
        raise ValueError(
            f"{what[:1].upper()}{what[1:]} would take {num_bytes / 1e9:,.1f} GB of memory, and "
            f"the limit is {MEMORY_BUDGET / 1e9:g} GB. {alternative}"
        )


def labelled(values: np.ndarray, name: str, **axes: Iterable[Hashable]) -> "xr.DataArray":
    """The values as a DataArray. Each keyword names an axis, in order, and gives its labels."""
    import xarray as xr

    # The levels of a MultiIndex would become coordinates, and clash on a second subject axis.
    indexes = [x.to_flat_index() if isinstance(x, pd.Index) else list(x) for x in axes.values()]
    coords = {dim: pd.Index(index, name=dim) for dim, index in zip(axes, indexes, strict=True)}
    return xr.DataArray(values, coords, list(axes), name=name)
