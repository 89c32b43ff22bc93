"""Markov transitions of the outcome regression: a file for each move."""
