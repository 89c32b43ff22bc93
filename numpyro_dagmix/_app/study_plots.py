"""Plots of a study: the arms' survival curves, and their overlap."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter
from numpy.typing import ArrayLike

from numpyro_dagmix._api.study import Study
from numpyro_dagmix._app import plots
from numpyro_dagmix._app.findings import shorten
from numpyro_dagmix._app.plots import COLOURS, FAINT, GREY, LITERAL, wrap
from numpyro_dagmix._app.study_tables import arm_names, posterior_of_study
from numpyro_dagmix._queries.roles.cells import cells_of
from numpyro_dagmix._queries.subgroups import subgroup_draws
from numpyro_dagmix._study.design.censoring import aalen_johansen
from numpyro_dagmix._study.effects.curves import group_curves
from numpyro_dagmix._study.effects.regression import row_weights
from numpyro_dagmix._study.effects.robust import robust_scores
from numpyro_dagmix._study.outcomes.survival import Survival
from numpyro_dagmix._study.posterior import StudyPosterior

ARM_COLOURS = {"treated": COLOURS[0], "control": COLOURS[1]}
ARM_DASHES = {"treated": "-", "control": "--"}
MOST_PANELS, BINS = 8, 40
LINE_POINTS = 13  # the height of a line in the table of numbers at risk

Panels = Axes | Sequence[Axes] | np.ndarray | None


class Group(NamedTuple):
    """The rows of one panel."""

    title: str
    members: Float[np.ndarray, " row"]  # each row's chance of belonging


def plot_survival(
    study: Study, by: str | None = None, ax: Axes | Sequence[Axes] | np.ndarray | None = None
) -> Axes | np.ndarray:
    """Each arm's adjusted curve and 95% band, beside Kaplan-Meier's and the numbers at risk.

    Where events compete, the curves are cumulative incidences, beside Aalen and Johansen's.

    Args:
        study: A study of a time to an event, from ``estimate_effect(..., time=...)``.
        by: A baseline column or "subgroup", for a panel at each of its levels. Of more than
            eight, the largest are shown, and the axis says so.
        ax: Axes, one for each panel. By default, a new figure.

    Returns:
        An array of the axes, or the single one.
    """
    posterior = posterior_of_study(study)
    if not isinstance(by, str | None):
        raise ValueError(f'by must be one baseline column, or "subgroup"; got {by!r}.')
    curves = study.survival(by)
    groups = _groups(posterior, None if by is None else str(curves.index.name))
    panels = _draw_groups(posterior, groups, curves, ax)
    return panels[0] if len(panels) == 1 else np.array(panels)


def outcome_figures(study: StudyPosterior, columns: Sequence[str]) -> dict[str, Axes]:
    """The figures that a report has for this kind of outcome, by their names in the page."""
    if not isinstance(study.comparison, Survival):
        return {}
    return {f"survival{k}": axes for k, axes in enumerate(survival_figures(study, columns))}


def survival_figures(study: StudyPosterior, columns: Sequence[str]) -> Iterator[Axes]:
    """Axes of the figure for everyone, and of one for each column, from one pass over the draws."""
    figures = [_groups(study, name) for name in (None, *columns)]
    figure_of = np.repeat(np.arange(len(figures)), [len(groups) for groups in figures])
    members = np.array([group.members > 0 for groups in figures for group in groups])
    curves = group_curves(study, pd.Index(figure_of), members)
    for number, groups in enumerate(figures):
        yield _draw_groups(study, groups, curves.loc[number], None)[0]


def _draw_groups(
    posterior: StudyPosterior, groups: list[Group], curves: pd.DataFrame, ax: Panels
) -> list[Axes]:
    """Draw a panel for each of the largest groups. `curves` has their rows, group after group."""
    asked = Survival.of(posterior.comparison)
    sizes = [-members.sum() for _, members in groups]
    shown = np.sort(np.argsort(sizes, kind="stable")[:MOST_PANELS])
    note = f" (the {MOST_PANELS} largest of {len(groups)} groups)" * (len(groups) > MOST_PANELS)
    panels, length = _panels(ax, len(shown)), len(curves) // len(groups)
    for axes, k in zip(panels, shown, strict=True):
        title, members = groups[k]
        _draw_curves(axes, posterior, curves.iloc[k * length : (k + 1) * length], members)
        _draw_at_risk(axes, posterior, members, ticks=7 if len(panels) == 1 else 4)
        axes.set_title(title, size=10, loc="left", **LITERAL)
        axes.set_xlabel(shorten(asked.time, 40) + note, size=9, **LITERAL)
    limits = np.array([axes.get_ylim() for axes in panels])
    low, high = np.clip([limits.min(), limits.max()], 0, 1)
    for axes in panels:  # one scale, so that panels can be compared
        axes.set_ylim((0, high) if asked.competing_levels else (low, 1 + 0.02 * (1 - low)))
    models = [line for line in panels[0].lines if line.get_drawstyle() == "default"]
    handles = [*models, Line2D([], [], color=GREY, lw=0.9)]
    names = [shorten(name, 40) for name in arm_names(asked).values()]
    legend = panels[0].legend(
        handles,
        [*names, asked.raw_estimator],
        loc="upper left" if asked.competing_levels else "lower left",
        frameon=False,
        fontsize=9,
    )
    for text in legend.get_texts():
        text.set(**LITERAL)
    return panels


def _groups(study: StudyPosterior, name: str | None) -> list[Group]:
    """The groups of `Study.survival`: everyone, a baseline column's levels, or the subgroups."""
    if name is None:
        return [Group("", np.ones(len(study.comparison.arm)))]
    if name not in study.baseline.names:
        chances = subgroup_draws(study).membership[study.mixture_rows].T
        return [Group(f"Subgroup {k}", members) for k, members in enumerate(chances)]
    column, codes = cells_of(study.baseline, name)
    return [
        Group(f"{shorten(name, 24)}: {shorten(column.levels[k], 20)}", 1.0 * (codes == k))
        for k in np.unique(codes[codes >= 0])
    ]


