"""Bayesian networks, singly and in batches, and inference in them."""
