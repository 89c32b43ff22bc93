"""Plots with a place for each subject. Long tables are sampled."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter

from numpyro_dagmix._effects.graphs.effect import Effect
from numpyro_dagmix._fit.result import Fit
from numpyro_dagmix._fit.subgroups import Subgroups
from numpyro_dagmix._report import style
from numpyro_dagmix._report.groupings import grouping
from numpyro_dagmix._summaries.partition import pooled_labels
from numpyro_dagmix._summaries.similarity import BYTES_A_PAIR, similarity
from numpyro_dagmix._xla.memory import require_memory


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
