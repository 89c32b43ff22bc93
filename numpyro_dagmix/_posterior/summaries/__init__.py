"""Summaries of the draws: partitions, graphs, predictions and diagnostics."""
