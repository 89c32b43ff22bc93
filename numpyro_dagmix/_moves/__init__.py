"""Markov transitions: pure JAX functions, one kind a file."""
