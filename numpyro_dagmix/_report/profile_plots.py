"""What the clusters look like, against the whole table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from numpyro_dagmix._errors import column_position, whole_number
from numpyro_dagmix._fit.result import Fit
from numpyro_dagmix._report import style
from numpyro_dagmix._summaries.partition import check_cluster

MOST_SPOKES = 40


def shares_by_level(fit: Fit) -> pd.DataFrame:
    """A row for each level, with a column of shares for each cluster.

    `spread` is the mean distance of a subject's cluster from the `pooled` share.
    """
    sizes, profiles = np.bincount(style.partition_of(fit)), fit.profiles()
    shares = profiles["share"].to_numpy().reshape(len(sizes), -1).T
    frame = profiles.loc[profiles["cluster"] == 0, ["column", "level", "pooled"]]
    gaps = np.nan_to_num(np.abs(shares - frame[["pooled"]].to_numpy()))
    frame["spread"] = gaps @ sizes / sizes.sum()
    return frame.join(pd.DataFrame(shares))


def informative_levels(frame: pd.DataFrame) -> pd.DataFrame:
    """The first level of a binary column only mirrors the second."""
    by_column = frame.groupby("column", sort=False)
    return frame[(by_column["pooled"].transform("size") != 2) | (by_column.cumcount() == 1)]


def _select(fit: Fit, columns: Sequence[str] | None) -> pd.DataFrame:
    frame, names = shares_by_level(fit), fit.table.names
    if columns is None:
        return frame
    listed = [columns] if isinstance(columns, str) else list(columns)
    if not listed:
        raise ValueError("columns is empty. Name some columns, or leave it out for all.")
    chosen = dict.fromkeys(names[column_position(name, names, "columns")] for name in listed)
    return pd.concat([frame[frame["column"] == name] for name in chosen])


def _clusters(sizes: np.ndarray, clusters: int | Sequence[int] | None) -> tuple[list[int], str]:
    if clusters is not None:
        return [check_cluster(k, len(sizes)) for k in np.atleast_1d(clusters).tolist()], ""
    count = min(len(sizes), len(style.COLOURS))
    return list(range(count)), f"The {count} largest of {len(sizes)} clusters. " * (
        count < len(sizes)
    )


def _labels(fit: Fit, frame: pd.DataFrame, most: int) -> list[str]:
    short = dict(zip(fit.table.names, style.short_names(fit.table.names, most), strict=True))
    pairs = zip(frame["column"], frame["level"], strict=True)
    return [f"{short[name]}: {style.shorten(level, most * 2 // 3)}" for name, level in pairs]


def plot_profiles(
    fit: Fit,
    *,
    clusters: int | Sequence[int] | None = None,
    columns: Sequence[str] | None = None,
    max_levels: int = 40,
    ax: Axes | None = None,
) -> Axes:
    """A dot plot of each level's share in each cluster, against the whole table.

    Args:
        fit: The fit.
        clusters: Those to show. By default, the six largest.
        columns: Those to show, in order. By default all, with the most telling at the top.
        max_levels: With more levels, those that differ most are shown, and the axis says so.
        ax: Where to draw. By default, a new figure.
    """
    sizes = np.bincount(style.partition_of(fit))
    shown, note = _clusters(sizes, clusters)
    frame = informative_levels(_select(fit, columns))
    if len(frame) > whole_number(max_levels, "max_levels", 1):
        note += f"The {max_levels} of {len(frame)} levels that differ most."
        frame = frame[frame["spread"].rank(method="first", ascending=False) <= max_levels]
    if columns is None:
        telling = frame.groupby("column")["spread"].transform("max")
        frame = frame.iloc[np.argsort(-telling.to_numpy(), kind="stable")]
    places = np.arange(len(frame)) + 0.4 * np.cumsum(frame["column"] != frame["column"].shift())
    axes = style.canvas(ax, 8.5, 1.3 + 0.2 * places.max())
    axes.hlines(places, frame[shown].min(axis=1), frame[shown].max(axis=1), "#c3c8d0", lw=2)
    for k in shown:
        label = style.cluster_label(k, sizes)
        axes.plot(frame[k], places, style.marker(k), color=style.colour(k), ms=6, label=label)
    axes.plot(frame["pooled"], places, "|", color=style.INK, ms=11, mew=1.5, label="Everyone")
    axes.set_yticks(places, _labels(fit, frame, 32), **style.LITERAL)
    axes.set(xlim=(-0.02, 1.02), ylim=(places.max() + 0.8, places.min() - 0.8))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel(f"Share of subjects\n{note}".strip())
    axes.grid(color=style.FAINT, linewidth=0.6)
    style.tidy_axes(axes)
    style.legend_above(axes)
    return axes


def plot_spider(
    fit: Fit,
    *,
    clusters: int | Sequence[int] | None = None,
    columns: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A spider plot of the share of each column's last level, against the whole table.

    Args:
        fit: The fit.
        clusters: Those to show. By default, the six largest.
        columns: Those to show, in order. By default all, or the 40 that differ most.
        ax: Where to draw. If it is not polar, polar axes are put inside it and returned.
    """
    sizes = np.bincount(style.partition_of(fit))
    shown, note = _clusters(sizes, clusters)
    frame = _select(fit, columns).drop_duplicates("column", keep="last")
    if columns is None and len(frame) > MOST_SPOKES:
        note += f"The {MOST_SPOKES} of {len(frame)} columns that differ most."
        frame = frame[frame["spread"].rank(method="first", ascending=False) <= MOST_SPOKES]
    axes = style.canvas(ax, 7.5, 7.5, "polar")
    if axes.name != "polar":
        axes.set_axis_off()
        axes = axes.inset_axes((0, 0, 1, 1), projection="polar")
    angles = np.linspace(0, 2 * np.pi, len(frame) + 1)
    ring = frame.iloc[[*range(len(frame)), 0]]
    axes.plot(angles, ring["pooled"], "--", color=style.GREY, label="Everyone")
    for k in shown:
        line = {"marker": style.marker(k), "ms": 4, "label": style.cluster_label(k, sizes)}
        axes.plot(angles, ring[k], color=style.colour(k), **line)
        axes.fill(angles, ring[k].fillna(0), color=style.colour(k), alpha=0.07)
    _label_spokes(axes, angles[:-1], _labels(fit, frame, 20))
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
