"""Dirichlet-process mixtures of categorical DAGs: subgroups, causal graphs and effects."""

import lazy_loader

__version__ = "0.1.0"

# The names of __init__.pyi load on first use, so that `dagmix --help` does not import JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
