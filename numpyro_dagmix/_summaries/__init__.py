"""Summaries of the draws: partitions, graphs and predictions."""
