"""Graphs as arrays. A parent set is a bit mask: bit p % 32 of word p // 32 marks parent p."""

import numpy as np
from jaxtyping import Bool, UInt32

# Part of the model: no column's table (its levels times its parents') is larger.
MAX_TABLE_CELLS = 2**16


def pack(
    adjacency: Bool[np.ndarray, "*batch parent child"],
) -> UInt32[np.ndarray, "*batch child word"]:
    by_child = np.swapaxes(adjacency, -1, -2)
    padding = [(0, 0)] * (by_child.ndim - 1) + [(0, -by_child.shape[-1] % 32)]
    packed = np.packbits(np.pad(by_child, padding), axis=-1, bitorder="little")
    return np.ascontiguousarray(packed).view("<u4")


def unpack(
    parents: UInt32[np.ndarray, "*batch child word"],
) -> Bool[np.ndarray, "*batch parent child"]:
    raw = np.ascontiguousarray(parents, "<u4").view(np.uint8)
    by_child = np.unpackbits(raw, axis=-1, count=parents.shape[-2], bitorder="little")
    return np.swapaxes(by_child, -1, -2).view(bool)


def descendants(
    adjacency: Bool[np.ndarray, "*batch parent child"], sources: Bool[np.ndarray, "*#batch column"]
) -> Bool[np.ndarray, "*batch column"]:
    """Columns reached from `sources` by one or more edges. Swap the axes for ancestors."""
    reached = np.zeros(adjacency.shape[:-1], bool)
    while True:
        further = (adjacency & (reached | sources)[..., None]).any(-2)
        if (further == reached).all():
            return reached
        reached = further
