"""What the plots share: colours, figures, and the treatment of users' text."""

import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from jaxtyping import Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from numpyro_dagmix._errors import whole_number
from numpyro_dagmix._words import printable

# Okabe and Ito's palette, with a darker yellow. Markers and dashes repeat what the colours say.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#B8A900")
MARKERS = ("o", "s", "^", "D", "v", "P", "<", ">")
INK, GREY, FAINT = "#1f2933", "#6b7280", "#e5e7eb"
# Keeps matplotlib from reading dollar signs or TeX in a name.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}

_detached = ContextVar("detached", default=False)


@contextmanager
def detached_figures() -> Iterator[None]:
    """New figures stay out of pyplot, so that they need no display and never show themselves."""
    token = _detached.set(True)
    try:
        yield
    finally:
        _detached.reset(token)


def new_figure(width: float, height: float) -> Figure:
    if _detached.get():
        return Figure((width, height), layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def canvas(ax: Axes | None, width: float, height: float, projection: str | None = None) -> Any:
    if ax is None:
        return new_figure(width, height).add_subplot(projection=projection)
    if not isinstance(ax, Axes):
        raise ValueError(f"ax must be one matplotlib Axes; got {type(ax).__name__}.")
    return ax


def tidy_axes(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(color=GREY, labelsize=9)
    ax.set_axisbelow(True)


def legend_above(ax: Axes) -> None:
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize=9)


def shorten(text: object, most: int) -> str:
    """Cut from the middle, since long names often differ only at their ends."""
    line, tail = printable(text), most // 3
    return line if len(line) <= most else f"{line[: most - tail - 1]}…{line[-tail:]}"


def short_names(names: Sequence[str], most: int) -> list[str]:
    """Names that shortening makes equal get their column's number."""
    cut = [shorten(name, most) for name in names]
    return [text if cut.count(text) == 1 else f"{text} [{i + 1}]" for i, text in enumerate(cut)]


def wrap(text: object, width: int) -> str:
    return textwrap.fill(printable(text), width)


def colour(cluster: int) -> str:
    return COLOURS[cluster] if cluster < len(COLOURS) else GREY


def marker(cluster: int) -> str:
    return MARKERS[cluster] if cluster < len(MARKERS) else "X"


def sample_rows(num_rows: int, most: int) -> tuple[Int[np.ndarray, " shown"], str]:
    """A fixed random sample of the rows, and words that say how many it holds."""
    if num_rows <= whole_number(most, "max_subjects", 1):
        return np.arange(num_rows), "Subjects"
    rows = np.sort(np.random.default_rng(0).choice(num_rows, most, replace=False))
    return rows, f"A random {most:,} of {num_rows:,} subjects"


def subgroup_ticks(subgroups: Int[np.ndarray, " shown"]) -> tuple[list[float], list[str]]:
    """Labels for the blocks of sorted subjects that are wide enough to hold one."""
    counts = np.bincount(subgroups)
    middles, shares = np.cumsum(counts) - (counts + 1) / 2, counts / len(subgroups)
    wide = np.flatnonzero(shares >= 0.03)
    return middles[wide].tolist(), [f"Subgroup {k}" if shares[k] > 0.17 else str(k) for k in wide]
