"""The chains' paths."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from numpyro_dagmix._errors import suggestion
from numpyro_dagmix._fit.result import Fit
from numpyro_dagmix._report import style
from numpyro_dagmix._report.groupings import fit_of
from numpyro_dagmix._summaries.monte_carlo import chain_groups

TITLES = {
    "log_joint": "Log joint probability",
    "num_clusters": "Number of clusters",
    "largest_share": "Share of the largest cluster",
    "num_edges": "Edges in a subject's graph",
    "entropy": "Entropy of the clusters",
    "concentration": "Concentration",
    "strength": "Strength",
}
MOST_POINTS = 1000


def plot_traces(fit: Fit, traces: str | Sequence[str] | None = None, *, ax: Any = None) -> Any:
    """Each chain's path. Chains that have converged overlap, and show no trend.

    More than eight chains are coloured by their groups.

    Args:
        fit: The fit.
        traces: Names from ``fit.diagnostics().table``. By default ``log_joint``,
            ``num_clusters``, ``largest_share`` and ``num_edges``, or as many as `ax` holds.
        ax: Axes, one for each trace. By default, a new figure.

    Returns:
        An array of the axes, or the single one.
    """
    fit = fit_of(fit)
    given = None if ax is None else np.ravel(ax).tolist()
    names = [traces] if isinstance(traces, str) else traces
    names = list(TITLES)[: len(given) if given else 4] if names is None else list(names)
    for name in names or [""]:
        if name not in TITLES:
            raise ValueError(f"traces: there is no trace {name!r}. {suggestion(name, TITLES)}")
    if given is None:
        across, down = min(2, len(names)), math.ceil(len(names) / 2)
        figure = style.new_figure(8.5, 0.4 + 2.1 * down)
        given = [figure.add_subplot(down, across, i + 1) for i in range(len(names))]
    if len(given) != len(names) or not all(isinstance(axes, Axes) for axes in given):
        raise ValueError(f"ax must hold one matplotlib Axes for each of the {len(names)} traces.")
    for axes, name in zip(given, names, strict=True):
        _draw(axes, fit._posterior.draws.stats[name], TITLES[name])
    lines = {line.get_label(): line for line in given[0].lines}
    legend = {"ncols": 8, "frameon": False, "fontsize": 8, "handles": list(lines.values())}
    if ax is None:
        figure.legend(loc="outside upper center", **legend)
    else:
        given[0].legend(**legend | {"ncols": 2})
    return given[0] if len(given) == 1 else np.array(given)


def _draw(axes: Axes, trace: np.ndarray, title: str) -> None:
    step = max(1, math.ceil(trace.shape[1] / MOST_POINTS))
    many = len(trace) > len(style.COLOURS)
    numbers = chain_groups(len(trace)) if many else np.arange(len(trace))
    for number, values in zip(numbers.tolist(), trace, strict=True):
        draws, label = range(0, len(values), step), f"{'Group' if many else 'Chain'} {number}"
        axes.plot(
            draws, values[::step], lw=0.6, alpha=0.75, color=style.colour(number), label=label
        )
    axes.set_title(title, size=10, loc="left")
    axes.set_xlabel("Draw" if step == 1 else f"Draw (one in {step} is shown)", size=9)
    if trace.dtype.kind == "i":
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes.margins(x=0)
    style.tidy_axes(axes)


def plot_average(trace: np.ndarray) -> Axes:
    """The chains' paths of a study's average effect."""
    axes = style.canvas(None, 8.5, 2.6)
    _draw(axes, trace, "Average effect")
    return axes
