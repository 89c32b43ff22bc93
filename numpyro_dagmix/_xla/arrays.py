"""Index arithmetic on the host, and the bounds on the memory that answers take."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Int, Shaped


def flat(by_chain: np.ndarray) -> np.ndarray:
    """Join the chain and draw axes."""
    return by_chain.reshape(by_chain.shape[0] * by_chain.shape[1], *by_chain.shape[2:])


def starts(lengths: Int[np.ndarray, " run"]) -> Int[np.ndarray, " run"]:
    return np.cumsum(lengths) - lengths


def ramp(lengths: Int[np.ndarray, " run"]) -> Int[np.ndarray, " item"]:
    """Each item's place within its run."""
    return np.arange(lengths.sum()) - np.repeat(starts(lengths), lengths)


def chunks(length: int, size: float) -> Iterator[slice]:
    step = max(1, int(size))
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def batches(costs: Shaped[np.ndarray, " item"], budget: float) -> Iterator[slice]:
    """Consecutive items whose costs fit the budget. One that exceeds it stands alone."""
    spent, start = np.cumsum(costs), 0
    while start < len(costs):
        stop = int(np.searchsorted(spent, spent[start] - costs[start] + budget, "right"))
        yield slice(start, max(stop, start + 1))
        start = max(stop, start + 1)


def distinct_rows(
    codes: Shaped[np.ndarray, "row column"],
) -> tuple[Int[np.ndarray, " kind"], Int[np.ndarray, " row"]]:
    """One row of each kind, and each row's kind. Codes are -1 or more."""
    key, span = np.zeros(len(codes), np.int64), 1
    for column in codes.T:
        radix = int(column.max(initial=0)) + 2
        if span * radix >= 2**62:
            key, span = pd.factorize(key)[0], len(codes)
        key, span = key * radix + column + 1, span * radix
    kind, keys = pd.factorize(key)
    example = np.empty(len(keys), np.intp)
    example[kind] = np.arange(len(codes))
    return example, kind


# The most that one array of an answer may take.
MEMORY_BUDGET = 2 * 10**9
# Temporary arrays are worked through in blocks of about this many elements.
BLOCK_CELLS = 2**21


def require_memory(num_bytes: float, what: str, alternative: str) -> None:
    """Refuse an array over the budget. `what` is a noun phrase, `alternative` a full sentence."""
    if num_bytes > MEMORY_BUDGET:
        raise ValueError(
            f"{what[:1].upper()}{what[1:]} would take {num_bytes / 1e9:,.1f} GB of memory, and "
            f"the limit is {MEMORY_BUDGET / 1e9:g} GB. {alternative}"
        )


def blocks(count: int, cells_each: int) -> Iterator[slice]:
    """Slices that cover `count` items, with about BLOCK_CELLS elements in each."""
    return chunks(count, BLOCK_CELLS // max(1, cells_each))
