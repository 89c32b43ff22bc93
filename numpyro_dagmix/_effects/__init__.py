"""Causal effects."""
