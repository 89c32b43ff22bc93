# The public names, for editors and type checkers. __init__.py loads each on first use.
from ._app.graph_plots import plot_edges as plot_edges
from ._app.graph_plots import plot_graph as plot_graph
from ._app.page import write_report as write_report
from ._app.plots import plot_effects as plot_effects
from ._app.plots import plot_profiles as plot_profiles
from ._app.plots import plot_similarity as plot_similarity
from ._app.plots import plot_spider as plot_spider
from ._app.plots import plot_traces as plot_traces
from ._errors import ConvergenceWarning as ConvergenceWarning
from ._errors import DagmixWarning as DagmixWarning
from ._model.graphs import Constraints as Constraints
from ._model.prior import Prior as Prior
from ._numpyro.block import DAGMixtureBlock as DAGMixtureBlock
from ._numpyro.distributions import CategoricalDAG as CategoricalDAG
from ._numpyro.distributions import Partition as Partition
from ._numpyro.kernel import DAGMixtureGibbs as DAGMixtureGibbs
from ._numpyro.kernel import EffectGibbs as EffectGibbs
from ._posterior.effects.checks import Checks as Checks
from ._posterior.effects.effect import Effect as Effect
from ._posterior.effects.targeting import Rule as Rule
from ._posterior.estimating import estimate_effect as estimate_effect
from ._posterior.fit import Fit as Fit
from ._posterior.fitting import fit as fit
from ._posterior.networks.network import Network as Network
from ._posterior.study import Study as Study
from ._posterior.study import load as load
from ._posterior.subgroups import Subgroups as Subgroups
from ._posterior.summaries.diagnostics import Diagnostics as Diagnostics
from ._simulate import Simulation as Simulation
from ._simulate import simulate_cohort as simulate_cohort
from ._simulate import simulate_networks as simulate_networks
from ._simulate import simulate_paper as simulate_paper
from ._table.read import read_table as read_table
from ._table.table import Table as Table
from ._xla.compilation import cache_compilation as cache_compilation

__version__: str
