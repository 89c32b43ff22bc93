"""Causal effects: from the graphs of a fit, and from the outcome regression of a study."""
