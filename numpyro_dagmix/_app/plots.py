"""Plots of the subgroups' profiles, of subjects and of the chains, and what all plots share."""

import base64
import io
import math
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypedDict, cast

import matplotlib.style
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import LogFormatter, MaxNLocator, PercentFormatter

from numpyro_dagmix._api.effect import Effect, comparison, draws_of
from numpyro_dagmix._api.fit import Fit
from numpyro_dagmix._api.subgroups import Subgroups
from numpyro_dagmix._app.findings import shorten
from numpyro_dagmix._errors import column_position, suggestion, whole_number
from numpyro_dagmix._queries import partition
from numpyro_dagmix._queries.descriptions import may_name_subjects
from numpyro_dagmix._queries.matching import NO_SUBGROUP
from numpyro_dagmix._queries.means import column_values
from numpyro_dagmix._queries.subgroups import (
    SubgroupDraws,
    subgroup_draws,
)
from numpyro_dagmix._run.posterior import posterior_of
from numpyro_dagmix._run.search import chain_groups
from numpyro_dagmix._table.table import Table
from numpyro_dagmix._words import printable
from numpyro_dagmix._xla.arrays import require_memory

# Okabe and Ito's palette, with a darker yellow. Markers and dashes repeat what the colours say.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#B8A900")
MARKERS = ("o", "s", "^", "D", "v", "P", "<", ">")
INK, GREY, FAINT = "#1f2933", "#6b7280", "#e5e7eb"
MOST_SPOKES, MOST_POINTS = 40, 1000
TITLES = {
    "log_joint": "Log joint probability",
    "num_clusters": "Number of clusters",
    "largest_share": "Share of the largest cluster",
    "num_edges": "Edges in a subject's graph",
    "entropy": "Entropy of the clusters",
    "concentration": "Concentration",
    "strength": "Strength",
}
_for_a_page = ContextVar("for_a_page", default=False)


class TextOptions(TypedDict):
    parse_math: bool
    usetex: bool


# Keeps matplotlib from reading dollar signs or TeX in a name.
LITERAL = TextOptions(parse_math=False, usetex=False)


def subgroups_of(result: Fit | Subgroups) -> SubgroupDraws:
    """The subgroups behind a plot's first argument."""
    return subgroup_draws(posterior_of(fit_of(result)))


def subgroup_label(groups: SubgroupDraws, number: int) -> str:
    """A subgroup's name and share, for a title or a legend."""
    return f"Subgroup {number} ({groups.shares.averages.mean[number]:.0%})"


def fit_of(result: Fit | Subgroups) -> Fit:
    """The fit behind a plot's first argument."""
    if not isinstance(result, Fit | Subgroups):
        raise ValueError(
            f"fit must come from dm.fit, dm.load or fit.subgroups(); got {type(result).__name__}."
        )
    return result if isinstance(result, Fit) else Fit(posterior_of(result))


@contextmanager
def for_a_page() -> Iterator[None]:
    """Draw in the default style and outside pyplot, so that no figure needs or opens a display."""
    token = _for_a_page.set(True)
    try:
        # Text stays text, so that the browser's fonts draw any alphabet.
        with matplotlib.style.context(
            ["default", {"svg.fonttype": "none", "svg.hashsalt": "dagmix"}]
        ):
            yield
    finally:
        _for_a_page.reset(token)


def as_picture(axes: Axes) -> tuple[str, int]:
    """The figure that holds these axes, as the data URL of an SVG, and its width in pixels."""
    figure, buffer = cast(Figure, axes.figure), io.BytesIO()
    # Left to lay itself out, a figure would be drawn twice.
    FigureCanvasSVG(figure)
    ConstrainedLayoutEngine().execute(figure)
    figure.set_layout_engine(None)
    figure.savefig(buffer, format="svg", dpi=130, metadata={"Date": None, "Creator": None})
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return f"data:image/svg+xml;base64,{encoded}", round(96 * figure.get_figwidth())


