"""Tables padded to a few sizes, so that one with some rows fewer compiles nothing."""

from dataclasses import replace
from typing import Any, TypeVar

import jax
import numpy as np

from numpyro_dagmix._model.target import Position, Target

LEAST_SIZE = 256
T = TypeVar("T", bound=Any)


def padded_size(count: int) -> int:
    return max(1 << (count - 1).bit_length(), LEAST_SIZE)


def _pad(array: Any, size: int, value: int = 0) -> np.ndarray:
    widths = [(0, 0)] * (array.ndim - 1) + [(0, size - array.shape[-1])]
    return np.pad(np.asarray(array), widths, constant_values=value)


def pad_target(target: Target) -> Target:
    size, holes = padded_size(len(target.pattern_of)), len(target.holes)
    arrays: dict[str, Any] = {
        name: _pad(getattr(target, name), size) for name in ("codes", "pattern_of", "examples")
    }
    arrays["holes"] = np.resize(target.holes, (holes and padded_size(holes), 2))
    arrays["log_gamma"] = jax.tree.map(lambda table: _pad(table, size + 1), target.log_gamma)
    return replace(target, **arrays)


def pad_position(position: Position, target: Target) -> Position:
    """To the sizes of `target`, whose holes repeat as the position's cells then do."""
    arrays: dict[str, Any] = {
        "labels": _pad(position.labels, len(target.pattern_of), -1),
        "imputed": np.resize(position.imputed, len(target.holes)),
    }
    return position._replace(**arrays)


def unpadded(found: T, rows: int, holes: int) -> T:
    """A position or some draws, on the host."""
    return found._replace(labels=found.labels[..., :rows], imputed=found.imputed[..., :holes])
