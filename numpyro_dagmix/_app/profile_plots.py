"""What the subgroups look like, against the whole table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from numpyro_dagmix._app import style
from numpyro_dagmix._app.style import Grouping, grouping
from numpyro_dagmix._errors import column_position, whole_number
from numpyro_dagmix._posterior.fit import Fit
from numpyro_dagmix._posterior.subgroups import Subgroups

MOST_SPOKES = 40


def _shares_by_level(groups: Grouping) -> pd.DataFrame:
    """A row for each level, with the columns `0`, `lower0` and `upper0` for group 0, and so on.

    `spread` is the mean distance of a subject's group from the `overall` share.
    """
    profiles, count = groups.profiles(), len(groups.shares)
    shares, lower, upper = (
        pd.DataFrame(profiles[name].to_numpy().reshape(count, -1).T)
        for name in ("mean", "lower", "upper")
    )
    frame = profiles.loc[: len(shares) - 1, ["column", "level", "overall"]]
    gaps = np.nan_to_num(np.abs(shares.to_numpy() - frame[["overall"]].to_numpy()))
    frame["spread"] = gaps @ groups.shares
    return frame.join([shares, lower.add_prefix("lower"), upper.add_prefix("upper")])


def _informative_levels(frame: pd.DataFrame) -> pd.DataFrame:
    """The first level of a binary column only mirrors the second."""
    by_column = frame.groupby("column", sort=False)
    return frame[(by_column["overall"].transform("size") != 2) | (by_column.cumcount() == 1)]


def _select(groups: Grouping, columns: Sequence[str] | None) -> pd.DataFrame:
    frame, names = _shares_by_level(groups), groups.fit.table.names
    if columns is None:
        return frame
    listed = [columns] if isinstance(columns, str) else list(columns)
    if not listed:
        raise ValueError("columns is empty. Name some columns, or leave it out for all.")
    chosen = dict.fromkeys(names[column_position(name, names, "columns")] for name in listed)
    return pd.concat([frame[frame["column"] == name] for name in chosen])


def _shown(groups: Grouping, numbers: int | Sequence[int] | None) -> tuple[list[int], str]:
    """The groups to draw, and a note if the default leaves some out."""
    if numbers is not None:
        return [groups.check(k) for k in np.atleast_1d(numbers).tolist()], ""
    count, most = len(groups.shares), len(style.COLOURS)
    note = f"The {most} largest of {count} {groups.noun}s. " if count > most else ""
    return list(range(min(count, most))), note


def _labels(fit: Fit, frame: pd.DataFrame, most: int) -> list[str]:
    short = dict(zip(fit.table.names, style.short_names(fit.table.names, most), strict=True))
    pairs = zip(frame["column"], frame["level"], strict=True)
    return [f"{short[name]}: {style.shorten(level, most * 2 // 3)}" for name, level in pairs]


def plot_profiles(
    fit: Fit | Subgroups,
    *,
    clusters: int | Sequence[int] | None = None,
    columns: Sequence[str] | None = None,
    max_levels: int = 40,
    ax: Axes | None = None,
) -> Axes:
    """A dot plot of each level's probability in each subgroup, with its 95% interval.

    Args:
        fit: A fit, or its subgroups.
        clusters: Some of the subgroups or, with a fit, clusters of `Fit.partition`. By default,
            the eight largest subgroups.
        columns: Those to show, in order. By default all, with the most telling at the top.
        max_levels: With more levels, those that differ most are shown, and the axis says so.
        ax: Where to draw. By default, a new figure.
    """
    groups = grouping(fit, clusters)
    shown, note = _shown(groups, clusters)
    frame = _informative_levels(_select(groups, columns))
    if len(frame) > whole_number(max_levels, "max_levels", 1):
        note += f"The {max_levels} of {len(frame)} levels that differ most."
        frame = frame[frame["spread"].rank(method="first", ascending=False) <= max_levels]
    if columns is None:
        telling = frame.groupby("column")["spread"].transform("max")
        frame = frame.iloc[np.argsort(-telling.to_numpy(), kind="stable")]
    places = np.arange(len(frame)) + 0.4 * np.cumsum(frame["column"] != frame["column"].shift())
    axes = style.canvas(ax, 8.5, 1.3 + max(0.2, 0.065 * len(shown)) * places.max())
    # Each group has its own line within a level's row, so that intervals do not hide each other.
    for k, shift in zip(shown, np.linspace(-0.45, 0.45, len(shown) + 2)[1:], strict=False):
        colour, heights = style.colour(k), places + shift
        axes.hlines(heights, frame[f"lower{k}"], frame[f"upper{k}"], colour, lw=1.2)
        axes.plot(frame[k], heights, style.marker(k), color=colour, ms=4.5, label=groups.label(k))
    axes.plot(frame["overall"], places, "|", color=style.INK, ms=11, mew=1.5, label="Everyone")
    axes.set_yticks(places, _labels(groups.fit, frame, 32), **style.LITERAL)
    axes.set(xlim=(-0.02, 1.02), ylim=(places.max() + 0.8, places.min() - 0.8))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel(f"Share of subjects\n{note}".strip())
    axes.grid(color=style.FAINT, linewidth=0.6)
    style.tidy_axes(axes)
    style.legend_above(axes)
    return axes


def plot_spider(
    fit: Fit | Subgroups,
    *,
    clusters: int | Sequence[int] | None = None,
    columns: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A spider plot of the share of each column's last level, against the whole table.

    Args:
        fit: A fit, or its subgroups.
        clusters: Some of the subgroups or, with a fit, clusters of `Fit.partition`. By default,
            the eight largest subgroups.
        columns: Those to show, in order. By default all, or the 40 that differ most.
        ax: Where to draw. If it is not polar, polar axes are put inside it and returned.
    """
    groups = grouping(fit, clusters)
    shown, note = _shown(groups, clusters)
    frame = _select(groups, columns).drop_duplicates("column", keep="last")
    if columns is None and len(frame) > MOST_SPOKES:
        note += f"The {MOST_SPOKES} of {len(frame)} columns that differ most."
        frame = frame[frame["spread"].rank(method="first", ascending=False) <= MOST_SPOKES]
    axes = style.canvas(ax, 7.5, 7.5, "polar")
    if axes.name != "polar":
        axes.set_axis_off()
        axes = axes.inset_axes((0, 0, 1, 1), projection="polar")
    angles = np.linspace(0, 2 * np.pi, len(frame) + 1)
    ring = frame.iloc[[*range(len(frame)), 0]]
    axes.plot(angles, ring["overall"], "--", color=style.GREY, label="Everyone")
    for k in shown:
        line = {"marker": style.marker(k), "ms": 4, "label": groups.label(k)}
        axes.plot(angles, ring[k], color=style.colour(k), **line)
        axes.fill(angles, ring[k].fillna(0), color=style.colour(k), alpha=0.07)
    _label_spokes(axes, angles[:-1], _labels(groups.fit, frame, 20))
    axes.legend(
        title=note or None, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False
    )
    return axes


def _label_spokes(axes: Axes, angles: np.ndarray, labels: list[str]) -> None:
    """The labels lie inside the axes, beyond 100%, so that no layout can clip them."""
    crowded = len(angles) > 12
    axes.set(theta_offset=np.pi / 2, theta_direction=-1, xticks=[], ylim=(0, 2 if crowded else 1.5))
    axes.set_yticks([0.25, 0.5, 0.75, 1], ["", "50%", "", "100%"], size=8, color=style.GREY)
    axes.set_frame_on(False)
    axes.grid(color=style.FAINT)
    axes.vlines(angles, 0, 1, style.FAINT, linewidth=0.8, zorder=0)
    for angle, label in zip(angles, labels, strict=True):
        left, turn = angle > np.pi + 1e-9, 90 - np.degrees(angle)
        upright = not crowded and abs(np.sin(angle)) < 0.1
        axes.text(
            angle,
            1.16 if upright else 1.07,
            style.wrap(label, 22 if crowded else 16),
            ha="center" if upright else "right" if left else "left",
            va="center",
            rotation=(turn + 180 * left) * crowded,
            rotation_mode="anchor",
            size=8 if crowded else 9,
            **style.LITERAL,
        )
