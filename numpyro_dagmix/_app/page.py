"""The report, which is one HTML file that holds all its pictures, and the sheets beside it."""

import csv
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from importlib import metadata

import jinja2
import numpy as np
import pandas as pd

from numpyro_dagmix import __version__
from numpyro_dagmix._app import graph_plots, plots
from numpyro_dagmix._app.findings import EffectFindings, Findings, Row, StudyFindings, percent
from numpyro_dagmix._errors import DagmixWarning
from numpyro_dagmix._files import check_target, file_path, write_text
from numpyro_dagmix._posterior.effects.effect import Effect, comparison
from numpyro_dagmix._posterior.effects.identification import subgroup_overlap
from numpyro_dagmix._posterior.fit import Fit
from numpyro_dagmix._posterior.structure import certainties
from numpyro_dagmix._posterior.study import Study
from numpyro_dagmix._posterior.summaries import partition, subgroups
from numpyro_dagmix._run.posterior import posterior_of
from numpyro_dagmix._words import counted

MOST_DRAWN = 8  # subgroups that get a graph
PLOTTED_LEVELS = 24  # the table beneath the plot has them all
EFFECT_NAMES = {"mean": "effect", "median": "effect"}
EFFECT_NAMES |= {name: f"effect_{name}" for name in ("sd", "lower", "upper")}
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
TEMPLATES.globals |= {"np": np, "colour": plots.colour, "trace_titles": TRACE_TITLES}
TEMPLATES.globals |= {"marks": subgroups.marks, "overlap_of": subgroup_overlap}


def write_report(
    result: Study | Fit | Effect,
    path: str | os.PathLike[str],
    *,
    one_group: bool | Effect = True,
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
        title: By default, it names the treatment and the outcome.
        overwrite: Whether to replace a file that exists.
    """
    if not isinstance(result, Study | Fit | Effect):
        raise ValueError(
            f"result must be a Study, a Fit or an Effect; got {type(result).__name__}."
        )
    target = check_target(file_path(path, "report.html"), overwrite)
    if isinstance(result, Effect):
        findings: Findings = EffectFindings(result, comparison(result, one_group))
    else:
        findings = StudyFindings(result) if isinstance(result, Study) else Findings(result)
    write_text(target, render(findings, title), overwrite)


def render(
    findings: Findings,
    title: str | None = None,
    recipe: str = "",
    reword: Callable[[str], str] = str,
) -> str:
    """The report's HTML. `recipe` is the command that ran; `reword` suits advice to a reader."""
    groups, count = findings.fit.subgroups(), findings.subgroups.count
    with warnings.catch_warnings(record=True, action="always") as caught, plots.for_a_page():
        grouping = plots.Grouping(groups)
        graphs = {k: graph_plots.links(grouping, k) for k in range(min(count, MOST_DRAWN))}
        axes = {f"edges{k}": graph_plots.plot_edges(groups, k) for k in graphs}
        axes |= {f"graph{k}": graph_plots.plot_graph(groups, k) for k in graphs if graphs[k]}
        if count > 1:  # with one subgroup, those that compare them would show nothing
            axes["profiles"] = plots.plot_profiles(groups, max_levels=PLOTTED_LEVELS)
            axes["similarity"] = plots.plot_similarity(groups)
        if count > 1 and isinstance(findings, EffectFindings):
            one_group = findings.one_group or False
            axes["effects"] = plots.plot_effects(findings.effect, one_group=one_group)
        if isinstance(findings, StudyFindings):
            axes["traces"] = plots.draw_trace(None, findings.trace, "Average effect")
        else:
            axes["traces"] = np.array(plots.plot_traces(findings.fit))[0]
        pictures = {name: plots.as_picture(each) for name, each in axes.items()}
    raised = [str(each.message) for each in caught if each.category is DagmixWarning]
    return TEMPLATES.get_template(findings.template).render(
        found=findings,
        title=title or findings.title,
        table=findings.fit.table,
        subgroups=findings.subgroups,
        summary=groups.summary(),
        doubts=" ".join(subgroups.doubts(findings.subgroups)),
        diagnostics=findings.diagnostics,
        verdict=reword(findings.diagnostics.verdict),
        warnings=[reword(text) for text in dict.fromkeys([*findings.warnings(), *raised])],
        graphs=graphs,
        pictures=pictures,
        bars=_bars,
        recipe=recipe,
        settings=_settings(findings.fit),
    )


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
        f"Arguments of dm.{'estimate_effect' if run.study else 'fit'}": arguments(run.call),
        "Partition": "given, not estimated" if run.known_groups else "",
        "Prior": f"dm.Prior({arguments(asdict(fit.prior))})",
        "Constraints": f"dm.Constraints({arguments(asdict(fit.constraints))})",
        "Software": ", ".join([f"numpyro-dagmix {__version__}", *versions]),
    }


def _as_text(cell: object) -> object:
    """The cell, with an apostrophe first if a spreadsheet would run it as a formula."""
    risky = isinstance(cell, str) and (
        cell.startswith(("\t", "\r", "\n")) or cell.lstrip().startswith(("=", "+", "-", "@"))
    )
    return f"'{cell}" if risky else cell


def subjects_csv(findings: Findings) -> str:
    """A line for each subject: its label, its cluster, any effect, and its subgroups."""
    posterior, membership = findings.posterior, findings.subgroups.membership
    clusters, index = partition.point_partition(posterior), posterior.table.index
    results = pd.DataFrame({"cluster": clusters, "certainty": certainties(posterior)})
    if findings.effect is not None:
        effects = findings.effect.by_subject().reset_index(drop=True).astype(float)
        results = results.join(effects.rename(columns=EFFECT_NAMES))
    results["subgroup"] = membership.argmax(1)
    results = results.join(pd.DataFrame(membership).add_prefix("p_subgroup_"))
    labels = index.set_names(list(range(index.nlevels))).to_frame(index=False)
    names = ["subject" if name is None else str(name) for name in index.names]
    labels.columns = [_as_text(f"subject_{name}" if name in results else name) for name in names]
    labels = labels.apply(
        lambda cells: cells if cells.dtype.kind in "iufb" else cells.astype(object).map(_as_text)
    )
    # Adding 0 turns a rounded -0.0 into 0.0.
    frame = pd.concat([labels, results.round(max(6, findings.decimals + 3)) + 0], axis=1)
    text = frame.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
    return text if text.isascii() else f"\ufeff{text}"


def subgroups_csv(findings: Findings) -> str:
    """The subgroups' summary, with their effects if the command asked a question."""
    frame = findings.fit.subgroups().summary()
    if isinstance(findings, EffectFindings):
        names = EFFECT_NAMES | {"mc_error": "effect_mc_error"}
        frame = frame.join(findings.by_subgroup.rename(columns=names))
    return (frame.round(6) + 0).to_csv(quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")


SHEETS = {"subjects.csv": subjects_csv, "subgroups.csv": subgroups_csv}
