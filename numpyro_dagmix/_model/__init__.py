"""Priors, constraints, graphs, counts, scores and simulation."""
