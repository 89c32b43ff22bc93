"""The report, which is one HTML file that holds all its pictures."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from importlib import metadata

import jinja2
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from numpyro_dagmix import __version__
from numpyro_dagmix._api.effect import Effect, comparison
from numpyro_dagmix._api.fit import Fit
from numpyro_dagmix._api.study import Study
from numpyro_dagmix._api.subgroups import Subgroups
from numpyro_dagmix._app import graph_plots, plots, study_plots, study_tables
from numpyro_dagmix._app.findings import EffectFindings, Findings, Row, figure, percent, serious
from numpyro_dagmix._app.study_findings import Request, StudyFindings
from numpyro_dagmix._errors import DagmixWarning
from numpyro_dagmix._files import check_target, file_path, write_text
from numpyro_dagmix._queries import descriptions
from numpyro_dagmix._queries.divisions import divisions
from numpyro_dagmix._run.posterior import posterior_of
from numpyro_dagmix._study.effects.regression import AMONG, average_traces
from numpyro_dagmix._table.table import THIRDS, Table, number_range
from numpyro_dagmix._words import counted

MOST_DRAWN = 8  # subgroups that get a graph
WHOLE_GRAPH = 12  # columns, up to which a graph has every link
PLOTTED_LEVELS = 24  # the table beneath the plot has them all
TRACE_TITLES = plots.TITLES | {"average": "Average effect"}
TRACE_TITLES |= {"average_treated": "Among the treated", "average_control": "Among the controls"}
TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("numpyro_dagmix._app"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
TEMPLATES.filters |= {"percent": percent, "counted": counted, "thousands": "{:,}".format}
TEMPLATES.filters |= {"figure": figure}
TEMPLATES.globals |= {"np": np, "colour": plots.colour, "trace_titles": TRACE_TITLES}
TEMPLATES.globals |= {
    "marks": descriptions.marks,
    "may_name_subjects": descriptions.may_name_subjects,
}
TEMPLATES.globals |= {"number_range": number_range, "THIRDS": THIRDS}
TEMPLATES.globals |= {"baseline_lines": study_tables.baseline_lines}


def write_report(
    result: Study | Fit | Effect,
    path: str | os.PathLike[str],
    *,
    one_group: bool | Effect = True,
    among: str | None = None,
    by: str | Sequence[str] = (),
    better: str | None = None,
    cost: float = 0,
    summarise: pd.DataFrame | None = None,
    compare: pd.DataFrame | None = None,
    title: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write an analysis as one HTML file, which loads nothing from the network.

    Args:
        result: A study, an effect from `Fit.causal_effect`, or a fit for its subgroups and graphs
            alone.
        path: The file to write. It holds summaries, and no subject's label.
        one_group: Whether to compare an effect with the estimate that ignores subgroups, which
            fits that model on first use; or the `Effect` to compare with.
        among: Whose average effect leads a study's report: that of "all" subjects, the "treated"
            or the "control" arm. By default, the study's own.
        by: A study's baseline columns whose levels are subgroups named in advance.
        better: Whether a "higher" or a "lower" outcome is wanted. With it, a study's report has
            a rule of whom to treat.
        cost: The least benefit that makes treating worthwhile, as for `Study.rule`.
        summarise: Columns that were not in the fit, to report as `Subgroups.summarise` does.
        compare: The result of `compare_subgroups`, to report beside the subgroups.
        title: By default, it names the treatment and the outcome.
        overwrite: Whether to replace a file that exists.
    """
    if not isinstance(result, Study | Fit | Effect):
        raise ValueError(
            f"result must be a Study, a Fit or an Effect; got {type(result).__name__}."
        )
    target = check_target(file_path(path, "report.html"), overwrite)
    request = Request(among, [by] if isinstance(by, str) else list(by), better, cost)
    if isinstance(result, Study):
        findings: Findings = StudyFindings(result, request)
    elif request != Request(by=[]):
        raise ValueError("among=, by=, better= and cost= are for a Study's report. Leave them out.")
    elif isinstance(result, Effect):
        findings = EffectFindings(result, comparison(result, one_group))
    else:
        findings = Findings(result)
    findings.add(summarise, compare)
    write_text(target, render(findings, title), overwrite)


