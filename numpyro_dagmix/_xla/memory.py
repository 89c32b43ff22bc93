"""Bounds on the memory that answers take."""

from collections.abc import Iterator

from numpyro_dagmix._xla.ragged import chunks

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
