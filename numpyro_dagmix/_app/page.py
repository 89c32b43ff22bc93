"""The report: one HTML file that holds all its pictures and runs no script."""

import base64
import csv
import io
import os
import warnings
from collections.abc import Callable
from dataclasses import asdict
from importlib import metadata
from typing import Any

import jinja2
import matplotlib.style
import numpy as np
import pandas as pd

from numpyro_dagmix import __version__
from numpyro_dagmix._app.findings import Findings, LinkRow, percent
from numpyro_dagmix._app.graph_plots import plot_edges, plot_graph
from numpyro_dagmix._app.profile_plots import plot_profiles
from numpyro_dagmix._app.study_findings import CHECKED, StudyFindings, fit_rows
from numpyro_dagmix._app.style import colour, detached_figures
from numpyro_dagmix._app.subject_plots import (
    TITLES,
    comparison,
    plot_average,
    plot_effects,
    plot_similarity,
    plot_traces,
)
from numpyro_dagmix._files import check_target, file_path, write_text
from numpyro_dagmix._posterior.effects.effect import Effect
from numpyro_dagmix._posterior.fit import Fit
from numpyro_dagmix._posterior.study import Study
from numpyro_dagmix._posterior.verdict import average_traces
from numpyro_dagmix._words import counted

EFFECT_NAMES = {
    "mean": "effect",
    "median": "effect",
    "sd": "effect_sd",
    "lower": "effect_lower",
    "upper": "effect_upper",
}


def as_text(cell: object) -> object:
    """An apostrophe keeps a spreadsheet from running a cell as a formula."""
    risky = isinstance(cell, str) and (
        cell.startswith(("\t", "\r", "\n")) or cell.lstrip().startswith(("=", "+", "-", "@"))
    )
    return f"'{cell}" if risky else cell


def subjects_csv(findings: Findings | StudyFindings) -> str:
    fit, effect = findings.fit, findings.effect
    results = pd.DataFrame({"cluster": fit.partition().values, "certainty": fit.certainty().values})
    if effect is not None:
        effects = effect.by_subject().reset_index(drop=True).astype(float)
        results = results.join(effects.rename(columns=EFFECT_NAMES))
    membership = fit.subgroups().membership().to_numpy()
    results["subgroup"] = membership.argmax(1)
    results = results.join(pd.DataFrame(membership).add_prefix("p_subgroup_"))
    labels = fit.table.index.set_names(list(range(fit.table.index.nlevels))).to_frame(index=False)
    names = ["subject" if name is None else str(name) for name in fit.table.index.names]
    labels.columns = [as_text(f"subject_{name}" if name in results else name) for name in names]
    labels = labels.apply(
        lambda cells: cells if cells.dtype.kind in "iufb" else cells.astype(object).map(as_text)
    )
    # Adding 0 turns a rounded -0.0 into 0.0.
    digits = 6 if isinstance(findings, Findings) else max(6, findings.decimals + 3)
    frame = pd.concat([labels, results.round(digits) + 0], axis=1)
    text = frame.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
    return text if text.isascii() else f"\ufeff{text}"


