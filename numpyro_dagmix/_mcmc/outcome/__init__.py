"""The moves of the outcome regression."""
