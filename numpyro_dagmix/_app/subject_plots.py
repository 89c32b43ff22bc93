"""Plots of subjects, for which long tables are sampled, and of the chains' paths."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter, MaxNLocator

from numpyro_dagmix._app import style
from numpyro_dagmix._app.style import fit_of, grouping
from numpyro_dagmix._errors import suggestion
from numpyro_dagmix._posterior.effects.effect import Effect
from numpyro_dagmix._posterior.fit import Fit
from numpyro_dagmix._posterior.subgroups import Subgroups
from numpyro_dagmix._posterior.summaries.monte_carlo import chain_groups
from numpyro_dagmix._posterior.summaries.partition import BYTES_A_PAIR, pooled_labels, similarity
from numpyro_dagmix._xla.arrays import require_memory


def plot_similarity(
    fit: Fit | Subgroups, *, max_subjects: int = 600, ax: Axes | None = None
) -> Axes:
    """A heatmap of the probability that two subjects share a cluster, by likeliest subgroup.

    Args:
        fit: A fit, or its subgroups.
        max_subjects: A longer table is shown by a random sample, and the axis says so.
        ax: Where to draw. By default, a new figure.
    """
    likeliest = grouping(fit).assignment()
    rows, shown = style.sample_rows(len(likeliest), max_subjects)
    require_memory(BYTES_A_PAIR * len(rows) ** 2, "this heatmap", "Lower max_subjects.")
    matrix, subgroups = similarity(pooled_labels(fit._posterior)[:, rows]), likeliest[rows]
    closeness = matrix.sum(1, where=subgroups[:, None] == subgroups)
    order = np.lexsort((-closeness, subgroups))
    axes = style.canvas(ax, 6.2, 5.2)
    image = axes.imshow(matrix[np.ix_(order, order)], cmap="Blues", vmin=0, vmax=1)
    axes.figure.colorbar(image, ax=axes, shrink=0.8, label="Probability of sharing a cluster")
    axes.set_xticks(*style.subgroup_ticks(subgroups))
    axes.set_yticks(*style.subgroup_ticks(subgroups), rotation=90, va="center")
    axes.tick_params(length=0, labelsize=9)
    axes.set_xlabel(f"{shown}, sorted by likeliest subgroup")
    return axes


def comparison(effect: Effect, one_group: bool | Effect) -> Effect | None:
    if isinstance(one_group, Effect):
        return one_group
    if not isinstance(one_group, bool):
        raise ValueError(f"one_group must be True, False or an Effect; got {one_group!r}.")
    return effect.one_group() if one_group else None


def plot_effects(
    effect: Effect,
    *,
    one_group: bool | Effect = True,
    max_subjects: int = 1000,
    ax: Axes | None = None,
) -> Axes:
    """Each subject's effect with its 95% interval, sorted within its likeliest subgroup.

    Args:
        effect: The result of `Fit.causal_effect`.
        one_group: Whether to draw a line at the estimate with no subgroups, which fits that
            model on first use; or the `Effect` to draw it from.
        max_subjects: A longer table is shown by a random sample, and the axis says so.
        ax: Where to draw. By default, a new figure.
    """
    if not isinstance(effect, Effect):
        raise ValueError(f"effect must come from fit.causal_effect; got {type(effect).__name__}.")
    groups, centre = grouping(Fit(effect._posterior)), effect._centre
    likeliest = groups.assignment()
    rows, shown = style.sample_rows(len(likeliest), max_subjects)
    frame = effect._of_rows(rows)
    order = np.lexsort((frame[centre], likeliest[rows]))
    frame, subgroups = frame.iloc[order], likeliest[rows][order]
    pooled = comparison(effect, one_group)
    axes = style.canvas(ax, 8.5, 4.6)
    coloured = np.minimum(subgroups, len(style.COLOURS))
    for group in np.unique(coloured):
        places = np.flatnonzero(coloured == group)
        part, colour = frame.iloc[places], style.colour(group)
        name = "Smaller subgroups" if colour == style.GREY else groups.label(group)
        steps = np.append(places, places[-1] + 1) - 0.5
        lower, upper = (np.append(part[end], part[end].iloc[-1]) for end in ("lower", "upper"))
        axes.fill_between(steps, lower, upper, step="post", color=colour, alpha=0.22, linewidth=0)
        axes.plot(places, part[centre], style.marker(group), color=colour, ms=2.5, label=name)
    axes.axhline(float(effect._ratio), color=style.GREY, linewidth=0.8, zorder=1)
    if pooled is not None:
        level = pooled.average()[pooled._centre].iloc[0]
        axes.axhline(level, color=style.INK, linestyle="--", linewidth=1.3, label="One group")
    if effect._ratio:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(LogFormatter())
    axes.set_xticks(*style.subgroup_ticks(subgroups))
    axes.set_xlabel(
        f"{shown}, sorted by likeliest subgroup and effect. Shading is the 95% interval."
    )
    outcome = style.shorten(effect._outcome_words, 60)
    scale = "Ratio of probabilities" if effect._ratio else "Change in probability"
    axes.set_ylabel(f"{scale}\n{style.wrap(f'that {outcome}', 38)}", **style.LITERAL)
    axes.margins(x=0.01)
    style.tidy_axes(axes)
    style.legend_above(axes)
    return axes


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
