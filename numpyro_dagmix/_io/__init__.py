"""Saved files and ArviZ."""
