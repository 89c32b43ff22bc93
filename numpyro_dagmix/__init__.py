"""Dirichlet-process mixtures of categorical DAGs: subgroups, causal graphs and effects."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that `dagmix --help` answers without importing JAX.
_HOMES = {
    "Constraints": "_model.constraints",
    "ConvergenceWarning": "_errors",
    "DagmixWarning": "_errors",
    "Effect": "_effects.graphs.effect",
    "Prior": "_model.prior",
    "Table": "_table.table",
    "DAGMixtureGibbs": "_numpyro.kernel",
    "DAGMixtureBlock": "_numpyro.block",
    "CategoricalDAG": "_numpyro.distributions",
    "Partition": "_numpyro.distributions",
    "fit": "_fit.fitting",
    "Diagnostics": "_summaries.diagnostics",
    "Fit": "_fit.result",
    "Subgroups": "_fit.subgroups",
    "load": "_study",
    "estimate_effect": "_study",
    "Study": "_study",
    "Checks": "_effects.study.checks",
    "cache_compilation": "_xla.cache",
    "Network": "_networks.network",
    "Simulation": "_simulate.tables",
    "simulate_cohort": "_simulate.tables",
    "simulate_networks": "_simulate.tables",
    "simulate_paper": "_simulate.tables",
    "read_table": "_table.read",
    "plot_edges": "_report.graph_plots",
    "plot_effects": "_report.subject_plots",
    "plot_graph": "_report.graph_plots",
    "plot_profiles": "_report.profile_plots",
    "plot_similarity": "_report.subject_plots",
    "plot_spider": "_report.profile_plots",
    "plot_traces": "_report.trace_plots",
    "write_report": "_report.page",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
