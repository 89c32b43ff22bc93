"""The report: one HTML file that holds all its pictures and runs no script."""

import base64
import io
import os
import warnings
from collections.abc import Callable
from dataclasses import asdict
from importlib import metadata, resources
from typing import Any

import jinja2
import matplotlib.style
import numpy as np

from numpyro_dagmix import __version__
from numpyro_dagmix._files import check_target, file_path, write_text
from numpyro_dagmix._fit import Fit
from numpyro_dagmix._posterior.effect import Effect
from numpyro_dagmix._report.findings import Findings, percent
from numpyro_dagmix._report.graph_plots import links, plot_edges, plot_graph
from numpyro_dagmix._report.profile_plots import plot_profiles, plot_spider
from numpyro_dagmix._report.style import colour, detached_figures
from numpyro_dagmix._report.subject_plots import comparison, plot_effects, plot_similarity
from numpyro_dagmix._report.trace_plots import TITLES, plot_traces
from numpyro_dagmix._words import counted

# Text stays text, so that the browser's fonts draw any alphabet.
DRAWING: Any = {"svg.fonttype": "none", "svg.hashsalt": "dagmix"}


def write_report(
    result: Fit | Effect,
    path: str | os.PathLike[str],
    *,
    one_group: bool | Effect = True,
    title: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write an analysis as one HTML file, which loads nothing from the network.

    Args:
        result: An effect from `Fit.causal_effect`, or a fit for its subgroups and graphs alone.
        path: The file to write. It holds summaries, and no subject's label.
        one_group: Whether to compare an effect with the estimate that ignores subgroups, which
            fits that model on first use; or the `Effect` to compare with.
        title: By default, it names the treatment and the outcome.
        overwrite: Whether to replace a file that exists.
    """
    if not isinstance(result, Fit | Effect):
        raise ValueError(f"result must be a Fit or an Effect; got {type(result).__name__}.")
    target = check_target(file_path(path, "report.html"), overwrite)
    if isinstance(result, Effect):
        findings = Findings(Fit(result._posterior), result, comparison(result, one_group))
    else:
        findings = Findings(result)
    write_text(target, render(findings, title), overwrite)


def render(
    findings: Findings,
    title: str | None = None,
    recipe: str = "",
    reword: Callable[[str], str] = str,
) -> str:
    """`recipe` is the command that made the fit, and `reword` suits advice to its reader."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"percent": percent, "counted": counted, "thousands": "{:,}".format}
    source = resources.files("numpyro_dagmix._report").joinpath("report.html").read_text("utf-8")
    fit = findings.fit
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        graphs = {k: _link_rows(fit, k) for k in findings.main_clusters}
        with detached_figures(), matplotlib.style.context(["default", DRAWING]):
            pictures = _pictures(findings)
    raised = [str(w.message) for w in caught if w.category.__name__ == "DagmixWarning"]
    return environment.from_string(source).render(
        title=title or _title(findings),
        found=findings,
        effect=findings.effect,
        table=fit.table,
        diagnostics=fit.diagnostics(),
        verdict=reword(fit.diagnostics().verdict),
        checks=fit.diagnostics()._text_table().rename(index=TITLES),
        warnings=[reword(text) for text in dict.fromkeys([*findings.warnings(), *raised])],
        certainty=np.bincount(fit.partition(), fit.certainty()) / findings.sizes,
        missing=(fit.table.codes < 0).sum(0),
        bars=_bars(findings),
        graphs=graphs,
        pictures=pictures,
        colour=colour,
        recipe=recipe,
        settings=_settings(fit),
    )


def _title(findings: Findings) -> str:
    if findings.effect is None:
        return "Subgroups and their graphs"
    names, question = findings.fit.table.names, findings.effect._question
    causes = " and ".join(names[c] for c in np.flatnonzero(question.treatments))
    return f"The effect of {causes} on {names[question.outcome]}"


def _link_rows(fit: Fit, cluster: int) -> list[tuple[str, str, str, float]]:
    names = fit.table.names
    rows = [
        (names[a], "→" if link.directed else "–", names[b], link.probability)
        for (a, b), link in links(fit, cluster).items()
    ]
    return sorted(rows, key=lambda row: -row[-1])


def _bars(findings: Findings) -> list[list[float]]:
    """For each estimate, where no effect, its centre and its two ends lie on a scale to 100."""
    rows = [row for *_, row in findings.estimates()]
    if not rows:
        return []
    values = np.array([[findings.ratio, r.iloc[0], r["lower"], r["upper"]] for r in rows], float)
    values = np.log(values) if findings.ratio else values
    return (4 + 92 * (values - values.min()) / (np.ptp(values) or 1)).round(1).tolist()


def _picture(axes: Any) -> dict[str, Any]:
    figure, buffer = np.ravel(axes)[0].figure, io.BytesIO()
    figure.savefig(buffer, format="svg", dpi=130, metadata={"Date": None, "Creator": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
    return {"source": source, "width": round(96 * figure.get_figwidth())}


def _pictures(findings: Findings) -> dict[str, dict[str, Any]]:
    fit, main = findings.fit, list(findings.main_clusters)
    shown = main if len(main) > 1 else None
    pictures = {
        "profiles": _picture(plot_profiles(fit, clusters=shown)),
        "similarity": _picture(plot_similarity(fit)),
        "traces": _picture(plot_traces(fit)),
    }
    if len(fit.table.names) > 2:
        pictures["spider"] = _picture(plot_spider(fit, clusters=shown))
    for k in main:
        pictures[f"graph{k}"] = _picture(plot_graph(fit, k))
        pictures[f"edges{k}"] = _picture(plot_edges(fit, k))
    if findings.effect is not None:
        pooled = findings.one_group or False
        pictures["effects"] = _picture(plot_effects(findings.effect, one_group=pooled))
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
    rows = {
        "Run": run,
        "Arguments of dm.fit": arguments(settings.get("call", {})),
        "Partition": "given, not estimated" if settings.get("known_groups") else "",
        "Prior": f"dm.Prior({arguments(asdict(fit.prior))})",
        "Constraints": f"dm.Constraints({arguments(asdict(fit.constraints))})",
        "Software": ", ".join([f"numpyro-dagmix {__version__}", *versions]),
    }
    return {name: text for name, text in rows.items() if text}
