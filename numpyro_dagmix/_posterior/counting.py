"""How many of a cluster's rows fall in each cell of its tables, for many draws at once."""

import numpy as np
from jaxtyping import Float, Int

from numpyro_dagmix._posterior.base import Posterior
from numpyro_dagmix._posterior.ragged import batches, chunks, distinct_rows, ramp, starts

BLOCK_VALUES = 2**20


def hole_positions(posterior: Posterior) -> Int[np.ndarray, " hole"]:
    """Where the missing cells stand in the flattened table."""
    return posterior.remember("hole positions", lambda: np.flatnonzero(posterior.table.codes < 0))


def completed_rows(
    posterior: Posterior,
    draw: Int[np.ndarray, " entry"],
    row: Int[np.ndarray, " entry"],
    columns: Int[np.ndarray, " column"],
) -> Int[np.ndarray, "entry column"]:
    """Rows of the table, each with its missing cells as one draw imputed them."""
    codes, imputed = posterior.table.codes, posterior.draws.imputed
    values = codes.take(row, axis=0).take(columns, axis=1)
    if imputed.size:
        entry, place = np.nonzero(values < 0)
        position = row[entry] * codes.shape[1] + columns[place]
        hole = np.searchsorted(hole_positions(posterior), position)
        values[entry, place] = imputed[(*np.divmod(draw[entry], imputed.shape[1]), hole)]
    return values


def count_cells(
    posterior: Posterior,
    draw: Int[np.ndarray, " network"],
    slot: Int[np.ndarray, " network"],
    strides: Float[np.ndarray, "network child column"],
    sizes: Int[np.ndarray, "network child"],
) -> Float[np.ndarray, " cell"]:
    """Counts for the tables of networks that are listed in the order of their draws."""
    children, columns = np.flatnonzero(sizes.any(0)), np.flatnonzero(strides.any((0, 1)))
    strides = np.ascontiguousarray(strides[:, children][:, :, columns].swapaxes(1, 2))
    example, kind = _kinds(posterior.table.codes[:, columns])
    _, per_draw = np.unique(draw, return_counts=True)
    bounds = np.append(0, np.cumsum(per_draw))
    counts = []
    for span in chunks(len(per_draw), BLOCK_VALUES / len(kind)):
        part = slice(bounds[span.start], bounds[span.stop])
        network, member, weight = _members(posterior, draw[part], slot[part], kind, len(example))
        values = completed_rows(posterior, draw[part][network], example[member], columns)
        counts.append(_tally(network, values, weight, strides[part], sizes[part][:, children]))
    return np.concatenate(counts)


def _kinds(
    codes: Int[np.ndarray, "row column"],
) -> tuple[Int[np.ndarray, " kind"], Int[np.ndarray, " row"]]:
    """Identical rows collapse, except those with holes, whose values differ by draw."""
    has_hole = (codes < 0).any(1)
    whole, holed = np.flatnonzero(~has_hole), np.flatnonzero(has_hole)
    kind = np.empty(len(codes), np.intp)
    example, kind[whole] = distinct_rows(codes[whole])
    kind[holed] = len(example) + np.arange(len(holed))
    return np.concatenate([whole[example], holed]), kind


def _members(
    posterior: Posterior,
    draw: Int[np.ndarray, " network"],
    slot: Int[np.ndarray, " network"],
    kind: Int[np.ndarray, " row"],
    num_kinds: int,
) -> tuple[Int[np.ndarray, " entry"], Int[np.ndarray, " entry"], Int[np.ndarray, " entry"]]:
    """Each network's kinds of rows and their numbers, in the order of the networks."""
    labels = posterior.draws.labels
    draws, place = np.unique(draw, return_inverse=True)
    end = len(draw) * num_kinds
    first_key = np.full((len(draws), posterior.draws.parents.shape[2]), end)
    first_key[place, slot] = np.arange(len(draw)) * num_kinds
    keys = np.take_along_axis(first_key, labels[np.divmod(draws, labels.shape[1])], 1) + kind
    if end <= 8 * keys.size:
        tally = np.bincount(keys.ravel())[:end]
        found = np.flatnonzero(tally)
        weight = tally[found]
    else:
        found, weight = np.unique(keys[keys < end], return_counts=True)
    network, member = np.divmod(found, num_kinds)
    return network, member, weight


def _tally(
    network: Int[np.ndarray, " entry"],
    values: Int[np.ndarray, "entry column"],
    weight: Int[np.ndarray, " entry"],
    strides: Float[np.ndarray, "network column child"],
    sizes: Int[np.ndarray, "network child"],
) -> Float[np.ndarray, " cell"]:
    """Entries are cut into equal tiles of one network each, so one matrix product finds cells."""
    entries = np.bincount(network, minlength=len(sizes))
    height = int(np.clip(entries.mean() / 4, 4, 512))
    tiles = -(-entries // height)
    owner = np.repeat(np.arange(len(sizes)), tiles)
    place = (ramp(tiles) * height)[:, None] + np.arange(height)
    real = place < entries[owner, None]
    entry = np.where(real, starts(entries)[owner, None] + place, 0)
    # Families that are not needed count into one spare cell at the end.
    offsets = np.where(sizes > 0, starts(sizes.ravel()).reshape(sizes.shape), sizes.sum())
    counts = np.zeros(sizes.sum() + 1)
    cost = strides.shape[1] * max(height, strides.shape[2])
    for span in batches(np.full(len(owner), cost), BLOCK_VALUES):
        cells = (values[entry[span]].astype(np.float32) @ strides[owner[span]]).astype(np.intp)
        cells += offsets[owner[span], None]
        weights = np.repeat((weight[entry[span]] * real[span]).astype(float), sizes.shape[1])
        counts += np.bincount(cells.ravel(), weights, len(counts))
    return counts[:-1]