def render(findings: Findings, title: str | None = None, recipe: str = "") -> str:
    """The report's HTML. `recipe` is the command that ran."""
    groups, count = findings.fit.subgroups(), findings.subgroups.count
    means = _means(groups, table := findings.fit.table)
    # Links among shared columns are the same in every subgroup, and would bury the others.
    others = len(table.names) - len(findings.leading)
    focus = findings.leading if others and len(table.names) > WHOLE_GRAPH else None
    with warnings.catch_warnings(record=True, action="always") as caught, plots.for_a_page():
        graphs = {
            k: graph_plots.links(findings.subgroups, k) for k in range(min(count, MOST_DRAWN))
        }
        if isinstance(findings, StudyFindings):
            axes = _study_axes(findings)
        else:
            axes = {"traces": np.array(plots.plot_traces(findings.fit))[0]}
        if not isinstance(findings, StudyFindings) or findings.settled:
            axes |= _graph_axes(groups, graphs, focus)
            if count > 1:  # with one subgroup, those that compare them would show nothing
                axes |= _profile_axes(groups, findings.leading, means)
        pictures = {name: plots.as_picture(each) for name, each in axes.items()}
    raised = [str(each.message) for each in caught if each.category is DagmixWarning]
    every_warning = dict.fromkeys([*findings.warnings(), *raised])
    return TEMPLATES.get_template(findings.template).render(
        found=findings,
        title=title or findings.title,
        table=findings.table,
        subgroups=findings.subgroups,
        summary=groups.summary(),
        doubts=" ".join(descriptions.doubts(findings.subgroups)),
        diagnostics=findings.diagnostics,
        verdict=findings.diagnostics.verdict,
        warnings=list(every_warning),
        serious=[text for text in every_warning if serious(text)],
        divisions=findings.fit.divisions() if len(divisions(findings.posterior)) > 1 else None,
        means=means,
        profiled=plots.profiled(table),
        focus=focus,
        graphs=graphs,
        pictures=pictures,
        bars=_bars,
        recipe=recipe,
        settings=_settings(findings.fit),
    )


def _means(groups: Subgroups, table: Table) -> pd.DataFrame:
    """The means that say more than the profiles do: those of columns with over two values."""
    means, levels = groups.means(), dict(zip(table.names, table.num_levels, strict=True))
    return means[(means["column"].map(levels) > 2) | means["column"].isin(table.numbers)]


def _graph_axes(
    groups: Subgroups, graphs: Mapping[int, Mapping], columns: list[str] | None
) -> dict[str, Axes]:
    """Each subgroup's heatmap and, if it has links, its drawing, by their names in the page."""
    axes = {}
    for k, links in graphs.items():
        axes[f"edges{k}"] = graph_plots.plot_edges(groups, k, columns=columns)
        if links:
            axes[f"graph{k}"] = graph_plots.plot_graph(groups, k, columns=columns)
    return axes


def _profile_axes(groups: Subgroups, leading: list[str], means: pd.DataFrame) -> dict[str, Axes]:
    """The plots that compare the subgroups in the leading columns, by their names in the page."""
    axes, profiled = {}, plots.profiled(posterior_of(groups).table)
    if columns := [name for name in profiled if name in leading]:
        chosen = None if columns == profiled else columns  # all of them are sorted by the plot
        axes["profiles"] = plots.plot_profiles(groups, columns=chosen, max_levels=PLOTTED_LEVELS)
    columns = [name for name in means["column"].unique() if name in leading]
    if 1 < len(columns) <= plots.MOST_SPOKES:
        axes["means"] = plots.plot_means(groups, columns=columns)
    return axes


def _study_axes(findings: StudyFindings) -> dict[str, Axes]:
    """The plots that only a study's report has, by their names in the page."""
    average = AMONG[findings.among]
    trace = average_traces(findings.study)[average]
    axes = {"traces": plots.draw_trace(None, trace, TRACE_TITLES[average])}
    if findings.chances_vary:  # or else both arms would be one bar, whatever their balance
        axes["overlap"] = study_plots.draw_overlap(findings.study)
    return axes | study_plots.outcome_figures(findings.study, findings.request.by)


def _bars(rows: Sequence[Row], ratio: bool) -> list[list[float]]:
    """For each row, where no effect, the estimate and its two ends lie, on a scale to 100."""
    values = np.array([[ratio, row.estimate, *row.summary[["lower", "upper"]]] for row in rows])
    places = np.nan_to_num(np.log(values) if ratio else values)
    return (4 + 92 * (places - places.min()) / (np.ptp(places) or 1)).round(1).tolist()


def _settings(fit: Fit) -> dict[str, str]:
    """What it takes to repeat a run, as text under each heading."""

    def arguments(values: Mapping[str, object]) -> str:
        return ", ".join(f"{k}={v!r}" for k, v in values.items() if v is not None and v != ())

    run, (chains, draws, _) = posterior_of(fit).run, posterior_of(fit).draws.labels.shape
    length = f"{counted(chains, 'chain')} of {draws:,} kept draws"
    if run.schedule.sweeps:
        length += (
            f"; {run.schedule.sweeps:,} sweeps a chain, of which {run.schedule.num_warmup:,} "
            f"were warm-up; thinning {run.schedule.thinning}"
        )
    versions = [f"{name} {metadata.version(name)}" for name in ("numpyro", "jax", "numpy")]
    return {
        "Run": length,
        f"Arguments of dm.{'estimate_effect' if run.with_term else 'fit'}": arguments(run.call),
        "Partition": "given, not estimated" if run.known_groups else "",
        "Prior": f"dm.Prior({arguments(asdict(fit.prior))})",
        "Constraints": f"dm.Constraints({arguments(asdict(fit.constraints))})",
        "Software": ", ".join([f"numpyro-dagmix {__version__}", *versions]),
    }