def new_figure(width: float, height: float) -> Figure:
    if _for_a_page.get():
        return Figure((width, height), layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def canvas(ax: Axes | None, width: float, height: float, projection: str | None = None) -> Axes:
    """The axes that the user gave, or else those of a new figure of this size in inches."""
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


def _legend_above(ax: Axes) -> None:
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize=9)


def short_names(names: Sequence[str], most: int) -> list[str]:
    """Each name in at most so many letters, with its column's number if two are then equal."""
    cut = [shorten(name, most) for name in names]
    return [text if cut.count(text) == 1 else f"{text} [{i + 1}]" for i, text in enumerate(cut)]


def wrap(text: object, width: int) -> str:
    return textwrap.fill(printable(text), width)


def colour(subgroup: int) -> str:
    """A subgroup's colour, which is grey past the largest few."""
    return COLOURS[subgroup] if subgroup < len(COLOURS) else GREY


def _marker(subgroup: int) -> str:
    return MARKERS[subgroup] if subgroup < len(MARKERS) else "X"


def _side_by_side(
    groups: SubgroupDraws, summary: pd.DataFrame, columns: Sequence[str] | None
) -> pd.DataFrame:
    """Profiles or means of `columns`, with `0`, `lower0` and `upper0` for subgroup 0, and so on.

    `spread` is the mean distance of a subject's subgroup from the `overall` value.
    """
    means, lower, upper = (
        pd.DataFrame(summary[name].to_numpy().reshape(groups.count, -1).T)
        for name in ("mean", "lower", "upper")
    )
    frame = summary.filter(["column", "level", "overall"]).head(len(means))
    gaps = np.nan_to_num(np.abs(means.to_numpy() - frame[["overall"]].to_numpy()))
    frame = frame.assign(spread=gaps @ groups.shares.averages.mean)
    frame = frame.join([means, lower.add_prefix("lower"), upper.add_prefix("upper")])
    if columns is None:
        return frame
    names = frame["column"].unique().tolist()
    return pd.concat([frame[frame["column"] == names[at]] for at in positions(columns, names)])


def positions(columns: Sequence[str], names: Sequence[str]) -> list[int]:
    """Where each of a plot's `columns` stands among the names."""
    if not (listed := [columns] if isinstance(columns, str) else list(columns)):
        raise ValueError("columns is empty. Name some columns, or leave it out for all.")
    return list(dict.fromkeys(column_position(name, names, "columns") for name in listed))


def _profiles(groups: SubgroupDraws, columns: Sequence[str] | None) -> pd.DataFrame:
    """The profiles side by side.

    By default they leave out a column whose labels may be people's, and numeric columns, which have
    means, unless there is no other kind.
    """
    table = groups.posterior.table
    frame = _side_by_side(groups, Fit(groups.posterior).subgroups().profiles(), columns)
    return (
        frame[frame["column"].isin(profiled(table) or table.scales or ())]
        if columns is None
        else frame
    )


def profiled(table: Table) -> list[str]:
    """The columns that are best described by their levels' shares."""
    return [
        column.name
        for column in table.columns
        if column.name not in (table.scales or {}) and not may_name_subjects(table, column)
    ]


def _shown(groups: SubgroupDraws, numbers: int | Sequence[int] | None) -> tuple[list[int], str]:
    """The subgroups to draw, and a note if the default leaves some out."""
    if numbers is not None:
        return [groups.check_number(k) for k in np.atleast_1d(numbers).tolist()], ""
    count, most = groups.count, len(COLOURS)
    note = f"The {most} largest of {count} subgroups. " if count > most else ""
    return list(range(min(count, most))), note


def _labels(groups: SubgroupDraws, frame: pd.DataFrame, most: int) -> list[str]:
    """The column and the level in each row of the frame, as a short label."""
    names = groups.posterior.table.names
    short = dict(zip(names, short_names(names, most), strict=True))
    pairs = zip(frame["column"], frame["level"], strict=True)
    return [f"{short[name]}: {shorten(level, most * 2 // 3)}" for name, level in pairs]


