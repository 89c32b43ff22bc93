"""Arrays of standard sizes, so that like tables share a compiled sweep."""

from dataclasses import replace
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from numpyro_dagmix._model.target import REGIONS, Position, Target, on_host

LEAST_SIZE = 256  # of a padded array of rows or missing cells
COLUMN_STEP = 16  # a padded width is a multiple of this
T = TypeVar("T", bound=Any)  # a named tuple with a position's labels, parents and imputed


def padded_size(count: int) -> int:
    """The length to which so many rows, or missing cells, are padded."""
    return max(1 << (count - 1).bit_length(), LEAST_SIZE)


def _pad(array: Array, *shape: int, value: int = 0) -> Array:
    """The array with its last axes lengthened to `shape`."""
    full = (*array.shape[: array.ndim - len(shape)], *shape)
    widths = [(0, new - old) for new, old in zip(full, array.shape, strict=True)]
    return on_host(np.pad(np.asarray(array), widths, constant_values=value), array.dtype)


def pad_target(target: Target, columns: bool = False) -> Target:
    """The same posterior in arrays of standard sizes, so that like tables share a compiled sweep.

    Rows and missing cells are always padded. With `columns`, the table also shares its sweep with
    those that lack a few of its columns, at some cost in speed. For the collapsed sampler only.
    """
    (width, rows), graphs, region = target.codes.shape, target.graphs, target.region
    rows, missing = padded_size(rows), len(target.missing_cells)
    if columns:
        width += -width % COLUMN_STEP
        graphs = graphs._replace(
            levels=_pad(graphs.levels, width, value=1),
            allowed=_pad(graphs.allowed, width, -(-width // 32)),
            required=_pad(graphs.required, width, -(-width // 32)),
            edge_weights=_pad(graphs.edge_weights, width * (width - 1) // 2 + 1),
            real_columns=on_host(target.num_columns),
        )
        # One column can hold the most levels, or most of the missing cells.
        region, missing = max(region, REGIONS[1]), max(missing, rows)
    codes, cells = _pad(target.codes, width, rows), np.asarray(target.missing_cells)
    if not len(cells):  # a cell that holds 0 stands in: it is never redrawn, and is filled with 0
        cells = np.argwhere(codes.T == 0)[:1]
    room = missing and padded_size(missing) * bool(len(cells))
    return replace(
        target,
        codes=codes,
        missing_cells=on_host(np.resize(cells, (room, 2))),
        pattern_of=_pad(target.pattern_of, rows),
        examples=_pad(target.examples, rows),
        graphs=graphs,
        log_gamma=jax.tree.map(lambda table: _pad(table, rows + 1), target.log_gamma),
        region=region,
    )


def pad_position(position: Position, target: Target) -> Position:
    """The position in the sizes of `target`. Imputed values repeat as its missing cells do."""
    return position._replace(
        labels=_pad(position.labels, len(target.pattern_of), value=-1),
        parents=_pad(position.parents, *target.graphs.required.shape),
        imputed=on_host(
            np.resize(position.imputed, len(target.missing_cells)), position.imputed.dtype
        ),
    )


def unpadded(found: T, rows: int, missing_cells: int, columns: int) -> T:
    """A position or some draws, cut back to a table of these sizes."""
    return found._replace(
        labels=found.labels[..., :rows],
        parents=found.parents[..., :columns, : -(-columns // 32)],
        imputed=found.imputed[..., :missing_cells],
    )
