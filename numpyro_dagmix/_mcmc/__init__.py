"""The sampler: one state, one sweep, and a file for each move."""
