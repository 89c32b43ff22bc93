"""A study's effects, and the checks on them."""
