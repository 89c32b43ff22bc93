"""Dirichlet-process mixtures of categorical DAGs: subgroups, causal graphs and effects."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that `dagmix --help` answers without importing JAX.
_HOMES = {
    "Constraints": "_model.graphs",
    "ConvergenceWarning": "_errors",
    "DagmixWarning": "_errors",
    "Effect": "_posterior.effects.effect",
    "Prior": "_model.prior",
    "Table": "_table.table",
    "DAGMixtureGibbs": "_numpyro.kernel",
    "DAGMixtureBlock": "_numpyro.block",
    "CategoricalDAG": "_numpyro.distributions",
    "Partition": "_numpyro.distributions",
    "fit": "_posterior.fitting",
    "Diagnostics": "_posterior.summaries.diagnostics",
    "Fit": "_posterior.fit",
    "Subgroups": "_posterior.subgroups",
    "load": "_posterior.study",
    "estimate_effect": "_posterior.study",
    "Study": "_posterior.study",
    "Checks": "_posterior.effects.checks",
    "cache_compilation": "_xla.compilation",
    "Network": "_posterior.networks.network",
    "Simulation": "_simulate",
    "simulate_cohort": "_simulate",
    "simulate_networks": "_simulate",
    "simulate_paper": "_simulate",
    "read_table": "_table.read",
    "plot_edges": "_app.graph_plots",
    "plot_effects": "_app.plots",
    "plot_graph": "_app.graph_plots",
    "plot_profiles": "_app.plots",
    "plot_similarity": "_app.plots",
    "plot_spider": "_app.plots",
    "plot_traces": "_app.plots",
    "write_report": "_app.page",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
