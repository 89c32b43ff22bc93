"""Bayesian networks with given tables: elimination, sampling and graph files."""
