"""Answers computed from the draws."""
