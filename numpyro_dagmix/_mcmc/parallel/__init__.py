"""Moves that take all rows at once. Devices that share the rows exchange only counts."""