def subgroups_csv(findings: Findings) -> str:
    """The subgroups' summary, with their effects if the command asked a question."""
    frame = findings.subgroups.summary
    if findings.effect is not None:
        effects = findings.effect.by_subgroup()
        frame = frame.join(effects.rename(columns=EFFECT_NAMES | {"mc_error": "effect_mc_error"}))
    return (frame.round(6) + 0).to_csv(quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")


# Text stays text, so that the browser's fonts draw any alphabet.
DRAWING: Any = {"svg.fonttype": "none", "svg.hashsalt": "dagmix"}
PLOTTED_LEVELS = 24  # the table beneath the plot has them all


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
    findings: Findings | StudyFindings
    if isinstance(result, Study):
        findings = StudyFindings(result)
    elif isinstance(result, Effect):
        findings = Findings(Fit(result._posterior), result, comparison(result, one_group))
    else:
        findings = Findings(result)
    write_text(target, render(findings, title), overwrite)


def render(
    findings: Findings | StudyFindings,
    title: str | None = None,
    recipe: str = "",
    reword: Callable[[str], str] = str,
) -> str:
    """`recipe` is the command that made the fit, and `reword` suits advice to its reader."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("numpyro_dagmix._app"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"percent": percent, "counted": counted, "thousands": "{:,}".format}
    found = findings if isinstance(findings, Findings) else findings.mixture
    fit = found.fit
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        graphs = {k: found.subgroups.link_rows(k) for k in found.subgroups.drawn}
        with detached_figures(), matplotlib.style.context(["default", DRAWING]):
            own = _of_fit(findings) if isinstance(findings, Findings) else _of_study(findings)
            own["pictures"] |= _pictures(found, graphs)
    raised = [str(w.message) for w in caught if w.category.__name__ == "DagmixWarning"]
    own["title"] = title or own["title"]
    own["sections"] += ["Warnings", "Assumptions", "Columns", "Convergence", "Settings"]
    return environment.get_template(own["template"]).render(
        **own,
        found=found,
        table=fit.table,
        verdict=reword(own["diagnostics"].verdict),
        checks=own["diagnostics"]._text_table().rename(index=TITLES | CHECKED),
        warnings=[reword(text) for text in dict.fromkeys([*findings.warnings(), *raised])],
        subgroups=found.subgroups,
        missing=(fit.table.codes < 0).sum(0),
        graphs=graphs,
        colour=colour,
        recipe=recipe,
        settings=_settings(fit),
    )


def _of_fit(findings: Findings) -> dict[str, Any]:
    fit, effect = findings.fit, findings.effect
    pictures = {"traces": _picture(plot_traces(fit))}
    if effect is not None and findings.subgroups.count > 1:
        pictures["effects"] = _picture(plot_effects(effect, one_group=findings.one_group or False))
    return {
        "template": "fit.html",
        "column_word": "column",
        "title": _title(findings),
        "sections": ["Subgroups", "Graphs", *["Effects"] * (effect is not None)],
        "effect": effect,
        "rows": fit_rows(findings),
        "diagnostics": fit.diagnostics(),
        "left_out": fit.table.left_out,
        "pictures": pictures,
    }


def _of_study(findings: StudyFindings) -> dict[str, Any]:
    asked = findings.comparison
    average = average_traces(findings.effect._posterior)["average"]
    return {
        "template": "study.html",
        "column_word": "baseline column",
        "title": f"The effect of {asked.treatment} on {asked.outcome}",
        "sections": ["Modifiers", "Checks", "Subgroups", "Graphs"],
        "study": findings,
        "rows": findings.rows(),
        "check_rows": findings.check_rows(),
        "diagnostics": findings.effect.diagnostics(),
        "left_out": [
            n for n in findings.fit.table.left_out if n not in (asked.treatment, asked.outcome)
        ],
        "pictures": {"traces": _picture(plot_average(average))},
    }


def _title(findings: Findings) -> str:
    if findings.effect is None:
        return "Subgroups and their graphs"
    names, question = findings.fit.table.names, findings.effect._question
    causes = " and ".join(names[c] for c in np.flatnonzero(question.treatments))
    return f"The effect of {causes} on {names[question.outcome]}"


def _picture(axes: Any) -> dict[str, Any]:
    figure, buffer = np.ravel(axes)[0].figure, io.BytesIO()
    figure.savefig(buffer, format="svg", dpi=130, metadata={"Date": None, "Creator": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
    return {"source": source, "width": round(96 * figure.get_figwidth())}


def _pictures(findings: Findings, graphs: dict[int, list[LinkRow]]) -> dict[str, dict[str, Any]]:
    """With one subgroup, those that compare subgroups would show nothing."""
    subgroups, pictures = findings.fit.subgroups(), {}
    if len(subgroups) > 1:
        pictures["profiles"] = _picture(plot_profiles(subgroups, max_levels=PLOTTED_LEVELS))
        pictures["similarity"] = _picture(plot_similarity(subgroups))
    for k, rows in graphs.items():
        if rows:
            pictures[f"graph{k}"] = _picture(plot_graph(subgroups, k))
        pictures[f"edges{k}"] = _picture(plot_edges(subgroups, k))
    return pictures


def _settings(fit: Fit) -> dict[str, str]:
    def arguments(values: dict[str, Any]) -> str:
        return ", ".join(f"{k}={v!r}" for k, v in values.items() if v is not None and v != ())

    settings, (chains, draws, _) = fit.settings, fit.assignments.shape
    run = f"{counted(chains, 'chain')} of {draws:,} kept draws"
    if {"sweeps", "num_warmup", "thinning"} <= settings.keys():
        run += (
            f"; {settings['sweeps']:,} sweeps a chain, of which {settings['num_warmup']:,} "
            f"were warm-up; thinning {settings['thinning']}"
        )
    versions = [f"{name} {metadata.version(name)}" for name in ("numpyro", "jax", "numpy")]
    function = "estimate_effect" if settings.get("study") else "fit"
    rows = {
        "Run": run,
        f"Arguments of dm.{function}": arguments(settings.get("call", {})),
        "Partition": "given, not estimated" if settings.get("known_groups") else "",
        "Prior": f"dm.Prior({arguments(asdict(fit.prior))})",
        "Constraints": f"dm.Constraints({arguments(asdict(fit.constraints))})",
        "Software": ", ".join([f"numpyro-dagmix {__version__}", *versions]),
    }
    return {name: text for name, text in rows.items() if text}