def plot_profiles(
    fit: Fit | Subgroups,
    *,
    subgroups: int | Sequence[int] | None = None,
    columns: Sequence[str] | None = None,
    max_levels: int = 40,
    ax: Axes | None = None,
) -> Axes:
    """A dot plot of each level's probability in each subgroup, with its 95% interval.

    Args:
        fit: A fit, or its subgroups.
        subgroups: Their numbers. By default, the eight largest.
        columns: Those to show, in order. By default all but the numeric ones, which `plot_means`
            shows, with the most telling at the top.
        max_levels: With more levels, those that differ most are shown, and the axis says so.
        ax: Where to draw. By default, a new figure.
    """
    groups = subgroups_of(fit)
    shown, note = _shown(groups, subgroups)
    frame = _profiles(groups, columns)
    # The first level of a binary column only mirrors the second.
    by_column = frame.groupby("column", sort=False)
    frame = frame[(by_column["overall"].transform("size") != 2) | (by_column.cumcount() == 1)]
    if len(frame) > whole_number(max_levels, "max_levels", 1):
        note += f"The {max_levels} of {len(frame)} levels that differ most."
        frame = frame[frame["spread"].rank(method="first", ascending=False) <= max_levels]
    if columns is None:
        telling = frame.groupby("column")["spread"].transform("max")
        frame = frame.iloc[np.argsort(-telling.to_numpy(), kind="stable")]
    places = np.arange(len(frame)) + 0.4 * np.cumsum(frame["column"] != frame["column"].shift())
    axes = canvas(ax, 8.5, 1.3 + max(0.2, 0.065 * len(shown)) * places.max())
    # Each group has its own line within a level's row, so that intervals do not hide each other.
    for k, shift in zip(shown, np.linspace(-0.45, 0.45, len(shown) + 2)[1:], strict=False):
        heights = places + shift
        axes.hlines(heights, frame[f"lower{k}"], frame[f"upper{k}"], colour(k), lw=1.2)
        axes.plot(
            frame[k], heights, _marker(k), color=colour(k), ms=4.5, label=subgroup_label(groups, k)
        )
    axes.plot(frame["overall"], places, "|", color=INK, ms=11, mew=1.5, label="Everyone")
    axes.set_yticks(places, _labels(groups, frame, 32), **LITERAL)
    axes.set(xlim=(-0.02, 1.02), ylim=(places.max() + 0.8, places.min() - 0.8))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel(f"Share of subjects\n{note}".strip())
    axes.grid(color=FAINT, linewidth=0.6)
    tidy_axes(axes)
    _legend_above(axes)
    return axes


