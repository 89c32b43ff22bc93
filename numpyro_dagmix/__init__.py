"""Dirichlet-process mixtures of categorical DAGs: subgroups, causal graphs and effects."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that `dagmix --help` answers without importing JAX.
_HOMES = {
    "Constraints": "_model.constraints",
    "ConvergenceWarning": "_errors",
    "DagmixWarning": "_errors",
    "Effect": "_posterior.effect",
    "Prior": "_model.prior",
    "Table": "_table.table",
    "DAGMixtureGibbs": "_infer.kernel",
    "DAGMixtureBlock": "_infer.block",
    "CategoricalDAG": "_infer.distributions",
    "Partition": "_infer.distributions",
    "fit": "_fitting",
    "Diagnostics": "_posterior.diagnostics",
    "Fit": "_fit",
    "load": "_study",
    "estimate_effect": "_study",
    "Study": "_study",
    "Checks": "_effects.checks",
    "cache_compilation": "_compilation_cache",
    "Network": "_model.network",
    "Simulation": "_model.simulate",
    "simulate_cohort": "_model.simulate",
    "simulate_networks": "_model.simulate",
    "simulate_paper": "_model.simulate",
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