def _panels(ax: Panels, count: int) -> list[Axes]:
    """The axes that the user gave, or else those of a new figure."""
    if ax is None:
        across, down = min(2, count), math.ceil(count / 2)
        figure = plots.new_figure(8.5, 4.8 if count == 1 else 3.8 * down)
        grid = figure.add_gridspec(down, across, wspace=0.08, hspace=0.08)
        return [figure.add_subplot(grid[k]) for k in range(count)]
    given = np.array(ax, object).ravel().tolist()
    if len(given) != count or not all(isinstance(axes, Axes) for axes in given):
        raise ValueError(f"ax must hold one matplotlib Axes for each panel, and there are {count}.")
    return given


def _arm_rows(study: StudyPosterior, arm: str, members: Float[np.ndarray, " row"]) -> np.ndarray:
    """The positions of a group's rows in one arm that have an outcome."""
    return np.flatnonzero(study.comparison.used[int(arm == "treated")] & (members > 0))


def _draw_curves(
    axes: Axes, study: StudyPosterior, curves: pd.DataFrame, members: Float[np.ndarray, " row"]
) -> None:
    """Draw one group's rows of `Study.survival`, and the raw curves at every event."""
    asked, weights = Survival.of(study.comparison), members * row_weights(study)

    def shown(free: ArrayLike) -> np.ndarray:
        return 1 - np.asarray(free) if asked.competing_levels else np.asarray(free)

    for arm, ink in ARM_COLOURS.items():
        own = curves[curves["arm"] == arm]
        lower, upper, mean = shown(own[["lower", "upper", "mean"]]).T
        if not len(rows := _arm_rows(study, arm, members)):  # the curve would be another level's
            lower = upper = mean = np.full(len(own), np.nan)
        axes.fill_between(own["time"], lower, upper, color=ink, alpha=0.15, lw=0)
        axes.plot(own["time"], mean, ARM_DASHES[arm], color=ink, lw=2.2)
        if len(rows):
            curve = aalen_johansen(asked.times_of(rows), weights[rows])
            end = min(asked.horizon, curve.times.max())
            times = np.array([0, *curve.drops(end)[0], end])
            axes.step(times, shown([1, *curve.at(times[1:])]), where="post", color=ink, lw=0.9)
    axes.set_xlim(0, asked.horizon)
    what = "Cumulative incidence of" if asked.competing_levels else "Free of"
    axes.set_ylabel(wrap(f"{what} {shorten(asked.event_name, 60)}", 36), size=9, **LITERAL)
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(color=FAINT, linewidth=0.6)
    plots.tidy_axes(axes)


def _draw_at_risk(
    axes: Axes, study: StudyPosterior, members: Float[np.ndarray, " row"], ticks: int
) -> None:
    """Write under each tick how many of a group's rows were still followed in each arm."""
    asked = Survival.of(study.comparison)
    times = np.array(MaxNLocator(ticks, steps=[1, 2, 3, 5, 10]).tick_values(0, asked.horizon))
    # The last tick is the horizon, and one just before it would collide with it.
    times = np.append(times[times < asked.horizon - times[1] / 2], asked.horizon)
    axes.set_xticks(times, [f"{time:,.6g}" for time in times])

    def write(text: str, time: float, line: int, ink: str, is_name: bool = False) -> None:
        offset = (-22 * is_name, -LINE_POINTS * (line + 3))
        axes.annotate(
            text,
            (time, 0),
            offset,
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
            ha="right" if is_name else "center",
            color=ink,
            size=9,
            annotation_clip=False,
            **LITERAL,
        )

    write("At risk", 0, 0, GREY, is_name=True)
    for line, (arm, level) in enumerate(
        [("treated", asked.treated), ("control", asked.control)], 1
    ):
        rows = _arm_rows(study, arm, members)
        counts = (asked.follow_up[rows] >= times[:, None]) @ members[rows]
        write(shorten(level, 14), 0, line, ARM_COLOURS[arm], is_name=True)
        for time, count in zip(times, counts, strict=True):
            write(f"{count:,.0f}", time, line, ARM_COLOURS[arm])


def draw_overlap(study: StudyPosterior) -> Axes:
    """Draw each arm's histogram of the chance of treatment, with the controls' upside down."""
    scores, edges = robust_scores(study), np.linspace(0, 1, BINS + 1)
    axes = plots.canvas(None, 8.5, 3.4)
    for arm, name in arm_names(study.comparison).items():
        own, sign = (scores.treated, 1) if arm == "treated" else (~scores.treated, -1)
        counts = np.histogram(scores.propensity[own], edges)[0]
        axes.stairs(sign * counts, edges, fill=True, color=ARM_COLOURS[arm], alpha=0.8)
        place = (0.99, 0.5 + sign * 0.44)
        label = shorten(name, 40)
        axes.text(*place, label, transform=axes.transAxes, ha="right", va="center", **LITERAL)
    axes.axhline(0, color=GREY, linewidth=0.8)
    # On a linear scale, thousands of unlike controls would hide the few that are counterparts.
    axes.set_yscale("symlog", linthresh=1, linscale=0.4)
    height = 4 * np.histogram(scores.propensity, edges)[0].max()
    axes.set(xlim=(0, 1), ylim=(-height, height), ylabel="Rows (log scale)")
    axes.set_xlabel("Chance of treatment, given the baseline columns")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.yaxis.set_major_formatter(lambda count, _: f"{abs(count):,.0f}")
    plots.tidy_axes(axes)
    return axes