def plot_means(
    fit: Fit | Subgroups,
    *,
    subgroups: int | Sequence[int] | None = None,
    columns: Sequence[str] | None = None,
    standardise: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A profile plot: a line for each subgroup through its `Subgroups.means`, with 95% intervals.

    Args:
        fit: A fit, or its subgroups.
        subgroups: Their numbers. By default, the eight largest.
        columns: Those to show, in order. By default all that are numeric or ordered, or the 40
            that differ most.
        standardise: Whether to show standard deviations from the mean of all subjects, in place of
            the columns' own units. By default, only if the columns differ in range.
        ax: Where to draw. By default, a new figure.
    """
    groups = subgroups_of(fit)
    values = pd.DataFrame(column_values(groups.posterior.table))
    if not values.shape[1]:
        raise ValueError("No column is numeric or ordered, so none has a mean. Use plot_profiles.")
    shown, note = _shown(groups, subgroups)
    frame = _side_by_side(groups, Fit(groups.posterior).subgroups().means(), columns)
    frame["sd"] = frame["column"].map(values.std().replace(0, 1))
    if columns is None and len(frame) > MOST_SPOKES:
        note += f"The {MOST_SPOKES} of {len(frame)} columns that differ most."
        telling = (frame["spread"] / frame["sd"]).rank(method="first", ascending=False)
        frame = frame[telling <= MOST_SPOKES]
    if standardise is None:
        standardise = bool(values[frame["column"]].agg(["min", "max"]).nunique(axis=1).max() > 1)
    origin, unit = (frame["overall"], frame["sd"]) if standardise else (0, 1)
    axes, places = canvas(ax, np.clip(3 + 0.4 * len(frame), 6.5, 12), 4.6), np.arange(len(frame))
    for k, shift in zip(shown, np.linspace(-0.15, 0.15, len(shown) + 2)[1:], strict=False):
        mean, lower, upper = ((frame[n] - origin) / unit for n in (k, f"lower{k}", f"upper{k}"))
        label = subgroup_label(groups, k)
        axes.vlines(places + shift, lower, upper, colour(k), lw=1.2)
        axes.plot(places + shift, mean, color=colour(k), marker=_marker(k), ms=4.5, label=label)
    axes.plot(places, (frame["overall"] - origin) / unit, "--", color=GREY, lw=1, label="Everyone")
    names = short_names(frame["column"].tolist(), 24)
    axes.set_xticks(places, names, rotation=40, ha="right", rotation_mode="anchor", **LITERAL)
    axes.set_ylabel("Standard deviations from everyone's mean" if standardise else "Mean")
    axes.set_xlabel(note)
    axes.grid(axis="y", color=FAINT, linewidth=0.6)
    tidy_axes(axes)
    _legend_above(axes)
    return axes


def plot_spider(
    fit: Fit | Subgroups,
    *,
    subgroups: int | Sequence[int] | None = None,
    columns: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A spider plot of the share of each column's last level, against the whole table.

    Args:
        fit: A fit, or its subgroups.
        subgroups: Their numbers. By default, the eight largest.
        columns: Those to show, in order. By default all, or the 40 that differ most.
        ax: Where to draw. If it is not polar, polar axes are put inside it and returned.
    """
    groups = subgroups_of(fit)
    shown, note = _shown(groups, subgroups)
    frame = _profiles(groups, columns).drop_duplicates("column", keep="last")
    if columns is None and len(frame) > MOST_SPOKES:
        note += f"The {MOST_SPOKES} of {len(frame)} columns that differ most."
        frame = frame[frame["spread"].rank(method="first", ascending=False) <= MOST_SPOKES]
    axes = canvas(ax, 7.5, 7.5, "polar")
    if axes.name != "polar":
        axes.set_axis_off()
        axes = axes.inset_axes((0, 0, 1, 1), projection="polar")
    angles = np.linspace(0, 2 * np.pi, len(frame) + 1)
    ring = frame.iloc[[*range(len(frame)), 0]]
    axes.plot(angles, ring["overall"], "--", color=GREY, label="Everyone")
    for k in shown:
        axes.plot(
            angles,
            ring[k],
            color=colour(k),
            marker=_marker(k),
            ms=4,
            label=subgroup_label(groups, k),
        )
        axes.fill(angles, ring[k].fillna(0), color=colour(k), alpha=0.07)
    _label_spokes(axes, angles[:-1], _labels(groups, frame, 20))
    axes.legend(
        title=note or None, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False
    )
    return axes


def _label_spokes(axes: Axes, angles: np.ndarray, labels: list[str]) -> None:
    """Draw the spokes, with labels inside the axes and beyond 100%, where no layout clips them."""
    crowded = len(angles) > 12
    axes.set(theta_offset=np.pi / 2, theta_direction=-1, xticks=[], ylim=(0, 2 if crowded else 1.5))
    axes.set_yticks([0.25, 0.5, 0.75, 1], ["", "50%", "", "100%"], size=8, color=GREY)
    axes.set_frame_on(False)
    axes.grid(color=FAINT)
    axes.vlines(angles, 0, 1, FAINT, linewidth=0.8, zorder=0)
    for angle, label in zip(angles, labels, strict=True):
        left, turn = angle > np.pi + 1e-9, 90 - np.degrees(angle)
        upright = not crowded and abs(np.sin(angle)) < 0.1
        axes.text(
            angle,
            1.16 if upright else 1.07,
            wrap(label, 22 if crowded else 16),
            ha="center" if upright else "right" if left else "left",
            va="center",
            rotation=(turn + 180 * left) * crowded,
            rotation_mode="anchor",
            size=8 if crowded else 9,
            **LITERAL,
        )


def _sample_rows(groups: SubgroupDraws, most: int) -> tuple[np.ndarray, np.ndarray, str]:
    """A fixed random sample of the rows, their likeliest subgroups, and words for the sample.

    A row that is in no subgroup gets the number after the last.
    """
    likeliest = np.where(groups.likeliest == NO_SUBGROUP, groups.count, groups.likeliest)
    if len(likeliest) <= whole_number(most, "max_subjects", 1):
        return np.arange(len(likeliest)), likeliest, "Subjects"
    rows = np.sort(np.random.default_rng(0).choice(len(likeliest), most, replace=False))
    return rows, likeliest[rows], f"A random {most:,} of {len(likeliest):,} subjects"


def _subgroup_ticks(
    groups: SubgroupDraws, subgroups: Int[np.ndarray, " shown"]
) -> tuple[list[float], list[str]]:
    """Labels for the blocks of sorted subjects that are wide enough to hold one."""
    counts = np.bincount(subgroups, minlength=groups.count + 1)
    middles, shares = np.cumsum(counts) - (counts + 1) / 2, counts / len(subgroups)
    names = [f"Subgroup {k}" if shares[k] > 0.17 else str(k) for k in range(groups.count)]
    wide = np.flatnonzero(shares >= 0.03)
    return middles[wide].tolist(), [[*names, "none"][k] for k in wide]


def plot_similarity(
    fit: Fit | Subgroups, *, max_subjects: int = 600, ax: Axes | None = None
) -> Axes:
    """A heatmap of the probability that two subjects lie together, by likeliest subgroup.

    Args:
        fit: A fit, or its subgroups.
        max_subjects: A longer table is shown by a random sample, and the axis says so.
        ax: Where to draw. By default, a new figure.
    """
    rows, subgroups, shown = _sample_rows(groups := subgroups_of(fit), max_subjects)
    require_memory(partition.BYTES_A_PAIR * len(rows) ** 2, "this heatmap", "Lower max_subjects.")
    matrix = partition.similarity(partition.pooled_labels(groups.posterior)[:, rows])
    closeness = matrix.sum(1, where=subgroups[:, None] == subgroups)
    order = np.lexsort((-closeness, subgroups))
    axes = canvas(ax, 6.2, 5.2)
    image = axes.imshow(matrix[np.ix_(order, order)], cmap="Blues", vmin=0, vmax=1)
    axes.figure.colorbar(image, ax=axes, shrink=0.8, label="Probability of lying together")
    axes.set_xticks(*_subgroup_ticks(groups, subgroups))
    axes.set_yticks(*_subgroup_ticks(groups, subgroups), rotation=90, va="center")
    axes.tick_params(length=0, labelsize=9)
    axes.set_xlabel(f"{shown}, sorted by likeliest subgroup")
    return axes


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
    draws = draws_of(effect)
    groups = draws.subgroups
    rows, subgroups, shown = _sample_rows(groups, max_subjects)
    frame = draws.of_rows(rows)  # whose first column is the estimate
    order = np.lexsort((frame.iloc[:, 0], subgroups))
    frame, subgroups = frame.iloc[order], subgroups[order]
    pooled = comparison(effect, one_group)
    axes = canvas(ax, 8.5, 4.6)
    coloured = np.where(subgroups < min(groups.count, len(COLOURS)), subgroups, len(COLOURS))
    for group in np.unique(coloured):
        places = np.flatnonzero(coloured == group)
        part, ink = frame.iloc[places], colour(group)
        rest = "Smaller subgroups, or none" if groups.count > len(COLOURS) else "In none"
        name = rest if ink == GREY else subgroup_label(groups, group)
        steps = np.append(places, places[-1] + 1) - 0.5
        lower, upper = (np.append(part[end], part[end].iloc[-1]) for end in ("lower", "upper"))
        axes.fill_between(steps, lower, upper, step="post", color=ink, alpha=0.22, linewidth=0)
        axes.plot(places, part.iloc[:, 0], _marker(group), color=ink, ms=2.5, label=name)
    axes.axhline(float(draws.ratio), color=GREY, linewidth=0.8, zorder=1)
    if pooled is not None:
        level = pooled.average().iloc[0, 0]
        axes.axhline(level, color=INK, linestyle="--", linewidth=1.3, label="One group")
    if draws.ratio:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(LogFormatter())
    axes.set_xticks(*_subgroup_ticks(groups, subgroups))
    axes.set_xlabel(
        f"{shown}, sorted by likeliest subgroup and effect. Shading is the 95% interval."
    )
    quantity = shorten(draws.question.quantity(groups.posterior.table), 80)
    axes.set_ylabel(wrap(f"{'Ratio of' if draws.ratio else 'Change in'} {quantity}", 38), **LITERAL)
    axes.margins(x=0.01)
    tidy_axes(axes)
    _legend_above(axes)
    return axes


def plot_traces(
    fit: Fit,
    traces: str | Sequence[str] | None = None,
    *,
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
) -> Axes | np.ndarray:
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
    given = None if ax is None else np.array(ax, object).ravel().tolist()
    names = [traces] if isinstance(traces, str) else traces
    names = list(TITLES)[: len(given) if given else 4] if names is None else list(names)
    for name in names or [""]:
        if name not in TITLES:
            raise ValueError(f"traces: there is no trace {name!r}. {suggestion(name, TITLES)}")
    if given is None:
        across, down = min(2, len(names)), math.ceil(len(names) / 2)
        figure = new_figure(8.5, 0.4 + 2.1 * down)
        given = [figure.add_subplot(down, across, i + 1) for i in range(len(names))]
    if len(given) != len(names) or not all(isinstance(axes, Axes) for axes in given):
        raise ValueError(f"ax must hold one matplotlib Axes for each of the {len(names)} traces.")
    for axes, name in zip(given, names, strict=True):
        draw_trace(axes, posterior_of(fit).draws.stats[name], TITLES[name])
    lines = list({line.get_label(): line for line in given[0].lines}.values())
    if ax is None:
        figure.legend(handles=lines, loc="outside upper center", ncols=8, frameon=False, fontsize=8)
    else:
        given[0].legend(handles=lines, ncols=2, frameon=False, fontsize=8)
    return given[0] if len(given) == 1 else np.array(given)


def draw_trace(ax: Axes | None, trace: Float[np.ndarray, "chain draw"], title: str) -> Axes:
    """Draw a line for each chain of one trace."""
    axes, step = canvas(ax, 8.5, 2.6), max(1, math.ceil(trace.shape[1] / MOST_POINTS))
    many = len(trace) > len(COLOURS)
    numbers = chain_groups(len(trace)) if many else np.arange(len(trace))
    for number, values in zip(numbers.tolist(), trace, strict=True):
        draws, label = range(0, len(values), step), f"{'Group' if many else 'Chain'} {number}"
        axes.plot(draws, values[::step], lw=0.6, alpha=0.75, color=colour(number), label=label)
    axes.set_title(title, size=10, loc="left")
    axes.set_xlabel("Draw" if step == 1 else f"Draw (one in {step} is shown)", size=9)
    if trace.dtype.kind == "i":
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes.margins(x=0)
    tidy_axes(axes)
    return axes
